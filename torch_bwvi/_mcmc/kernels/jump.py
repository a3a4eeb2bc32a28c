"""Jumps between a mixture's components, which give each mode its true share, and HMC within them.

A chain draws the component that it lies in, and goes to the point with the same whitened
coordinates in another. Unlike a fresh draw from the mixture, that is accepted even where a
component is the wrong shape, so long as both are wrong alike.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...families import Particles
from . import hmc
from .state import Evaluate, Info, State, categorical, metropolis, propose


class Membership:
    """A component for each point, drawn by its share of the mixture there. It is also a metric."""

    def __init__(self, q: Particles, points: Tensor, generator: torch.Generator) -> None:
        self._q = q
        self.chosen = categorical(_whitened(q, points)[1].T, generator)

    def plus_log_share(self, state: State, sign: int = 1) -> State:
        """With the log of the chosen component's share added to the density, or taken from it."""
        z, terms = _whitened(self._q, state.points)
        log_shares, slopes = terms.log_softmax(0), -self._q.covariance.unwhiten_gradient(z)
        grads = _each(slopes, self.chosen) - (log_shares.exp().unsqueeze(-1) * slopes).sum(0)
        values = state.log_density + sign * _each(log_shares, self.chosen)
        return State(state.points, values, state.grads + sign * grads)

    def unwhiten(self, z: Tensor) -> Tensor:
        return _each(self._q.covariance.unwhiten(z.expand(self._q.count, -1, -1)), self.chosen)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        whitened = self._q.covariance.whiten_gradient(grads.expand(self._q.count, -1, -1))
        return _each(whitened, self.chosen)


def step(
    evaluate: Evaluate, state: State, q: Particles, generator: torch.Generator
) -> tuple[State, Info]:
    z, terms = _whitened(q, state.points)
    z = _each(z, Membership(q, state.points, generator).chosen)
    goal = categorical(q.log_weights.expand(len(z), -1), generator)
    end, diverged = propose(evaluate, state, _each(q.place(z.expand(q.count, -1, -1)), goal))
    # The weights, the shares and the determinants of both ways cancel down to this.
    correction = terms.logsumexp(0) - _whitened(q, end.points)[1].logsumexp(0)
    return metropolis(state, end, correction, diverged, generator)


def step_within(
    evaluate: Evaluate,
    state: State,
    q: Particles,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
) -> tuple[State, Info]:
    """HMC on the part of the posterior that falls to a chain's component, whitened by that."""
    member = Membership(q, state.points, generator)

    def part(points: Tensor) -> tuple[Tensor, Tensor]:
        return member.plus_log_share(State.at(evaluate, points))[1:]

    start = member.plus_log_share(state)
    end, info = hmc.step(part, start, member, step_sizes, num_steps, generator)
    return member.plus_log_share(end, -1).where(info.accepted, state), info


def _whitened(q: Particles, points: Tensor) -> tuple[Tensor, Tensor]:
    """By each component, ``[K, chains, d]``; and ``log w_k q_k``, ``[K, chains]``."""
    z = q.covariance.whiten(points - q.loc.unsqueeze(1))
    return z, q.log_weights.unsqueeze(-1) + q.own_log_density(z)


def _each(x: Tensor, chosen: Tensor) -> Tensor:
    return x[chosen, torch.arange(len(chosen), device=chosen.device)]
