"""The moves that suit a posterior. The dear ones are built only when the others are slow."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._target.target import Target
from ..kernels.laplace import Laplace
from ..lines import Lines, ray
from . import basis, scales, table
from .base import Context, Move
from .conditional import Carry, ChartHMC, LocalHMC, Locals, hessian_cost
from .moves import ComponentHMC, Jump, WhitenedHMC
from .pooling import MAX_POOLED, Pool
from .redrawing import Radial, Redraw

#: A move is built if that costs less than this share of the run as it would otherwise go.
_BUILDING_SHARE = 0.5
#: It is tried if an effective draw now costs more than making it this often.
_MOVES_A_DRAW = 6
#: A table in other coordinates counts as a move of this many gradients, so only a slow run tries it.
_SECOND_TABLE = 20
#: A basis makes moves dearer, so its table must find the scales this many times as wide, together.
_WIDER = 1.1
#: Carrying leaves the locals this many units in the last place, or goes this many nats deep.
_RESOLUTION, _LEAST_DEPTH = 8, 4.0
#: The jumps of a table that will not hold count as this many times too long.
_ROUGH_DOUBT = 2.5
#: The regression on held entries has at most this many numbers.
_MAX_SLOPES = 2**22
#: Until a pattern is found, the locals' Hessian is taken to need at most this many colours.
_COLOURS = 30


class _Offer(NamedTuple):
    #: Of building its moves, and of making one.
    price: float
    cost: float
    build: Callable[[], list[Move]]


class _View(NamedTuple):
    """The posterior and its fit in some coordinates, with the table there."""

    context: Context
    q: Particles
    rotation: basis.Basis | None
    found: table.Tabulated

    def placed(self, *moves: Move) -> list[Move]:
        rotation = self.rotation
        return [basis.Rotated(self.context, x, rotation) if rotation else x for x in moves]


class Repertoire:
    """``seen`` has the suspects' lines, and a run needs ``draws`` effective ones of each chain."""

    def __init__(
        self,
        context: Context,
        target: Target,
        q: Particles,
        globals_: Tensor,
        seen: Lines,
        draws: float,
    ) -> None:
        self._context, self._target, self._draws = context, target, draws
        self._lead = lead = q.heaviest()
        self._moves: list[Move] = [WhitenedHMC(context, lead, globals_, globals_[:0])]
        if q.count > 1:
            self._moves += [Jump(context, q), ComponentHMC(context, q)]
        self._scales = scales.find(context, lead, target.space, globals_, seen.entries)
        far = seen.rows(seen.is_far)
        #: The latents whose moments must settle.
        self.globals_ = torch.cat([globals_, self._scales]).unique()
        self._offers, self._held = list[_Offer](), far.entries[: _MAX_SLOPES // q.dim]
        if len(far.entries):
            self._moves.append(Redraw(context, q, far))
        if (distances := ray(context.values, lead, context.generator)) is not None:
            self._moves.append(Radial(context, lead, distances))
        if len(self._scales):
            self._offers.append(_Offer(0.0, 0.0, self._by_tables))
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

    def _by_tables(self) -> list[Move]:
        """On the locals' own axes, or in a basis. The better table loses less of the scales'
        marginal density, and so finds that wider. The other is kept for a slow run."""
        context, q, chosen = self._context, self._lead, self._scales
        views = [_View(context, q, None, table.tabulate(context, q, chosen))]
        # In a deep neck, locals round to their mean, and the density there is far too high.
        rounding = (
            _RESOLUTION
            * torch.finfo(self._target.like.dtype).eps
            * (q.loc.abs() + q.covariance.scale_guess)
        )
        self._reach = views[0].found.table.reach(
            (rounding / context.probes.units).log().clamp(max=-_LEAST_DEPTH)
        )
        held = self._held[~torch.isin(self._held, chosen)]  # which needs the axes
        if not len(held) and (rotation := basis.find(context, q, chosen)):
            context, q = rotation.view(context, q)
            found = table.tabulate(context, q, chosen)
            is_better = (found.sd / views[0].found.sd).prod() > _WIDER
            views.insert(0 if is_better else 1, _View(context, q, rotation, found))
        cost = _SECOND_TABLE * context.costs.call(context.num_chains)
        self._offers += [_Offer(0.0, cost, partial(self._by_table, x, held)) for x in views[1:]]
        moves = self._by_table(views[0], held)
        # Where a basis is called for and does not help, neither table will hold deep in a neck.
        is_rough = views[-1].rotation is not None and views[0].found.may_have_a_neck
        for move in moves:
            move.doubt = _ROUGH_DOUBT**is_rough
        self._offer_hessian(views[0], 1 / _ROUGH_DOUBT**is_rough)
        return moves

    def _by_table(self, view: _View, held: Tensor) -> list[Move]:
        context, q, _, found = view
        choices = [held[:0], held] if len(held) else [held]
        hmcs = (ChartHMC(context, q, self.globals_, x, found) for x in choices)
        return view.placed(
            Carry(context, Locals.by_table(context, found.table), found, self._reach), *hmcs
        )

    def _offer_hessian(self, view: _View, discount: float) -> None:
        (context, q, rotation, found), chosen = view, self._scales

        def by_hessian() -> list[Move]:
            structure = (
                scales.dense_structure(q, chosen)
                if rotation
                else scales.structure(self._target, q, chosen, context.generator)
            )
            if structure is not None:
                laplace = Laplace(q, structure, found.table, self._target.like.dtype)
                exact = Locals.by_hessian(context, laplace)
                pair = view.placed(
                    Carry(context, exact, found, self._reach), LocalHMC(context, exact)
                )
                self._offers.append(_Offer(0.0, discount * exact.cost, lambda: pair))
            return []

        cost = context.costs.call(context.num_chains * (1 + min(q.dim, _COLOURS)))
        if q.covariance.has_pattern:
            known = q.covariance.structure
            cost = hessian_cost(context, known, max(len(known.pattern.globals_) - len(chosen), 0))
        self._offers.append(_Offer(0.0, discount * cost, by_hessian))
