"""New globals for each block, with locals from their Gaussian given those.

The locals are drawn afresh, or keep their whitened values as in :mod:`carry`. If that Gaussian is
right, as in a normal hierarchy, the first is an independent draw of the whole block, in the neck of
a funnel too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._compile import Bundle
from ..._core.randomness import randn
from ..._gaussian.conditional.local_root import Conditional
from ..._gaussian.sparse import Structure
from ..._target.target import Evaluate
from ..adaptation.base import Context, Move, RecentDraws
from ..kernels.state import ChainState, Info, metropolis, propose, uniform
from .locals import ByHessian, ByPrior, Priors
from .moves import by_block
from .proposal import Skewed

#: A block draws its locals afresh in this many times the share of such moves that are accepted, and
#: at least in the second share.
_EAGERNESS, _FEWEST_FRESH = 2.5, 0.1
#: Locals that are far from normal stick in its tails, so they are drawn in at most this share.
_MOST_ROUGH = 0.3
#: The move may be dropped if its Hessian has more colours than this.
_CHEAP = 3
#: The locals' Gaussian is tried at so many proposals for each block.
_TRIED = 8
#: The proposal is fitted to the last window and half of the one before, up to this many draws.
_DRAWS = 1024
#: Its operations, and its passes over the latents.
_OPERATIONS, _PASSES = 200, 30


@dataclass(frozen=True)
class _Plan(Bundle):
    entries: Tensor
    proposal: Skewed
    mean: Tensor
    locals_: ByHessian | ByPrior | None

    def starts(self, values: Tensor) -> Tensor:
        """With these globals, and the locals at their mean."""
        return self.mean.expand(len(values), -1, -1).index_copy(2, self.entries, values)

    def standing(self, values: Tensor) -> _Standing:
        given = self.locals_(self.starts(values)) if self.locals_ else None
        return given, self.proposal.log_density(values)


#: At each point: the locals' Gaussian, if there are any, and the log density of proposing the
#: globals.
_Standing = tuple[Conditional | None, Tensor]


class Leap(Move):
    name, leaps, is_independent = "proposals of each block's globals", True, True
    tuned = (*Move.tuned, "_fresh")

    def __init__(
        self,
        context: Context,
        fit: tuple[Tensor, Tensor],
        globals_: list[int],
        structure: Structure | None,
        priors: Priors,
    ) -> None:
        """``fit`` has each block's mean, and the root of its covariance."""
        super().__init__(context)
        (mean, root), entries = fit, torch.tensor(globals_, device=fit[0].device)
        self._priors, self._hessian, self.counts = priors, None, (1, 2)
        if structure is not None:
            self.name = f"{self.name} with its locals"
            self._hessian = ByHessian.of(context.evaluate, structure, root.norm(dim=-1), 1)
            self.counts = (1, 2) if structure.colour_count <= _CHEAP else (0, 1, 2)
        proposal = Skewed.like(mean[:, entries], root[:, entries] @ root[:, entries].mT)
        self._plan = _Plan(entries, proposal, mean, self._hessian)
        self._fresh, self._tally = torch.full_like(mean[:, 0], 0.5), mean.new_zeros(2, len(mean))
        #: The globals after each of its steps, in the last window and in this one.
        self._seen: tuple[list[Tensor], list[Tensor]] = [], []
        self._known: tuple[Tensor, _Standing] | None = None

    @property
    def cost(self) -> float:
        costs, count, plan = self.context.costs, self.context.num_chains, self._plan
        cost = (
            costs.call(count) + _OPERATIONS * costs.operation + _PASSES * count * plan.mean.numel()
        )
        if (locals_ := plan.locals_) is not None:
            cost += costs.call(count * locals_.calls)
            cost += costs.factorisation(locals_.structure, count * len(plan.mean))
        return cost

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, plan, like = self.context, self._plan, state.log_density
        if self._known is None or self._known[0] is not state.points:  # after another move
            values = state.points.index_select(2, plan.entries)
            self._known = state.points, context.run(_Plan.standing, plan, values)
        normals = randn(state.points.shape, like.float(), context.generator).to(like)
        turns, widths, levels = uniform(like.expand(3, -1, -1), context.generator)
        is_fresh, old = turns < self._fresh, self._known[1]
        found = context.run(_leapt, context.evaluate, plan, state, old, normals, widths, is_fresh)
        state, new, info = context.run(_tested, state, old, *found, levels)
        self._known = state.points, new
        if tuning:
            self._tally += torch.stack([info.acceptance * is_fresh, is_fresh]).sum(1)
            self._seen[1].append(state.points.index_select(2, plan.entries))
        return state, info

    def refit(self, window: RecentDraws) -> None:
        plan, (before, now) = self._plan, self._seen
        drawn = window.points[..., plan.entries]
        is_own = len(drawn) <= 2 * sum(map(len, now))  # and not of a run that has followed
        values = torch.cat([*before[len(before) // 2 :], *now]) if is_own else drawn
        self._seen = now, []
        proposal = plan.proposal.refitted(values[-_DRAWS:])
        self._plan = replace(plan, proposal=proposal, mean=window.points.mean(0))
        self._plan = replace(self._plan, locals_=self._for_locals(window))
        most = _MOST_ROUGH if isinstance(self._plan.locals_, ByPrior) else 1
        shares = (_EAGERNESS * self._tally[0] / self._tally[1]).clamp(_FEWEST_FRESH, most)
        self._fresh = shares.where(self._tally[1] > 0, self._fresh)
        self._tally, self._known = torch.zeros_like(self._tally), None

    def _for_locals(self, window: RecentDraws) -> ByHessian | ByPrior | None:
        if self._hessian is None:
            return None
        plan, sd = self._plan, window.points.std(0).maximum(self._hessian.sd / 10)
        normals = randn((_TRIED, *plan.proposal.root.shape[:2]), sd, self.context.generator)
        starts = plan.starts(plan.proposal.draw(normals, torch.zeros_like(normals[..., 0])))
        self._hessian = replace(self._hessian, sd=sd)
        if rounds := self._hessian.rounds_needed(starts):
            return replace(self._hessian, rounds=rounds)
        return ByPrior.fitted(self._priors, self._hessian.structure, window)

    def retune(self, tuning: Mapping[str, Any]) -> None:
        super().retune(by_block(tuning, len(self._fresh)))


def _leapt(
    evaluate: Evaluate,
    plan: _Plan,
    state: ChainState,
    old: _Standing,
    normals: Tensor,
    levels: Tensor,
    is_fresh: Tensor,
) -> tuple[_Standing, ChainState, Tensor, Tensor]:
    first, others = normals.tensor_split([len(plan.entries)], -1)
    points = plan.proposal.draw(first, levels)
    new = plan.standing(points)
    correction = old[1] - new[1]
    if (before := old[0]) is not None and (after := new[0]) is not None:
        own = before.whiten(state.points.flatten(0, 1))
        z = others.flatten(0, 1).where(is_fresh.view(-1, 1), own)
        changes = ((z - own) * (z + own)).sum(-1) / 2 + after.log_det - before.log_det
        points, correction = after.place(z).view_as(normals), correction + changes.view_as(levels)
    end, diverged = propose(evaluate, state, points)
    return new, end, correction, diverged


def _tested(
    state: ChainState, old: _Standing, new: _Standing, *others: Any
) -> tuple[ChainState, _Standing, Info]:
    state, info = metropolis(state, *others)
    given = old[0] and new[0] and new[0].where(info.accepted.flatten(), old[0])
    return state, (given, new[1].where(info.accepted, old[1])), info
