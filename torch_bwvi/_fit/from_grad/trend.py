"""Whether noisy steps go one way."""

from __future__ import annotations

from torch import Tensor


def updated(trend: Tensor, noise: Tensor, travel: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """The running mean of steps ``[K, n]``, and what its square would be if they were noise."""
    noise = (1 - rate) ** 2 * noise + rate**2 * travel.square().sum(-1)
    return trend.lerp(travel, rate.unsqueeze(-1)), noise


def signal_to_noise(trend: Tensor, noise: Tensor) -> Tensor:
    return trend.square().sum(-1) / noise.clamp(min=1e-300)
