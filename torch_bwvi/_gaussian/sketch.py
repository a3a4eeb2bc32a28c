"""The whitened Hessian along a subspace and on the diagonal, from few nodes.

The nodes are ``B u + W v`` for an orthonormal basis ``B``, random probes ``W`` outside its span,
and a small exact rule in ``(u, v)``. Gradients there give ``H B`` and ``H W``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import from_spectrum, median, spectrum, tame
from .nodes import Nodes, mirrored, rotations, signs

#: A probe's overlap with the basis may exceed its mean by this many standard deviations.
_CHANCE = 4.0


class _Directions(NamedTuple):
    frames: Tensor  # [n, k + p], with orthonormal columns
    probes: Tensor  # [p, d]


def draw_nodes(
    basis: Tensor, probes: int, repeats: int, generator: torch.Generator | None
) -> Nodes:
    """Nodes for bases ``[K, k, d]``, in rows."""
    _, rank, dim = basis.shape
    frames = rotations((repeats, rank + probes), basis, generator).flatten(0, 1)
    draws = signs((probes, dim), basis, generator) / math.sqrt(probes)
    return place_nodes(basis, _Directions(frames / math.sqrt(repeats), draws))


def place_nodes(basis: Tensor, draws: _Directions) -> Nodes:
    half = draws.frames @ torch.cat([basis, _placed(basis, draws.probes)], 1)
    return mirrored(half, len(basis), draws)


def renewed(basis: Tensor, draws: _Directions) -> _Directions:
    """The draws with a new probe in place of each that ``basis`` has turned towards.

    Noise in the curvature lies in the probes' span, and idle directions follow it. What they take
    from a probe, the nodes lose in length, which would shrink a prior's scale at every step.
    """
    rank, probes = basis.shape[1], draws.probes
    overlap = len(probes) * (probes @ basis.mT).square().sum(-1).amax(0)  # by chance, chi-square
    is_taken = overlap > rank + _CHANCE * math.sqrt(2 * rank)
    return draws._replace(probes=probes.roll(1, 1).where(is_taken.unsqueeze(-1), probes))


def outside(basis: Tensor, rows: Tensor) -> Tensor:
    return rows - (rows @ basis.mT) @ basis


def _placed(basis: Tensor, probes: Tensor) -> Tensor:
    """The probes outside the basis, at the length that makes the nodes' mean square exact."""
    rest = outside(basis, probes)
    squares = rest.square().sum((1, 2), keepdim=True)
    return rest * ((basis.shape[2] - basis.shape[1]) / squares.clamp(min=1e-6)).sqrt()


def measure(basis: Tensor, nodes: Nodes, grads: Tensor) -> Tensor:
    """``H B``, ``H W`` and ``W`` in rows, ``[K, k + 2p, d]``."""
    frames, probes = nodes.extra
    pairs = len(frames)
    odd = (grads[:, :pairs] - grads[:, pairs : 2 * pairs]) / (2 * math.sqrt(pairs + 2))
    return torch.cat([tame(frames.T @ odd), _placed(basis, probes)], 1)


class Sketch(NamedTuple):
    """``P = I + h S`` as far as it was measured. Vectors are in rows."""

    basis: Tensor  # [K, k, d]
    image: Tensor  # P basis
    probes: Tensor  # [K, p, d]
    probe_image: Tensor  # P probes

    @classmethod
    def read(cls, basis: Tensor, measured: Tensor, h: Tensor | float = 1.0) -> Sketch:
        rank = basis.shape[1]
        probe_image, probes = measured[:, rank:].chunk(2, 1)
        h = h[:, None, None] if isinstance(h, Tensor) else h
        return cls(basis, basis.lerp(measured[:, :rank], h), probes, probes.lerp(probe_image, h))

    def block(self, limits: tuple[float, float]) -> tuple[Tensor, Tensor]:
        """The eigenvalues, made positive, and eigenvectors of ``P`` within the subspace."""
        values, vectors = spectrum(self.basis @ self.image.mT)
        return values.abs().clamp(*limits), vectors

    def remainder(self, floor: float) -> tuple[Tensor, Tensor]:
        """What the subspace leaves unexplained of ``P - I``: its diagonal, and the squared length
        of the rest of each row. Both are ``[K, d]``."""
        values, vectors = self.block((floor, math.inf))
        explained = (self.probes @ self.image.mT) @ from_spectrum(vectors, 1 / values) @ self.image
        rest = outside(self.basis, self.probe_image - explained) - self.probes
        # Where the subspace holds a latent's own axis, nothing is left to measure.
        energy = self.probes.square().sum(1).clamp(min=0.05)
        each = (rest * self.probes).sum(1) / energy
        return each, (rest - each.unsqueeze(1) * self.probes).square().sum(1)

    def diagonal(self, limits: tuple[float, float], shrink: bool) -> Tensor:
        """The diagonal of ``P`` beyond the subspace; with ``shrink``, less what is noise."""
        each, off_diagonal = self.remainder(limits[0])
        if shrink:
            return (1 + pooled(each, off_diagonal / self.probes.shape[1])).abs().clamp(*limits)
        return (1 + each).clamp(*limits)


def pooled(each: Tensor, noise: Tensor) -> Tensor:
    """Estimates ``[K, d]`` with these variances. One that stands well clear of its noise is kept.
    The others are pooled, as James and Stein would."""
    common = median(each, -1, keepdim=True)
    excess = each - common
    ratio = excess.square() / (noise + 1e-300)
    clear = 2 * math.log(each.shape[1])
    share = 1 - 1.2 / ratio.clamp(max=clear).mean(-1, keepdim=True)
    return common + excess * (1 - clear / ratio).maximum(share).clamp(min=0)
