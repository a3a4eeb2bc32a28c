"""Moves of the scales that carry the locals, after Knorr-Held and Rue's block updates.

The locals keep their whitened values under their Gaussian given the scales. If that Gaussian is
right, the scales move as if the locals had been integrated out, through a funnel too.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._compile import Runner, plainly
from ..._gaussian.conditional.local_root import Conditional
from ..._target.target import Evaluate
from .laplace import Laplace
from .state import ChainState, Info, metropolis, propose, uniform
from .students import Students


class Proposal(NamedTuple):
    """A fresh draw; or for the chains that ``walks`` marks, a step of ``walk`` times a normal."""

    fresh: Students
    walk: Tensor  # [scales, scales]
    walks: Tensor
    #: ``[2, scales]``. No move begins or ends beyond these.
    reach: Tensor

    def draw(self, old: Tensor, normals: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """New scales, and :meth:`log_ratio`."""
        walked = old.addmm(normals[:, : len(self.walk)], self.walk.T)
        new = walked.where(self.walks.unsqueeze(-1), self.fresh.draw(normals, levels))
        return new, self.log_ratio(old, new)

    def log_ratio(self, old: Tensor, new: Tensor) -> Tensor:
        """Of the way back to the way there."""
        back, there = self.fresh.log_density(torch.cat([old, new])).chunk(2)
        is_out = (old.minimum(new) < self.reach[0]) | (old.maximum(new) > self.reach[1])
        return (back - there).masked_fill(self.walks, 0.0).masked_fill(is_out.any(1), -torch.inf)


def slide(
    evaluate: Evaluate,
    state: ChainState,
    entries: Tensor,
    slopes: Tensor,
    proposal: Proposal,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Info]:
    """In a chart, where all latents follow the scales' ``entries`` by their ``slopes``."""
    old = state.points.index_select(1, entries)
    # In three parts, since a proposal changes its shape as it is refitted, and since a test that
    # rounding may turn cannot be held against the plain call together with the model.
    new, log_ratio = run(Proposal.draw, proposal, old, *proposal.fresh.noise(len(old), generator))
    end, diverged = run(propose, evaluate, state, state.points.addmm(new - old, slopes))
    return run(metropolis, state, end, log_ratio, diverged, uniform(log_ratio, generator))


def step(
    evaluate: Evaluate,
    state: ChainState,
    conditional: Conditional,
    laplace: Laplace,
    proposal: Proposal,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Conditional, Info]:
    """``conditional`` is that of ``laplace`` at the state, and is returned for the next one."""
    old = state.points.index_select(1, laplace.entries)
    new, log_ratio = run(Proposal.draw, proposal, old, *proposal.fresh.noise(len(old), generator))
    found = run(_carried, evaluate, state, conditional, laplace, new)
    return run(_accept, state, conditional, *found, log_ratio, uniform(log_ratio, generator))


def _carried(
    evaluate: Evaluate, state: ChainState, conditional: Conditional, laplace: Laplace, new: Tensor
) -> tuple[ChainState, Conditional, Tensor]:
    following = laplace(evaluate, new)
    end, diverged = propose(evaluate, state, following.place(conditional.whiten(state.points)))
    return end, following, diverged


def _accept(
    state: ChainState,
    conditional: Conditional,
    end: ChainState,
    following: Conditional,
    diverged: Tensor,
    log_ratio: Tensor,
    level: Tensor,
) -> tuple[ChainState, Conditional, Info]:
    correction = log_ratio + following.log_det - conditional.log_det
    state, info = metropolis(state, end, correction, diverged, level)
    return state, following.where(info.accepted, conditional), info
