"""The root of the locals' covariance given the globals, read from a sparse Hessian.

The fit's nested search has one, and the chains have one each.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._compile import Bundle
from ..sparse import Structure
from ..sparse.factor import Factor, factorise


@dataclass(frozen=True)
class LocalRoot(Bundle):
    """``R = L^-T diag(scale)``. Vectors are ``[N, n]``, in the order of elimination. With a leading
    dimension on its own tensors, each vector has its own root."""

    structure: Structure
    scale: Tensor
    entries: Tensor  # of L

    @classmethod
    def read(cls, structure: Structure, images: Tensor, steps: Tensor, floor: Tensor) -> LocalRoot:
        """From the potential's Hessian times ``steps [..., d]`` in the latents of each colour:
        ``images [..., colours, d]``. No pivot falls below ``floor [n]``."""
        colours, rows, columns, slots = structure.readings
        found = images.flatten(-2).index_select(-1, colours[columns] * steps.shape[-1] + rows)
        found = (found / steps.index_select(-1, columns)).t()
        matrix = found.new_zeros(structure.size + len(structure.rows), *found.shape[1:])
        floor = floor.expand(*steps.shape[:-1], -1).t()
        pivots, entries = factorise(structure, matrix.index_copy_(0, slots, found), floor)
        return cls(structure, pivots.t().contiguous().rsqrt(), entries.t().contiguous())

    def unwhiten(self, z: Tensor) -> Tensor:
        return self._factor.solve((z * self.scale).T, transpose=True).T

    def whiten(self, offsets: Tensor) -> Tensor:
        return self._factor.multiply(offsets.T, transpose=True).T / self.scale

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return self._factor.solve(grads.T).T * self.scale

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self.structure, self.entries.t())


@dataclass(frozen=True)
class Conditional(Bundle):
    """``locals = mean + R z``, with a row for each chain in every tensor.

    As a metric, it moves the locals alone.
    """

    root: LocalRoot
    mean: Tensor  # of all latents

    @property
    def rank(self) -> int:
        return self.root.structure.size

    @property
    def log_det(self) -> Tensor:
        """Of the root, ``[chains]``."""
        return self.root.scale.log().sum(1)

    def whiten(self, points: Tensor) -> Tensor:
        return self.root.whiten(self._of_locals(points - self.mean))

    def place(self, z: Tensor) -> Tensor:
        """The inverse of :meth:`whiten`, with the globals that this is conditional on."""
        return self.mean + self.unwhiten(z)

    def unwhiten(self, z: Tensor) -> Tensor:
        zeros = z.new_zeros(len(z), self.mean.shape[1] - self.rank)
        return _columns(torch.cat([self.root.unwhiten(z), zeros], 1), self.root.structure.position)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return self.root.whiten_gradient(self._of_locals(grads))

    def where(self, keep: Tensor, other: Conditional) -> Conditional:
        own, old = ((x.mean, x.root.scale, x.root.entries) for x in (self, other))
        mean, *root = (a.where(keep[:, None], b) for a, b in zip(own, old, strict=True))
        return Conditional(LocalRoot(self.root.structure, *root), mean)

    def _of_locals(self, x: Tensor) -> Tensor:
        return _columns(x, self.root.structure.order[: self.rank])


def colour_masks(structure: Structure) -> Tensor:
    """Which latents have each colour, ``[colours, d]``."""
    colours = structure.readings[0]
    return colours == torch.arange(structure.colour_count, device=colours.device).unsqueeze(-1)


def _columns(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(1, index.expand(len(x), -1))
