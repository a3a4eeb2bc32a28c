"""Jumps between a mixture's components, which give each mode its true share.

A chain draws the component that it lies in, and goes to the point with the same whitened
coordinates in another. Unlike a fresh draw from the mixture, that is accepted even where a
component is the wrong shape, so long as both are wrong alike.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...families import Particles
from .state import Evaluate, Info, State, metropolis, propose


class Membership:
    """A component for each point, drawn by its share of the mixture there. It is also a metric."""

    def __init__(self, q: Particles, points: Tensor, generator: torch.Generator) -> None:
        self._q = q
        shares = _whitened(q, points)[1].softmax(0).T
        self.chosen = torch.multinomial(shares, 1, generator=generator)[:, 0]

    def log_choice(self, points: Tensor) -> Tensor:
        return _each(_whitened(self._q, points)[1].log_softmax(0), self.chosen)

    def colour(self, z: Tensor) -> Tensor:
        return _each(self._q.covariance.colour(z.expand(self._q.count, -1, -1)), self.chosen)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        whitened = self._q.covariance.whiten_gradient(grads.expand(self._q.count, -1, -1))
        return _each(whitened, self.chosen)


def step(
    evaluate: Evaluate, state: State, q: Particles, generator: torch.Generator
) -> tuple[State, Info]:
    z, terms = _whitened(q, state.points)
    z = _each(z, Membership(q, state.points, generator).chosen)
    goal = torch.multinomial(q.weights, len(z), replacement=True, generator=generator)
    end, diverged = propose(evaluate, state, _each(q.place(z.expand(q.count, -1, -1)), goal))
    # The weights, the shares and the determinants of both ways cancel down to this.
    correction = terms.logsumexp(0) - _whitened(q, end.points)[1].logsumexp(0)
    return metropolis(state, end, correction, diverged, generator)


def _whitened(q: Particles, points: Tensor) -> tuple[Tensor, Tensor]:
    """By each component, ``[K, chains, d]``; and ``log w_k q_k``, ``[K, chains]``."""
    z = q.covariance.whiten(points - q.loc.unsqueeze(1))
    return z, q.log_weights.unsqueeze(-1) + q.own_log_density(z)


def _each(x: Tensor, chosen: Tensor) -> Tensor:
    return x[chosen, torch.arange(len(chosen), device=chosen.device)]
