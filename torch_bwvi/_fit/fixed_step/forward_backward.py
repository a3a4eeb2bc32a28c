"""The forward-backward scheme of Diao, Balasubramanian, Chewi and Salim (2023)."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from ... import geometry
from ..._core.errors import Refusal, step_too_large
from ..._core.numerics import lower_factor
from ..._gaussian import Particles
from ...quadrature import SphericalRadial, _Rule
from ..gradient import Curvature, Gradient
from .factors import euclidean, from_tril, inverse_root, root_of
from .flow import ExplicitFlow


@dataclass(frozen=True)
class ForwardBackward(ExplicitFlow):
    """A gradient step on the potential, then the exact proximal step on the entropy.

    With ``V = -log target``, ``H = E hess V`` and step ``h``, for one Gaussian ``N(m, C)``::

        m <- m - h E grad V;   B = (I - h H) C (I - h H);   C <- (B + 2hI + (B (B + 4hI))^1/2) / 2

    Args:
        step_size: ``h``, below the inverse of the largest eigenvalue of ``H``.
        quadrature: The rule for the expectations.
        curvature: "hessian", or "stein" for gradients alone.
    """

    quadrature: _Rule = SphericalRadial()
    curvature: Curvature = "hessian"

    def _learns_weights(self, requested: bool | None, count: int) -> bool:
        if count > 1:
            raise Refusal(
                "method=ForwardBackward fits one Gaussian: a mixture's entropy has no closed-form "
                "proximal step. Use Whitened, RungeKutta or JKO."
            )
        return False

    def _move(self, q: Particles, gradient: Gradient, step_size: float, strict: bool) -> Particles:
        a, S = euclidean(q, gradient)
        forward = -step_size * (S + inverse_root(q).mT @ inverse_root(q))
        if strict and not geometry._can_stretch(
            forward * (1 - 1e-9)
        ):  # h = 1 / beta itself is allowed
            raise step_too_large(step_size, "I - h E hess V has a negative eigenvalue")
        vectors, roots, _ = torch.linalg.svd(geometry._stretch(root_of(q), forward))
        roots = (roots + (roots.square() + 4 * step_size).sqrt()) / 2
        return from_tril(q.loc - step_size * a, lower_factor(vectors * roots[:, None]))
