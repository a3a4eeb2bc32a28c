"""Serve batches of many sizes by a few recordings: pad a small one, and cut a large one up."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .prices import Prices

#: The numbers of rows in a function's batched arguments.
Size = tuple[int, ...]


class Tiles:
    """The sizes at which one function is recorded. A size joins them once doing without it has cost
    as much as recording it would.

    Args:
        work: Of a call of a given size.
        patience: The first recording, which serves other sizes too, waits until all calls together
            have lost this many times its price.
    """

    def __init__(
        self, prices: Prices, work: Callable[[Size], float], patience: float, may_round: bool = True
    ) -> None:
        self._prices, self._work, self._patience = prices, work, patience
        self._may_round = may_round
        self._recorded: list[Size] = []
        self._lost: dict[Size, float] = defaultdict(float)

    def cheapest(self, size: Size) -> Size | None:
        """Of the recorded sizes, that of the tiles to run it in; or None for one plain call."""
        return min([None, *self._recorded], key=partial(self._cost, size))

    def choose(self, size: Size, is_frequent: bool = False) -> Size | None:
        """Likewise, or a new size that is now worth recording."""
        if is_frequent and size not in self._recorded:
            self._recorded.append(size)
        best, own = self.cheapest(size), size
        if self._may_round and (rounded := self._rounded(size)) not in self._recorded:
            own = rounded  # and otherwise this very size is called often indeed
        self._lost[own] += max(self._cost(size, best) - self._cost(size, own), 0)
        price = self._prices.recording(self._work(own))
        is_due = self._lost[own] >= price
        if not self._recorded:
            is_due = sum(self._lost.values()) >= self._patience * price
        if own in self._recorded or not is_due:
            return best
        self._recorded.append(own)
        return own

    def _cost(self, size: Size, tile: Size | None) -> float:
        if tile is None:
            return self._prices.plain(self._work(size))
        count = math.prod(math.ceil(n / m) for n, m in zip(size, tile, strict=True))
        return count * self._prices.replay(self._work(tile))

    def _rounded(self, size: Size) -> Size:
        """Up to a multiple of as many rows as cost less than half the overhead."""
        *rest, last = size
        each = self._work((*rest, 1)) - self._work((*rest, 0))
        unit = 2 ** max(int(math.log2(self._prices.overhead / each / 2)), 0)
        return *rest, last + -last % unit


def cut(rows: Tensor, length: int, blank: bool = False) -> list[Tensor]:
    """Into tiles. The last is filled up with copies of the last row, or with zeros."""
    if extra := -len(rows) % length:
        filling = torch.zeros_like(rows[-1:]) if blank else rows[-1:]
        rows = torch.cat([rows, filling.expand(extra, *rows.shape[1:])])
    return [rows] if len(rows) == length else list(rows.split(length))
