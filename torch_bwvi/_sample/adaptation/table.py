"""Tabulate how the locals follow each scale, by walking out along its axis either way.

At each stop, a local's stretch comes from its own curvature, and the locals' mean from a few
conjugate gradients. Draws would not serve: the noise of thousands of regressions adds up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._fit.refit import Regression
from ..._gaussian import Particles
from ..._gaussian.nodes import signs
from ..kernels.chart import Bend, Chart
from ..kernels.scaling import Table, nonzero
from .base import Context
from .metric import HeldMetric, first_metric

#: The first stop is this many of the fit's standard deviations out.
_FIRST_STEP = 1.5
#: Steps grow or shrink, by a factor between these, until the guess at a stop misses by this many
#: nats. Between two stops the table is then some 60 times closer than that.
_LEAST_GROWTH, _MOST_GROWTH, _MISS = 0.7, 3.0, 6.0
#: A walk ends once the scale's marginal density has fallen by this many nats, or after this many
#: stops. The table's last piece goes on from there.
_FALL, _MAX_STOPS = 8.0, 10
#: Those falls count for this much, since they also have the misfit of the locals' Gaussian.
_TRUST = 0.75
#: A scale's skew is read this many standard deviations out. Its chart undoes that by slopes that
#: differ from their mean by at most this share.
_OUT, _MAX_BEND = 1.7, 0.8
#: A log scale with a smaller standard deviation than this stays clear of any neck.
_WIDE = 0.15
#: Its marginal density is interpolated at this many points.
_FINE = 200
#: Conjugate gradients at a stop end after this many, or once one gains fewer nats than this.
_MAX_ITERATIONS, _LEAST_GAIN = 5, 0.05
#: A log stretch is within this of its guess. More is the noise of a kink, or of a neighbour.
_MAX_SURPRISE = 1.0
#: Stretches are read up to this often, until their logs change by no more than this.
_MAX_READINGS, _SETTLED = 3, 0.1
#: There are up to this many mirrored draws, where they add little to the cost of a call.
_MAX_PAIRS = 16


class _Stop(NamedTuple):
    """With a row for each walk."""

    mean: Tensor
    logs: Tensor
    #: The scale's log marginal density.
    height: Tensor

    def rows(self, index: Tensor) -> _Stop:
        return _Stop(*(x[index] for x in self))


class Tabulated(NamedTuple):
    table: Table
    #: ``[3, scales]``: quantiles of the marginal densities along the walks, as of a normal at
    #: its mean and ``_OUT`` standard deviations either way.
    quantiles: Tensor

    @property
    def sd(self) -> Tensor:
        return (self.quantiles[2] - self.quantiles[0]) / (2 * _OUT)

    @property
    def skew(self) -> Tensor:
        """Between minus one and one."""
        low, middle, high = self.quantiles
        return (low + high - 2 * middle) / (high - low)

    @property
    def may_have_a_neck(self) -> bool:
        return bool(self.sd.max() > _WIDE)

    def chart(self, q: Particles) -> Chart:
        entries = self.table.entries
        units = q.covariance.columns(entries)[0, :, entries].diagonal().sqrt()
        gains = self.sd / units
        bends = (self.skew * _OUT / (math.hypot(1, _OUT) - 1)).clamp(-_MAX_BEND, _MAX_BEND) * gains
        return Chart(
            self.table, Bend(self.quantiles[1], gains, bends, units), Regression(q, entries).slopes
        )


def tabulate(context: Context, q: Particles, entries: Tensor) -> Tabulated:
    """For the scales ``entries`` of the one Gaussian ``q``."""
    walker, count = _Walker(context, q, entries), len(entries)
    sds = q.covariance.columns(entries)[0, :, entries].diagonal().sqrt()
    slopes = (_FIRST_STEP * sds.unsqueeze(-1) * Regression(q, entries).slopes).repeat(2, 1)
    slopes[count:] *= -1
    walks = torch.arange(2 * count, device=entries.device)
    now = walker.start.rows(0 * walks)
    guess, stops = now._replace(mean=now.mean + slopes), [[walker.start] for _ in walks]
    top = now.height
    for _ in range(_MAX_STOPS):
        found, miss = walker.settle(guess)
        is_sound = (found.mean.sum(1) + found.logs.sum(1) + found.height).isfinite()
        for row in is_sound.nonzero():
            stops[int(walks[row])].append(found.rows(row))
        top = top.maximum(found.height)
        if not (going := is_sound & (found.height > top - _FALL)).any():
            break
        growth = ((_MISS / miss) ** 0.25).clamp(_LEAST_GROWTH, _MOST_GROWTH).unsqueeze(-1)
        guess = _continued(now, found, growth).rows(going)
        now, walks, top = found.rows(going), walks[going], top[going]
    axes = [[*reversed(stops[count + i]), *stops[i][1:]] for i in range(count)]
    axes = [
        x if len(x) > 1 else [x[0], x[0]._replace(mean=x[0].mean + slopes[i])]
        for i, x in enumerate(axes)
    ]
    return _table(q.loc[0], entries, [_Stop(*map(torch.cat, zip(*x, strict=True))) for x in axes])


def _continued(before: _Stop, now: _Stop, growth: Tensor) -> _Stop:
    """The piece between two stops, ``growth`` times its length further."""
    change = nonzero(now.logs - before.logs)
    ratio = (growth * change).expm1() / -(-change).expm1()
    mean = now.mean + ratio * (now.mean - before.mean)
    return _Stop(mean, now.logs + growth * (now.logs - before.logs), now.height)


def _table(loc: Tensor, entries: Tensor, axes: list[_Stop]) -> Tabulated:
    pieces, bounds, quantiles = [], [], []
    for entry, (mean, logs, heights) in zip(entries, axes, strict=True):
        values, change = mean[:, entry], nonzero(logs.diff(dim=0))
        slope = change / values.diff().unsqueeze(-1)
        by_stretch = mean.diff(dim=0) / (logs[:-1].exp() * change.expm1())
        shift = mean[:-1] - loc - by_stretch * logs[:-1].exp()
        pieces.append(
            torch.stack([logs[:-1] - slope * values[:-1, None], slope, shift, by_stretch], 1)
        )
        bounds.append(values[1:-1])
        quantiles.append(_quantiles(values.cpu().numpy(), heights.cpu().numpy()))
    sizes = entries.new_tensor([len(x) for x in pieces])
    padded = torch.nn.utils.rnn.pad_sequence(bounds, True, math.inf)
    table = Table(entries, loc[None], padded, sizes.cumsum(0) - sizes, torch.cat(pieces))
    return Tabulated(table, loc.new_tensor(np.stack(quantiles, 1)))


def _quantiles(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    grid = np.linspace(values[0], values[-1], _FINE)
    known = np.nan_to_num(heights - heights.max(), nan=0.0).clip(-_FALL * _FALL)
    masses = np.exp(_TRUST * np.interp(grid, values, known))
    shares = (masses.cumsum() - masses / 2) / masses.sum()
    return np.interp(scipy.special.ndtr([-_OUT, 0, _OUT]), shares, grid)


class _Walker:
    """Its objective is the mean log density at two mirrored draws from the stretched fit. At the
    mean alone, a product of latents would collapse."""

    def __init__(self, context: Context, q: Particles, entries: Tensor) -> None:
        self._evaluate, loc = context.evaluate, q.loc
        self._metric = HeldMetric.of(first_metric(q.covariance, entries), loc, entries)
        costs = context.costs
        pairs = min(max(int(costs.per_call / costs.per_point / len(entries) / 2), 1), _MAX_PAIRS)
        self._offsets = self._metric.unwhiten(signs((pairs, q.dim), loc, context.generator))[
            :, None
        ]
        self._is_local = torch.ones_like(loc).index_fill(1, entries, 0.0)
        self._units = context.probes.signed
        probes = context.probes.colours * self._is_local
        self._probes, logs = probes[probes.any(1)], torch.zeros_like(loc)
        # The fit counts as settled, and each local as at least half as curved as the fit has it.
        height, self._rest = self._mirrored(loc, logs)
        curvatures = self._curvatures(loc, logs)
        self._first, self._added = curvatures.clamp(min=0.5), (0.5 - curvatures).clamp(min=0)
        self.start = _Stop(loc, logs, height)

    def settle(self, guess: _Stop) -> tuple[_Stop, Tensor]:
        """The stop, and the nats by which its guess missed."""
        mean, logs, miss = guess.mean, guess.logs, torch.zeros_like(guess.height)
        for _ in range(_MAX_READINGS):  # at a kink, the curvature depends on the step that reads it
            mean, gain = self._climbed(mean, logs)
            ratios = (self._curvatures(mean, logs) + self._added) / self._first
            change = (-ratios.log() / 2).nan_to_num(0.0).clamp(-_MAX_SURPRISE, _MAX_SURPRISE)
            logs, miss = logs + change * self._is_local, miss + gain
            if not (change * self._is_local).square().mean(1).max() > _SETTLED**2:
                break
        return _Stop(mean, logs, self._mirrored(mean, logs)[0]), miss + (
            logs - guess.logs
        ).square().sum(1)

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
