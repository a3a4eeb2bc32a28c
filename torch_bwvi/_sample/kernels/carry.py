"""A move of the scales that carries the locals, after Knorr-Held and Rue's block updates.

The locals keep their whitened values under their Gaussian given the scales. If that Gaussian is
right, the scales move as if the locals had been integrated out, through a funnel too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compile import Runner, plainly
from ..._gaussian.conditional.local_root import Conditional
from ..._target.target import Evaluate
from .laplace import Laplace
from .scaling import Scaling, Table
from .state import ChainState, Info, metropolis, propose, uniform
from .students import Students

#: How the locals lie at each chain's scales.
Placement = Conditional | Scaling


class Proposal(NamedTuple):
    """A fresh draw; or a random walk, by ``walk`` times a normal. Both stay within ``reach``."""

    fresh: Students
    walk: Tensor  # [scales, scales]
    reach: Tensor  # [2, scales]

    def draw(self, values: Tensor, walks: Tensor, normals: Tensor, levels: Tensor) -> Tensor:
        walked = values.addmm(normals[:, : len(self.walk)], self.walk.T)
        return walked.where(walks.unsqueeze(-1), self.fresh.draw(normals, levels))

    def log_ratio(self, old: Tensor, new: Tensor, walks: Tensor) -> Tensor:
        """Of the way back to the way there."""
        back, there = self.fresh.log_density(torch.cat([old, new])).chunk(2)
        is_out = (old.minimum(new) < self.reach[0]) | (old.maximum(new) > self.reach[1])
        return (back - there).masked_fill(walks, 0.0).masked_fill(is_out.any(1), -torch.inf)


def placement(given: Table | Laplace, evaluate: Evaluate, values: Tensor) -> Placement:
    return given(evaluate, values)


def step(
    evaluate: Evaluate,
    state: ChainState,
    now: Placement,
    given: Table | Laplace,
    proposal: Proposal,
    walks: Tensor,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Placement, Info]:
    """``now`` is what ``given`` makes of the state, and is returned for the next one. The chains
    that ``walks`` marks take the random walk."""
    old = state.points.index_select(1, given.entries)
    # In three parts, since a proposal changes its shape as it is refitted, and since a test that
    # rounding may turn cannot be held against the plain call together with the model.
    new, log_ratio = run(_draw, proposal, old, walks, *proposal.fresh.noise(len(old), generator))
    found = run(_carried, evaluate, state, now, given, new)
    return run(_accept, state, now, *found, log_ratio, uniform(old[:, 0], generator))


def _draw(proposal: Proposal, old: Tensor, walks: Tensor, *noise: Tensor) -> tuple[Tensor, Tensor]:
    new = proposal.draw(old, walks, *noise)
    return new, proposal.log_ratio(old, new, walks)


def _carried(
    evaluate: Evaluate, state: ChainState, now: Placement, given: Table | Laplace, new: Tensor
) -> tuple[ChainState, Placement, Tensor]:
    following = given(evaluate, new)
    end, diverged = propose(evaluate, state, following.place(now.whiten(state.points)))
    return end, following, diverged


def _accept(
    state: ChainState,
    now: Any,
    end: ChainState,
    following: Placement,
    diverged: Tensor,
    log_ratio: Tensor,
    level: Tensor,
) -> tuple[ChainState, Placement, Info]:
    correction = log_ratio + following.log_det - now.log_det
    state, info = metropolis(state, end, correction, diverged, level)
    return state, following.where(info.accepted, now), info
