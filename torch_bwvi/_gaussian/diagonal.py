"""Independent latents: the mean-field family."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.numerics import from_spectrum, matvec, solve_triangular, spectrum, tame
from .base import Family
from .nodes import DrawNodes, Nodes, mirrored, rotations, signs
from .required import BOUNDED_RANGE, NEWTON_RANGE, Derivatives, Update

#: Pairs of nodes in a step. Up to twice as many latents, a full rule costs little more.
_PAIRS = 32


class Diagonal(Family):
    """``R = diag(exp(log_scale))``."""

    name = "diagonal"
    PARAMETERS = ("log_scale",)
    is_complete = False

    @classmethod
    def independent(cls, scales: Tensor, structure: Any = None) -> Diagonal:
        return cls(scales.log())

    @property
    def scales(self) -> Tensor:
        return self.tensors[0].exp()

    def unwhiten(self, z: Tensor) -> Tensor:
        return z * self.scales.unsqueeze(1)

    def whiten(self, offsets: Tensor) -> Tensor:
        return offsets / self.scales.unsqueeze(1)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return self.unwhiten(grads)

    def unwhiten_gradient(self, whitened: Tensor) -> Tensor:
        return self.whiten(whitened)

    def nodes(
        self, rule: DrawNodes, generator: torch.Generator | None, node_multiple: int
    ) -> Nodes:
        pairs, like = node_multiple * _PAIRS, self.tensors[0]
        if self.dim <= 2 * pairs:
            return rule(node_multiple * _PAIRS)
        columns = torch.randperm(self.dim, device=like.device, generator=generator) % pairs
        half = rotations((pairs,), like, generator)[:, columns]
        return mirrored(half * signs((self.dim,), like, generator), self.count)

    def curvature(self, nodes: Nodes, grads: Tensor, potential: Derivatives) -> Tensor:
        """Stein's estimate of the diagonal; then orthonormal directions, and their images."""
        weighted = nodes.z * nodes.weights.unsqueeze(-1)
        if nodes.z.shape[1] > self.dim:
            basis = torch.diag_embed(torch.ones_like(self.tensors[0]))
            images = weighted.mT @ grads
        else:
            pairs = nodes.z.shape[1] // 2
            basis, upper = torch.linalg.qr(nodes.z[:, :pairs].mT)
            odd = (grads[:, :pairs] - grads[:, pairs : 2 * pairs]) / 2
            basis, images = basis.mT, solve_triangular(upper.mT, odd, upper=False)
        return torch.cat([(weighted * grads).sum(1, keepdim=True), basis, images], 1)

    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[Diagonal]:
        limits, size = BOUNDED_RANGE if min_factor is None else NEWTON_RANGE, h.unsqueeze(-1)
        diagonal = tame(curvature[:, 0])
        if min_factor is None:
            curvatures = (1 + size * (diagonal - 1)).clamp(*limits)
        else:
            curvatures = diagonal.abs().clamp(*limits) ** size
        step = self._update(Diagonal(self.tensors[0] - curvatures.log() / 2), mean, h, min_factor)

        # The mean alone can follow correlations: Newton's step as far as the images show the
        # Hessian, and as in block BFGS beyond.
        basis, images = tame(curvature[:, 1:]).chunk(2, 1)
        units = (curvatures if min_factor is None else diagonal.abs().clamp(*limits)).rsqrt()
        lengths = torch.linalg.vector_norm(basis / units.unsqueeze(1), dim=-1, keepdim=True)
        basis, images = basis / lengths, images / lengths
        values, vectors = spectrum(basis @ images.mT)
        floor = max(eps, 1e-12) if min_factor is not None else limits[0] / 10
        inverse = from_spectrum(vectors, 1 / values.abs().clamp(min=floor))
        known = matvec(inverse, matvec(basis, mean))
        rest = units.square() * (mean - matvec(images.mT, known))
        direction = rest + matvec(basis.mT, known - matvec(inverse, matvec(images, rest)))
        predicted_decrease = (
            step.predicted_decrease + ((direction - mean / curvatures) * mean).sum(-1) / 2
        )
        return replace(step, shift=-size * direction, predicted_decrease=predicted_decrease)
