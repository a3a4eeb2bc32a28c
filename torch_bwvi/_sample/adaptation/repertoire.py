"""The moves that suit a posterior. The dear ones are built only when the others are slow."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._target.target import Target
from ..lines import Lines, ray
from . import scales
from .base import Context, Move, Offer
from .funnels import Funnels
from .moves import ComponentHMC, Jump, WhitenedHMC
from .pooling import MAX_POOLED, Pool
from .redrawing import Radial, Redraw

#: A move is built if that costs less than this share of the run as it would otherwise go,
_BUILDING_SHARE = 0.5
#: and if an effective draw now costs more than making it this often.
_MOVES_A_DRAW = 6
#: The regression on held entries has at most this many numbers.
_MAX_SLOPES = 2**22


class Repertoire:
    """``seen`` has the suspects' lines. A run needs ``draws`` effective ones of each chain."""

    def __init__(
        self,
        context: Context,
        target: Target,
        q: Particles,
        globals_: Tensor,
        seen: Lines,
        draws: float,
    ) -> None:
        lead, far, self._draws = q.heaviest(), seen.rows(seen.is_far), draws
        self._moves: list[Move] = [WhitenedHMC(context, lead, globals_, globals_[:0])]
        if q.count > 1:
            self._moves += [Jump(context, q), ComponentHMC(context, q)]
        if len((redrawn := seen.rows(seen.needs_redraws)).entries):
            self._moves.append(Redraw(context, q, redrawn))
        if (distances := ray(context.values, lead, context.generator)) is not None:
            self._moves.append(Radial(context, lead, distances))
        entries = scales.find(context, lead, target.space, globals_, seen.entries)
        #: The latents whose moments must settle.
        self.globals_ = torch.cat([globals_, entries]).unique()
        # A spike would make HMC's steps as short as it is narrow.
        self._offers, held = list[Offer](), far.entries[: _MAX_SLOPES // q.dim]
        if len(entries):
            self._offers += Funnels(context, target, lead, entries, held).offers(self.globals_)
        elif 0 < len(held) < q.dim:
            self._moves.append(WhitenedHMC(context, lead, globals_, held))
        if q.dim <= MAX_POOLED:
            self._offers.append(Offer(*Pool.prices(context), lambda: [Pool(context, q)]))

    def due(self, cost_of_a_draw: float) -> list[Offer]:
        """The offers that may beat this cost of an effective draw in each chain."""
        most, dearest = (
            _BUILDING_SHARE * cost_of_a_draw * self._draws,
            cost_of_a_draw / _MOVES_A_DRAW,
        )
        return [x for x in self._offers if x.price <= most and x.cost <= dearest]

    def moves(self, cost_of_a_draw: float) -> list[Move]:
        """All so far, and those that are due."""
        while due := self.due(cost_of_a_draw):
            self._offers.remove(due[0])
            built = due[0].build()
            self._offers += [x for x in built if isinstance(x, Offer)]
            self._moves += [x for x in built if isinstance(x, Move)]
        return self._moves
