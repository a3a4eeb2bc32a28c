"""The worst R-hat and effective size of the draws so far, at a cost that suits a running chain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import evenly
from .convergence import Mixing, mixing
from .draws import Thinned
from .pace import Pace

#: The limit of Vehtari et al. (2021), which ArviZ checks. ArviZ rounds otherwise, so a run aims a
#: hundredth of the way below it.
MAX_R_HAT = 1.01
_AIM = 0.99 * (MAX_R_HAT - 1)
#: Within this one, the chains agree, and need only be longer.
ROUGH_R_HAT = 1.05
#: While a run goes on, about this many entries are watched, from all sites alike.
WATCHED = 48
#: A look at all entries adds to them this many of each site's worst.
_WORST = 32
#: Until a look has been timed, it is taken to need this many seconds for each number.
_LOOK_SECONDS = 2e-7
#: A longer one is up to this many times as slow for each, since it leaves the CPU's cache.
_SLOWER = 1.5


class Worst(NamedTuple):
    """The least effective sample size and the largest R-hat, and the entries that have them."""

    ess: float
    ess_entry: str
    r_hat: float
    r_hat_entry: str

    @property
    def agrees(self) -> bool:
        return self.r_hat <= 1 + _AIM

    def shortfall(self, min_ess: int, excess: float = _AIM) -> float:
        """How many times as long the run must be, for an R-hat of one and this ``excess``. At most
        one if it is long enough."""
        return max(min_ess / self.ess, (self.r_hat - 1) / excess) if self.ess else math.inf


class Monitor:
    """Looks at a few entries while they fall short, and at all before it lets a run end."""

    def __init__(self, min_ess: int, first: Thinned) -> None:
        """The ``first`` draws show the sites' shapes."""
        self._min_ess, self._pace = min_ess, Pace(_LOOK_SECONDS)
        self._shapes = shapes = {name: x.shape[1:] for name, x in first.rows[0].items()}
        self._entries = sum(shape.numel() for shape in shapes.values())
        self._watched = _spread_over(shapes) if self._entries > WATCHED else {}
        self._last: tuple[Thinned, Worst] | None = None
        self._excused: dict[str, Tensor] = {}
        #: By flattened site, if the last look was at all entries.
        self.whole: dict[str, Mixing] | None = None

    def seconds(self, draws: int) -> float:
        """Of a look at the watched entries of so many draws."""
        numbers = draws * (sum(map(len, self._watched.values())) or self._entries)
        return _SLOWER * self._pace.seconds(numbers)

    def look(self, sites: Thinned, may_look_at_all: bool = True) -> Worst:
        if self._last and self._last[0] is sites and (self.whole or not may_look_at_all):
            return self._last[1]
        self._last = None
        self.whole, shapes, watched = None, self._shapes, self._watched
        draws = len(sites.rows) * len(next(iter(sites.rows[0].values())))
        if watched:
            with self._pace.timing(draws * sum(map(len, watched.values()))):
                parts = [sites.entries(name, index) for name, index in watched.items()]
                found = torch.stack(mixing(torch.cat(parts, -1)))
            columns = found.split([x.shape[-1] for x in parts], 1)
            some = {name: Mixing(*x) for name, x in zip(watched, columns, strict=True)}
            self._last = sites, (worst := _worst(self._counted(some, watched), shapes, watched))
            if worst.shortfall(self._min_ess) > 1 or not may_look_at_all:
                return worst
        with self._pace.timing(0 if watched else draws * self._entries):
            whole = of_sites(sites)
        return self.take_in(sites, whole)

    def watch_all(self) -> None:
        """So that even a run that is cut short ends with a look at all entries."""
        self._watched = {}

    def take_in(self, sites: Thinned, whole: dict[str, Mixing]) -> Worst:
        """The figures of all entries."""
        self.whole, whole = whole, self._counted(whole, {})
        for name, found in whole.items() if self._watched else ():
            need, index = shortfalls(found, self._min_ess).topk(min(_WORST, len(found.r_hat)))
            if (need > 1).any():
                known = self._watched.get(name, index[:0])
                self._watched[name] = torch.cat([known, index[need > 1]]).unique()
        self._last = sites, _worst(whole, self._shapes, {})
        return self._last[1]

    def excuse(self, entries: dict[str, Tensor]) -> None:
        """From now on, these entries of each flattened site do not count."""
        self._excused, last = entries, self._last
        self._last = None
        if last and self.whole:
            self.take_in(last[0], self.whole)

    def _counted(self, found: dict[str, Mixing], index: Mapping[str, Tensor]) -> dict[str, Mixing]:
        def counted(name: str) -> Mixing:
            is_excused = self._excused[name][index.get(name, slice(None))]
            return Mixing(*(x.masked_fill(is_excused, math.nan) for x in found[name]))

        return {name: counted(name) for name in found} if self._excused else found


def shortfalls(found: Mixing, min_ess: int) -> Tensor:
    """:meth:`Worst.shortfall` of each entry. One that never changes has zero."""
    size = found.ess_bulk.minimum(found.ess_tail)
    return (min_ess / size).maximum((found.r_hat - 1) / _AIM).nan_to_num(0.0)


def of_sites(sites: Thinned) -> dict[str, Mixing]:
    """For every entry of each flattened site."""
    return {
        name: Mixing(*map(torch.cat, zip(*map(mixing, sites.blocks(name)), strict=True)))
        for name in sites.rows[0]
    }


def _spread_over(shapes: Mapping[str, torch.Size]) -> dict[str, Tensor]:
    """Small sites whole, and evenly spaced entries of the others."""
    names = sorted(shapes, key=lambda name: shapes[name].numel())[:WATCHED]
    chosen, left = {}, WATCHED
    for number, name in enumerate(names):
        size = shapes[name].numel()
        count = min(size, left // (len(names) - number))
        chosen[name], left = evenly(count, size, "cpu"), left - count
    return chosen


def _worst(
    found: Mapping[str, Mixing], shapes: Mapping[str, torch.Size], watched: Mapping[str, Tensor]
) -> Worst:
    def largest(values: dict[str, Tensor]) -> tuple[float, str]:
        known = {k: x.nan_to_num(-math.inf, math.inf) for k, x in values.items() if len(x)}
        name = max(known, key=lambda name: float(known[name].max()))
        value, place = known[name].max(0)
        return float(value), _entry(name, watched[name][place] if watched else place, shapes[name])

    ess, slowest = largest({name: -x.ess_bulk.minimum(x.ess_tail) for name, x in found.items()})
    if ess == -math.inf:  # too few draws, or none that differ
        return Worst(0.0, slowest, math.inf, slowest)
    return Worst(-ess, slowest, *largest({name: x.r_hat for name, x in found.items()}))


def _entry(name: str, place: Tensor, shape: torch.Size) -> str:
    index = np.unravel_index(int(place), shape)
    return f"'{name}'" + (str([int(i) for i in index]) if index else "")
