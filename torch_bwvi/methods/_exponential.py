"""The exponential-map step in whitened coordinates: a bold one, and one that withstands noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._families import Particles
from .._numerics import from_spectrum, matvec, symmetric

#: The eigenvalues of P in a Newton step and in a bounded one. A step divides variances by them.
NEWTON_RANGE = (1 / 16, 1e100)
BOUNDED_RANGE = (0.4, 10.0)


def capped(vector: Tensor, radius: Tensor | float) -> Tensor:
    """Shorten each row to at most ``radius``."""
    norm = torch.linalg.vector_norm(vector, dim=-1)
    return vector * (radius / norm).nan_to_num(0.0, 1.0).clamp(max=1).unsqueeze(-1)


def spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of the symmetric part, whatever has overflowed in it."""
    return torch.linalg.eigh(_tame(symmetric(matrix)))


class Newton(NamedTuple):
    """The whitened curvature ``P = I + S``, made positive, and the mean's gradient in its axes.

    ``mean`` and ``slope`` already carry any step size.
    """

    vectors: Tensor
    curvatures: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, mean: Tensor, slope: Tensor, eps: float) -> Newton:
        """For a slope that is trusted. Negative curvature counts by its size."""
        values, vectors = spectrum(slope)
        curvatures = (1 + values).abs().clamp(*NEWTON_RANGE)
        # What is smaller than the largest curvature's rounding error has not been measured.
        curvatures = curvatures.maximum(eps * curvatures.amax(-1, keepdim=True))
        return cls(vectors, curvatures, matvec(vectors.mT, mean))

    @classmethod
    def bounded(cls, mean: Tensor, slope: Tensor) -> Newton:
        """For a slope that is noisy. No outlier can move the covariance far."""
        values, vectors = spectrum(slope)
        return cls(vectors, (1 + values).clamp(*BOUNDED_RANGE), matvec(vectors.mT, _tame(mean)))

    def promise(self) -> Tensor:
        """What the step gains in ELBO if the target is Gaussian."""
        spread = self.curvatures - 1 - self.curvatures.log()
        return (self.slopes.square() / self.curvatures + spread).sum(-1) / 2

    def shift(self) -> Tensor:
        return -matvec(self.vectors, self.slopes / self.curvatures)

    def travel(self, shift: Tensor) -> Tensor:
        """A step as one vector ``[K, d + d^2]``, whose length is that of the Fisher metric."""
        stretch = from_spectrum(self.vectors, self.curvatures.log() / -math.sqrt(2))
        return torch.cat([shift, stretch.flatten(1)], -1)

    def step(self, q: Particles, shift: Tensor, eps: float, power: Tensor | float = 1) -> Particles:
        """Move the mean by ``shift``, and stretch by ``P^(-power / 2)``."""
        factors = self.curvatures.pow(-power / 2).maximum(least_factor(q, eps).unsqueeze(-1))
        return q.moved(shift, from_spectrum(self.vectors, factors), factors.log().sum(-1))

    def triangular_step(self, q: Particles, shift: Tensor) -> Particles:
        """The same Gaussians as ``P^(-1 / 2)`` gives, with roots that stay triangular."""
        stretch = torch.linalg.cholesky_ex(from_spectrum(self.vectors, 1 / self.curvatures)).L
        return q.moved(shift, stretch, -self.curvatures.log().sum(-1) / 2, triangular=True)


def least_factor(q: Particles, eps: float) -> Tensor:
    """How far a bold step may shrink each component, for a target that rounds to ``eps``.

    One node on an exponential wall can ask for any shrinkage. Growing back is slow, and nodes that
    round to the same point show no curvature at all.
    """
    return (30 * eps * (q.loc.abs() / q.scales).amax(-1)).clamp(1e-3, 1.0)


def _tame(x: Tensor) -> Tensor:
    return x.nan_to_num(0.0).clamp(-1e100, 1e100)


def weight_step(
    q: Particles, energy: Tensor, step_size: Tensor | float, limit: float = 1.0
) -> tuple[Particles, Tensor]:
    """Move log weights against their energies by at most ``limit``. Gives the squared length."""
    # Measured from the heaviest, a hopeless component's energy cannot swamp the others'.
    excess = energy - energy[q.log_weights.argmax()[None]]
    moved = q.reweighted(q.log_weights - (step_size * excess).clamp(-limit, limit))
    return moved, q.weights @ (moved.log_weights - q.log_weights).square()
