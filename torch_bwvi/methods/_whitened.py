"""The default method: its phases, and the passage from one to the next."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .._errors import require_positive
from .._families import Particles
from .._gradient import Curvature, Gradient, require_curvature
from ..quadrature import SphericalRadial, _require_rule, _Rule
from . import _dense, _online, _thin
from ._approach import Sampler
from ._base import Evidence, OneEvaluation, Problem, Report
from ._subspace import MIN_DIM


@dataclass(frozen=True)
class Whitened(OneEvaluation):
    """The exponential-map step, taken in the coordinates that whiten the current Gaussian.

    With ``x = m + L z`` and the Bures-Wasserstein gradient ``(a, S)`` in ``z``::

        P = I + h S;   m <- m - h L P^-1 a;   L <- L P^-1/2

    It has the fixed points of the paper's flow but not its path: it is affine invariant, so its
    step count does not grow with the condition number. It picks ``h`` and stops by itself.

    Args:
        quadrature: The rule for the expectations. Left out, it is ``SphericalRadial()``, on
            a changing subspace for a Gaussian of 400 dimensions or more.
        curvature: "stein" for gradients alone, or "hessian".
        tolerance: Stop when less ELBO than this, in nats, is left to gain. Left out, it is
            ``0.002 sqrt(d)`` for ``d`` latents, and looser for mixtures and random targets.
    """

    _adaptive = True

    quadrature: _Rule | None = None
    curvature: Curvature = "stein"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.quadrature is not None:
            _require_rule(self.quadrature)
        require_curvature(self.curvature)
        if self.tolerance is not None:
            require_positive("tolerance", self.tolerance)

    @property
    def _is_unbiased(self) -> bool:
        return self.curvature == "stein" and isinstance(self.quadrature, SphericalRadial | None)

    def _start(self, problem: Problem, q: Particles) -> _dense.State | _thin.State:
        plain = self.quadrature is None and self.curvature == "stein"
        if plain and q.count == 1 and q.dim >= MIN_DIM:
            return _thin.State(q)
        return _dense.start(q)

    def _step(
        self, problem: Problem, state: _dense.State | _thin.State
    ) -> tuple[_dense.State | _thin.State, Report]:
        tolerance = self.tolerance or _default_tolerance(problem, state.iterate)
        if isinstance(state, _thin.State):
            if not state.is_stalled:
                return _thin.step(problem, state, tolerance)
            state = _dense.start(state.q)
        sampler = Sampler(self.quadrature or SphericalRadial(16), self.curvature)
        return _dense.step(problem, sampler, state, tolerance)

    def _descend(
        self,
        q: Particles,
        gradient: Gradient,
        evidence: Evidence,
        lr: float,
        memory: dict[str, Tensor],
    ) -> tuple[Particles, dict[str, Tensor]]:
        return _online.step(q, gradient, evidence, lr, memory)


def _default_tolerance(problem: Problem, q: Particles) -> float:
    if problem.target.density.draws_randomly:
        return 0.01 * q.dim
    return 0.002 * q.dim**0.5
