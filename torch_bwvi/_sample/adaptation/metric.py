"""The metric of HMC: the fit's covariance, corrected by the draws and their gradients.

The correction is the geometric mean of the draws' covariance and the inverse of the gradients', as
in nutpie. Where the posterior is Gaussian that has no sampling noise at all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._compile import Bundle
from ..._core.numerics import eye, from_spectrum, solve, spectrum
from ..._fit.forms.conversion import fitted, nats_lost
from ..._gaussian import Family, LowRank
from ..._gaussian.low_rank import Rank

#: Up to this many latents the metric is one matrix, all of which is corrected.
_MAX_DENSE = 300
#: A larger one is corrected on its diagonal, along the globals, and in this many directions more.
_RANK = 16
#: The metric as it stands counts for this many draws.
_PRIOR_DRAWS = 10
#: Past this many latents, a dense covariance is compressed to a rank this many times lower, whose
#: products take a quarter of the time. This many steps have most of their gain.
_MIN_COMPRESSED, _COMPRESSION, _COMPRESSING_STEPS = 1000, 8, 3
#: That may lose this many nats, times the root of the number of latents, which HMC hardly feels.
_LOST_NATS = 0.1


@dataclass(frozen=True)
class DenseMetric(Bundle):
    """The root and the vectors may have one more leading dimension."""

    root: Tensor

    @property
    def rank(self) -> int:
        return self.root.shape[-1]

    def unwhiten(self, z: Tensor) -> Tensor:
        return z @ self.root.mT

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return grads @ self.root

    def refitted(self, offsets: Tensor, grads: Tensor) -> DenseMetric:
        """From draws and gradients ``[n, d]``, each about its mean."""
        z = solve(self.root, offsets.mT).mT
        return DenseMetric(self.root @ _correction(z, self.whiten_gradient(grads)))


@dataclass(frozen=True)
class StructuredMetric(Bundle):
    """``R diag(scales) (I + basis^T stretch basis)``, for the root ``R`` of a family."""

    family: Family
    globals_: Tensor
    scales: Tensor
    basis: Tensor
    stretch: Tensor

    @property
    def rank(self) -> int:
        return self.family.dim

    def unwhiten(self, z: Tensor) -> Tensor:
        z = torch.addmm(z, z @ self.basis.T @ self.stretch.T, self.basis)
        return self.family.unwhiten((z * self.scales)[None])[0]

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        grads = self.family.whiten_gradient(grads[None])[0] * self.scales
        return torch.addmm(grads, grads @ self.basis.T @ self.stretch, self.basis)

    def refitted(self, offsets: Tensor, grads: Tensor) -> StructuredMetric:
        family = self.family
        z, grads = family.whiten(offsets[None])[0], family.whiten_gradient(grads[None])[0]
        scales = (
            (z.square().sum(0) + _PRIOR_DRAWS) / (grads.square().sum(0) + _PRIOR_DRAWS)
        ) ** 0.25
        z, grads = z / scales, grads * scales
        # For a standard normal the gradient is -z, so their sum shows where the metric is wrong.
        misfit = z + grads
        worst = spectrum(misfit @ misfit.T)[1][:, -_RANK:].T
        units = family.whiten(family.columns(self.globals_))[0] * scales
        basis = torch.linalg.qr(torch.cat([units, worst @ misfit]).T).Q.T.contiguous()
        root = _correction(z @ basis.T, grads @ basis.T)
        return StructuredMetric(family, self.globals_, scales, basis, root - eye(root))


@dataclass(frozen=True)
class HeldMetric(Bundle):
    """Another metric given some entries, which it leaves as they are. Each chain may stretch it."""

    metric: DenseMetric | StructuredMetric
    entries: Tensor
    slopes: Tensor  # of all latents on those, [entries, d]
    stretch: Tensor  # zero at the entries

    @classmethod
    def of(
        cls, metric: DenseMetric | StructuredMetric, like: Tensor, entries: Tensor
    ) -> HeldMetric:
        """``like`` is ``[1, d]``."""
        units = like.new_zeros(len(entries), like.shape[1]).scatter_(1, entries[:, None], 1.0)
        columns = metric.unwhiten(metric.whiten_gradient(units))
        slopes = solve(columns[:, entries], columns)
        return cls(metric, entries, slopes, torch.ones_like(like).index_fill_(1, entries, 0.0))

    @property
    def rank(self) -> int:
        return self.metric.rank

    def stretched(self, logs: Tensor) -> HeldMetric:
        return replace(self, stretch=self.stretch * logs.exp())

    def unwhiten(self, z: Tensor) -> Tensor:
        offsets = self.metric.unwhiten(z)
        held = offsets.index_select(1, self.entries)
        return offsets.addmm(held, self.slopes, alpha=-1) * self.stretch

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        grads = grads * self.stretch
        held = grads.index_add(1, self.entries, grads @ self.slopes.T, alpha=-1)
        return self.metric.whiten_gradient(held)


def first_metric(family: Family, globals_: Tensor) -> DenseMetric | StructuredMetric:
    """That of a family with one component."""
    like = family.scale_guess
    if family.dim <= _MAX_DENSE:
        return DenseMetric(family.unwhiten(eye(like)[None])[0].T.contiguous())
    return StructuredMetric(family, globals_, torch.ones_like(like), like[:0], like[:0, :0])


def compressed(family: Family) -> Family:
    """A large dense covariance as a diagonal plus low rank, if that is nearly the same. A product
    with the whole matrix can cost several times what the model does."""
    if family.dim <= _MIN_COMPRESSED or not family.has_exact_nodes:
        return family
    start = LowRank.independent(family.conditional_scales, Rank(family.dim // _COMPRESSION))
    found = fitted(start, family, _COMPRESSING_STEPS)
    return found if nats_lost(family, found) < _LOST_NATS * family.dim**0.5 else family


def _correction(z: Tensor, grads: Tensor) -> Tensor:
    """A root of the ``M`` that solves ``M (G^T G) M = Z^T Z``."""
    prior = _PRIOR_DRAWS * eye(z)
    values, vectors = spectrum(grads.mT @ grads + prior)
    roots = values.clamp(min=_PRIOR_DRAWS).sqrt()
    root, inverse = from_spectrum(vectors, roots), from_spectrum(vectors, 1 / roots)
    values, vectors = spectrum(root @ (z.mT @ z + prior) @ root)
    return inverse @ from_spectrum(vectors, values.clamp(min=_PRIOR_DRAWS**2) ** 0.25)
