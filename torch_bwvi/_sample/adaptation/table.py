"""Tabulate how the locals follow each scale, by walking out along its axis either way."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._fit.refit import Regression
from ..._gaussian import Particles
from ..kernels.chart import Bend, Chart
from ..kernels.scaling import Table, nonzero
from .base import Context
from .walker import Stop, Walker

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


class Tabulated(NamedTuple):
    table: Table
    #: ``[3, scales]``: quantiles of the marginal densities along the walks, as of a normal at
    #: its mean and ``_OUT`` standard deviations either way.
    quantiles: Tensor
    #: The least log stretch of each latent, at any stop.
    least_logs: Tensor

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
    walker, count = Walker(context, q, entries), len(entries)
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
    return _table(
        walker.start.mean[0], entries, [Stop(*map(torch.cat, zip(*x, strict=True))) for x in axes]
    )


def _continued(before: Stop, now: Stop, growth: Tensor) -> Stop:
    """The piece between two stops, ``growth`` times its length further."""
    change = nonzero(now.logs - before.logs)
    ratio = (growth * change).expm1() / -(-change).expm1()
    mean = now.mean + ratio * (now.mean - before.mean)
    return Stop(mean, now.logs + growth * (now.logs - before.logs), now.height)


def _table(loc: Tensor, entries: Tensor, axes: list[Stop]) -> Tabulated:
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
    least_logs = torch.cat([axis.logs for axis in axes]).amin(0)
    return Tabulated(table, loc.new_tensor(np.stack(quantiles, 1)), least_logs)


def _quantiles(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    grid = np.linspace(values[0], values[-1], _FINE)
    known = np.nan_to_num(heights - heights.max(), nan=0.0).clip(-_FALL * _FALL)
    masses = np.exp(_TRUST * np.interp(grid, values, known))
    shares = (masses.cumsum() - masses / 2) / masses.sum()
    return np.interp(scipy.special.ndtr([-_OUT, 0, _OUT]), shares, grid)
