"""The step from ``.grad`` alone, which cannot be tested before it is taken.

In place of a test, the mean's step is capped by a radius, and the step size falls like ``1 / t``
while the steps' running mean looks like noise. What those remember depends on whether successive
steps see the same latents (:mod:`whole`), or different batches of groups (:mod:`groups`).
"""

from __future__ import annotations

from torch import Tensor

from ..._gaussian import Particles
from ..base import LossInfo
from ..gradient import Gradient
from ..settings import FROM_GRAD
from . import groups, whole


def step(
    q: Particles, gradient: Gradient, loss: LossInfo, lr: float, memory: dict[str, Tensor]
) -> tuple[Particles, dict[str, Tensor]]:
    mean, tangent, energy = (x * ((loss.share or 1.0) / loss.scale) for x in gradient[:3])
    schedule = whole if loss.share is None else groups
    moved, memory = schedule.step(
        q, Gradient(mean, tangent, energy, gradient.missing), loss, lr, memory
    )
    return moved.scaled(1 - FROM_GRAD.shrink * gradient.missing), memory
