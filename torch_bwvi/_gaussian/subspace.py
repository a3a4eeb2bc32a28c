"""Steps for one dense Gaussian in many dimensions, with few nodes and no d^3 work.

A step measures the curvature along a subspace, and on the diagonal elsewhere. The residuals then
point to where the fit is worst, and span the next subspace.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._core.numerics import eye, from_spectrum, spectrum
from .._core.randomness import new_generator, randn
from . import Dense, Derivatives, Family, Nodes, Update, sketch
from .nodes import DrawNodes
from .required import BOUNDED_RANGE, NEWTON_RANGE
from .sketch import Sketch


class SubspaceDense(Dense):
    """A dense covariance that carries the whitened basis ``[1, k, d]`` of its next step."""

    is_complete = False
    has_exact_nodes = False

    @classmethod
    def of(cls, dense: Dense, rank: int) -> SubspaceDense:
        draws = randn((dense.dim, rank), dense.root, new_generator(dense.root, 0))
        basis = torch.linalg.qr(draws).Q.T[None]
        return cls(dense.root, dense.log_det, basis, structure=dense.structure)

    @property
    def rank(self) -> int:
        return self.tensors[2].shape[1]

    def like(self, scales: Tensor) -> SubspaceDense:
        return self.of(Dense.independent(scales), self.rank)

    def canonical(self) -> SubspaceDense:
        return self  # a rotation of the root would lose the basis, and cost d^3

    def settled(self) -> Dense:
        return Dense.from_tril(self.scale_tril())

    def mean_of(self, sums: Sequence[Tensor], count: int) -> SubspaceDense:
        """Its determinant is right to first order in their scatter, and exact once settled."""
        return SubspaceDense(sums[0] / count, sums[1] / count, self.tensors[2])

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.lu_factor_ex(self.root)[:2]

    def whiten(self, offsets: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, offsets.mT).mT

    def unwhiten_gradient(self, whitened: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, whitened.mT, adjoint=True).mT

    def squared_distance(self, other: Family) -> Tensor:
        """From a few draws."""
        z = self._rough_draws()
        image = self.whiten(other.unwhiten(other.whiten_gradient(self.unwhiten_gradient(z))))
        return (image - z).square().sum(-1).mean(-1) / 2

    def nodes(
        self, rule: DrawNodes, generator: torch.Generator | None, node_multiple: int
    ) -> Nodes:
        return sketch.draw_nodes(self.tensors[2], self.rank, node_multiple, generator)

    def follow(self, nodes: Nodes) -> Nodes:
        # A step has fitted the old probes, so they would hide what is left. Shifted, they are new.
        draws = nodes.extra._replace(probes=nodes.extra.probes.roll(1, 1))
        return sketch.place_nodes(self.tensors[2], sketch.renewed(self.tensors[2], draws))

    def curvature(self, nodes: Nodes, grads: Tensor, potential: Derivatives) -> Tensor:
        return sketch.measure(self.tensors[2], nodes, grads)

    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[SubspaceDense]:
        """``P`` is known on the subspace. Elsewhere it is completed as in block BFGS."""
        limits, power = (BOUNDED_RANGE, 1.0) if min_factor is None else (NEWTON_RANGE, h[0])
        whole = Sketch.read(self.tensors[2], curvature)
        seen = whole if min_factor is not None else Sketch.read(self.tensors[2], curvature, h)
        scales = seen.diagonal(limits, shrink=True).sqrt().T
        basis, image, rank = seen.basis[0].T, seen.image[0].T, self.rank

        # Scaled by that diagonal, P is the identity outside a span of 2k directions.
        frame, parts = torch.linalg.qr(torch.cat([scales * basis, image / scales], 1))
        columns = torch.linalg.solve_triangular(
            parts[:rank, :rank], parts[:, rank:], upper=True, left=False
        )
        values, vectors = _positive(columns[:rank], limits)
        corner, across = from_spectrum(vectors, values), columns[rank:]
        rest = eye(corner) + across @ from_spectrum(vectors, 1 / values) @ across.T
        block = torch.cat([torch.cat([corner, across.T], 1), torch.cat([across, rest], 1)])
        values, vectors = _positive(block, limits)
        frame = frame @ vectors

        def stretch(x: Tensor, factors: Tensor) -> Tensor:
            return x + frame @ ((factors - 1).unsqueeze(-1) * (frame.T @ x))

        direction = (stretch(mean.T / scales, 1 / values) / scales).T
        smallest = 0 * h if min_factor is None else min_factor
        factors = values.pow(-power / 2).maximum(smallest)
        shrink = scales.pow(-power).maximum(smallest)
        root = self.root[0] * shrink.T
        root.addmm_((root @ frame) * (factors - 1), frame.T)
        logs = torch.cat([factors, shrink[:, 0]]).log()

        within, outside = (whole.image - whole.basis)[0], (whole.probe_image - whole.probes)[0]
        residuals = (within + outside).T + 1e-9 * basis.roll(1, 0)  # never all zero
        following = torch.linalg.qr(stretch(shrink * residuals, factors)).Q.T[None]
        followed = 2 * within.square().sum() - (within @ basis).square().sum()
        # What lies outside the subspace waits for its turn.
        waiting = whole.remainder(limits[0])[1].sum()
        curvatures = torch.cat([values, scales[:, 0].square()])
        spread = (curvatures - 1 - curvatures.log()).sum() + waiting.clamp(max=self.dim) / 2
        return Update(
            SubspaceDense(root[None], self.log_det + logs.sum(), following),
            -h[:, None] * direction,
            mean[:, :0],
            2 * logs.square().sum()[None],
            ((direction * mean).sum(-1) + spread) / 2,
            (followed + 0.002 * math.sqrt(self.dim)) / (followed + waiting + 0.002 * self.dim**0.5),
        )


def _positive(matrix: Tensor, limits: tuple[float, float]) -> tuple[Tensor, Tensor]:
    values, vectors = spectrum(matrix)
    return values.abs().clamp(*limits), vectors
