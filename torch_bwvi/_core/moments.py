"""Means and standard deviations of draws that come a chunk at a time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .numerics import widen


class Moments(NamedTuple):
    """Sums in float64 about the first draw, so that a large mean does not swamp the variance."""

    origin: Tensor
    sums: Tensor  # of the offsets, and of their squares
    size: int

    @classmethod
    def of(cls, values: Tensor, before: Moments | None = None) -> Moments:
        """Of ``values [n, ...]``, together with the draws ``before``."""
        origin, sums, size = before or (widen(values[0]).clone(), 0, 0)
        offsets = widen(values) - origin
        sums = sums + torch.stack([offsets.sum(0), offsets.square_().sum(0)])
        return cls(origin, sums, size + len(values))

    @property
    def mean(self) -> Tensor:
        return self.origin + self.sums[0] / self.size

    @property
    def sd(self) -> Tensor:
        squares = self.sums[1] - self.sums[0].square() / self.size
        return (squares.clamp(min=0) / (self.size - 1)).sqrt()


def nan_remark(name: str, blocks: Iterable[Tensor]) -> str:
    """A sentence on a site with entries that are NaN in some draws and not in all; or nothing.
    Each of the ``blocks`` is ``[draws, ...]``."""
    shares = (x.isnan().sum(0).flatten() / len(x) for x in blocks)
    share = max((float(x.masked_fill(x == 1, 0).max()) for x in shares if len(x)), default=0)
    return (
        f"Site '{name}' is NaN in {min(100 * share, 99):.2g}% of the draws, so it has no mean or "
        "quantiles. Look for a logarithm, a root or a ratio that does not exist there."
    ) * (share > 0)
