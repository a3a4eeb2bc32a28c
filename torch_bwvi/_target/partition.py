"""A density that is a product of independent blocks, one for each row of some plates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .space import Space

#: Rounding may change a value by this many units in the last place of its terms.
_ROUNDING = 100


class Partition(NamedTuple):
    #: The sizes of the plates, from left to right.
    plates: dict[str, int]
    #: Their dimensions, counted from the right.
    dims: tuple[int, ...]
    #: Each block's entries of the flat vector, ``[blocks, size]``.
    members: Tensor

    def owners(self, space: Space, name: str, shape: torch.Size) -> Tensor | None:
        """The block of each entry of a flattened site; or None if it lies outside the plates."""
        own, found = space.plates.get(name, []), torch.zeros(shape, dtype=torch.long, device="cpu")
        if not self.plates.keys() <= {*own}:
            return None
        for plate, size in self.plates.items():
            rows = torch.arange(size, device="cpu")
            found = size * found + rows.view(-1, *[1] * (len(shape) - own.index(plate) - 1))
        return found.flatten()

    def label(self, block: int) -> str:
        index = [*map(int, np.unravel_index(block, [*self.plates.values()]))]
        return str(index if len(index) > 1 else index[0])

    def holds(self, values: Callable[[Tensor], Tensor], two: Tensor, eps: float) -> bool:
        """Whether no block's value depends on another's entries, between ``two`` points. Any pair
        of blocks differs in some bit of their numbers, by which they are moved."""
        blocks = torch.arange(len(self.members), device=two.device)
        bits = torch.arange(math.ceil(math.log2(len(blocks))), device=two.device)
        is_set = (blocks >> bits.unsqueeze(-1)) % 2 == 1
        is_moved = torch.cat([is_set, ~is_set])
        owners = self.members.flatten().argsort() // self.members.shape[1]
        first, second = values(two)
        found, expected = (
            values(two[1].where(is_moved[:, owners], two[0])),
            second.where(is_moved, first),
        )
        slack = _ROUNDING * eps * (expected.abs() + self.members.shape[1])
        return bool(((found - expected).abs() <= slack)[expected.isfinite()].all())
