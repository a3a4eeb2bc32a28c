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

from ..._core.errors import Refusal
from ..._core.numerics import capped, choose
from ...families import Particles
from .._base import LossInfo
from .._gradient import Gradient
from .weights import weight_step

#: The radius of the mean's step, in standard deviations.
_RADIUS_RANGE = (0.5, 1e6)
#: The radius is multiplied by exp(rate * (cosine of successive gradients - offset)). The
#: offset makes it shrink in pure noise.
_RADIUS_RATE_FULL, _RADIUS_RATE_DRAWS, _RADIUS_OFFSET = 0.7, 0.3, 0.2
#: A step has hit a wall when the uphill slope at its end is this many times the fall at its start.
_WALL = 30.0
#: Only a step of this many standard deviations is long enough to have done so.
_LONG = 2.0
#: After that, this share of the step and of the radius is kept, and the Gaussian shrinks by the
#: second number times the share of its gradients that were not finite.
_KEPT, _SHRINK = 0.25, 0.2
#: The running mean remembers this many times as long as the step size does.
_MEMORY = 4.0
#: The running mean is signal when its square is this many times what noise would give.
_SIGNAL = 1.5
#: A gradient persists while its cosine with the last, averaged at this rate, is above the second
#: number.
_PERSISTENCE_RATE, _PERSISTS = 0.1, 0.3
#: Weights move once this share of recent steps was not capped and the step size has begun to fall.
_CALM, _SLOWED = 0.5, 1.05
#: Or the running mean of steps has no larger a square than this.
_AT_REST = 1e-3
#: One draw's energy was divided by its weight, so it moves a log weight by no more than this.
_MAX_DRAWN_WEIGHT_STEP = 0.1


class Memory(NamedTuple):
    """One row for each component. These names are part of the saved format."""

    heading: Tensor  # [K, d], the direction of the last gradient
    radius: Tensor
    origin: Tensor  # [K, d], where the last step began
    fall: Tensor  # the slope along that step at its start; infinite if it was short
    trend: Tensor  # [K, d + P], the running mean of steps, each over its step size
    noise: Tensor  # what the square of that would be if the steps were independent noise
    slowness: Tensor  # the step size is the longest one divided by this
    calm: Tensor  # the share of recent steps that the radius did not cap
    persistence: Tensor  # the running mean of the cosine between successive gradients

    @classmethod
    def at(cls, q: Particles) -> Memory:
        zero, rows = torch.zeros_like(q.log_weights), torch.zeros_like(q.loc)
        trend = q.loc.new_zeros(q.count, q.dim + q.covariance.tangent_size)
        return cls(rows, zero + 1, q.loc, zero + math.inf, trend, zero, zero + 1, zero, zero)

    def where(self, keep: Tensor, other: Memory) -> Memory:
        return Memory(*(choose(keep, a, b) for a, b in zip(self, other, strict=True)))


