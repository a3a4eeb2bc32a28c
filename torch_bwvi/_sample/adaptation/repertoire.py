"""The moves that suit a posterior. The dear ones are built only when the others are slow."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._target.target import Target
from ..kernels.laplace import Laplace
from ..lines import Lines
from . import basis, scales, table
from .base import Context, Move
from .conditional import Carry, ChartHMC, LocalHMC, Locals, hessian_cost
from .moves import ComponentHMC, Jump, WhitenedHMC
from .pooling import MAX_POOLED, Pool
from .redrawing import Redraw

#: A move is built if that costs less than this share of the run as it would otherwise go.
_BUILDING_SHARE = 0.5
#: It is tried if an effective draw now costs more than making it this often.
_MOVES_A_DRAW = 6
#: The regression on held entries has at most this many numbers.
_MAX_SLOPES = 2**22
#: Until a pattern is found, the locals' Hessian is taken to need at most this many colours.
_COLOURS = 30


class _Offer(NamedTuple):
    #: Of building its moves, and of making one.
    price: float
    cost: float
    build: Callable[[], list[Move]]


class Repertoire:
    """``far`` has the lines with far mass, and a run needs ``draws`` effective ones of each chain."""

    def __init__(
        self,
        context: Context,
        target: Target,
        q: Particles,
        globals_: Tensor,
        far: Lines,
        draws: float,
    ) -> None:
        self._context, self._target, self._draws = context, target, draws
        self._lead = lead = q.heaviest()
        self._moves: list[Move] = [WhitenedHMC(context, lead, globals_, globals_[:0])]
        if q.count > 1:
            self._moves += [Jump(context, q), ComponentHMC(context, q)]
        self._scales = scales.find(context, lead, target.space, globals_)
        #: The latents whose moments must settle.
        self.globals_ = torch.cat([globals_, self._scales]).unique()
        self._offers, self._held = list[_Offer](), far.entries[: _MAX_SLOPES // q.dim]
        if len(far.entries):
            self._moves.append(Redraw(context, q, far))
        if len(self._scales):
            self._offers.append(_Offer(0.0, 0.0, self._by_table))
        elif 0 < len(self._held) < q.dim:
            self._moves.append(WhitenedHMC(context, lead, globals_, self._held))
        if q.dim <= MAX_POOLED:
            self._offers.append(_Offer(*Pool.prices(context), lambda: [Pool(context, q)]))

    def moves(self, cost_of_a_draw: float) -> list[Move]:
        """All so far, and those that may beat this cost of an effective draw in each chain."""
        most = _BUILDING_SHARE * cost_of_a_draw * self._draws
        dearest = cost_of_a_draw / _MOVES_A_DRAW
        while due := [x for x in self._offers if x.price <= most and x.cost <= dearest]:
            self._offers.remove(due[0])
            self._moves += due[0].build()
        return self._moves

    def _by_table(self) -> list[Move]:
        context, q, chosen = self._context, self._lead, self._scales
        held = self._held[~torch.isin(self._held, chosen)]
        # Entries can be held only on their own axes.
        rotation = None if len(held) else basis.find(context, q, chosen)
        if rotation is not None:
            context, q = rotation.view(context, q)
        found = table.tabulate(context, q, chosen)

        def placed(*moves: Move) -> list[Move]:
            return [basis.Rotated(context, x, rotation) if rotation else x for x in moves]

        def by_hessian() -> list[Move]:
            structure = (
                scales.dense_structure(q, chosen)
                if rotation
                else scales.structure(self._target, q, chosen, context.generator)
            )
            if structure is not None:
                laplace = Laplace(q, structure, found.table, self._target.like.dtype)
                exact = Locals.by_hessian(context, laplace)
                pair = placed(Carry(context, exact, found), LocalHMC(context, exact))
                self._offers.append(_Offer(0.0, exact.cost, lambda: pair))
            return []

        cost = context.costs.call(context.num_chains * (1 + min(q.dim, _COLOURS)))
        if q.covariance.has_pattern:
            known = q.covariance.structure
            cost = hessian_cost(context, known, max(len(known.pattern.globals_) - len(chosen), 0))
        self._offers.append(_Offer(0.0, cost, by_hessian))
        locals_, chart = Locals.by_table(context, found.table), found.chart(q)
        choices = [held[:0], held] if len(held) else [held]
        hmcs = (ChartHMC(context, q, self.globals_, x, chart, locals_.cost) for x in choices)
        return placed(Carry(context, locals_, found), *hmcs)
