"""Means and standard deviations of draws that come a chunk at a time."""

from __future__ import annotations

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
