"""A sparse precision with a dense border: effects that share rows with most other latents.

The pattern counts those among its globals, but the search must not hold them at a point. It would
find their joint mode with their scale, which can lie many nats from the best Gaussian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import diagonal, from_spectrum, lower_factor, solve, spectrum
from .. import Family, Sparse
from ..nodes import rotations
from ..required import NEWTON_RANGE
from .precisions import Precision, Products, SparsePrecision


@dataclass(frozen=True)
class BorderedPrecision(Precision):
    """The locals are those of ``base``, and then the border's."""

    base: SparsePrecision
    #: ``[b, d]``: one standard deviation of each border latent, with the others' response to it.
    directions: Tensor

    @classmethod
    def of(cls, family: Sparse, held: Tensor) -> BorderedPrecision:
        base = SparsePrecision.of(family)
        border = base.globals_[~torch.isin(base.globals_, held)]
        locals_, scales = torch.cat([base.locals_, border]), family.conditional_scales[0]
        return cls(locals_, held, scales[locals_], base, base.axes(border) * scales)

    @property
    def num_products(self) -> int:
        return self.base.num_products + len(self.directions)

    @property
    def full_pairs(self) -> int:
        return self.base.full_pairs + len(self.directions)

    def columns(self, pairs: int, generator: torch.Generator) -> Tensor:
        """In a full set, each latent of the border has a direction to itself."""
        if pairs < self.full_pairs:
            draws = super().columns(pairs, generator)[:, len(self.base.locals_) :]
            return torch.cat([self.base.columns(pairs, generator), draws], 1)
        own, rest = rotations((pairs,), self.scales, generator).tensor_split(
            [len(self.directions)], 1
        )
        return torch.cat([rest @ self.base.columns(rest.shape[1], generator), own], 1)

    def measured(self, products: Products, slack: float) -> BorderedPrecision | None:
        """The border is measured along its last directions, which float32 resolves where it would
        not the plain axes."""
        if (base := self.base.measured(products, slack)) is None:
            return None
        if (images := products(self.directions)) is None:
            return None
        across = base.whiten_gradient(images)
        values, vectors = spectrum(
            self._own(images) @ self._own(self.directions).T - across @ across.T
        )
        values = values.abs().clamp(*NEWTON_RANGE)
        root = lower_factor(from_spectrum(vectors, values.rsqrt()))
        directions = root.T @ (self.directions - base.unwhiten(across))
        scales = torch.cat([base.scales, diagonal(directions[:, self.locals_[len(base.scales) :]])])
        return replace(self, scales=scales, base=base, directions=directions)

    def joint(self, slopes: Tensor, root: Tensor) -> Family:
        directions = torch.cat([root.T @ slopes, self.directions])
        corner = directions[:, self.base.globals_]
        slopes = solve(corner, directions)
        return self.base.joint(slopes, lower_factor(corner.T))

    def _times_root(self, x: Tensor, transpose: bool) -> Tensor:
        size, directions = len(self.base.locals_), self._own(self.directions)
        local = self.base._times_root(x[:, :size], transpose)
        if transpose:
            return torch.cat([local, x @ directions.T], 1)
        return torch.nn.functional.pad(local, (0, len(directions))) + x[:, size:] @ directions
