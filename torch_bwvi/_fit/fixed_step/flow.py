"""What the fixed-step schemes share: they discretise the paper's flow and adapt nothing."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.errors import Refusal, require_field, require_positive, step_too_large
from ..._core.numerics import symmetric
from ..._gaussian import Nodes, Particles
from ..._gaussian.particles import RUNAWAY
from ...quadrature import MonteCarlo, SphericalRadial, _require_rule, _Rule
from ..base import LossInfo, Method, OneEvaluation, Problem, Report
from ..gradient import Curvature, Gradient, estimate, probe, require_curvature
from ..model_parameters import improve_parameters

#: A flow has stopped when a full whitened step would gain less than this many nats.
_AT_REST = 1e-8
#: The ELBO rises along the flow. A fall of this many times its own size is an instability.
_COLLAPSE = 1e3


class FlowState(NamedTuple):
    q: Particles
    steps: int = 0
    first_elbo: float | None = None


@dataclass(frozen=True)
class Flow(Method):
    step_size: float
    quadrature: _Rule
    curvature: Curvature

    def __post_init__(self) -> None:
        require_field(self, "step_size", require_positive)
        _require_rule(self.quadrature)
        require_curvature(self.curvature)

    @abstractmethod
    def _advance(
        self, problem: Problem, q: Particles, nodes: Nodes, gradient: Gradient
    ) -> Particles:
        """One step from ``q``, whose gradient on ``nodes`` is given."""

    def _start(self, problem: Problem, q: Particles) -> FlowState:
        return FlowState(q.canonical())

    def _step(self, problem: Problem, state: FlowState) -> tuple[FlowState, Report]:
        q, target = state.q, problem.target
        target.refresh(problem.generator)
        nodes = self.quadrature._nodes(q.loc, problem.generator)
        gradient = self._gradient(problem, q, nodes)
        moved = self._advance(problem, q, nodes, gradient).canonical()
        # What a full whitened step would gain, to second order.
        gains = (
            gradient.mean.square().sum(-1) / 2
            + symmetric(gradient.curvature).square().sum((1, 2)) / 4
        )
        numbers = gradient.elbo(q), gradient.missing.max(), q.weights @ gains
        reach = (moved.loc.abs() + moved.scales).max() - moved.log_det.min()
        elbo, missing, gain, size = torch.stack([*numbers, reach]).tolist()
        if missing and not state.steps:
            raise Refusal(
                "The target is not finite at some nodes of the start. Start narrower or nearer, "
                "or use the default method, Whitened, which survives such nodes."
            )
        first = elbo if state.first_elbo is None else state.first_elbo
        collapsed = elbo < first - _COLLAPSE * (abs(first) + q.dim)
        if missing or collapsed or not size < RUNAWAY:
            raise step_too_large(self.step_size, f"the fit blew up at step {state.steps + 1}")
        if target.parameters:
            exact = SphericalRadial()._nodes(q.loc, problem.generator)
            share = 1 / math.sqrt(1 + state.steps)
            gain += improve_parameters(target, moved, exact, share, with_mean=False).gain
        stop = "converged" if gain < _AT_REST else None
        return FlowState(moved, state.steps + 1, first), Report(elbo, missing, stop)

    def _gradient(self, problem: Problem, q: Particles, nodes: Nodes) -> Gradient:
        return estimate(problem.target, q, probe(problem.target, q, nodes, self.curvature))


class ExplicitFlow(Flow, OneEvaluation):
    """A scheme with one gradient a step. In an optimizer, ``lr`` multiplies ``step_size``."""

    @abstractmethod
    def _move(self, q: Particles, gradient: Gradient, step_size: float, strict: bool) -> Particles:
        """Move the components, not the weights. If ``strict``, a step may not turn an axis over.

        Stein's estimate from a few draws is so noisy that it does so now and then at any step size.
        """

    def _advance(
        self, problem: Problem, q: Particles, nodes: Nodes, gradient: Gradient
    ) -> Particles:
        strict = self.curvature == "hessian" or not isinstance(self.quadrature, MonteCarlo)
        moved = self._move(q, gradient, self.step_size, strict)
        return _reweighted(moved, gradient, self.step_size) if problem.learn_weights else moved

    def _descend(
        self,
        q: Particles,
        gradient: Gradient,
        loss: LossInfo,
        lr: float,
        memory: dict[str, Tensor],
    ) -> tuple[Particles, dict[str, Tensor]]:
        step_size = lr * self.step_size
        moved = self._move(q, gradient, step_size, strict=math.isinf(loss.draws))
        return _reweighted(moved, gradient, step_size), memory


def weight_velocity(q: Particles, gradient: Gradient) -> Tensor:
    """``d log w / dt`` in the Wasserstein-Fisher-Rao flow, whose equation is for ``sqrt(w)``."""
    return -2 * (gradient.energy - q.weights @ gradient.energy)


def _reweighted(q: Particles, gradient: Gradient, step_size: float) -> Particles:
    return q.reweighted(q.log_weights + step_size * weight_velocity(q, gradient))
