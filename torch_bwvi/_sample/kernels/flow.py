"""An autoregressive flow: each latent has a mean and a scale that are functions of those before it.

It follows thin, curved ridges, for which a mixture would need thousands of components.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .students import Students


class Autoregression(NamedTuple):
    """Latent ``j`` of the ``order`` has features that are smooth kinks in the standardised latents
    before it. So far from all draws, its mean goes on linearly."""

    order: Tensor
    mean: Tensor
    sd: Tensor
    #: For each latent ``j``, ``[1 + j, kinks]``: for a constant, and then the latents before it.
    kinks: tuple[Tensor, ...]
    #: Likewise ``[1 + j + kinks, 2]``, which give the mean and the log scale.
    weights: tuple[Tensor, ...]
    #: ``[d, 2]``, on the log scale.
    bounds: Tensor
    #: Of the residuals.
    base: Students

    @classmethod
    def of(cls, base: Students) -> Autoregression:
        """One that changes nothing."""
        dim, zeros = base.locs.shape[1], base.locs.new_zeros
        kinks, weights = (tuple(zeros(1 + j, size) for j in range(dim)) for size in (0, 2))
        order = torch.arange(dim, device=base.locs.device)
        return cls(order, zeros(dim), zeros(dim) + 1, kinks, weights, zeros(dim, 2), base)

    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Draws; and up to a constant, their log density and that of their residuals."""
        residuals = self.base.draw(*self.base.noise(count, generator))
        z = with_constant(torch.zeros_like(residuals))
        found = base = self.base.log_density(residuals)
        for j, residual in enumerate(residuals.T):
            mean, log_scale = self._given(z, j)
            z[:, 1 + j], found = mean.addcmul(residual, log_scale.exp()), found - log_scale
        return self.mean.addcmul(z[:, 1 + self.order.argsort()], self.sd), found, base

    def residuals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """And the log determinant of the map from them."""
        z = with_constant(((points - self.mean) / self.sd).index_select(1, self.order))
        parts = zip(*(self._given(z, j) for j in range(len(self.order))), strict=True)
        means, log_scales = (torch.stack(x, 1) for x in parts)
        return (z[:, 1:] - means) / log_scales.exp(), log_scales.sum(1)

    def log_density(self, points: Tensor) -> Tensor:
        residuals, log_det = self.residuals(points)
        return self.base.log_density(residuals) - log_det

    def _given(self, z: Tensor, j: int) -> tuple[Tensor, Tensor]:
        before, linear, others = z[:, : 1 + j], self.weights[j][: 1 + j], self.weights[j][1 + j :]
        means, logs = linear.T @ before.T + others.T @ features(before, self.kinks[j]).T
        return means, logs.clamp(*self.bounds[j])


def with_constant(z: Tensor) -> Tensor:
    return torch.nn.functional.pad(z, [1, 0], value=1.0)


def features(z: Tensor, kinks: Tensor) -> Tensor:
    return (z @ kinks).square_().add_(1).sqrt_()
