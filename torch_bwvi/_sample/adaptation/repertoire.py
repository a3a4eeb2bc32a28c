"""The moves that suit a posterior. The dear ones are built only when the others are slow."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._target.target import Target
from ..lines import Lines, ray
from . import scales
from .base import Context, Move, Offer
from .funnels import Funnels
from .moves import ComponentHMC, Jump, WhitenedHMC
from .pooling import MAX_POOLED, Pool, labelling
from .redrawing import Radial, Redraw

#: A move is built if that costs less than this share of the run as it would otherwise go,
_BUILDING_SHARE = 0.5
#: and if an effective draw now costs more than making it this often.
_MOVES_A_DRAW = 6
#: The regression on held entries has at most this many numbers.
_MAX_SLOPES = 2**22


class Repertoire:
    """A run needs ``draws`` effective ones of each chain, and ``globals_`` are the latents whose
    moments must settle."""

    def __init__(self, first: Sequence[Move | Offer], globals_: Tensor, draws: float) -> None:
        self.globals_, self._draws, self._offers = globals_, draws, list[Offer]()
        #: Those that have been built, each with the keys of its offers and its own.
        self.paths: dict[Move, str] = {}
        self._add(first, "")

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
            self._build(due[0])
        return [*self.paths]

    def build_towards(self, paths: Collection[str]) -> None:
        while wanted := [x for x in self._offers if any(y.startswith(f"{x.key}/") for y in paths)]:
            self._build(wanted[0])

    def _build(self, offer: Offer) -> None:
        self._offers.remove(offer)
        self._add(offer.build(), f"{offer.key}/")

    def _add(self, built: Sequence[Move | Offer], path: str) -> None:
        self._offers[:0] = [x._replace(key=path + x.key) for x in built if isinstance(x, Offer)]
        self.paths.update((x, path + x.key) for x in built if isinstance(x, Move))


def for_all_latents(
    context: Context,
    target: Target,
    q: Particles,
    globals_: Tensor,
    seen: Lines,
    draws: float,
    is_relabelled: bool,
) -> Repertoire:
    """``seen`` has the suspects' lines."""
    lead, far = q.heaviest(), seen.rows(seen.is_far)
    found: list[Move | Offer] = [WhitenedHMC(context, lead, globals_, globals_[:0])]
    if q.count > 1:
        found += [Jump(context, q), ComponentHMC(context, q)]
    if len((redrawn := seen.rows(seen.needs_redraws)).entries):
        found.append(Redraw(context, q, redrawn))
    if (distances := ray(context.values, lead, context.generator)) is not None:
        found.append(Radial(context, lead, distances))
    entries = scales.find(context, lead, target.space, globals_, seen.entries)
    settling = torch.cat([globals_, entries]).unique()
    # A spike would make HMC's steps as short as it is narrow.
    held = far.entries[: _MAX_SLOPES // q.dim]
    if len(entries):
        given = context, target, lead, entries, held
        found.append(Offer("scales", 0.0, 0.0, lambda: Funnels(*given).offers(settling)))
    elif 0 < len(held) < q.dim:
        found.append(WhitenedHMC(context, lead, globals_, held))
    if q.dim <= MAX_POOLED:
        order = labelling(q, target.space.slices.values() if is_relabelled else ())
        found.append(Offer("flow", *Pool.prices(context), lambda: [Pool(context, q, order)]))
    return Repertoire(found, settling, draws)
