"""A proposal for the globals of each block: a skewed normal, at several widths."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import choose, diagonal, eye, solve_triangular
from ..kernels.chart import Bend
from .frame import times

#: The wide ones outlast the exponential tail of a log scale, and cover what the warm-up has missed.
_WIDTHS, _WEIGHTS = (1.0, 1.8, 4.0, 16.0), (0.82, 0.11, 0.06, 0.01)
#: The first and third L-moments of ``hypot(z, 1) - 1``, for a standard normal ``z``.
_MEAN_BEND, _SKEW_BEND = 0.3545, 0.1721
#: The slopes on its two sides differ from their mean by at most this share.
_MAX_BEND = 0.8
#: A refit narrows it by at most this factor, since draws that stood still say nothing.
_NARROWING = 0.1
#: No correlation counts for this many draws.
_PRIOR_DRAWS = 10


class Skewed(NamedTuple):
    """``bend.values(root @ normal)``, for each block. Values are ``[..., blocks, k]``."""

    bend: Bend
    root: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, bend: Bend, correlations: Tensor) -> Skewed:
        root, failed = torch.linalg.cholesky_ex(correlations)
        root = choose(failed == 0, root, eye(root))
        return cls(bend, root, solve_triangular(root, eye(root), upper=False))

    @classmethod
    def like(cls, mean: Tensor, covariance: Tensor) -> Skewed:
        sd = diagonal(covariance).sqrt()
        bend = Bend(mean, sd, 0 * sd, torch.ones_like(sd))
        return cls.of(bend, covariance / sd.unsqueeze(1) / sd.unsqueeze(2))

    def refitted(self, draws: Tensor) -> Skewed:
        """By L-moments, which have little noise whatever the tails."""
        count, old = len(draws), self.bend
        levels = (torch.arange(count, dtype=draws.dtype, device=draws.device) + 0.5) / count
        ordered = (draws - (mean := draws.mean(0))).movedim(0, -1).sort().values
        gains = (ordered @ (2 * levels - 1) * math.pi**0.5 / count).maximum(_NARROWING * old.gains)
        bends = ordered @ (6 * levels * (levels - 1) + 1) / (_SKEW_BEND * count)
        bends = bends.clamp(-_MAX_BEND * gains, _MAX_BEND * gains)
        bend = Bend(mean - _MEAN_BEND * bends, gains, bends, old.units)
        z = bend.offsets(draws).transpose(0, 1)
        return Skewed.of(bend, (z.mT @ z + _PRIOR_DRAWS * eye(z)) / (count + _PRIOR_DRAWS))

    def draw(self, normals: Tensor, levels: Tensor) -> Tensor:
        """From a uniform level for each row."""
        widths, below = torch.ones_like(levels), 0.0
        for width, weight in zip(_WIDTHS[1:], _WEIGHTS, strict=False):
            widths = widths.masked_fill(levels > (below := below + weight), width)
        return self.bend.values(times(self.root, normals * widths.unsqueeze(-1)))

    def log_density(self, values: Tensor) -> Tensor:
        """Up to a constant for each block."""
        offsets, size = self.bend.offsets(values), values.shape[-1]
        squares = times(self.inverse, offsets).square().sum(-1)
        terms = [
            math.log(weight) - size * math.log(width) - squares / (2 * width**2)
            for width, weight in zip(_WIDTHS, _WEIGHTS, strict=True)
        ]
        return torch.stack(terms).logsumexp(0) - self.bend.slopes(offsets)[0].prod(-1).log()
