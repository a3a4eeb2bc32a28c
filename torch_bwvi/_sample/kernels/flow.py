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
    #: ``[d, 1 + d, kinks]``, for a constant and then the latents; zero from ``j`` on.
    kinks: Tensor
    #: ``[d, 1 + d + kinks, 2]``, which give the mean and the log scale.
    weights: Tensor
    #: ``[d, 2]``, on the log scale.
    bounds: Tensor
    #: Of the residuals.
    base: Students

    @classmethod
    def of(cls, base: Students) -> Autoregression:
        """One that changes nothing."""
        dim, zeros = base.locs.shape[1], base.locs.new_zeros
        parts = zeros(dim, 1 + dim, 0), zeros(dim, 1 + dim, 2), zeros(dim, 2)
        return cls(
            torch.arange(dim, device=base.locs.device), zeros(dim), zeros(dim) + 1, *parts, base
        )

    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draws, and their log density up to a constant."""
        residuals = self.base.draw(*self.base.noise(count, generator))
        z, found = with_constant(torch.zeros_like(residuals)), self.base.log_density(residuals)
        for j, residual in enumerate(residuals.T):
            mean, log_scale = self._given(z, j)
            z[:, 1 + j], found = mean.addcmul(residual, log_scale.exp()), found - log_scale
        return self.mean.addcmul(z[:, 1 + self.order.argsort()], self.sd), found

    def residuals(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """And the log determinant of the map from them."""
        z = ((points - self.mean) / self.sd).index_select(1, self.order)
        means, log_scales = self._given(with_constant(z), slice(None))
        return (z - means.T) / log_scales.T.exp(), log_scales.sum(0)

    def log_density(self, points: Tensor) -> Tensor:
        residuals, log_det = self.residuals(points)
        return self.base.log_density(residuals) - log_det

    def _given(self, z: Tensor, j: int | slice) -> tuple[Tensor, Tensor]:
        linear, others = self.weights[j].split([z.shape[1], self.kinks.shape[2]], -2)
        means, logs = (z @ linear + features(z, self.kinks[j]) @ others).unbind(-1)
        return means, logs.clamp(self.bounds[j, :1], self.bounds[j, 1:])


def with_constant(z: Tensor) -> Tensor:
    return torch.nn.functional.pad(z, [1, 0], value=1.0)


def features(z: Tensor, kinks: Tensor) -> Tensor:
    return (z @ kinks).square_().add_(1).sqrt_()
