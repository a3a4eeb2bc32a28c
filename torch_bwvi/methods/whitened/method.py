"""The default method."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..._core.errors import require_field, require_positive
from ...families import Particles
from ...quadrature import SphericalRadial, _require_rule, _Rule
from .._base import LossInfo, OneEvaluation, Problem, Report
from .._gradient import Curvature, Gradient, require_curvature
from . import controller, online
from .sampler import Sampler
from .windows import Tolerance

#: The default tolerance in nats, over the root of the dimension: the noise of a step grows so too.
_TOLERANCE = 0.002
#: And more for each latent, worth 0.006 standard deviations. It matters from 10,000 latents on.
_EACH = 2e-5
#: For each latent of a target that draws random numbers: about 0.14 standard deviations.
_RANDOM_TOLERANCE = 0.01
#: Noisy steps loosen the default to at most this for each latent, which is 0.1 standard deviations,
#: counting no more latents than the second number.
_LOOSEST, _MANY_LATENTS = 0.005, 400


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
            targets and for posteriors that are far from Gaussian.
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

    def _start(self, problem: Problem, q: Particles) -> controller.State:
        return controller.start(problem, self._sampler(), q)

    def _step(self, problem: Problem, state: controller.State) -> tuple[controller.State, Report]:
        dim, is_random = state.q.dim, problem.target.density.draws_randomly
        default = _TOLERANCE * dim**0.5 + (_RANDOM_TOLERANCE if is_random else _EACH) * dim
        loosest = self.tolerance or max(default, _LOOSEST * min(dim, _MANY_LATENTS))
        tolerance = Tolerance(self.tolerance or default, loosest)
        return controller.step(problem, self._sampler(), state, tolerance)

    def _sampler(self) -> Sampler:
        return Sampler(self.quadrature or SphericalRadial(1), self.curvature)

    def _descend(
        self, q: Particles, gradient: Gradient, loss: LossInfo, lr: float, memory: dict[str, Tensor]
    ) -> tuple[Particles, dict[str, Tensor]]:
        return online.step(q, gradient, loss, lr, memory)
