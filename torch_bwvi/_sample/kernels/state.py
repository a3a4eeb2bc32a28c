"""The state of a batch of chains, and the Metropolis test that every kernel ends with."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussian.particles import RUNAWAY
from ..._target.target import Evaluate


class ChainState(NamedTuple):
    points: Tensor  # [chains, d]
    log_density: Tensor  # [chains]
    grads: Tensor  # [chains, d]

    @classmethod
    def at(cls, evaluate: Evaluate, points: Tensor) -> ChainState:
        return cls(points, *evaluate(points))

    def where(self, keep: Tensor, other: ChainState) -> ChainState:
        rows = keep.unsqueeze(-1)
        return ChainState(
            self.points.where(rows, other.points),
            self.log_density.where(keep, other.log_density),
            self.grads.where(rows, other.grads),
        )


class Info(NamedTuple):
    """How each chain's step went."""

    acceptance: Tensor  # the probability
    accepted: Tensor
    #: Whether the proposal ran away.
    diverged: Tensor
    #: Whether it did not, and the density is zero or NaN there.
    outside: Tensor
    #: The Hamiltonian at the step's start. A move without momentum has only the potential.
    energy: Tensor


def in_range(points: Tensor) -> Tensor:
    return points.abs().amax(-1) < RUNAWAY


def propose(evaluate: Evaluate, state: ChainState, points: Tensor) -> tuple[ChainState, Tensor]:
    """The state at ``points``, and where that has diverged. The model sees no NaN."""
    is_near = in_range(points)
    proposal = ChainState.at(evaluate, points.where(is_near.unsqueeze(-1), state.points))
    return proposal, ~(is_near & (proposal.log_density + proposal.grads.sum(-1)).isfinite())


def metropolis(
    state: ChainState, proposal: ChainState, correction: Tensor, diverged: Tensor, level: Tensor
) -> tuple[ChainState, Info]:
    """Accept by the ratio of the densities, times the exponential of ``correction``. Each chain's
    ``level`` is uniform."""
    log_ratio = proposal.log_density - state.log_density + correction
    acceptance = log_ratio.clamp(max=0).exp().nan_to_num(0.0).masked_fill(diverged, 0.0)
    accepted = level < acceptance
    outside = ~(diverged | proposal.log_density.isfinite())
    info = Info(acceptance, accepted, diverged, outside, -state.log_density)
    return proposal.where(accepted, state), info


def uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.empty_like(like).uniform_(generator=generator)


def categorical(logits: Tensor, levels: Tensor) -> Tensor:
    """An index for each row, from a uniform level for each entry. That is Gumbel's trick, which no
    device refuses and no NaN stops."""
    return (logits - (-levels.log()).log()).argmax(-1)
