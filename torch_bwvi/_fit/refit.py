"""With some globals held, where do the other latents go?

There are three answers, each dearer than the last. :class:`Regression` runs no model.
:func:`linearised` is the system that a small move solves, which gives linear response.
:func:`refit` follows a move of any length, for the profile search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._core.numerics import solve
from .._gaussian import Family, Nodes, Particles
from .gradient import Gradient, Probe, probe
from .objective import Objective
from .settings import REFIT
from .whitened import line_search


class Regression:
    """Of all latents on the ``entries``, under one Gaussian."""

    def __init__(self, q: Particles, entries: Tensor) -> None:
        self._loc, self._entries = q.loc, entries
        columns = q.covariance.columns(entries)[0]
        self.slopes = solve(columns[:, entries], columns)  # [G, d]

    def __call__(self, values: Tensor) -> Tensor:
        """The conditional means ``[n, d]``, given ``values [n, G]``."""
        return self._loc + (values - self._loc[:, self._entries]) @ self.slopes


@dataclass(frozen=True)
class _Held(Objective):
    """The objective with the means of some entries held where they are."""

    entries: Tensor = field(kw_only=True)

    def gradient(self, q: Particles, probed: Probe) -> Gradient:
        gradient, family = super().gradient(q, probed), q.covariance
        axes = family.whiten(Regression(q, self.entries).slopes[None])[0]
        held = family.unwhiten(gradient.mean[None])[0, :, self.entries]
        return gradient._replace(mean=gradient.mean - held @ axes)

    def moved(self, q: Particles, shift: Tensor, covariance: Family) -> Particles:
        return _at(q.moved(shift, covariance), self.entries, q.loc[:, self.entries])


def _at(q: Particles, entries: Tensor, values: Tensor) -> Particles:
    return replace(q, loc=Regression(q, entries)(values))


def refit(
    objective: Objective,
    q: Particles,
    nodes: Nodes,
    entries: Tensor,
    values: Tensor,
    goal: float = math.inf,
) -> tuple[Particles, float]:
    """The best Gaussian on ``nodes`` whose ``entries`` have the means ``values [1, G]``, and its
    negative ELBO. Steps end early if twice their predicted decrease would not reach ``goal``."""
    held, q = _Held(**vars(objective), entries=entries), _at(q, entries, values)
    now = line_search.evaluate(held, q, held.again(q, nodes))
    energy = float(now.gradient.energy)
    for _ in range(REFIT.max_steps):
        if not now.predicted_decrease > max(REFIT.tolerance, (energy - goal) / 2):
            break
        before, last, now = now.q, energy, line_search.step(held, now)
        energy = float(now.gradient.energy)
        if now.q is not before and energy > last - REFIT.tolerance:
            break
    return now.q, math.inf if now.gradient.missing else energy


def displaced(q: Particles, change: Tensor) -> Particles:
    """By a whitened shift and a stretch, in one vector."""
    shift, stretch = change[None].to(q.loc).tensor_split([q.dim], 1)
    return q.moved(shift, q.covariance.exp(stretch))


def linearised(objective: Objective, q: Particles, nodes: Nodes) -> Callable[[Tensor], Tensor]:
    """Products with the Hessian of the objective on ``nodes``, in the coordinates of
    :func:`displaced`. They are central differences of Newton's step."""
    one = torch.ones_like(q.log_weights)
    size = min(max(REFIT.difference * q.dim**0.5, REFIT.min_difference), REFIT.max_difference)

    def step_at(change: Tensor) -> Tensor:
        moved = displaced(q, change)
        # The model's own parameters stay as they are, so their gradient is not asked for.
        probed = probe(objective.target, moved, moved.covariance.follow(nodes))
        gradient = objective.gradient(moved, probed)
        step = objective.newton(moved, gradient, one, tested=False)
        return torch.cat([-gradient.mean[0], step.stretch[0]])

    return lambda direction: (step_at(-size * direction) - step_at(size * direction)) / (2 * size)
