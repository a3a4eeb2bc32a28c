"""Coordinates without a table's shifts and stretches, where a funnel is near the fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._compile import Bundle
from ..._gaussian.particles import RUNAWAY
from ..._target.target import Evaluate
from .scaling import Scaling, Table
from .state import ChainState

#: Operations of a look-up and of the chain rule, and their passes over the latents for each scale.
_OPERATIONS, _PASSES = 80, 24


class Bend(NamedTuple):
    """A hyperbola for each scale, which undoes its skew. Its slope goes from ``gains - bends`` to
    ``gains + bends``, within a few ``units`` of an offset of zero."""

    origin: Tensor
    gains: Tensor
    bends: Tensor
    units: Tensor

    def values(self, offsets: Tensor) -> Tensor:
        curve = self._length(offsets) - self.units
        return self.origin.addcmul(self.gains, offsets).addcmul(self.bends, curve)

    def offsets(self, values: Tensor) -> Tensor:
        level, squares = (
            values - self.origin + self.bends * self.units,
            self.gains**2 - self.bends**2,
        )
        root = (level.square() + squares * self.units.square()).sqrt()
        return (self.gains * level - self.bends * root) / squares

    def slopes(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """And the derivatives of their logs."""
        length = self._length(offsets)
        slopes = self.gains.addcmul(self.bends, offsets / length)
        return slopes, self.bends * self.units.square() / (length**3 * slopes)

    def _length(self, offsets: Tensor) -> Tensor:
        return (offsets.square() + self.units.square()).sqrt()  # ten times as quick as hypot


class _Place(NamedTuple):
    """What :meth:`Table.with_rates` and :meth:`Bend.slopes` give."""

    scaling: Scaling
    rates: Tensor
    centres: Tensor
    slopes: Tensor
    log_slopes: Tensor

    @property
    def log_det(self) -> Tensor:
        return self.scaling.log_det + self.slopes.log().sum(1)


@dataclass(frozen=True)
class Chart(Bundle):
    table: Table
    #: Of the scales' offsets from the fit's mean.
    bend: Bend
    #: Of the latents on the scales, in the fit. The chart keeps those, so that the fit whitens it.
    slopes: Tensor

    @property
    def work(self) -> tuple[int, int]:
        """The operations that it adds to a gradient, and the entries that it adds to each point."""
        return _OPERATIONS, _PASSES * self.slopes.numel()

    def into(self, state: ChainState) -> ChainState:
        table = self.table
        offsets = self.bend.offsets(values := state.points.index_select(1, table.entries))
        place = _Place(*table.with_rates(values), *self.bend.slopes(offsets))
        points = table.loc.addmm(offsets, self.slopes) + place.scaling.whiten(state.points)
        return ChainState(points, *self._pulled(state, place))

    def out_of(self, state: ChainState) -> ChainState:
        """The inverse of :meth:`into`."""
        entries, (points, place) = self.table.entries, self._placed(state.points)
        grads = state.grads.index_fill(1, entries, 0.0) / place.scaling.logs.exp()
        found = ChainState(points, state.log_density - place.log_det, grads)
        own = (state.grads - self._pulled(found, place)[1]).index_select(1, entries)
        return found._replace(grads=grads.index_copy(1, entries, own / place.slopes))

    def evaluated(self, evaluate: Evaluate, points: Tensor) -> tuple[Tensor, Tensor]:
        points, place = self._placed(points)
        return self._pulled(ChainState.at(evaluate, points), place)

    def _placed(self, points: Tensor) -> tuple[Tensor, _Place]:
        table = self.table
        offsets = (points - table.loc).index_select(1, table.entries)
        place = _Place(*table.with_rates(self.bend.values(offsets)), *self.bend.slopes(offsets))
        z = (points - table.loc).addmm(offsets, self.slopes, alpha=-1)
        points = place.scaling.place(z.index_fill(1, table.entries, 0.0))
        return points.clamp(-RUNAWAY, RUNAWAY), place

    def _pulled(self, state: ChainState, place: _Place) -> tuple[Tensor, Tensor]:
        """The log density and its gradient here, from those in the latents."""
        entries, stretch = self.table.entries, place.scaling.logs.exp()
        own, grads = state.grads.index_select(1, entries), state.grads.index_fill(1, entries, 0.0)
        offsets, pulled = state.points - self.table.loc, grads * stretch
        # The one is for the Jacobian. The scales' own rates are all but zero.
        about = (
            (grads * offsets + 1).unsqueeze(1).addcmul(pulled.unsqueeze(1), place.centres, value=-1)
        )
        own = place.log_slopes.addcmul(own + (place.rates * about).sum(-1), place.slopes)
        own = own.addmm(pulled, self.slopes.T, alpha=-1)
        return state.log_density + place.log_det, pulled.index_copy(1, entries, own)
