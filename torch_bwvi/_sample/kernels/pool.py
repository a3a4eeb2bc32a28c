"""Independent proposals of all latents, each the best of a pool (Liu, Liang and Wong, 2000).

They do not depend on where a chain is. So the pools of many iterations share one call of the
model, which in a small one costs little more than a call for a single point.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._target.target import Evaluate
from .flow import Autoregression
from .state import ChainState, Info, categorical, in_range, metropolis, uniform


class Candidates(NamedTuple):
    """One for each chain."""

    state: ChainState
    log_proposal: Tensor
    #: The log of the summed weights of the others in its pool.
    log_rest: Tensor
    #: For the Metropolis test.
    level: Tensor


class Proposals(NamedTuple):
    points: Tensor
    log_proposal: Tensor
    log_weights: Tensor
    #: The proposal's log density in its own coordinates.
    log_base: Tensor


def weighted(
    values: Callable[[Tensor], Tensor],
    proposal: Autoregression,
    count: int,
    generator: torch.Generator,
) -> Proposals:
    points, own, base = proposal.sample(count, generator)
    is_near = in_range(points)
    points = points.where(is_near.unsqueeze(-1), proposal.mean)
    found = values(points) - own
    return Proposals(points, own, found.where(is_near & found.isfinite(), -math.inf), base)


def candidates(
    evaluate: Evaluate,
    pools: Proposals,
    shape: tuple[int, int, int],
    generator: torch.Generator,
) -> list[Candidates]:
    """For so many iterations, chains, and draws in a pool."""
    points, own, logs, _ = (x[: math.prod(shape)].unflatten(0, shape) for x in pools)
    best = categorical(logs, uniform(logs, generator)).unsqueeze(-1)
    state = ChainState.at(evaluate, points.take_along_dim(best.unsqueeze(-1), 2)[:, :, 0])
    state = state._replace(log_density=state.log_density.where(logs.amax(-1).isfinite(), -math.inf))
    rest, levels = logs.scatter(2, best, -math.inf).logsumexp(-1), uniform(logs[..., 0], generator)
    rows = zip(*state, own.gather(2, best)[..., 0], rest, levels, strict=True)
    return [Candidates(ChainState(*row[:3]), *row[3:]) for row in rows]


def step(state: ChainState, own: Tensor, offered: Candidates) -> tuple[ChainState, Tensor, Info]:
    """``own`` is the proposal's log density at the state, and is returned for the next one.

    The test is by the pool's total weight, over what that would be with the chain in the place of
    its candidate. A candidate serves only once.
    """
    new, rest = offered.state, offered.log_rest
    there = rest.logaddexp(new.log_density - offered.log_proposal)
    correction = (
        there - rest.logaddexp(state.log_density - own) + state.log_density - new.log_density
    )
    state, info = metropolis(state, new, correction, ~new.log_density.isfinite(), offered.level)
    return state, offered.log_proposal.where(info.accepted, own), info
