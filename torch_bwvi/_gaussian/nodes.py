"""Quadrature nodes for a standard normal, and small sets of them for many dimensions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._core.randomness import randn


class Nodes(NamedTuple):
    z: Tensor  # [K, N, d]
    weights: Tensor  # [K, N], each row sums to one
    #: Whatever else the family drew with them. It is the same for all components.
    extra: Any = None

    def mean(self, values: Tensor) -> Tensor:
        """Integrate values ``[K, N]``."""
        return (self.weights * values).sum(-1)

    def take(self, index: Tensor) -> Nodes:
        return Nodes(self.z[index], self.weights[index], self.extra)


class DrawNodes(Protocol):
    """Draws at least so many nodes that integrate every quadratic in all ``d`` dimensions."""

    def __call__(self, at_least: int) -> Nodes: ...


def rotations(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Random orthogonal matrices, ``[*shape, shape[-1]]``."""
    draws = randn((*shape, shape[-1]), like, generator)
    if math.prod(shape[:-1]) <= shape[-1]:
        return torch.linalg.qr(draws).Q
    # CUDA factorises a batch one matrix at a time. These are the same Householder reflections,
    # each applied to the whole batch at once.
    size = shape[-1]
    identity = torch.eye(size, dtype=like.dtype, device=like.device).expand_as(draws)
    both = torch.cat([draws, identity], -1)
    for index in range(size - 1):
        rest = both[..., index:, index:]
        normal = rest[..., :1].clone()
        normal[..., 0, :] += torch.linalg.vector_norm(normal, dim=-2).copysign(normal[..., 0, :])
        normal /= torch.linalg.vector_norm(normal, dim=-2, keepdim=True)
        rest.addcmul_(normal, normal.mT @ rest, value=-2)
    return both[..., size:].mT


def signs(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randint(2, shape, device=like.device, generator=generator).to(like.dtype) * 2 - 1


def mirrored(half: Tensor, count: int, extra: Any = None) -> Nodes:
    """The nodes ``+-r half`` and the centre, from ``half [..., n, d]`` with unit columns.

    Each coordinate then has unit variance, and with ``r^2 = n + 2`` a random column has the normal
    law's fourth moment on average. Orthogonal columns are exactly uncorrelated.
    """
    pairs = half.shape[-2]
    half = half * math.sqrt(pairs + 2)
    z = torch.cat([half, -half, torch.zeros_like(half[..., :1, :])], -2)
    weights = torch.cat([half.new_full((2 * pairs,), 0.5), half.new_full((1,), 2.0)]) / (pairs + 2)
    return Nodes(z.expand(count, -1, -1), weights.expand(count, -1), extra)


def symmetrised(estimate: Tensor) -> Tensor:
    """A Hessian ``[..., d, d]`` from Stein's estimate of it, whose rows come from the gradient's
    entries. That has each cross term twice, and the noise lies in the rows of the few entries
    that are far from linear. So each row is weighted by how well it agrees with the others."""
    noise = (estimate - estimate.mT).square().sum(-1, keepdim=True).square()
    return estimate.lerp(estimate.mT, (noise / (noise + noise.mT)).nan_to_num(0.5))
