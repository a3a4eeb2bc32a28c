"""New globals for each block, with locals from their Gaussian given those.

The locals are drawn afresh, or keep their whitened values as in :mod:`carry`. If that Gaussian is
right, as in a normal hierarchy, the first is an independent draw of the whole block, in the neck of
a funnel too.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compile import Bundle
from ..._core.numerics import eye
from ..._core.randomness import randn
from ..._gaussian.conditional.local_root import Conditional, colour_masks
from ..._gaussian.sparse import Pattern, Structure
from ..._target.target import Evaluate
from ..adaptation.base import Context, Move, RecentDraws
from ..kernels.laplace import LEAST_CURVATURE, STEP, after_newton
from ..kernels.state import ChainState, Info, metropolis, propose, uniform
from .moves import by_block
from .proposal import Skewed

#: In more dimensions, few proposals of the globals are accepted.
_MAX_GLOBALS = 8
#: A constrained site is global up to this size within a block, and any other if it is one latent.
_FEW = 4
#: A block draws its locals afresh in this many times the share of such moves that are accepted, and
#: at least in the second share.
_EAGERNESS, _FEWEST_FRESH = 2.5, 0.1
#: The move may be dropped if its Hessian takes more gradients than this.
_CHEAP = 6
#: The proposal is fitted to the last window and half of the one before, up to this many draws.
_DRAWS = 1024
#: Its operations, and its passes over the latents.
_OPERATIONS, _PASSES = 200, 30
#: Locals are linked if one's step changes the other's slope by more than this many roundings.
_ROUNDING = 100


def block_globals(sites: Sequence[slice], is_constrained: Sequence[bool]) -> list[int]:
    """Among a block's entries: scales first, and then single latents."""
    pairs = sorted(zip(sites, is_constrained, strict=True), key=lambda pair: not pair[1])
    small = (x for x, constrained in pairs if x.stop - x.start <= (_FEW if constrained else 1))
    return sorted([i for x in small for i in range(x.start, x.stop)][:_MAX_GLOBALS])


def find_structure(
    evaluate: Evaluate, point: Tensor, sd: Tensor, globals_: list[int], eps: float
) -> Structure | None:
    """Of the locals' Hessian in any block, if there are locals."""
    if len(globals_) == (size := sd.shape[1]):
        return None
    slopes = evaluate(point + torch.cat([0 * sd[:1], eye(sd)]).unsqueeze(1) * sd)[1] * sd
    is_linked = (slopes[1:] - slopes[0]).abs() > _ROUNDING * eps * (1 + slopes[0].abs())
    pairs = np.nonzero(is_linked.any(1).cpu().numpy())
    pattern = Pattern.of(size, np.array(globals_), *pairs)
    if len(pattern.first):
        return Structure.of(pattern, sd.device)
    return Structure(pattern, pattern.locals_, [size - len(globals_)], sd.device)  # with no core


@dataclass(frozen=True)
class _Plan(Bundle):
    """The Hessian is read with the locals at their ``mean``, so it depends on the globals alone."""

    structure: Structure | None
    entries: Tensor
    proposal: Skewed
    mean: Tensor
    sd: Tensor
    #: Nothing, and then the locals of each colour.
    probes: Tensor

    def locals_at(self, evaluate: Evaluate, values: Tensor) -> Conditional:
        """With a row for each block of each chain."""
        assert self.structure is not None
        start, sd = (x.expand(len(values), -1, -1) for x in (self.mean, self.sd))
        start = start.index_copy(2, self.entries, values)
        grads = evaluate(start + self.probes[:, None, None] * (STEP * self.sd))[1]
        floor = LEAST_CURVATURE / sd[..., self.structure.order[: self.structure.size]].square()
        start, steps, floor = (x.flatten(0, 1) for x in (start, STEP * sd, floor))
        return after_newton(
            self.structure, start, steps, grads.flatten(1, 2).transpose(0, 1), floor
        )


#: A point's whitened locals, and the log density of proposing it but for theirs.
_Standing = tuple[Tensor, Tensor]


class Leap(Move):
    name, leaps, is_independent = "proposals of each block's globals", True, True
    tuned = (*Move.tuned, "_fresh")

    def __init__(
        self,
        context: Context,
        mean: Tensor,
        root: Tensor,
        globals_: list[int],
        structure: Structure | None,
    ) -> None:
        super().__init__(context)
        entries, masks = torch.tensor(globals_, device=mean.device), mean[:0]
        if structure is not None:
            self.name, masks = f"{self.name} with its locals", colour_masks(structure)
        proposal = Skewed.like(mean[:, entries], root[:, entries] @ root[:, entries].mT)
        probes = torch.cat([0 * mean[:1], masks])
        self._plan = _Plan(structure, entries, proposal, mean, root.norm(dim=-1), probes)
        self.counts = (1, 2) if len(probes) <= _CHEAP else (0, 1, 2)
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
        if plan.structure is not None:
            cost += costs.call(count * len(plan.probes))
            cost += costs.factorisation(plan.structure, count * len(plan.mean))
        return cost

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, plan, like = self.context, self._plan, state.log_density
        if self._known is None or self._known[0] is not state.points:
            self._known = state.points, context.run(_standing, context.evaluate, plan, state.points)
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
        sd = window.points.std(0).maximum(plan.sd / 10)
        proposal = plan.proposal.refitted(values[-_DRAWS:])
        self._plan = replace(plan, proposal=proposal, mean=window.points.mean(0), sd=sd)
        shares = (_EAGERNESS * self._tally[0] / self._tally[1]).clamp(_FEWEST_FRESH, 1)
        self._fresh = shares.where(self._tally[1] > 0, self._fresh)
        self._tally, self._known = torch.zeros_like(self._tally), None

    def retune(self, tuning: Mapping[str, Any]) -> None:
        super().retune(by_block(tuning, len(self._fresh)))


def _standing(evaluate: Evaluate, plan: _Plan, points: Tensor) -> _Standing:
    values = points.index_select(2, plan.entries)
    own = plan.proposal.log_density(values)
    if plan.structure is None:
        return points[..., :0], own
    given = plan.locals_at(evaluate, values)
    z = given.whiten(points.flatten(0, 1))
    return z.unflatten(0, own.shape), own - given.log_det.view_as(own)


def _leapt(
    evaluate: Evaluate,
    plan: _Plan,
    state: ChainState,
    old: _Standing,
    normals: Tensor,
    levels: Tensor,
    is_fresh: Tensor,
) -> tuple[ChainState, _Standing, Tensor]:
    first, others = normals.tensor_split([len(plan.entries)], -1)
    points = values = plan.proposal.draw(first, levels)
    z, own = others.where(is_fresh.unsqueeze(-1), old[0]), plan.proposal.log_density(values)
    if plan.structure is not None:
        given = plan.locals_at(evaluate, values)
        points, own = (
            given.place(z.flatten(0, 1)).view_as(normals),
            own - given.log_det.view_as(own),
        )
    end, diverged = propose(evaluate, state, points)
    return end, (z, own), diverged


def _tested(
    state: ChainState,
    old: _Standing,
    end: ChainState,
    new: _Standing,
    diverged: Tensor,
    level: Tensor,
) -> tuple[ChainState, _Standing, Info]:
    correction = old[1] - new[1] + ((new[0] - old[0]) * (new[0] + old[0])).sum(-1) / 2
    state, info = metropolis(state, end, correction, diverged, level)
    kept = new[0].where(info.accepted.unsqueeze(-1), old[0]), new[1].where(info.accepted, old[1])
    return state, kept, info
