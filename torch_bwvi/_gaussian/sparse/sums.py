"""A few dense directions on top of the locals' sparse precision, as a soft constraint makes."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numerics import (
    diagonal,
    eye,
    from_spectrum,
    solve_triangular,
    spectrum,
    symmetric_exp,
)

#: A strength stays above this share of the largest, and of one, so that its logarithm exists.
_LEAST_STRENGTH = 1e-12


class Sums:
    """A root ``I + Q (T - I) Q^T`` of ``(I + V C V^T)^-1``. Vectors are the columns of ``[K, n,
    N]``.

    Args:
        whitened: ``V [K, n, k]``, the directions in the coordinates that whiten the sparse part.
        log_strength: The matrix logarithm of ``C``, ``[K, k, k]``.
    """

    def __init__(self, whitened: Tensor, log_strength: Tensor) -> None:
        lengths = torch.linalg.cholesky_ex(whitened.mT @ whitened).L
        self.basis = solve_triangular(lengths, whitened.mT, upper=False).mT
        precision = eye(lengths) + lengths.mT @ strength(log_strength) @ lengths
        self._squeeze = torch.linalg.cholesky_ex(precision).L.mT
        self.stretch = solve_triangular(self._squeeze, eye(lengths), upper=True)
        self.log_det = -diagonal(self._squeeze).log().sum(-1)

    def apply(self, x: Tensor, inverse: bool, transpose: bool) -> Tensor:
        matrix = self._squeeze if inverse else self.stretch
        matrix = matrix.mT if transpose else matrix
        return x + self.basis @ ((matrix - eye(matrix)) @ (self.basis.mT @ x))


def strength(log_strength: Tensor) -> Tensor:
    return symmetric_exp(log_strength)


def logarithm(strength: Tensor) -> Tensor:
    values, vectors = spectrum(strength)
    least = _LEAST_STRENGTH * values.abs().amax(-1, keepdim=True).clamp(min=1e-12)
    return from_spectrum(vectors, values.maximum(least).log())
