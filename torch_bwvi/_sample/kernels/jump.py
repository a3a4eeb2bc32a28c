"""Jumps between a mixture's components, which give each mode its true share, and HMC within them.

A chain draws the component that it lies in, and goes to the point with the same whitened
coordinates in another. Unlike a fresh draw from the mixture, that is accepted even where a
component is the wrong shape, so long as both are wrong alike.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._compile import Bundle, Runner, plainly
from ..._gaussian import Particles
from ..._target.target import Evaluate
from . import hmc
from .state import ChainState, Info, categorical, metropolis, propose, uniform


@dataclass(frozen=True)
class Membership(Bundle):
    """A component for each point. It is also a metric."""

    q: Particles
    chosen: Tensor

    @classmethod
    def drawn(cls, q: Particles, points: Tensor, levels: Tensor) -> Membership:
        """By each one's share of the mixture there, from uniform ``levels [chains, K]``."""
        return cls(q, categorical(_whitened(q, points)[1].T, levels))

    @property
    def rank(self) -> int:
        return self.q.dim

    def plus_log_share(self, state: ChainState, sign: int = 1) -> ChainState:
        """With the log of the chosen component's share added to the density, or taken from it."""
        z, terms = _whitened(self.q, state.points)
        log_shares, slopes = terms.log_softmax(0), -self.q.covariance.unwhiten_gradient(z)
        grads = _each(slopes, self.chosen) - (log_shares.exp().unsqueeze(-1) * slopes).sum(0)
        values = state.log_density + sign * _each(log_shares, self.chosen)
        return ChainState(state.points, values, state.grads + sign * grads)

    def unwhiten(self, z: Tensor) -> Tensor:
        return _each(self.q.covariance.unwhiten(z.expand(self.q.count, -1, -1)), self.chosen)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        whitened = self.q.covariance.whiten_gradient(grads.expand(self.q.count, -1, -1))
        return _each(whitened, self.chosen)


@dataclass(frozen=True)
class _Part(Bundle):
    """The part of the posterior that falls to each chain's component."""

    evaluate: Evaluate
    member: Membership

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.member.plus_log_share(ChainState.at(self.evaluate, points))[1:]


def step(
    evaluate: Evaluate,
    state: ChainState,
    q: Particles,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Info]:
    levels = _levels(q, state, generator), _levels(q, state, generator)
    found = run(_jump, evaluate, state, q, *levels)
    return run(metropolis, state, *found, uniform(state.log_density, generator))


def _jump(
    evaluate: Evaluate, state: ChainState, q: Particles, own_levels: Tensor, goal_levels: Tensor
) -> tuple[ChainState, Tensor, Tensor]:
    z, terms = _whitened(q, state.points)
    z, goal = _each(z, categorical(terms.T, own_levels)), categorical(q.log_weights, goal_levels)
    end, diverged = propose(evaluate, state, _each(q.place(z.expand(q.count, -1, -1)), goal))
    # The weights, the shares and the determinants of both ways cancel down to this.
    return end, terms.logsumexp(0) - _whitened(q, end.points)[1].logsumexp(0), diverged


def step_within(
    evaluate: Evaluate,
    state: ChainState,
    q: Particles,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Info]:
    """HMC on the part of the posterior that falls to a chain's component, whitened by that."""
    member = run(Membership.drawn, q, state.points, _levels(q, state, generator))
    start, part = run(Membership.plus_log_share, member, state), _Part(evaluate, member)
    end, info = hmc.step(part, start, member, step_sizes, num_steps, generator, run)
    return run(Membership.plus_log_share, member, end, -1).where(info.accepted, state), info


def _levels(q: Particles, state: ChainState, generator: torch.Generator) -> Tensor:
    return uniform(q.log_weights.expand(len(state.points), -1), generator)


def _whitened(q: Particles, points: Tensor) -> tuple[Tensor, Tensor]:
    """By each component, ``[K, chains, d]``; and ``log w_k q_k``, ``[K, chains]``."""
    z = q.covariance.whiten(points - q.loc.unsqueeze(1))
    return z, q.log_weights.unsqueeze(-1) + q.own_log_density(z)


def _each(x: Tensor, chosen: Tensor) -> Tensor:
    return x[chosen, torch.arange(len(chosen), device=chosen.device)]
