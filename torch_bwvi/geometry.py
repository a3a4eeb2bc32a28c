"""The Bures-Wasserstein space: Gaussians under the 2-Wasserstein distance.

Points are ``MultivariateNormal`` distributions. A tangent vector at ``p = N(m, C)`` is a pair
``(a, S)``, the vector field ``x -> a + S (x - m)`` with ``S`` symmetric. All functions broadcast
over batch dimensions and have finite first derivatives, also at repeated eigenvalues.

>>> from torch.distributions import MultivariateNormal
>>> p = MultivariateNormal(torch.zeros(2), torch.eye(2))
>>> q = MultivariateNormal(torch.tensor([3.0, 0.0]), torch.diag(torch.tensor([1.0, 25.0])))
>>> distance(p, q)
tensor(5.)
>>> geodesic(p, q, 0.5).stddev
tensor([1., 3.])
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.distributions import MultivariateNormal

from ._core.errors import Refusal, require_positive
from ._core.numerics import eye, from_spectrum, lower_factor, matvec, symmetric

__all__ = ["clip", "distance", "exp_map", "geodesic", "inner", "log_map", "transport_map"]


class _Tangent(NamedTuple):
    a: Tensor  # [..., d]
    S: Tensor  # [..., d, d]


class _AffineMap(NamedTuple):
    source: Tensor
    destination: Tensor
    matrix: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.destination + matvec(self.matrix, x - self.source)


def distance(p: MultivariateNormal, q: MultivariateNormal) -> Tensor:
    """The distance ``W2(p, q)``, not its square, of shape ``[...]``.

    ``W2^2 = |m_p - m_q|^2 + tr(C_p + C_q - 2 (C_p^1/2 C_q C_p^1/2)^1/2)``.
    """
    _require_gaussians(p, q)
    gap = _align(q.scale_tril, p.scale_tril) - p.scale_tril
    return torch.linalg.vector_norm(torch.cat([gap.flatten(-2), q.loc - p.loc], -1), dim=-1)


def transport_map(p: MultivariateNormal, q: MultivariateNormal) -> _AffineMap:
    """The optimal map ``x -> m_q + T (x - m_p)`` from ``p`` to ``q``, as a callable.

    Its attribute ``matrix`` is ``T = C_p^-1/2 (C_p^1/2 C_q C_p^1/2)^1/2 C_p^-1/2``.
    """
    _require_gaussians(p, q)
    aligned = _align(q.scale_tril, p.scale_tril)
    matrix = torch.linalg.solve_triangular(p.scale_tril, aligned, upper=False, left=False)
    return _AffineMap(p.loc, q.loc, symmetric(matrix))


def log_map(p: MultivariateNormal, q: MultivariateNormal) -> _Tangent:
    """The tangent ``(a, S) = (m_q - m_p, T - I)`` at ``p`` that points to ``q``."""
    matrix = transport_map(p, q).matrix
    return _Tangent(q.loc - p.loc, matrix - eye(matrix))


def exp_map(p: MultivariateNormal, tangent: tuple[Tensor, Tensor]) -> MultivariateNormal:
    """``N(m + a, (I + S) C (I + S))``, which is defined while ``I + S`` is positive definite."""
    _require_gaussians(p)
    a, S = tangent
    if not _can_stretch(S):
        raise Refusal("exp_map needs I + S to be positive definite. Scale the tangent down.")
    return _gaussian(p.loc + a, _stretch(p.scale_tril, S))


def geodesic(p: MultivariateNormal, q: MultivariateNormal, t: float | Tensor) -> MultivariateNormal:
    """The point at time ``t`` of the shortest path from ``p`` (0) to ``q`` (1)."""
    a, S = log_map(p, q)
    time = torch.as_tensor(t, dtype=a.dtype, device=a.device).unsqueeze(-1)
    return exp_map(p, (time * a, time.unsqueeze(-1) * S))


def inner(p: MultivariateNormal, u: tuple[Tensor, Tensor], v: tuple[Tensor, Tensor]) -> Tensor:
    """The inner product ``<a_u, a_v> + tr(S_u C S_v)`` of two tangents at ``p``."""
    _require_gaussians(p)
    return (u[0] * v[0]).sum(-1) + ((u[1] @ p.scale_tril) * (v[1] @ p.scale_tril)).sum((-1, -2))


def clip(p: MultivariateNormal, max_eigenvalue: float) -> MultivariateNormal:
    """``p`` with every eigenvalue of its covariance cut to at most ``max_eigenvalue``."""
    _require_gaussians(p)
    max_eigenvalue = require_positive("max_eigenvalue", max_eigenvalue)
    return _gaussian(p.loc, _clip(p.scale_tril, max_eigenvalue))


# The same formulas on covariance factors, for the methods.


def _can_stretch(S: Tensor) -> bool:
    return not torch.linalg.cholesky_ex(eye(S) + symmetric(S.detach())).info.any()


def _stretch(root: Tensor, S: Tensor) -> Tensor:
    return root + symmetric(S) @ root


def _align(root: Tensor, reference: Tensor) -> Tensor:
    """The square root of ``root @ root.mT`` that is nearest to ``reference``."""
    return root @ _PolarFactor.apply(root.mT @ reference)


def _clip(root: Tensor, max_eigenvalue: float) -> Tensor:
    return _ClippedRoot.apply(root, max_eigenvalue**0.5)


def _gaussian(loc: Tensor, root: Tensor) -> MultivariateNormal:
    return MultivariateNormal(loc, scale_tril=lower_factor(root), validate_args=False)


def _require_gaussians(*given: MultivariateNormal) -> None:
    for p in given:
        if not isinstance(p, MultivariateNormal):
            raise TypeError(f"Expected a MultivariateNormal, but got {type(p).__name__}.")
        if p.event_shape != given[0].event_shape:
            dims = given[0].event_shape[0], p.event_shape[0]
            raise Refusal(f"p and q must have the same dimension, but have {dims}.")


# The derivatives of svd and eigh divide by differences of singular values, so they are infinite
# at the identity. These two matrix functions are smooth there, and give their own.


class _PolarFactor(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(matrix)
        ctx.save_for_backward(left, values, right)
        return left @ right

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        left, values, right = ctx.saved_tensors
        inside = left.mT @ grad @ right.mT
        return left @ ((inside - inside.mT) / (values[..., None] + values[..., None, :])) @ right


class _ClippedRoot(torch.autograd.Function):
    """The symmetric square root of ``root @ root.mT``, with its eigenvalues cut at ``limit``."""

    @staticmethod
    def forward(ctx: Any, root: Tensor, limit: float) -> Tensor:
        vectors, values, _ = torch.linalg.svd(root)
        ctx.save_for_backward(root, vectors, values)
        ctx.limit = limit
        return from_spectrum(vectors, values.clamp(max=limit))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        root, vectors, values = ctx.saved_tensors
        high = torch.maximum(values[..., None], values[..., None, :])
        low = torch.minimum(values[..., None], values[..., None, :])
        straddling = ((ctx.limit - low) / (high - low)).clamp(0, 1).nan_to_num(0.0)
        differences = torch.where(high <= ctx.limit, 1.0, straddling) / (high + low)
        inside = differences * (vectors.mT @ symmetric(grad) @ vectors)
        return 2 * vectors @ inside @ vectors.mT @ root, None
