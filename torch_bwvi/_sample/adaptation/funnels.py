"""The moves that follow the scales: by a table, and by the locals' Hessian if that is slow."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._target.target import Target
from ..kernels.laplace import Laplace
from . import basis, scales, table
from .base import Context, Move, Offer
from .conditional import CarryByHessian, CarryInChart, ChartHMC, LocalHMC, Locals, hessian_cost

#: A basis makes moves dearer, so its table must find the scales this many times as wide, together.
_WIDER = 1.2
#: The other table counts as a move of this many gradients, so that only a slow run tries it.
_SECOND_TABLE = 20
#: On the axes, a table shrinks the common mean of some locals along with them, and so fails deep in
#: their neck. Once it has by this many nats, its jumps count as this many times too long.
_SHRUNK, _DOUBT = 1.0, 2.5
#: Carrying leaves the locals this many units in the last place, or goes this many nats deep.
_RESOLUTION, _LEAST_DEPTH = 8, 4.0
#: Until a pattern is found, the locals' Hessian is taken to need at most this many colours.
_COLOURS = 30


class _Tabled(NamedTuple):
    """The posterior and its fit in some coordinates, with the table there."""

    context: Context
    q: Particles
    found: table.Tabulated


class Funnels:
    """For the scales ``entries`` of the one Gaussian ``q``. HMC may leave the ``held`` entries to
    other moves."""

    def __init__(
        self, context: Context, target: Target, q: Particles, entries: Tensor, held: Tensor
    ) -> None:
        self._target, self._entries, self._held = target, entries, held[~torch.isin(held, entries)]
        self._views = [axes := self._view(context, q)]
        # Deep in a neck, locals round to their mean, and the density there is far too high.
        rounding = torch.finfo(target.like.dtype).eps * (q.loc.abs() + q.covariance.scale_guess)
        least = (_RESOLUTION * rounding / context.probes.units).log().clamp(max=-_LEAST_DEPTH)
        self._reach = axes.found.table.reach(least)
        # Entries can be held only on their own axes.
        if not len(self._held) and (rotated := basis.find(context, q, entries)):
            other = self._view(*rotated)
            # The better table loses less of the scales' marginal density, and so finds that wider.
            is_better = (other.found.sd / axes.found.sd).prod() > _WIDER
            self._views.insert(0 if is_better else 1, other)

    def offers(self, globals_: Tensor) -> list[Offer]:
        first, *others = self._views
        context, family, count = first.context, first.q.covariance, first.context.num_chains
        cost = context.costs.call(count * (1 + min(family.dim, _COLOURS)))
        if family.has_pattern:
            hubs = max(len(family.structure.pattern.globals_) - len(self._entries), 0)
            cost = hessian_cost(context, family.structure, hubs)
        second = _SECOND_TABLE * context.costs.call(count)

        def by_table(view: _Tabled, cost: float) -> Offer:
            key = "in a basis" if view.context.frame else "on the axes"
            return Offer(key, 0.0, cost, partial(self._by_table, view, globals_))

        cost *= self._doubt(first) == 1
        by_hessian = Offer("Hessian", 0.0, cost, partial(self._by_hessian, first))
        return [by_table(first, 0.0), by_hessian, *(by_table(view, second) for view in others)]

    def _view(self, context: Context, q: Particles) -> _Tabled:
        return _Tabled(context, q, table.tabulate(context, q, self._entries))

    def _doubt(self, view: _Tabled) -> float:
        space, logs = self._target.space, view.found.least_logs
        is_shrunk = (logs[space.mask(scales.small_sites(space), logs)] < -_SHRUNK).any()
        return _DOUBT if is_shrunk and not view.context.frame else 1.0

    def _by_table(self, view: _Tabled, globals_: Tensor) -> list[Move]:
        (context, q, found), held = view, self._held
        chart = found.chart(q)
        context = context.within(chart, *chart.work)
        moves: list[Move] = [CarryInChart(context, found, chart, self._reach)]
        for entries in [held[:0], held] if len(held) else [held]:
            moves.append(ChartHMC(context, q, globals_, entries, found))
        for move in moves:
            move.doubt = self._doubt(view)
        return moves

    def _by_hessian(self, view: _Tabled) -> list[Offer]:
        """Only now is its true cost known."""
        context, q, found = view
        structure = (
            scales.dense_structure(q, self._entries)
            if context.frame
            else scales.structure(self._target, q, self._entries, context.generator)
        )
        if structure is None:
            return []
        locals_ = Locals(context, Laplace(q, structure, found.table, self._target.like.dtype))
        pair = [CarryByHessian(context, found, locals_, self._reach), LocalHMC(context, locals_)]
        return [Offer("pair", 0.0, locals_.cost / self._doubt(view), lambda: pair)]
