"""The dense factors on which the fixed-step schemes are written."""

from __future__ import annotations

from typing import cast

from torch import Tensor

from ..._core.numerics import matvec, symmetric
from ..._gaussian import Dense, Particles
from ..gradient import Gradient


def root_of(q: Particles) -> Tensor:
    return cast(Dense, q.covariance).root


def inverse_root(q: Particles) -> Tensor:
    return cast(Dense, q.covariance).inverse_root


def from_tril(loc: Tensor, tril: Tensor, logits: Tensor | None = None) -> Particles:
    return Particles.of(loc, Dense.from_tril(tril), logits)


def euclidean(q: Particles, gradient: Gradient) -> tuple[Tensor, Tensor]:
    """The gradient ``(E grad f, E hess f)`` in the target's own coordinates."""
    back = inverse_root(q).mT
    return matvec(back, gradient.mean), symmetric(back @ gradient.curvature @ back.mT)
