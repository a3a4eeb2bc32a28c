"""A mixture of Student t distributions, from which moves draw their proposals."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import diagonal, matvec, solve_triangular
from ..._core.randomness import randn
from .state import uniform

#: Of each. Its tail must outlast the exponential one of a log scale near zero.
DEGREES = 6


class Students(NamedTuple):
    locs: Tensor  # [K, d]
    roots: Tensor  # [K, d, d], lower triangular
    log_weights: Tensor

    def noise(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """For :meth:`draw`."""
        like = self.locs.float()  # whose generator is five times as quick
        normals = randn((count, like.shape[1] + DEGREES), like, generator).to(self.locs)
        return normals, uniform(normals[:, 0], generator)

    def draw(self, normals: Tensor, levels: Tensor) -> Tensor:
        z, rest = normals.split([self.locs.shape[1], DEGREES], 1)
        weights = self.log_weights.softmax(0)
        below = weights.expand(len(weights), -1).tril().sum(1)  # CUDA's cumsum is not deterministic
        chosen = torch.searchsorted(below[:-1].contiguous(), levels)
        t = z * rest.square().mean(1, keepdim=True).rsqrt()
        return self.locs[chosen] + matvec(self.roots[chosen], t)

    def squares(self, values: Tensor) -> Tensor:
        """The squared distances ``[K, n]`` from each component, in its own units."""
        offsets = values.T - self.locs.unsqueeze(-1)
        return solve_triangular(self.roots, offsets, upper=False).square().sum(1)

    def log_terms(self, squares: Tensor) -> Tensor:
        """Of each weighted component, up to one constant."""
        heights = self.log_weights - diagonal(self.roots).log().sum(-1)
        return heights[:, None] - (DEGREES + self.locs.shape[1]) / 2 * (squares / DEGREES).log1p()

    def log_density(self, values: Tensor) -> Tensor:
        return self.log_terms(self.squares(values)).logsumexp(0)
