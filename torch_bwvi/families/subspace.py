"""Steps for one dense Gaussian in many dimensions, with few nodes and no d^3 work.

A step measures the curvature along a subspace, and on the diagonal elsewhere. The residuals then
point to where the fit is worst, and span the next subspace.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.numerics import eye, from_spectrum, spectrum
from .._core.randomness import new_generator, randn
from . import sketch
from .base import BOUNDED_RANGE, NEWTON_RANGE, Derivatives, Family, Proposal
from .dense import Dense
from .nodes import Nodes, Rule
from .sketch import Sketch

#: Directions in the subspace, and probes outside it. With more, a step's algebra outweighs a model.
_RANK = 64
#: From this many latents on, subspace steps are quicker than full ones.
MIN_DIM = 400
#: Full steps take over after this many steps and two sweeps of the space.
_PATIENCE = 60


class SubspaceDense(Dense):
    """A dense covariance that carries the whitened basis ``[1, k, d]`` of its next step."""

    is_complete = False
    has_exact_nodes = False

    @classmethod
    def of(cls, dense: Dense) -> SubspaceDense:
        draws = randn((dense.dim, _RANK), dense.root, new_generator(dense.root, 0))
        basis = torch.linalg.qr(draws).Q.T[None]
        return cls(dense.root, dense.log_det, basis, structure=dense.structure)

    def like(self, scales: Tensor) -> Family:
        return self.of(Dense.independent(scales))

    def canonical(self) -> SubspaceDense:
        return self  # a rotation of the root would lose the basis, and cost d^3

    def settled(self) -> Family:
        return Dense.from_tril(self.scale_tril())

    def mean_of(self, sums: Sequence[Tensor], count: int) -> SubspaceDense:
        root = sums[0] / count
        return SubspaceDense(root, torch.linalg.slogdet(root)[1], self.tensors[2])

    def nodes(self, rule: Rule, generator: torch.Generator | None, effort: int) -> Nodes:
        return sketch.draw_nodes(self.tensors[2], _RANK, effort, generator)

    def follow(self, nodes: Nodes) -> Nodes:
        # A step has fitted the old probes, so they would hide what is left. Shifted, they are new.
        draws = nodes.extra._replace(probes=nodes.extra.probes.roll(1, 1))
        return sketch.place_nodes(self.tensors[2], sketch.renewed(self.tensors[2], draws))

    def curvature(self, nodes: Nodes, pulls: Tensor, potential: Derivatives) -> Tensor:
        return sketch.measure(self.tensors[2], nodes, pulls)

    def revised(self, curvature: Tensor, steps: int, tolerance: float) -> Family | None:
        stalled = steps > _PATIENCE + 2 * self.dim / _RANK
        return Dense(self.root, self.log_det) if stalled else None

    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, least: Tensor | None, eps: float
    ) -> Proposal:
        """``P`` is known on the subspace. Elsewhere it is completed as in block BFGS."""
        limits, power = (BOUNDED_RANGE, 1.0) if least is None else (NEWTON_RANGE, h[0])
        whole = Sketch.read(self.tensors[2], curvature)
        seen = whole if least is not None else Sketch.read(self.tensors[2], curvature, h)
        scales = seen.diagonal(limits, shrink=True).sqrt().T
        basis, image = seen.basis[0].T, seen.image[0].T

        # Scaled by that diagonal, P is the identity outside a span of 2k directions.
        frame, parts = torch.linalg.qr(torch.cat([scales * basis, image / scales], 1))
        columns = torch.linalg.solve_triangular(
            parts[:_RANK, :_RANK], parts[:, _RANK:], upper=True, left=False
        )
        values, vectors = _positive(columns[:_RANK], limits)
        corner, across = from_spectrum(vectors, values), columns[_RANK:]
        rest = eye(corner) + across @ from_spectrum(vectors, 1 / values) @ across.T
        block = torch.cat([torch.cat([corner, across.T], 1), torch.cat([across, rest], 1)])
        values, vectors = _positive(block, limits)
        frame = frame @ vectors

        def stretch(x: Tensor, factors: Tensor) -> Tensor:
            return x + frame @ ((factors - 1).unsqueeze(-1) * (frame.T @ x))

        direction = (stretch(mean.T / scales, 1 / values) / scales).T
        smallest = 0 * h if least is None else least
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
        return Proposal(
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
