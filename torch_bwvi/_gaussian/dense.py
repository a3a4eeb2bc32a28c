"""Any covariance, held as a square root that is never squared."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.memory import require_memory, total_memory
from .._core.numerics import (
    capped,
    diagonal,
    eye,
    from_spectrum,
    lower_factor,
    matvec,
    solve_triangular,
    spectrum,
    symmetric,
    tame,
)
from .base import MAX_NOISY_STEP, Family
from .covariance import Covariance
from .nodes import DrawNodes, Nodes, symmetrised
from .required import BOUNDED_RANGE, NEWTON_RANGE, Derivatives, Update

#: How many float64 arrays the size of the state a step may hold at once.
_WORKING_COPIES = 16
#: The fewest nodes of a step. More than 2d cost almost nothing where d is small.
_MIN_NODES = 10
#: The least whitened curvature in a tested step, which measures it well enough to widen
#: sixteenfold.
_TESTED_FLOOR = 1 / 256
#: The most entries of an array over pairs of components that are held at once.
_CHUNK_ENTRIES = 2**20


class Dense(Family):
    """``tensors`` are any square root ``[K, d, d]`` and its log determinant.

    ``structure`` says whether the root is the Cholesky factor. As parameters, that factor is
    ``exp(scale)[..., None] * (I + scale_tril)``, as in ``AutoMultivariateNormal``.
    """

    name = "dense"
    PARAMETERS = ("scale", "scale_tril")
    has_exact_nodes = is_matrix = True

    @classmethod
    def from_tril(cls, tril: Tensor) -> Dense:
        return Dense(tril, diagonal(tril).log().sum(-1), structure=True)

    @classmethod
    def independent(cls, scales: Tensor, structure: Any = None) -> Dense:
        cls.require_fit(scales.shape[0], scales.shape[1], scales.device)
        return cls.from_tril(torch.diag_embed(scales))

    @staticmethod
    def require_fit(count: int, dim: int, device: torch.device) -> None:
        what = f"Dense covariances for a latent dimension of {dim:,}"
        remedy = 'Use covariance="auto", "sparse", "low_rank" or "diagonal"'
        if count > 1:
            what, remedy = f"{what} with num_components={count:,}", f"{remedy}, or fewer components"
        require_memory(_bytes(count, dim), device, what, remedy)

    @staticmethod
    def fits(count: int, dim: int, device: torch.device) -> bool:
        return _bytes(count, dim) <= total_memory(device)

    @classmethod
    def from_parameters(cls, values: Mapping[str, Tensor], structure: Any = None) -> Dense:
        scale, unit = values["scale"], values["scale_tril"]
        tril = scale.exp().unsqueeze(-1) * (unit.tril(-1) + eye(unit))
        return Dense(tril, scale.sum(-1), structure=True)

    def parameters(self) -> dict[str, Tensor]:
        tril = self.scale_tril()
        scale = diagonal(tril)
        return {"scale": scale.log(), "scale_tril": (tril / scale.unsqueeze(-1)).tril(-1)}

    @property
    def shared_structure(self) -> None:
        return None  # parameters always hold the Cholesky factor

    @property
    def root(self) -> Tensor:
        return self.tensors[0]

    @cached_property
    def log_det(self) -> Tensor:
        return self.tensors[1]

    @cached_property
    def inverse_root(self) -> Tensor:
        if self.structure:
            return solve_triangular(self.root, eye(self.root), upper=False)
        return torch.linalg.inv_ex(self.root).inverse

    def map(self, function: Callable[..., Tensor], *others: Dense) -> Dense:
        mapped = super().map(function, *others)
        mapped.structure = all(part.structure for part in (self, *others))
        return mapped

    def scaled(self, factor: Tensor) -> Dense:
        root, log_det = self.root * factor[:, None, None], self.log_det + self.dim * factor.log()
        return type(self)(root, log_det, *self.tensors[2:], structure=self.structure)

    def canonical(self) -> Dense:
        return self if self.structure else self._triangular

    @cached_property
    def _triangular(self) -> Dense:
        return Dense.from_tril(lower_factor(self.root))

    def mean_of(self, sums: Sequence[Tensor], count: int) -> Dense:
        return Dense.from_tril(sums[0] / count)

    def unwhiten(self, z: Tensor) -> Tensor:
        return z @ self.root.mT

    def whiten(self, offsets: Tensor) -> Tensor:
        if self._solves(offsets):
            return solve_triangular(self.root, offsets.mT, upper=False).mT
        return (self.inverse_root @ offsets.mT).mT

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return grads @ self.root

    def unwhiten_gradient(self, whitened: Tensor) -> Tensor:
        if self._solves(whitened):
            return solve_triangular(self.root.mT, whitened.mT, upper=True).mT
        return (self.inverse_root.mT @ whitened.mT).mT

    def _solves(self, vectors: Tensor) -> bool:
        """For many vectors a product with the inverse is quicker than a solve."""
        return self.structure and (
            vectors.shape[1] <= 4 * self.dim
            or self.root.requires_grad
            or self.root.dtype != torch.float64
        )

    @cached_property
    def scales(self) -> Tensor:
        return torch.linalg.vector_norm(self.root, dim=-1)

    @property
    def conditional_scales(self) -> Tensor:
        if self.structure:
            return diagonal(self.root)
        return 1 / torch.linalg.vector_norm(self.inverse_root, dim=-2)

    def scale_tril(self) -> Tensor:
        return self.root if self.structure else self._triangular.root

    def traces(self, other: Covariance) -> Tensor:
        assert isinstance(other, Dense)
        parts = self.root.unsqueeze(1).split(max(1, _CHUNK_ENTRIES // other.root.numel()))
        squares = [(other.inverse_root @ part).square().sum((-1, -2)) for part in parts]
        return torch.cat(squares) - self.dim

    def nodes(
        self, rule: DrawNodes, generator: torch.Generator | None, node_multiple: int
    ) -> Nodes:
        return rule(node_multiple * max(_MIN_NODES, 2 * self.dim))

    def curvature(self, nodes: Nodes, grads: Tensor, potential: Derivatives) -> Tensor:
        """``S`` by Stein's identity. It is symmetric only up to quadrature error."""
        return (grads * nodes.weights.unsqueeze(-1)).mT @ nodes.z - eye(nodes.z)

    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[Dense]:
        if min_factor is None:
            return self._bounded(h[:, None] * mean, h[:, None, None] * symmetrised(curvature))
        return self._newton(mean, curvature, h, min_factor, eps, _TESTED_FLOOR)

    def _newton(
        self,
        mean: Tensor,
        curvature: Tensor,
        h: Tensor,
        min_factor: Tensor,
        eps: float,
        floor: float,
    ) -> Update[Dense]:
        # Negative curvature counts by its size. A short step is a power of the whole one.
        values, vectors = spectrum(curvature)
        curvatures = (1 + values).abs().clamp(floor, NEWTON_RANGE[1])
        # What is smaller than the largest curvature's rounding error has not been measured.
        curvatures = curvatures.maximum(eps * curvatures.amax(-1, keepdim=True))
        along = matvec(vectors.mT, mean)
        predicted_decrease = (along.square() / curvatures + curvatures - 1 - curvatures.log()).sum(
            -1
        ) / 2
        logs = (-h[:, None] / 2 * curvatures.log()).maximum(min_factor.log().unsqueeze(-1))
        new = Dense(self.root @ from_spectrum(vectors, logs.exp()), self.log_det + logs.sum(-1))
        shift = -h[:, None] * matvec(vectors, along / curvatures)
        return _update(new, shift, vectors, logs, predicted_decrease)

    def _bounded(self, mean: Tensor, slope: Tensor) -> Update[Dense]:
        """A step that keeps the root triangular. Its arguments carry the step size."""
        values, vectors = spectrum(slope)
        variances = 1 / (1 + values).clamp(*BOUNDED_RANGE)
        inverse, logs = from_spectrum(vectors, variances), variances.log() / 2
        root = self.root @ torch.linalg.cholesky_ex(inverse).L
        new = Dense(root, self.log_det + logs.sum(-1), structure=self.structure)
        shift = -matvec(inverse, tame(mean))
        predicted_decrease = logs.square().sum(-1) + shift.square().sum(-1) / 2
        return _update(new, shift, vectors, logs, predicted_decrease)

    def log(self, other: Family) -> Tensor:
        assert isinstance(other, Dense)
        ratio = self.whiten(other.root.mT)
        values, vectors = spectrum(ratio.mT @ ratio)
        return from_spectrum(vectors, values.log() / math.sqrt(2)).flatten(1)

    def exp(self, stretch: Tensor) -> Dense:
        if not stretch.numel():  # of a subspace step, which has none
            return self
        generator = symmetric(stretch.view_as(self.root)) / math.sqrt(2)
        root = self.root @ torch.linalg.matrix_exp(generator)
        return Dense(root, self.log_det + diagonal(generator).sum(-1))

    def squared_distance(self, other: Family) -> Tensor:
        assert isinstance(other, Dense)
        ratio = self.whiten(other.root.mT)
        return (ratio.mT @ ratio - eye(ratio)).square().sum((1, 2)) / 2

    @property
    def tangent_size(self) -> int:
        return self.dim**2

    @property
    def width(self) -> float:
        return self.dim

    def tangent(self, grads: Sequence[Tensor]) -> Tensor:
        """``S``, ``[K, d, d]``."""
        by_log_scale, by_unit = grads
        scale = diagonal(self.root)
        by_tril = by_unit.tril(-1) / scale.unsqueeze(-1)
        by_tril = by_tril + torch.diag_embed((by_log_scale - (by_tril * self.root).sum(-1)) / scale)
        # A triangular factor shows only the lower half of the symmetric S.
        lower = (self.root.mT @ by_tril).tril()
        return lower + lower.tril(-1).mT

    def parameter_gradients(self, mean: Tensor, curvature: Tensor, eps: float) -> list[Tensor]:
        by_tril = self.unwhiten_gradient(symmetric(curvature)).mT
        return [(by_tril * self.root).sum(-1), (by_tril * diagonal(self.root)[..., None]).tril(-1)]

    def descend(
        self, mean: Tensor, tangent: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[Dense]:
        mean, slope = h[:, None] * mean, h[:, None, None] * tangent
        if min_factor is not None:
            return self._newton(mean, slope, torch.ones_like(h), min_factor, eps, NEWTON_RANGE[0])
        slope = capped(slope.flatten(1), MAX_NOISY_STEP).view_as(slope)
        return replace(self._bounded(mean, slope), shift=-mean)

    def steadied(self, mean: Tensor, tangent: Tensor, h: Tensor) -> Tensor:
        h, along = (
            h[:, None, None],
            torch.nn.functional.normalize(mean, dim=-1, eps=1e-300)[..., None],
        )
        slope = capped((h * tangent).flatten(1), MAX_NOISY_STEP).view_as(tangent)
        image = slope @ along
        across = (image - along * (along.mT @ image)).square().sum(1, keepdim=True)
        return (slope + across * along * along.mT) / h


def _update(
    new: Dense, shift: Tensor, vectors: Tensor, logs: Tensor, decrease: Tensor
) -> Update[Dense]:
    stretch = from_spectrum(vectors, math.sqrt(2) * logs).flatten(1)
    return Update(new, shift, stretch, 2 * logs.square().sum(-1), decrease)


def _bytes(count: int, dim: int) -> int:
    return _WORKING_COPIES * 8 * count * (dim * (dim + 2 * _MIN_NODES) + count)
