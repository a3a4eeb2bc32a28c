"""Locals that follow the scales by a shift and a stretch of each, read from a table.

That centres or uncentres every local by just as much as its data ask for, and runs no model. It
leaves out how the locals' correlations change, which :class:`Laplace` has at a far higher price.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._compile import Bundle, Runner, plainly
from ..._target.target import Evaluate
from . import hmc
from .state import ChainState, Info

#: No stretch is extrapolated past this logarithm, so that it stays finite.
_MAX_LOG = 60.0
#: A piece changes a log stretch by at least this, since its shift is expressed in the stretch.
_LEAST_CHANGE = 1e-5


def nonzero(change: Tensor) -> Tensor:
    return change.where(change.abs() > _LEAST_CHANGE, _LEAST_CHANGE)


@dataclass(frozen=True)
class Scaling(Bundle):
    """``latents = mean + exp(logs) z``, with a row for each chain. The scales have a ``z`` of 0."""

    mean: Tensor
    logs: Tensor

    @property
    def log_det(self) -> Tensor:
        return self.logs.sum(1)

    def whiten(self, points: Tensor) -> Tensor:
        return (points - self.mean) / self.logs.exp()

    def place(self, z: Tensor) -> Tensor:
        return self.mean.addcmul(z, self.logs.exp())

    def where(self, keep: Tensor, other: Scaling) -> Scaling:
        rows = keep.unsqueeze(-1)
        return Scaling(self.mean.where(rows, other.mean), self.logs.where(rows, other.logs))


@dataclass(frozen=True)
class Table(Bundle):
    """Each scale's axis is cut into pieces. On one, the log stretch is linear in the scale, and the
    shift is linear in the stretch. That is exact for a latent that its data fix and a scale
    multiplies, however wide the piece."""

    entries: Tensor  # of the scales
    loc: Tensor  # of all latents, where no scale has moved
    bounds: Tensor  # [scales, most pieces - 1], filled up with infinity
    firsts: Tensor  # each scale's first piece
    #: ``[pieces, 4, d]``: the log stretch's level and slope, then the shift's.
    pieces: Tensor

    def __call__(self, _: Evaluate, values: Tensor) -> Scaling:
        return self.with_rates(values)[0]

    def with_rates(self, values: Tensor) -> tuple[Scaling, Tensor, Tensor]:
        """Also, ``[chains, scales, d]``: the rate at which each scale stretches the latents, and
        the point about which it does, in units of the stretch."""
        given = values.unsqueeze(-1)
        index = self.firsts + (given > self.bounds).sum(-1)
        level, rates, shift, by_stretch = self.pieces[index].unbind(2)
        own = torch.addcmul(level, rates, given).clamp(-_MAX_LOG, _MAX_LOG)
        # Each scale's shift is stretched by all the others.
        centres, logs = shift / own.exp(), own.sum(1)
        mean = self.loc.addcmul((centres + by_stretch).sum(1), logs.exp())
        logs = logs.index_fill(1, self.entries, 0.0)
        return Scaling(mean.index_copy(1, self.entries, values), logs), rates, centres


@dataclass(frozen=True)
class Chart(Bundle):
    """Coordinates without the table's shifts and stretches, in which the posterior is near the fit.

    The scales are ``origin + gains * offset`` there, where ``offset`` is from the fit's mean.
    """

    table: Table
    origin: Tensor
    gains: Tensor
    #: Of the latents on the scales, in the fit.
    slopes: Tensor

    def into(self, state: ChainState) -> ChainState:
        table, values = self.table, state.points.index_select(1, self.table.entries)
        scaling, *rates = table.with_rates(values)
        linear = table.loc.addmm((values - self.origin) / self.gains, self.slopes)
        return ChainState(
            linear + scaling.whiten(state.points), *self._pulled(state, scaling, *rates)
        )

    def out_of(self, state: ChainState) -> ChainState:
        """The inverse of :meth:`into`."""
        entries, (points, scaling, *rates) = self.table.entries, self._placed(state.points)
        pulled = state.grads.index_fill(1, entries, 0.0)
        found = ChainState(points, state.log_density - scaling.log_det, pulled / scaling.logs.exp())
        own = (state.grads - self._pulled(found, scaling, *rates)[1]).index_select(1, entries)
        return found._replace(grads=found.grads.index_copy(1, entries, own / self.gains))

    def evaluated(self, evaluate: Evaluate, points: Tensor) -> tuple[Tensor, Tensor]:
        points, *rest = self._placed(points)
        return self._pulled(ChainState.at(evaluate, points), *rest)

    def _placed(self, points: Tensor) -> tuple[Tensor, Scaling, Tensor, Tensor]:
        table = self.table
        offsets = (points - table.loc).index_select(1, table.entries)
        scaling, *rates = table.with_rates(self.origin.addcmul(self.gains, offsets))
        z = (points - table.loc).addmm(offsets, self.slopes, alpha=-1)
        return scaling.place(z.index_fill(1, table.entries, 0.0)), scaling, *rates

    def _pulled(
        self, state: ChainState, scaling: Scaling, rates: Tensor, centres: Tensor
    ) -> tuple[Tensor, Tensor]:
        entries, stretch = self.table.entries, scaling.logs.exp()
        own, grads = state.grads.index_select(1, entries), state.grads.index_fill(1, entries, 0.0)
        offsets, pulled = state.points - self.table.loc, grads * stretch
        # The one is for the Jacobian. The scales' own rates are all but zero.
        about = (grads * offsets + 1).unsqueeze(1) - pulled.unsqueeze(1) * centres
        by_scales = (own + (rates * about).sum(-1)) * self.gains - pulled @ self.slopes.T
        return state.log_density + scaling.log_det, pulled.index_copy(1, entries, by_scales)


@dataclass(frozen=True)
class Within(Bundle):
    """The density in other coordinates: those of a chart, or of a basis."""

    evaluate: Evaluate
    coordinates: Any

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.coordinates.evaluated(self.evaluate, points)


def step(
    evaluate: Evaluate,
    state: ChainState,
    chart: Chart,
    metric: hmc.Metric,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Info]:
    """HMC of all latents, in the chart."""
    start, part = run(Chart.into, chart, state), Within(evaluate, chart)
    end, info = hmc.step(part, start, metric, step_sizes, num_steps, generator, run)
    return run(Chart.out_of, chart, end).where(info.accepted, state), info
