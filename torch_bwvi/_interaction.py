"""The mixture's own log density and its derivatives, through which particles interact.

All are closed forms, over all components at once and over points in chunks.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ._families import LOG_SQRT_2PI, Particles

#: The most entries of a [components, points, d] array that are held at once.
_CHUNK_ENTRIES = 2**20


def _chunks(q: Particles, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield points whitened by every component ``[K, n, d]``, and ``log w_k q_k`` ``[K, n]``."""
    constant = (q.log_weights - q.log_det - q.dim * LOG_SQRT_2PI).unsqueeze(-1)
    for part in points.reshape(-1, q.dim).split(max(1, _CHUNK_ENTRIES // q.loc.numel())):
        # Points go last in memory: d is often tiny, and reductions over it are then slow.
        z = q.inverse_root @ (part.T.contiguous() - q.loc.unsqueeze(-1))
        yield z.mT, constant - 0.5 * z.square().sum(1)


def _shares(terms: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the sum over components, and each one's share of it."""
    top = terms.detach().amax(0)
    shares = (terms - top).clamp(min=-200).exp()  # the clamp avoids slow denormal numbers
    total = shares.sum(0)
    return top + total.log(), shares / total


def log_density(q: Particles, points: Tensor) -> Tensor:
    """``log q`` at points ``[..., d]``."""
    parts = [_shares(terms)[0] for _, terms in _chunks(q, points)]
    return torch.cat(parts).reshape(points.shape[:-1])


def log_density_and_score(q: Particles, points: Tensor) -> tuple[Tensor, Tensor]:
    """``log q`` and its gradient at points ``[..., d]``."""
    values, scores = [], []
    pull_back = -q.inverse_root.flatten(0, 1)
    for z, terms in _chunks(q, points):
        value, shares = _shares(terms)
        values.append(value)
        scores.append((z.mT * shares.unsqueeze(1)).flatten(0, 1).T @ pull_back)
    return torch.cat(values).reshape(points.shape[:-1]), torch.cat(scores).reshape(points.shape)


def log_density_hessian(q: Particles, points: Tensor) -> Tensor:
    """The Hessian ``[..., d, d]`` of ``log q``."""
    precisions = q.inverse_root.mT @ q.inverse_root
    hessians = []
    for z, terms in _chunks(q, points):
        shares = _shares(terms)[1]
        scores = z @ q.inverse_root
        centred = scores - (shares.unsqueeze(-1) * scores).sum(0)
        spread = torch.einsum("kn,kni,knj->nij", shares, centred, centred)
        hessians.append(spread - torch.einsum("kn,kij->nij", shares, precisions))
    return torch.cat(hessians).reshape(*points.shape, q.dim)


def divergences(p: Particles, q: Particles) -> Tensor:
    """``KL(p_i || q_j)`` between all pairs of components, ``[p.count, q.count]``."""
    rows = max(1, _CHUNK_ENTRIES // q.root.numel())
    both = torch.cat([p.root, p.loc.unsqueeze(-1)], -1)
    centres = torch.cat([torch.zeros_like(q.root), q.loc.unsqueeze(-1)], -1)
    squares = [
        (q.inverse_root @ (part.unsqueeze(1) - centres)).square().sum((-1, -2))
        for part in both.split(rows)
    ]
    return (torch.cat(squares) - p.dim) / 2 + q.log_det - p.log_det.unsqueeze(-1)
