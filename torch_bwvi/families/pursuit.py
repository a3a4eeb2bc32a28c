"""A low-rank precision on a fixed basis, fitted from a few draws at a time, as networks need.

Where a target is far from quadratic over the whole posterior, a sketch of its Hessian is mostly
noise. But the gradients still lie in the stiff directions. So the basis grows by the principal
components of what the fit leaves unexplained of them, and only scales are learned in between.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.numerics import spectrum
from .base import Family
from .low_rank import LowRank

#: Directions that are added at once. A hundred or so gradients show no more.
_ADDED = 48
#: A direction whose log scale is smaller than this gains under 0.01 nat, and makes room.
_IDLE = 0.1
#: The rates of the diagonal's and the directions' log scales, over that of the mean.
_DIAGONAL_RATE, _DIRECTION_RATE = 0.5, 2.0


@dataclass(frozen=True)
class Pursuit:
    """``R = diag(s) (I + Q^T (diag(t) - I) Q)``. ``logs`` holds ``log s`` and then ``log t``."""

    like: LowRank
    basis: Tensor  # Q, [r, d]
    logs: Tensor

    @classmethod
    def of(cls, family: LowRank) -> Pursuit:
        log_scale, basis, log_stretch = family.spectral()
        return cls(family, basis, torch.cat([log_scale, log_stretch]))

    def family(self) -> LowRank:
        log_scale, log_stretch = self._parts()
        tensors = log_scale, self.basis / log_scale.exp(), torch.diag(log_stretch)
        return LowRank(*(x[None] for x in tensors), structure=self.like.structure)

    @property
    def log_det(self) -> Tensor:
        return self.logs.sum()

    def colour(self, z: Tensor) -> Tensor:
        log_scale, log_stretch = self._parts()
        return log_scale.exp() * (z + (z @ self.basis.T * log_stretch.expm1()) @ self.basis)

    def ascent(self, z: Tensor, offsets: Tensor, grads: Tensor) -> tuple[Tensor, Tensor]:
        """From draws ``[N, d]``: their whitened gradients less the fit's own; and the ELBO's
        gradient in ``logs``."""
        scale, stretch = (x.exp() for x in self._parts())
        along = z @ self.basis.T
        rest = grads * scale + z + (along * (1 / stretch - 1)) @ self.basis
        within = rest @ self.basis.T
        by_logs = torch.cat([rest * offsets / scale, within * stretch * along], 1).mean(0)
        return rest + (within * (stretch - 1)) @ self.basis, by_logs

    def moved(self, step: Tensor) -> Pursuit:
        own, others = step.tensor_split([self.like.dim])
        return replace(
            self, logs=self.logs + torch.cat([_DIAGONAL_RATE * own, _DIRECTION_RATE * others])
        )

    def extended(self, residuals: Tensor) -> Pursuit:
        """With the principal directions of ``residuals [n, d]``, as far as the rank allows."""
        log_scale, log_stretch = self._parts()
        busy = int((log_stretch.abs() > _IDLE).sum())
        rank = self.like.structure.fixed or min(self.like.max_rank, busy + _ADDED)
        rank = min(max(rank, busy), self.like.dim)
        added = min(rank - busy, _ADDED, len(residuals))
        if not added:
            return self
        kept = log_stretch.abs().argsort(descending=True)[: rank - added]
        residuals = residuals - residuals @ self.basis[kept].T @ self.basis[kept]
        sizes, weights = spectrum(residuals @ residuals.T / len(residuals))
        rows = torch.cat([self.basis[kept], weights[:, -added:].T @ residuals])
        # A size is about the square of a curvature, plus noise. Half of that scale is a safe start.
        fresh = -sizes[-added:].clamp(min=1).log() / 8
        logs = torch.cat([log_scale, log_stretch[kept], fresh])
        return Pursuit(self.like, torch.linalg.qr(rows.T).Q.T.contiguous(), logs)

    def _parts(self) -> tuple[Tensor, Tensor]:
        return self.logs[: self.like.dim], self.logs[self.like.dim :]


def pursuit_of(family: Family) -> Pursuit | None:
    """For the one family that has such steps, and for one component."""
    return Pursuit.of(family) if isinstance(family, LowRank) and family.count == 1 else None
