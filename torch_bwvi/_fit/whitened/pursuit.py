"""A covariance of diagonal plus low rank on a fixed basis, fitted from a few draws at a time.

Where a target is far from quadratic over the whole posterior, a sketch of its Hessian is mostly
noise. But the gradients still lie in the stiff directions. So the basis grows by the principal
components of what the fit leaves unexplained of them, and only scales are learned in between.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import spectrum
from ..._gaussian import Family, LowRank
from ..forms.growth import next_rank
from ..settings import STOCHASTIC


class Pursuit(NamedTuple):
    """``R = diag(s) (I + Q^T (diag(t) - I) Q)``. Without a basis, it is the mean field."""

    like: Family
    low_rank: LowRank | None  # that, if it has a basis
    basis: Tensor  # Q, [r, d]
    logs: Tensor  # of s, and then of t

    @classmethod
    def of(cls, like: Family, low_rank: LowRank | None) -> Pursuit:
        if low_rank is None:
            return cls(like, None, like.scales[:0], like.scales[0].log())
        log_scale, basis, log_stretch = low_rank.spectral()
        return cls(like, low_rank, basis, torch.cat([log_scale, log_stretch]))

    def family(self) -> Family:
        log_scale, log_stretch = self._parts()
        if self.low_rank is None:
            return self.like.like(log_scale.exp()[None])
        tensors = log_scale, self.basis / log_scale.exp(), torch.diag(log_stretch)
        return LowRank(*(x[None] for x in tensors), structure=self.like.structure)

    def unwhiten(self, z: Tensor) -> Tensor:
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

    def extended(self, residuals: Tensor) -> Pursuit:
        """With principal directions of ``residuals [n, d]``, of which at most half are signal."""
        assert self.low_rank is not None
        log_scale, log_stretch = self._parts()
        in_use = int((log_stretch.abs() > STOCHASTIC.idle).sum())
        added = min(next_rank(self.low_rank, in_use) - in_use, len(residuals) // 2)
        if not added:
            return self
        rank = self.like.structure.fixed or in_use + added
        kept = log_stretch.abs().argsort(descending=True)[: rank - added]
        residuals = residuals - residuals @ self.basis[kept].T @ self.basis[kept]
        sizes, weights = spectrum(residuals @ residuals.T / len(residuals))
        rows = torch.cat([self.basis[kept], weights[:, -added:].T @ residuals])
        # A size is about the square of a curvature, plus noise. Half of that scale is a safe start.
        fresh = -sizes[-added:].clamp(min=1).log() / 8
        logs = torch.cat([log_scale, log_stretch[kept], fresh])
        return self._replace(basis=torch.linalg.qr(rows.T).Q.T.contiguous(), logs=logs)

    def _parts(self) -> tuple[Tensor, Tensor]:
        return self.logs[: self.like.dim], self.logs[self.like.dim :]
