"""With the scales held, the locals' mean and how far each is stretched, relative to the fit.

A local's stretch comes from its own curvature, and the mean from a few conjugate gradients. Draws
would not serve: the noise of thousands of regressions adds up.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.randomness import randn
from ..._gaussian import Particles
from ..._gaussian.nodes import signs
from .base import Context
from .metric import HeldMetric, first_metric

#: Conjugate gradients end after this many, or once one gains fewer nats than this.
_MAX_ITERATIONS, _LEAST_GAIN = 5, 0.05
#: One reading changes a log stretch by at most this. More is the noise of a neighbour.
_MAX_CHANGE = 1.0
#: Stretches are read up to this often, until the root mean square change of their logs is this.
_READINGS, _SETTLED = 3, 0.1
#: Mirrored draws are random signs, as many as add little to the cost of a call, up to this many.
_MAX_PAIRS = 16

#: The density has kinks if curvatures over these two steps differ by this root mean square.
_SHORT, _LONG, _KINKED = 0.4, 1.4, 0.4
#: Steps and draws then have these sizes, which are quantiles of a normal. Draws have each
#: this often.
_RADII, _REPEATS = (0.1, 0.3, 0.5, 0.7, 0.95, 1.25, 1.95), 2
#: A curvature then depends on the step that reads it. So readings go on longer, and each goes this
#: many times as far as it would for a Gaussian. A kink alone would need twice.
_KINKED_READINGS, _KINKED_SETTLED, _KINKED_GAIN = 5, 0.01, 1.5


class Stop(NamedTuple):
    """With a row for each of several values of the scales."""

    mean: Tensor
    logs: Tensor
    #: The scales' log marginal density.
    height: Tensor

    def rows(self, index: Tensor) -> Stop:
        return Stop(*(x[index] for x in self))


class Walker:
    """Its objective is the mean log density at mirrored draws from the stretched fit ``q``. At the
    mean alone, a product of latents would collapse."""

    def __init__(self, context: Context, q: Particles, entries: Tensor) -> None:
        self._evaluate, self._units, generator = (
            context.evaluate,
            context.probes.signed,
            context.generator,
        )
        loc, logs = q.loc, torch.zeros_like(q.loc)
        self._metric = HeldMetric.of(first_metric(q.covariance, entries), loc, entries)
        self._is_local = torch.ones_like(loc).index_fill(1, entries, 0.0)
        probes = context.probes.colours * self._is_local
        self._probes = probes = probes[probes.any(1)]
        short, long = (
            self._curvatures(loc, logs + x) / (2 * x).exp()
            for x in loc.new_tensor([_SHORT, _LONG]).log()
        )
        self._has_kinks = bool((short - long).square().mean() > _KINKED**2)
        spare = context.costs.per_call / context.costs.per_point / len(entries) / 2
        noise = signs((min(max(int(spare), 1), _MAX_PAIRS), q.dim), loc, generator)
        if self._has_kinks:
            radii = loc.new_tensor(_RADII)
            order = randn((_REPEATS * len(radii), q.dim), loc, generator).argsort(0)
            noise = radii[order % len(radii)] * signs(order.shape, loc, generator)
            flips = signs((len(radii), 1, q.dim), loc, generator)
            self._probes = (radii[:, None, None] * flips * probes).flatten(0, 1)
        self._offsets, self._rest = self._metric.unwhiten(noise).unsqueeze(1), torch.zeros_like(loc)
        if self._has_kinks:
            loc = self._climbed(self._climbed(loc, logs)[0], logs)[0]
        # This counts as settled, and each local as at least half as curved as the fit has it.
        height, self._rest = self._mirrored(loc, logs)
        curvatures = self._curvatures(loc, logs)
        self._first, self._added = curvatures.clamp(min=0.5), (0.5 - curvatures).clamp(min=0)
        self.start = Stop(loc, logs, height)

    def settle(self, guess: Stop) -> tuple[Stop, Tensor]:
        """The stop, and the nats by which its guess missed."""
        mean, logs, miss = guess.mean, guess.logs, torch.zeros_like(guess.height)
        kinked = _KINKED_READINGS, _KINKED_SETTLED, _KINKED_GAIN
        readings, settled, pace = kinked if self._has_kinks else (_READINGS, _SETTLED, 1.0)
        for _ in range(readings):
            mean, gain = self._climbed(mean, logs)
            ratios = (self._curvatures(mean, logs) + self._added) / self._first
            change = (-pace / 2 * ratios.log()).nan_to_num(0.0).clamp(-_MAX_CHANGE, _MAX_CHANGE)
            logs, miss = logs + change * self._is_local, miss + gain
            if not (change * self._is_local).square().mean(1).max() > settled**2:
                break
        miss = miss + (logs - guess.logs).square().sum(1)
        return Stop(mean, logs, self._mirrored(mean, logs)[0]), miss

    def _climbed(self, start: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the nats that it has gained."""
        mean = start
        metric = self._metric.stretched(logs)
        rest = self._rest * self._is_local / logs.exp()

        def objective(points: Tensor) -> tuple[Tensor, Tensor]:
            heights, grads = self._mirrored(points, logs)
            return heights - (rest * (points - start)).sum(1), grads - rest

        first, grads = objective(mean)
        height, slope = first, metric.whiten_gradient(grads)
        direction = slope
        for _ in range(_MAX_ITERATIONS):
            # The curvature along the direction, from a step of at most one standard deviation.
            size = 1 / direction.norm(dim=1, keepdim=True).clamp(min=1)
            step = metric.unwhiten(direction)
            ahead = metric.whiten_gradient(objective(mean + size * step)[1])
            curvature = _dot(slope - ahead, direction) / size
            curvature = curvature.maximum(1e-2 * _dot(direction, direction))
            moved = mean + (_dot(slope, direction) / curvature).nan_to_num(0.0) * step
            found, grads = objective(moved)
            gain, is_better = found - height, (found > height).unsqueeze(-1)
            mean, height = moved.where(is_better, mean), found.fmax(height)
            if not (gain > _LEAST_GAIN).any():
                break
            old, slope = slope, metric.whiten_gradient(grads).where(is_better, slope)
            memory = (_dot(slope, slope - old) / _dot(old, old)).nan_to_num(0.0).clamp(min=0)
            direction = slope + memory * direction
        return mean, height - first

    def _mirrored(self, mean: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
        offsets = self._offsets * logs.exp()
        values, grads = self._evaluate(torch.cat([mean + offsets, mean - offsets]))
        return values.mean(0) + logs.sum(1), grads.mean(0)

    def _curvatures(self, mean: Tensor, logs: Tensor) -> Tensor:
        """Of each local, in units of its stretched conditional standard deviation."""
        units = self._units * logs.exp()
        steps = self._probes.unsqueeze(1) * units
        behind, ahead = self._evaluate(torch.stack([mean - steps, mean + steps]))[1]
        return ((behind - ahead) * steps).sum(0) / 2 / self._probes.square().sum(0).clamp(min=1)


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(1, keepdim=True)
