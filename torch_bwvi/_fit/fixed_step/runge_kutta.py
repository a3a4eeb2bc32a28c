"""Särkkä's ODE in square-root form, as the paper's experiments integrate it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.errors import step_too_large
from ..._core.numerics import diagonal
from ..._gaussian import Nodes, Particles
from ...quadrature import Cubature, _Rule
from ..base import Problem
from ..gradient import Curvature, Gradient
from .factors import euclidean, from_tril, inverse_root, root_of
from .flow import Flow, weight_velocity


@dataclass(frozen=True)
class RungeKutta(Flow):
    """The gradient flow itself, by the classical fourth-order Runge-Kutta scheme.

    For each particle ``N(m, R R^T)`` of the mixture ``q``, with ``f = log q - log target``::

        dm/dt = -E grad f;   dR/dt = R Tria(R^-1 (A + A^T) R^-T),   A = -E[grad f(x) (x - m)^T]

    With ``learn_weights=True``, also ``d sqrt(w)/dt = -(E f - sum_j w_j E_j f) sqrt(w)``, which is
    integrated for ``log w`` so that weights stay positive.

    Args:
        step_size: The time step. The paper uses 0.1.
        quadrature: The paper's ``2d`` cubature points by default.
        curvature: "stein" as printed, or "hessian" for ``A = -E[hess f] R R^T``.
    """

    quadrature: _Rule = Cubature()
    curvature: Curvature = "stein"

    def _advance(
        self, problem: Problem, q: Particles, nodes: Nodes, gradient: Gradient
    ) -> Particles:
        stages = [_velocity(problem, q, gradient)]
        for fraction in (0.5, 0.5, 1.0):
            ahead = self._along(q, stages[-1], fraction)
            stages.append(_velocity(problem, ahead, self._gradient(problem, ahead, nodes)))
        blend = [(a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(*stages, strict=True)]
        return self._along(q, blend, 1.0)

    def _along(self, q: Particles, velocity: list[Tensor], fraction: float) -> Particles:
        now = q.loc, root_of(q), q.log_weights
        time = fraction * self.step_size
        loc, tril, logits = (x + time * v for x, v in zip(now, velocity, strict=True))
        if not (diagonal(tril) > 0).all():
            raise step_too_large(self.step_size, "a covariance became singular")
        return from_tril(loc, tril, logits).reweighted(logits)


def _velocity(problem: Problem, q: Particles, gradient: Gradient) -> list[Tensor]:
    half = inverse_root(q) @ inverse_root(q).mT @ gradient.curvature  # -R^-1 A R^-T
    whole = half + half.mT
    tria = whole.tril() - torch.diag_embed(diagonal(whole)) / 2
    weights = weight_velocity(q, gradient) * problem.learn_weights
    loc = (-euclidean(q, gradient)[0]).where(gradient.missing[:, None] == 0, torch.nan)
    return [loc, -root_of(q) @ tria, weights]