def step(
    q: Particles, gradient: Gradient, loss: LossInfo, lr: float, saved: dict[str, Tensor]
) -> tuple[Particles, dict[str, Tensor]]:
    memory = Memory.at(q)._replace(**saved) if len(saved) < len(Memory._fields) else Memory(**saved)
    if memory.heading.shape != q.loc.shape:
        raise Refusal("The optimizer's state was saved for a guide of another size.")
    if memory.trend.shape[1] != q.dim + q.covariance.tangent_size:  # the form has changed
        memory = Memory.at(q)
    mean, tangent, energy = (x / loss.scale for x in gradient[:3])
    # How many draws a component expects. Its gradient was divided by its weight, so with this step
    # size a rare draw counts as one draw and no more.
    draws = loss.draws * q.weights
    longest = longest_step(draws, q.covariance.width)
    h = lr * longest / memory.slowness
    full = math.isinf(loss.draws)
    least = q.least_factor(loss.eps) if full else None
    if not full:  # along a gradient that persists, widening only speeds the mean on its way
        tangent = choose(
            memory.persistence > _PERSISTS, tangent, q.covariance.steadied(mean, tangent, h)
        )
    proposal = q.covariance.descend(mean, tangent, h, least, loss.eps)
    shift = capped(proposal.shift, lr * memory.radius)
    is_capped = torch.linalg.vector_norm(proposal.shift, dim=-1) > lr * memory.radius
    moved = q.moved(shift, proposal.covariance)

    heading = torch.nn.functional.normalize(mean, dim=-1, eps=1e-300)
    agreement = (heading * memory.heading).sum(-1)
    change = (_RADIUS_RATE_FULL if full else _RADIUS_RATE_DRAWS) * (agreement - _RADIUS_OFFSET)
    radius = (memory.radius * change.where(is_capped | (agreement < 0), 0).exp()).clamp(
        *_RADIUS_RANGE
    )
    fall = -(mean * shift).sum(-1).where(shift.square().sum(-1) > _LONG**2, -math.inf)
    pace = longest / draws.clamp(max=1)  # of a step in which the component is drawn
    # The steps taken, unlike the gradients, average to zero wherever the guide is at rest.
    travel = torch.cat([shift, proposal.stretch], -1) / h.unsqueeze(-1)
    stepped = _with_decay(memory, travel, pace, is_capped)
    stepped = stepped._replace(heading=heading, radius=radius, origin=q.loc, fall=fall)
    stepped = stepped._replace(persistence=memory.persistence.lerp(agreement, _PERSISTENCE_RATE))

    lost = gradient.missing > 0
    uphill = (mean * q.covariance.whiten((q.loc - memory.origin).unsqueeze(1))[:, 0]).sum(-1)
    back = lost | (uphill > _WALL * memory.fall)
    retreated = Particles(memory.origin.lerp(q.loc, _KEPT), q.covariance, q.log_weights)
    retreated = retreated.scaled(1 - _SHRINK * gradient.missing)
    shorter = (_KEPT * memory.radius).clamp(*_RADIUS_RANGE)
    drawn = mean.any(-1) | tangent.flatten(1).any(-1)
    memory = memory._replace(radius=shorter).where(back, stepped.where(drawn, memory))
    moved = retreated.where(back, moved)

    if q.count > 1:
        # Weights wait for most of the mass to settle, or the first component to arrive takes all.
        # Components that fit their modes exactly have no noise, and their step size never falls.
        at_rest = q.weights @ memory.trend.square().sum(-1) < _AT_REST
        slowed = (q.weights @ memory.slowness > _SLOWED) | at_rest
        settled = (q.weights @ memory.calm > _CALM) & slowed
        size = lr * min(1.0, loss.draws / (2 * q.count + 6)) / (q.weights @ memory.slowness)
        limit = 1.0 if full else _MAX_DRAWN_WEIGHT_STEP
        moved, _ = weight_step(moved, energy, settled * size, limit)
    return moved, memory._asdict()


def longest_step(draws: Tensor, width: float) -> Tensor:
    """The step size beyond which the noise of so many draws, in a latent that is coupled to
    ``width`` others, would outgrow the signal."""
    return (draws / (2 * width + 6)).clamp(max=1)


def _with_decay(memory: Memory, travel: Tensor, pace: Tensor, is_capped: Tensor) -> Memory:
    rate = pace / (_MEMORY * memory.slowness)
    trend = memory.trend.lerp(travel, rate.unsqueeze(-1))
    noise = (1 - rate) ** 2 * memory.noise + rate**2 * travel.square().sum(-1)
    signal = trend.square().sum(-1) / (_SIGNAL * noise).clamp(min=1e-300)
    slowness = (memory.slowness + pace / 2 * (1 - signal).clamp(min=-2)).clamp(min=1)
    calm = memory.calm.lerp((~is_capped).to(rate.dtype), rate)
    return memory._replace(trend=trend, noise=noise, slowness=slowness, calm=calm)
