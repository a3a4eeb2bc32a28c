"""Whitened steps from ``.grad`` alone, where no step can be tested before it is taken.

Three things stand in for the test, for each component. The mean's step is capped by a radius that
grows while successive steps agree. A long step that lands on a wall is mostly taken back. And the
step size falls like ``1 / t`` while the steps' running mean looks like noise, and comes back
when it does not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import Refusal
from .._families import Particles
from .._gradient import Gradient
from .._numerics import choose, matvec
from ._base import Evidence
from ._exponential import Newton, capped, weight_step

#: The radius of the mean's step, in standard deviations.
_RADIUS_RANGE = (0.5, 1e6)
#: The radius is multiplied by exp(rate * (cosine of successive gradients - 0.2)).
_RADIUS_RATE_FULL, _RADIUS_RATE_DRAWS = 0.7, 0.3
#: From a few draws the slope is mostly noise, and its step is no longer than this.
_MAX_SLOPE_STEP = 0.5
#: A step has hit a wall when the uphill slope at its end is this many times the fall at its start.
_WALL = 30.0
#: The running mean remembers this many times as long as the step size does.
_MEMORY = 4.0
#: The running mean is signal when its square is this many times what noise would give.
_SIGNAL = 1.5


class Memory(NamedTuple):
    """One row for each component. These names are part of the saved format."""

    heading: Tensor  # [K, d], the direction of the last gradient
    radius: Tensor
    origin: Tensor  # [K, d], where the last step began
    fall: Tensor  # the slope along that step at its start; infinite if it was short
    trend: Tensor  # [K, d + d^2], the running mean of steps, each over its step size
    noise: Tensor  # what the square of that would be if the steps were independent noise
    slowness: Tensor  # the step size is the longest one divided by this
    calm: Tensor  # the share of recent steps that the radius did not cap

    @classmethod
    def at(cls, q: Particles) -> Memory:
        zero, rows = torch.zeros_like(q.log_det), torch.zeros_like(q.loc)
        trend = q.loc.new_zeros(q.count, q.dim + q.dim**2)
        return cls(rows, zero + 1, q.loc, zero + math.inf, trend, zero, zero + 1, zero)

    def where(self, keep: Tensor, other: Memory) -> Memory:
        return Memory(*(choose(keep, a, b) for a, b in zip(self, other, strict=True)))


def step(
    q: Particles, gradient: Gradient, evidence: Evidence, lr: float, saved: dict[str, Tensor]
) -> tuple[Particles, dict[str, Tensor]]:
    memory = Memory(**saved) if saved else Memory.at(q)
    if memory.heading.shape != q.loc.shape:
        raise Refusal("The optimizer's state was saved for a guide of another size.")
    mean, slope, energy = (x / evidence.scale for x in gradient[:3])
    # How many draws a component expects. Its gradient was divided by its weight, so with this step
    # size a rare draw counts as one draw and no more.
    draws = evidence.draws * q.weights
    longest = (draws / (2 * q.dim + 6)).clamp(max=1)
    h = lr * longest / memory.slowness
    full = math.isinf(evidence.draws)
    newton, wanted = _propose(h, mean, slope, evidence)
    shift = capped(wanted, lr * memory.radius)
    is_capped = torch.linalg.vector_norm(wanted, dim=-1) > lr * memory.radius
    moved = newton.step(q, shift, evidence.eps) if full else newton.triangular_step(q, shift)

    heading = torch.nn.functional.normalize(mean, dim=-1, eps=1e-300)
    agreement = (heading * memory.heading).sum(-1)
    change = (_RADIUS_RATE_FULL if full else _RADIUS_RATE_DRAWS) * (agreement - 0.2)
    radius = (memory.radius * change.where(is_capped | (agreement < 0), 0).exp()).clamp(
        *_RADIUS_RANGE
    )
    fall = -(mean * shift).sum(-1).where(shift.square().sum(-1) > 4, -math.inf)
    pace = longest / draws.clamp(max=1)  # of a step in which the component is drawn
    # The steps taken, unlike the gradients, average to zero wherever the guide is at rest.
    stepped = _with_decay(memory, newton.travel(shift) / h.unsqueeze(-1), pace, is_capped)
    stepped = stepped._replace(heading=heading, radius=radius, origin=q.loc, fall=fall)

    lost = gradient.missing > 0
    uphill = (mean * matvec(q.inverse_root, q.loc - memory.origin)).sum(-1)
    back = lost | (uphill > _WALL * memory.fall)
    retreated = Particles.from_tril(memory.origin.lerp(q.loc, 0.25), q.root, q.log_weights)
    retreated = retreated.scaled(1 - 0.2 * gradient.missing)
    shorter = (memory.radius / 4).clamp(*_RADIUS_RANGE)
    drawn = mean.any(-1) | slope.flatten(1).any(-1)
    memory = memory._replace(radius=shorter).where(back, stepped.where(drawn, memory))
    moved = retreated.where(back, moved)

    if q.count > 1:
        # Weights wait for most of the mass to settle, or the first component to arrive takes all.
        settled = (q.weights @ memory.calm > 0.5) & (q.weights @ memory.slowness > 1.05)
        size = lr * min(1.0, evidence.draws / (2 * q.count + 6)) / (q.weights @ memory.slowness)
        # One draw's energy was divided by its weight: bound its effect on a light component.
        limit = 1.0 if full else 0.1
        moved, _ = weight_step(moved, energy, settled * size, limit)
    return moved, memory._asdict()


def _propose(h: Tensor, mean: Tensor, slope: Tensor, evidence: Evidence) -> tuple[Newton, Tensor]:
    """The step's curvature, and the shift of the mean before any cap."""
    mean, slope = h[:, None] * mean, h[:, None, None] * slope
    if math.isinf(evidence.draws):
        newton = Newton.of(mean, slope, evidence.eps)
        return newton, newton.shift()
    return Newton.bounded(mean, capped(slope.flatten(1), _MAX_SLOPE_STEP).view_as(slope)), -mean


def _with_decay(memory: Memory, travel: Tensor, pace: Tensor, is_capped: Tensor) -> Memory:
    rate = pace / (_MEMORY * memory.slowness)
    trend = memory.trend.lerp(travel, rate.unsqueeze(-1))
    noise = (1 - rate) ** 2 * memory.noise + rate**2 * travel.square().sum(-1)
    signal = trend.square().sum(-1) / (_SIGNAL * noise).clamp(min=1e-300)
    slowness = (memory.slowness + pace / 2 * (1 - signal).clamp(min=-2)).clamp(min=1)
    calm = memory.calm.lerp((~is_capped).to(rate.dtype), rate)
    return memory._replace(trend=trend, noise=noise, slowness=slowness, calm=calm)
