"""The schedule of steps that all see the same latents, for each component on its own.

The radius grows while successive steps agree, and a long step that lands on a wall is mostly taken
back.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.numerics import capped, choose
from ..._gaussian import Particles
from ..base import LossInfo
from ..gradient import Gradient
from ..settings import FROM_GRAD
from ..weights import weight_step
from . import trend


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
        steps = q.loc.new_zeros(q.count, q.dim + q.covariance.tangent_size)
        return cls(rows, zero + 1, q.loc, zero + math.inf, steps, zero, zero + 1, zero, zero)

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
    mean, tangent, energy = gradient[:3]
    # How many draws a component expects. Its gradient was divided by its weight, so with this step
    # size a rare draw counts as one draw and no more.
    draws = loss.draws * q.weights
    longest = _longest_step(draws, q.covariance.width)
    h = lr * longest / memory.slowness
    full = math.isinf(loss.draws)
    min_factor = q.min_factor(loss.eps) if full else None
    if not full:  # along a gradient that persists, widening only speeds the mean on its way
        tangent = choose(
            memory.persistence > FROM_GRAD.persists,
            tangent,
            q.covariance.steadied(mean, tangent, h),
        )
    proposal = q.covariance.descend(mean, tangent, h, min_factor, loss.eps)
    shift = capped(proposal.shift, lr * memory.radius)
    is_capped = torch.linalg.vector_norm(proposal.shift, dim=-1) > lr * memory.radius
    moved = q.moved(shift, proposal.covariance)

    heading = torch.nn.functional.normalize(mean, dim=-1, eps=1e-300)
    agreement = (heading * memory.heading).sum(-1)
    change = (FROM_GRAD.radius_rate if full else FROM_GRAD.drawn_radius_rate) * (
        agreement - FROM_GRAD.radius_offset
    )
    radius = (memory.radius * change.where(is_capped | (agreement < 0), 0).exp()).clamp(
        FROM_GRAD.min_radius, FROM_GRAD.max_radius
    )
    slope = -(mean * shift).sum(-1).where(shift.square().sum(-1) > FROM_GRAD.long**2, -math.inf)
    pace = longest / draws.clamp(max=1)  # of a step in which the component is drawn
    # The steps taken, unlike the gradients, average to zero wherever the guide is at rest.
    travel = torch.cat([shift, proposal.stretch], -1) / h.unsqueeze(-1)
    stepped = _with_decay(memory, travel, pace, is_capped)
    stepped = stepped._replace(heading=heading, radius=radius, origin=q.loc, fall=slope)
    stepped = stepped._replace(
        persistence=memory.persistence.lerp(agreement, FROM_GRAD.persistence_rate)
    )

    lost = gradient.missing > 0
    uphill = (mean * q.covariance.whiten((q.loc - memory.origin).unsqueeze(1))[:, 0]).sum(-1)
    back = lost | (uphill > FROM_GRAD.wall * memory.fall)
    retreated = Particles(memory.origin.lerp(q.loc, FROM_GRAD.kept), q.covariance, q.log_weights)
    shorter = (FROM_GRAD.kept * memory.radius).clamp(FROM_GRAD.min_radius, FROM_GRAD.max_radius)
    drawn = mean.any(-1) | tangent.flatten(1).any(-1)
    memory = memory._replace(radius=shorter).where(back, stepped.where(drawn, memory))
    moved = retreated.where(back, moved)

    if q.count > 1:
        # Weights wait for most of the mass to settle, or the first component to arrive takes all.
        # Components that fit their modes exactly have no noise, and their step size never falls.
        at_rest = q.weights @ memory.trend.square().sum(-1) < FROM_GRAD.at_rest
        slowed = (q.weights @ memory.slowness > FROM_GRAD.slowed) | at_rest
        settled = (q.weights @ memory.calm > FROM_GRAD.calm) & slowed
        size = lr * min(1.0, loss.draws / (2 * q.count + 6)) / (q.weights @ memory.slowness)
        limit = 1.0 if full else FROM_GRAD.max_drawn_weight_step
        moved, _ = weight_step(moved, energy, settled * size, limit)
    return moved, memory._asdict()


def _longest_step(draws: Tensor, width: float) -> Tensor:
    """The step size beyond which the noise of so many draws, in a latent that is coupled to
    ``width`` others, would outgrow the signal."""
    return (draws / (2 * width + 6)).clamp(max=1)


def _with_decay(memory: Memory, travel: Tensor, pace: Tensor, is_capped: Tensor) -> Memory:
    rate = pace / (FROM_GRAD.memory * memory.slowness)
    mean, noise = trend.updated(memory.trend, memory.noise, travel, rate)
    signal = trend.signal_to_noise(mean, noise) / FROM_GRAD.signal
    slowness = (memory.slowness + pace / 2 * (1 - signal).clamp(min=-2)).clamp(min=1)
    calm = memory.calm.lerp((~is_capped).to(rate.dtype), rate)
    return memory._replace(trend=mean, noise=noise, slowness=slowness, calm=calm)
