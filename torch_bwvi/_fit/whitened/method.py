"""The default method."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..._core.errors import require_field, require_positive
from ..._gaussian import Particles
from ...quadrature import SphericalRadial, _require_rule, _Rule
from .. import from_grad
from ..base import LossInfo, OneEvaluation, Problem, Report
from ..forms import growth
from ..gradient import Curvature, Gradient, require_curvature
from ..objective import Objective
from ..settings import TOLERANCE
from . import controller
from .state import FitState, Tolerance


@dataclass(frozen=True)
class Whitened(OneEvaluation):
    r"""The exponential-map step, taken in the coordinates that whiten the current Gaussian.

    With :math:`x = m + Lz` and the Bures-Wasserstein gradient :math:`(a, S)` in :math:`z`:

    .. math:: P = I + hS, \qquad m \gets m - hLP^{-1}a, \qquad L \gets LP^{-1/2}

    It has the fixed points of the paper's flow but not its path: it is affine invariant, so its
    step count does not grow with the condition number. It picks :math:`h`, accelerates slow
    directions, and stops by itself. It is the one method that serves every form of covariance.

    Args:
        quadrature: The rule for the expectations. Left out, it is ``SphericalRadial()``, or fewer
            points where the model is large. Any other needs a dense covariance.
        curvature: "stein" for gradients alone, or "hessian", which needs a dense covariance.
        tolerance: Stop when less ELBO than this, in nats, is left to gain. Left out, it is
            ``0.002 sqrt(d) + d / 50,000`` for ``d`` latents, and looser for mixtures, for random
            targets, for many data sets and for posteriors that are far from Gaussian. Where noise
            hides so small a gain, as in a network, the fit ends on a plateau of the ELBO, and its
            reason says so.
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
            require_field(self, "tolerance", require_positive)

    @property
    def _is_unbiased(self) -> bool:
        return self.curvature == "stein" and isinstance(self.quadrature, SphericalRadial | None)

    @property
    def _needs_dense(self) -> bool:
        return self.quadrature is not None or self.curvature != "stein"

    def _start(self, problem: Problem, q: Particles) -> FitState:
        wanted, loosest = _tolerance(q, problem.target.draws_randomly)
        tolerance = Tolerance(self.tolerance or wanted, self.tolerance or loosest)
        q = q if self._needs_dense else growth.with_cheap_steps(q, problem.target)
        return controller.start(self._objective(problem), q, tolerance)

    def _step(self, problem: Problem, state: FitState) -> tuple[FitState, Report]:
        return controller.step(self._objective(problem), state)

    def _objective(self, problem: Problem) -> Objective:
        return Objective(problem, self.quadrature or SphericalRadial(1), self.curvature)

    def _descend(
        self, q: Particles, gradient: Gradient, loss: LossInfo, lr: float, memory: dict[str, Tensor]
    ) -> tuple[Particles, dict[str, Tensor]]:
        return from_grad.step(q, gradient, loss, lr, memory)


def _tolerance(q: Particles, is_random: bool) -> Tolerance:
    """Independent blocks with no global each have their own share, as they would alone. Without
    noise that is bounded in all, so that the others do not excuse an error in one."""
    family, each = q.covariance, TOLERANCE.each_if_random if is_random else TOLERANCE.each
    wanted, noisy = TOLERANCE.per_root * q.dim**0.5 + each * q.dim, TOLERANCE.loosest_each * q.dim
    count = (
        family.structure.block_count if family.has_pattern and not len(family.global_entries) else 1
    )
    shares = TOLERANCE.per_root * (min(count, TOLERANCE.blocks) * q.dim) ** 0.5
    wanted = max(wanted, min(shares, TOLERANCE.loosest))
    return Tolerance(wanted, max(wanted, min(noisy, count * TOLERANCE.loosest)))
