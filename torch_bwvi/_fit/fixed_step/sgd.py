"""Algorithm 1 of the paper."""

from __future__ import annotations

from dataclasses import dataclass

from ... import geometry
from ..._core.errors import require_field, require_positive, step_too_large
from ..._core.numerics import lower_factor
from ..._gaussian import Particles
from ...quadrature import MonteCarlo, _Rule
from ..gradient import Curvature, Gradient
from .factors import euclidean, from_tril, root_of
from .flow import ExplicitFlow


@dataclass(frozen=True)
class SGD(ExplicitFlow):
    """Bures-Wasserstein stochastic gradient descent, the paper's Algorithm 1.

    With ``V = -log target``, a draw ``X ~ N(m, C)`` and step ``h``::

        m <- m - h grad V(X);   M = I - h (hess V(X) - C^-1);   C <- clip(M C M)

    Particles take the same step on ``V + log q``.

    Args:
        step_size: ``h``. The paper's bound needs ``h <= alpha^2 / 60`` when ``hess V <= I``.
        quadrature: One draw by default; ``MonteCarlo(n)`` averages ``n``.
        curvature: "hessian" as printed, or "stein" for gradients alone.
        alpha: The strong convexity of ``V``. If given, eigenvalues of ``C`` are cut at
            ``1 / alpha``.
    """

    quadrature: _Rule = MonteCarlo(1)
    curvature: Curvature = "hessian"
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None:
            require_field(self, "alpha", require_positive)

    def _move(self, q: Particles, gradient: Gradient, step_size: float, strict: bool) -> Particles:
        a, S = euclidean(q, gradient)
        if strict and not geometry._can_stretch(-step_size * S):
            raise step_too_large(step_size, "M = I - h (hess V - C^-1) is not positive definite")
        root = geometry._stretch(root_of(q), -step_size * S)
        if self.alpha is not None:
            root = geometry._clip(root, 1 / self.alpha)
        return from_tril(q.loc - step_size * a, lower_factor(root), q.log_weights)
