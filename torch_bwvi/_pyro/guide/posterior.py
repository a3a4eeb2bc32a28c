"""A guide's Gaussians as Pyro's distributions and transforms."""

from __future__ import annotations

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Transform, constraints

from ..._core.numerics import has_float64, narrow
from ..._gaussian import Particles
from ..._gaussian.distribution import StructuredNormal


class PyroStructuredNormal(StructuredNormal, dist.MultivariateNormal):  # type: ignore[misc]
    pass


def components(q: Particles, batched: bool) -> dist.MultivariateNormal:
    """Differentiable in ``q``. A sum over many latents needs float64, so the algebra gets it."""
    like = q.loc
    if not q.covariance.is_matrix:
        q = widened(q)
    return q.components(like, batched, dist.MultivariateNormal, PyroStructuredNormal)  # type: ignore[return-value]


def widened(q: Particles) -> Particles:
    """In float64, on the CPU if the device has none, and still differentiable."""

    def wide(x: Tensor) -> Tensor:
        return (x if has_float64(x.device) else x.cpu()).double()

    return Particles(wide(q.loc), q.covariance.map(wide), wide(q.log_weights))


def transform(q: Particles) -> Transform:
    if q.covariance.is_matrix:
        return dist.transforms.LowerCholeskyAffine(q.loc[0], q.covariance.scale_tril()[0])
    return _Unwhitening(q)


class _Unwhitening(Transform):
    """``z -> loc + R z``, for any form of covariance."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, q: Particles) -> None:
        super().__init__(cache_size=1)
        self._q = q

    def _call(self, x: Tensor) -> Tensor:
        return self._q.place(x.reshape(1, -1, x.shape[-1])).reshape(x.shape)

    def _inverse(self, y: Tensor) -> Tensor:
        offsets = y.reshape(1, -1, y.shape[-1]) - self._q.loc
        return self._q.covariance.whiten(offsets).reshape(y.shape)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return narrow(self._q.log_det[0], x).expand(x.shape[:-1])
