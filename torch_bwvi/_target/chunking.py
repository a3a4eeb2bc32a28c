"""How many points are evaluated at once, and what happens when the device's memory runs out."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch

from .._core.memory import free_memory

#: Bytes of intermediate results for one chunk of points. A CPU is quickest on chunks that stay in
#: its caches, and an accelerator gains little past the second figure.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**25, 2**31
#: There a chunk takes at most this share of the free memory, since recordings hold several.
_FREE_SHARE = 1 / 16
#: On a CPU chunks stay this wide, so that data are read once for several points, until they take
#: this many times those bytes.
_LEAST_POINTS = 8

T = TypeVar("T")


class Chunking:
    """Shared by a target and its twins."""

    def __init__(self, device: torch.device) -> None:
        self.budget, self._least = _CPU_BYTES, _LEAST_POINTS
        if device.type != "cpu":
            # A power of two, so that two runs seldom differ in their chunks, and so in rounding.
            share = max(int(_FREE_SHARE * free_memory(device)), 1)
            self.budget, self._least = min(1 << share.bit_length() - 1, _ACCELERATOR_BYTES), 1

    def size(self, each: int) -> int:
        """For points that take so many bytes each."""
        return max(self.budget // each, min(self._least, self._least * self.budget // each), 1)

    def halving(self, evaluate: Callable[[], T], each: int, release: Callable[[], None]) -> T:
        """Whenever memory runs out, ``release`` some and start again with half the budget. If even
        single points fail, the fault lies elsewhere, and the budget is as before."""
        before = self.budget
        while True:
            try:
                return evaluate()
            except torch.OutOfMemoryError:
                if self.size(each) == 1 and self.budget <= before // 2:
                    self.budget = before
                    raise
            self.budget //= 2
            release()
