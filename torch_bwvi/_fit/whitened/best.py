"""The best state that the phases have seen, to which one that loses ELBO goes back."""

from __future__ import annotations

from typing import NamedTuple

import torch

from ..._core.randomness import randn
from ..._gaussian import Particles, interaction
from ..base import Problem
from ..settings import BEST


class Best(NamedTuple):
    q: Particles
    elbo: float  # on nodes that it was not fitted to
    noise: float  # the nats that the next states may lose to their steps' noise

    def or_better(self, other: Best | None) -> Best:
        return other if other is not None and other.elbo > self.elbo else self

    def beats(self, problem: Problem, q: Particles, elbo: float) -> bool:
        """Whether it is clearly better than ``q``. The estimate ``elbo`` of that comes from other
        nodes, so it only raises the suspicion. Both are then scored on the same draws."""
        slack = (BEST.slack if q.count == 1 else BEST.mixture_slack) + BEST.noises * self.noise
        if elbo > self.elbo - slack:
            return False
        half = randn((q.count, BEST.pairs, q.dim), q.loc, problem.generator)
        z = torch.cat([half, -half], 1)

        def pairs(q: Particles) -> torch.Tensor:
            points = q.place(z)
            ratios = problem.target.values(points) - interaction.log_density_at(q, z, points)
            return (q.weights @ ratios.nan_to_num(-1e100, -1e100, -1e100)).view(2, -1).mean(0)

        own = pairs(self.q)
        losses = own - pairs(q)
        # One draw on a wall makes the error as large as the loss, and must not excuse it.
        error = losses.std().minimum(BEST.wall * own.std()) / BEST.pairs**0.5
        return bool(losses.mean() > slack + BEST.errors * error)
