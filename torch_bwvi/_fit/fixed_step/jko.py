"""The Bures-JKO proximal scheme."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import geometry
from ..._core.errors import Refusal, require_field, require_positive, step_too_large
from ..._core.numerics import eye, symmetric
from ..._gaussian import Dense, Nodes, Particles
from ...quadrature import Cubature, _Rule
from ..base import Problem
from ..gradient import Curvature, Gradient
from .factors import inverse_root, root_of
from .flow import Flow

_MAX_ITERATIONS = 500
_HISTORY = 8


@dataclass(frozen=True)
class JKO(Flow):
    """The proximal step ``q <- argmin_p KL(p || target) + W2(p, q)^2 / (2h)``.

    For particles the penalty is the weighted mean of each one's squared distance, and the weights
    stay fixed. The step is implicit, so on a log-concave target it is stable for every ``h``.

    Args:
        step_size: ``h``.
        quadrature: The rule for the expectations. Its nodes are fixed during a step.
        curvature: "stein" for gradients alone, or "hessian".
        tolerance: The step is solved until a Newton correction would move no particle by more
            than this many of its own standard deviations, or to the target's rounding error.
    """

    quadrature: _Rule = Cubature()
    curvature: Curvature = "stein"
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_field(self, "tolerance", require_positive)

    def _learns_weights(self, requested: bool | None, count: int) -> bool:
        if requested and count > 1:
            raise Refusal(
                "method=JKO keeps the weights fixed. Leave learn_weights out, or use RungeKutta."
            )
        return False

    def _advance(
        self, problem: Problem, q: Particles, nodes: Nodes, gradient: Gradient
    ) -> Particles:
        """Solve the first-order conditions by Newton corrections, with Anderson's acceleration."""
        rounding = 100 * problem.target.eps
        reached = math.inf
        best, correction = q, self._correction(q, q, gradient)
        iterates: list[tuple[Tensor, Tensor]] = []
        damping = 1.0
        for _ in range(_MAX_ITERATIONS):
            reached = _length(best, correction)
            if reached <= max(self.tolerance, rounding * (1 + _length(best, _pack(best)))):
                return best
            iterates = [*iterates[-_HISTORY:], (_pack(best), damping * correction)]
            trial = _unpack(_extrapolate(iterates, best), q)
            if trial is not None:
                found = self._gradient(problem, trial, nodes)
                following = self._correction(q, trial, found)
                allowed = (1.0 if len(iterates) > 1 else 2.0) * reached
                if not found.missing.any() and _length(trial, following) < allowed:
                    best, correction = trial, following
                    continue
            damping = damping / 2 if len(iterates) == 1 else damping
            iterates = []
        raise step_too_large(
            self.step_size, f"the proximal problem was solved only to {reached:.1e}"
        )

    def _correction(self, start: Particles, q: Particles, gradient: Gradient) -> Tensor:
        """An approximate Newton step for ``[loc, root]``, which is zero at the proximal point.

        With ``root`` free, ``|root - root_of(start)|^2`` is least at the Bures distance, so the
        objective's gradient is ``(x - x_start) / h + root^-T [mean, slope]``.
        """
        back = inverse_root(q).mT
        pull = back @ torch.cat([gradient.mean.unsqueeze(-1), gradient.curvature], -1)
        residual = (_pack(q) - _pack(start)) / self.step_size + pull
        values, vectors = torch.linalg.eigh(symmetric(gradient.curvature) + eye(back))
        potential = back @ (vectors * values.abs().unsqueeze(-2)) @ vectors.mT @ back.mT
        curvature = eye(back) / self.step_size + potential
        loc = torch.linalg.solve(curvature, residual[..., :1])
        root = torch.linalg.solve(curvature + back @ back.mT, residual[..., 1:])
        # A rotation of the root changes only the penalty, so that part is solved in closed form.
        aligned = geometry._align(root_of(q) - root, root_of(start))
        return torch.cat([-loc, aligned - root_of(q)], -1)


def _pack(q: Particles) -> Tensor:
    return torch.cat([q.loc.unsqueeze(-1), root_of(q)], -1)


def _unpack(packed: Tensor, start: Particles) -> Particles | None:
    """None unless the root is reached from the start's by a map that keeps every direction."""
    root = packed[..., 1:]
    if not (
        packed.isfinite().all() and geometry._can_stretch(root @ inverse_root(start) - eye(root))
    ):
        return None
    return Particles(packed[..., 0], Dense(root, torch.linalg.slogdet(root)[1]), start.log_weights)


def _length(q: Particles, change: Tensor) -> float:
    return float((inverse_root(q) @ change).abs().max())


def _extrapolate(iterates: list[tuple[Tensor, Tensor]], q: Particles) -> Tensor:
    """The blend of corrected iterates whose blended correction is least."""
    points, corrections = (torch.stack(part) for part in zip(*iterates, strict=True))
    flat = (inverse_root(q) @ corrections).flatten(1)
    changes = flat[:-1] - flat[-1]
    blend = -torch.linalg.pinv(changes.T, rtol=1e-10) @ flat[-1]
    corrected = points + corrections
    return corrected[-1] + torch.tensordot(blend, corrected[:-1] - corrected[-1], 1)
