"""The mixture's own log density and its derivatives, through which particles interact.

All are closed forms, over all components at once and over points in chunks.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._core.numerics import eye
from .particles import Particles

#: The most entries of a [components, points, d] array that are held at once.
_CHUNK_ENTRIES = 2**20
#: Shares below exp of this are raised to it, since denormal numbers are slow.
_MIN_LOG_SHARE = -200


def _chunks(q: Particles, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield points whitened by every component ``[K, n, d]``, and ``log w_k q_k`` ``[K, n]``."""
    for part in points.reshape(-1, q.dim).split(max(8, _CHUNK_ENTRIES // q.loc.numel())):
        # Points go last in memory: d is often tiny, and reductions over it are then slow.
        z = q.covariance.whiten((part.T.contiguous() - q.loc.unsqueeze(-1)).mT)
        yield z, q.log_weights.unsqueeze(-1) + q.own_log_density(z)


def _shares(terms: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the sum over components, and each one's share of it."""
    top = terms.detach().amax(0)
    shares = (terms - top).clamp(min=_MIN_LOG_SHARE).exp()
    total = shares.sum(0)
    return top + total.log(), shares / total


def log_density(q: Particles, points: Tensor) -> Tensor:
    """``log q`` at points ``[..., d]``."""
    parts = [terms[0] if q.count == 1 else _shares(terms)[0] for _, terms in _chunks(q, points)]
    return torch.cat(parts).reshape(points.shape[:-1])


def likeliest(q: Particles, points: Tensor) -> Tensor:
    """The component with the largest share of the mixture at each of ``points [n, d]``."""
    return torch.cat([terms.argmax(0) for _, terms in _chunks(q, points)])


def log_density_at(q: Particles, z: Tensor, points: Tensor) -> Tensor:
    """``log q`` at ``points = q.place(z)``."""
    return q.own_log_density(z) if q.count == 1 else log_density(q, points)


def log_density_and_score(q: Particles, points: Tensor) -> tuple[Tensor, Tensor]:
    """``log q`` and its gradient at points ``[..., d]``."""
    values, scores = [], []
    for z, terms in _chunks(q, points):
        value, shares = _shares(terms)
        values.append(value)
        scores.append(-q.covariance.unwhiten_gradient(z * shares.unsqueeze(-1)).sum(0))
    return torch.cat(values).reshape(points.shape[:-1]), torch.cat(scores).reshape(points.shape)


def log_density_hessian(q: Particles, points: Tensor) -> Tensor:
    """The Hessian ``[..., d, d]`` of ``log q``."""
    inverse = q.covariance.whiten(eye(q.loc).expand(q.count, -1, -1))
    precisions = inverse @ inverse.mT
    hessians = []
    for z, terms in _chunks(q, points):
        shares = _shares(terms)[1]
        scores = q.covariance.unwhiten_gradient(z)
        centred = scores - (shares.unsqueeze(-1) * scores).sum(0)
        spread = torch.einsum("kn,kni,knj->nij", shares, centred, centred)
        hessians.append(spread - torch.einsum("kn,kij->nij", shares, precisions))
    return torch.cat(hessians).reshape(*points.shape, q.dim)


def divergences(q: Particles) -> Tensor:
    """``KL(q_i || q_j)`` between all pairs of components, ``[K, K]``."""
    apart = torch.cat([z.square().sum(-1) for z, _ in _chunks(q, q.loc)], 1).T
    traces = q.covariance.traces(q.covariance)
    return (apart + traces) / 2 + q.log_det - q.log_det.unsqueeze(-1)
