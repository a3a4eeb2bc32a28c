"""A model's numbers at one point, by which a later change of it or of its data shows.

The data themselves are not kept: they may be large, and lie anywhere in a closure.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.atomic import interruptible
from .._core.errors import first_line
from .._core.limits import seconds_left
from .._core.numerics import own_autograd, widen
from .._core.randomness import new_generator, randn
from .density import Density

#: A site's entries are added up in this many sums, so that no one coincidence hides a change.
_SUMS = 4
#: Another machine or number of threads rounds otherwise. What rounding can do is read from this
#: many points that differ in their last digit, and this many times as much is allowed.
_NUDGES, _ALLOWED = 3, 5.0


class Fingerprint(NamedTuple):
    """The names of these fields are part of the saved format."""

    point: Tensor
    #: How many batches of the data it covers.
    batches: int
    #: By site, weighted sums of what the model computed, and last the root of its sum of squares.
    sums: Mapping[str, Tensor]

    @classmethod
    @interruptible
    def at(cls, density: Density, point: Tensor, batches: int | None = None) -> Fingerprint:
        """Of so many batches. Left out, of all, or of as many as the time limit allows."""
        sums: dict[str, Tensor] = {}
        with own_autograd():
            for count, _ in enumerate(density.batches(), 1):
                for name, values in density.readings(point).items():
                    sums[name] = _sums(values, count) + sums.get(name, 0)
                if count == batches or (batches is None and seconds_left() < 0):
                    break
        return cls(point, count, sums)

    def change_in(self, density: Density) -> str:
        """In words, on all the data and at the density's fitted parameters. Empty if none."""
        swept = density.as_fitted()
        swept.use_all_data()
        try:
            changed = self.changed(swept)
        except Exception as error:
            return f"it now fails with {first_line(error)}"
        return f"it now gives other numbers at site {changed[0]!r}" if changed else ""

    def changed(self, density: Density) -> list[str]:
        """The sites at which ``density`` gives other numbers."""
        now = self.at(density, self.point, self.batches).sums
        if now.keys() != self.sums.keys():
            return sorted(now.keys() ^ self.sums.keys())
        gaps = {name: _gap(x, now[name]) for name, x in self.sums.items()}
        if not any(gaps.values()):
            return []
        eps, generator = torch.finfo(self.point.dtype).eps, new_generator(self.point, 0)
        rounding = {name: eps * float(x[-1]) for name, x in now.items()}
        for signs in randn((_NUDGES, len(self.point)), self.point, generator).sign():
            nudged = self.at(density, self.point * (1 + eps * signs), self.batches).sums
            rounding = {k: max(x, _gap(nudged[k], now[k])) for k, x in rounding.items()}
        return [name for name, gap in gaps.items() if gap > _ALLOWED * rounding[name]]


def _sums(values: Tensor, batch: int) -> Tensor:
    """The weights differ from entry to entry, so that another order of the rows shows."""
    flat = widen(values).flatten().nan_to_num(0.5, 1.5, -1.5)
    flat = torch.nn.functional.pad(flat, (0, -len(flat) % _SUMS))
    places = torch.arange(batch, batch + len(flat), dtype=flat.dtype, device=flat.device)
    return torch.cat([(flat * places.cos_()).view(-1, _SUMS).sum(0), flat.norm()[None]])


def _gap(first: Tensor, second: Tensor) -> float:
    return float((first - second.to(first.device)).abs().max())
