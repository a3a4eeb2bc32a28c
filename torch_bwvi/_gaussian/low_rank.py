"""A precision of diagonal plus low rank (Bonnabel, Lambert and Bach, 2024).

The data of a wide regression or a network narrow a few directions, which a low-rank covariance
cannot say. A step is one round of subspace iteration on the expected Hessian, so its time and
memory are linear in the number of latents.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.memory import require_memory, total_memory
from .._core.numerics import (
    diagonal,
    eye,
    from_spectrum,
    median,
    solve_triangular,
    spectrum,
    symmetric,
    symmetric_exp,
)
from .._core.randomness import new_generator, randn
from . import sketch
from .base import Family
from .nodes import DrawNodes, Nodes
from .required import BOUNDED_RANGE, NEWTON_RANGE, Derivatives, Update
from .sketch import Sketch

#: The rank at which growth starts. A step then costs twice what its probes alone would.
FIRST_RANK = 32
#: Past this rank, a step costs too much.
_MAX_RANK = 512
#: Random probes for the diagonal. Each entry's noise is its row's other entries over their root.
_PROBES = 32
#: How many float64 arrays of d by (rank + probes) a step may hold at once.
_WORKING_COPIES = 24
#: The rank grows until a step would take this share of the device's memory.
_MEMORY_SHARE = 0.25
#: The Fisher weight of a direction that is neither narrowed nor widened, in place of zero.
_IDLE_WEIGHT = 0.05
#: In steps that are averaged, an idle direction holds on as if its curvature were this far from
#: one. If it jumped with the noise, the average of two bases would span neither.
_INERTIA = 0.3


class Rank(NamedTuple):
    """The structure of a low-rank family. Without ``fixed``, the rank grows as needed."""

    fixed: int | None = None


class LowRank(Family):
    """``R = diag(s) (I + Q (T - I) Q^T)``, with ``T = expm(log_stretch)``.

    ``Q`` is ``diag(s) directions``, orthonormalised. So ``directions [K, r, d]`` span the low-rank
    part of the precision, whatever the diagonal is.
    """

    name = "low_rank"
    PARAMETERS = ("log_diagonal_scale", "directions", "log_stretch")
    is_complete = False

    def __init__(self, *tensors: Tensor, structure: Any = None) -> None:
        super().__init__(*tensors, structure=structure or Rank())

    @classmethod
    def parameter_shapes(cls, dim: int, structure: Any, last: int) -> list[tuple[int, ...]]:
        return [(dim,), (last, dim), (last, last)]

    @classmethod
    def independent(cls, scales: Tensor, structure: Any = None) -> LowRank:
        structure, (count, dim) = structure or Rank(), scales.shape
        rank = min(structure.fixed or FIRST_RANK, dim)
        what = f"A precision of rank {rank:,} over {dim:,} latents"
        remedy = 'Lower rank or num_components, or use covariance="diagonal"'
        require_memory(_bytes(count, dim, rank), scales.device, what, remedy)
        draws = randn((dim, rank), scales, new_generator(scales, 0))
        directions = torch.linalg.qr(draws).Q.T / scales.unsqueeze(1)
        return cls(
            scales.log(), directions, scales.new_zeros(count, rank, rank), structure=structure
        )

    def like(self, scales: Tensor) -> LowRank:
        fresh = self.independent(scales, Rank(self.rank))
        return LowRank(*fresh.tensors, structure=self.structure)

    def rescaled(self, factors: Tensor) -> LowRank:
        log_scale, directions = self.tensors[0] + factors.log(), self.tensors[1] / factors[:, None]
        return LowRank(log_scale, directions, self.tensors[2], structure=self.structure)

    @property
    def rank(self) -> int:
        return self.tensors[1].shape[1]

    @cached_property
    def _scale(self) -> Tensor:
        return self.tensors[0].exp().unsqueeze(1)

    @cached_property
    def _basis(self) -> Tensor:
        rows = self.tensors[1] * self._scale
        gram = rows @ rows.mT
        jitter = torch.finfo(gram.dtype).eps * torch.diag_embed(diagonal(gram))
        return solve_triangular(torch.linalg.cholesky_ex(gram + jitter).L, rows, upper=False)

    @cached_property
    def _stretch(self) -> Tensor:
        return symmetric_exp(self.tensors[2])

    @cached_property
    def _squeeze(self) -> Tensor:
        return symmetric_exp(-self.tensors[2])

    def _deform(self, x: Tensor, matrix: Tensor) -> Tensor:
        along = (x @ self._basis.mT) @ (matrix - eye(matrix))
        return torch.baddbmm(x, along, self._basis)

    def unwhiten(self, z: Tensor) -> Tensor:
        return self._deform(z, self._stretch) * self._scale

    def whiten(self, offsets: Tensor) -> Tensor:
        return self._deform(offsets / self._scale, self._squeeze)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return self._deform(grads * self._scale, self._stretch)

    def unwhiten_gradient(self, whitened: Tensor) -> Tensor:
        return self._deform(whitened, self._squeeze) / self._scale

    @cached_property
    def log_det(self) -> Tensor:
        return self.tensors[0].sum(-1) + diagonal(self.tensors[2]).sum(-1)

    @cached_property
    def scales(self) -> Tensor:
        outside = (1 - self._basis.square().sum(1)).clamp(min=0)
        return self._scale[:, 0] * (outside + (self._stretch @ self._basis).square().sum(1)).sqrt()

    @property
    def conditional_scales(self) -> Tensor:
        outside = (1 - self._basis.square().sum(1)).clamp(min=0)
        return self._scale[:, 0] * (outside + (self._squeeze @ self._basis).square().sum(1)).rsqrt()

    def describe(self, is_lossy: bool = False) -> str:
        if self.structure.fixed:
            why = "as asked"
        elif self.rank < self.max_rank or self.rank == self.dim:
            why = "grown until the rest does not matter to the ELBO"
            why = "grown as far as the fit could find directions" if is_lossy else why
        else:
            why = "the most that memory and time allow"
        return f"low_rank precision: diagonal plus rank {self.rank}, {why}"

    def nodes(
        self, rule: DrawNodes, generator: torch.Generator | None, node_multiple: int
    ) -> Nodes:
        return sketch.draw_nodes(self._basis, _PROBES, node_multiple, generator)

    def follow(self, nodes: Nodes) -> Nodes:
        return sketch.place_nodes(self._basis, sketch.renewed(self._basis, nodes.extra))

    def curvature(self, nodes: Nodes, grads: Tensor, potential: Derivatives) -> Tensor:
        return sketch.measure(self._basis, nodes, grads)

    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[LowRank]:
        tested = min_factor is not None
        limits = NEWTON_RANGE if tested else BOUNDED_RANGE
        seen = Sketch.read(self._basis, curvature, h.sqrt() if tested else h)
        ratio = seen.diagonal((limits[0], min(limits[1], 1e6)), shrink=tested).sqrt().unsqueeze(1)

        # The basis, and P times it, in the coordinates that the new diagonal whitens.
        values, vectors = seen.block((limits[0], min(limits[1], 1e12)))
        across = seen.image - (seen.image @ seen.basis.mT) @ seen.basis
        within = from_spectrum(vectors, values) @ self._squeeze
        rows, images = seen.basis * ratio, self._squeeze @ (within @ seen.basis + across) / ratio

        # Rayleigh-Ritz for the curvatures, and one power iteration for the directions.
        lower = torch.linalg.cholesky_ex(rows @ rows.mT).L
        inverse = solve_triangular(lower, eye(lower), upper=False)
        curvatures, vectors = spectrum(inverse @ (rows @ images.mT) @ inverse.mT)
        rows, images = vectors.mT @ inverse @ rows, vectors.mT @ inverse @ images
        excess, following = curvatures - 1, images - rows
        # Neither rounding nor noise must turn a direction that has nothing to follow.
        inertia = 1e3 * eps + (0.0 if tested else _INERTIA * h[:, None, None])
        following += inertia * torch.where(excess < 0, -1.0, 1.0).unsqueeze(-1) * rows
        lengths = torch.linalg.vector_norm(following, dim=-1)
        if tested:  # a direction that has just been found is stiffer than its Rayleigh quotient
            turned = (lengths.square() - excess.square()).clamp(min=0)
            found = (excess * (1 + turned / curvatures.square())).maximum(
                (images - rows).norm(dim=-1)
            )
            excess = found.where(excess > 0, excess)
        basis, upper = torch.linalg.qr((following / lengths.unsqueeze(-1)).mT)
        values, vectors = spectrum(eye(upper) + (upper * excess.unsqueeze(1)) @ upper.mT)
        floor = curvatures.amin(-1, keepdim=True).clamp(1e-300, 1) / 2
        logs = from_spectrum(vectors, -values.maximum(floor).log() / 2)

        # Of all bases of the new span, the nearest to the old one, so that states can be averaged.
        left, _, right = torch.linalg.svd(self._basis @ basis)
        turn = left @ right
        scale = self._scale / ratio
        tensors = scale[:, 0].log(), turn @ basis.mT / scale, turn @ logs @ turn.mT
        step = self._update(LowRank(*tensors, structure=self.structure), mean, h, min_factor)
        # Idle directions jump about, so the turn is no smooth function that could be extrapolated.
        scales, _, logs = step.stretch.tensor_split([self.dim, self.dim * (1 + self.rank)], 1)
        return replace(step, stretch=torch.cat([scales, logs], 1))

    @property
    def stretch_size(self) -> int:
        return self.dim + self.rank**2

    def extended(self, curvature: Tensor, rank: int) -> LowRank:
        """The same covariances at a higher rank, whose new directions begin with the probes'
        images."""
        seen, like = Sketch.read(self._basis, curvature), self.tensors[0]
        fresh = randn((self.count, rank - self.rank, self.dim), like, new_generator(like, rank))
        fresh[:, :_PROBES] = 1e-6 * fresh[:, :_PROBES] + seen.probe_image[:, : rank - self.rank]
        fresh = torch.linalg.qr(torch.cat([self._basis, fresh], 1).mT).Q.mT[:, self.rank :]
        return LowRank(
            self.tensors[0],
            torch.cat([self._basis, fresh], 1) / self._scale,
            torch.nn.functional.pad(self.tensors[2], (0, rank - self.rank) * 2),
            structure=self.structure,
        )

    def left_out(self, curvature: Tensor, is_converged: bool = True) -> float:
        """What the probes find, which includes their noise. Once Newton's steps have converged, the
        basis holds the strongest directions, and no other gains more than a weak one of those."""
        found, gains = self.shortfall(curvature)
        if not is_converged:
            return float(found.max())
        return float(found.minimum((self.dim - self.rank) * gains[:, self.rank // 16]).max())

    def shortfall(self, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """The nats ``[K]`` that the probes find outside the basis, and those ``[K, r]`` that each
        direction in it gains, in rising order."""
        seen = Sketch.read(self._basis, curvature)
        each, off_diagonal = seen.remainder(NEWTON_RANGE[0])
        level = (1 + median(each, -1, keepdim=True)).abs().clamp(min=1e-3)
        block = self._squeeze @ (seen.basis @ seen.image.mT) @ self._squeeze
        curvatures = spectrum(block)[0].abs().clamp(min=1e-300) / level
        gains = (curvatures - 1 - curvatures.log()).sort(-1).values / 2
        return (off_diagonal / level.square()).sum(-1) / 4, gains

    def spectral(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of the first component: ``log s``, a basis in which ``T`` is diagonal, and ``log T``."""
        values, vectors = spectrum(self.tensors[2][0])
        return self.tensors[0][0], vectors.T @ self._basis[0], values

    @property
    def max_rank(self) -> int:
        budget = _MEMORY_SHARE * total_memory(self.tensors[0].device)
        affordable = int(budget / _bytes(self.count, self.dim, 1 - _PROBES)) - _PROBES
        return min(_MAX_RANK, self.dim, max(affordable, FIRST_RANK))

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor]:
        """What turning a direction out of the span costs in the Fisher metric, and its inverse."""
        values, vectors = spectrum(self.tensors[2])
        weights = 2 * values.abs().sinh() + _IDLE_WEIGHT
        return from_spectrum(vectors, weights), from_spectrum(vectors, 1 / weights)

    def _outside(self, rows: Tensor) -> Tensor:
        return rows - (rows @ self._basis.mT) @ self._basis

    def log(self, other: Family) -> Tensor:
        assert isinstance(other, LowRank)
        return Family.log(self._normalised, other._normalised)

    def exp(self, stretch: Tensor) -> LowRank:
        if stretch.shape[1] == self.stretch_size:  # from newton, without the turn
            scales, logs = stretch.tensor_split([self.dim], 1)
            stretch = torch.cat(
                [scales, scales.new_zeros(self.count, self.dim * self.rank), logs], 1
            )
        return Family.exp(self._normalised, stretch)

    @cached_property
    def _normalised(self) -> LowRank:
        """The same covariances, with directions that need no orthonormalising."""
        twin = LowRank(
            self.tensors[0], self._basis / self._scale, self.tensors[2], structure=self.structure
        )
        vars(twin).update(_basis=self._basis)
        return twin

    def _summed_parts(self, tangent: Tensor) -> tuple[Tensor, float]:
        return tangent[:, self.dim : self.dim * (1 + self.rank)].view_as(self.tensors[1]), 1.0

    def _to_chart(self, changes: Sequence[Tensor]) -> list[Tensor]:
        turn = self._weights[0] @ self._outside(changes[1] * self._scale)
        return [turn, 2**0.5 * symmetric(changes[2])]

    def _from_chart(self, scale_change: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
        turn = self._weights[1] @ self._outside(parts[0]) / self._scale
        return [turn, symmetric(parts[1]) / 2**0.5]


def _bytes(count: int, dim: int, rank: int) -> int:
    return _WORKING_COPIES * 8 * count * dim * (rank + _PROBES)
