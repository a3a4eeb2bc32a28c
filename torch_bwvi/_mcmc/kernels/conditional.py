"""A Gaussian for the locals given the globals, which depends on the globals alone.

Its precision is the Hessian at the fit's linear prediction of the locals, and its mean one Newton
step from there. The Hessian is read from differences of gradients, one for each colour of its
pattern, so all chains take a single call of the model and no second derivative. An error in any of
this costs acceptance only.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._compile import Bundle
from ...families import Particles
from ...families.sparse import Structure
from ...families.sparse.factor import Factor, factorise
from ...methods.whitened.refit import Regression
from .state import Evaluate

#: Differences step this many conditional standard deviations. Shorter ones show float32's rounding.
_STEP = 0.25
#: The least curvature, as a share of the fit's. The mouth of a funnel needs it this low.
_LEAST_CURVATURE = 1e-8


@dataclass(frozen=True)
class Conditional(Bundle):
    """``locals = mean + L^-T diag(scale) z``, with a row for each chain in every tensor.

    As a metric, it moves the locals alone.
    """

    structure: Structure
    mean: Tensor
    scale: Tensor
    entries: Tensor  # of L

    @property
    def rank(self) -> int:
        return self.structure.size

    @property
    def log_det(self) -> Tensor:
        """Of the covariance's root, ``[chains]``."""
        return self.scale.log().sum(1)

    def whiten(self, points: Tensor) -> Tensor:
        offsets = self._of_locals(points - self.mean)
        return self._factor.multiply(offsets.T, transpose=True).T / self.scale

    def place(self, z: Tensor) -> Tensor:
        """The inverse of :meth:`whiten`, with the globals that this is conditional on."""
        return self.mean + self.unwhiten(z)

    def unwhiten(self, z: Tensor) -> Tensor:
        offsets = self._factor.solve((z * self.scale).T, transpose=True).T
        padded = torch.cat([offsets, z.new_zeros(len(z), self.mean.shape[1] - self.rank)], 1)
        return _columns(padded, self.structure.position)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return self._factor.solve(self._of_locals(grads).T).T * self.scale

    def where(self, keep: Tensor, other: Conditional) -> Conditional:
        pairs = (self.mean, other.mean), (self.scale, other.scale), (self.entries, other.entries)
        return Conditional(self.structure, *(new.where(keep[:, None], old) for new, old in pairs))

    def _of_locals(self, x: Tensor) -> Tensor:
        return _columns(x, self.structure.order[: self.rank])

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self.structure, self.entries.T)


def _columns(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(1, index.expand(len(x), -1))


class Laplace:
    """Makes the :class:`Conditional` at any values of the structure's globals.

    Args:
        q: One Gaussian, from which the locals are predicted.
        dtype: The one in which the model sees points.
    """

    def __init__(self, q: Particles, structure: Structure, dtype: torch.dtype) -> None:
        self.structure, self.entries = structure, structure.order[structure.size :]
        self._predict, self._dtype = Regression(q, self.entries), dtype
        colours, rows, self._columns, self._slots = structure.readings
        self._readings = colours[self._columns] * q.dim + rows
        units = q.covariance.conditional_scales[0]
        index = torch.arange(-1, structure.colour_count, device=colours.device).unsqueeze(-1)
        self._steps = _STEP * units * structure.signs
        self._probes = ((colours == index) & (index >= 0)) * self._steps
        self._floor = _LEAST_CURVATURE / units[structure.order[: structure.size], None].square()

    def __call__(self, evaluate: Evaluate, values: Tensor) -> Conditional:
        structure, rounded = self.structure, self._rounded
        start = rounded(self._predict(values))
        start[:, self.entries] = values
        grads = evaluate(start.unsqueeze(1) + self._probes)[1]
        changes = (grads[:, :1] - grads[:, 1:]).flatten(1).index_select(1, self._readings)
        steps = (rounded(start + self._steps) - start).index_select(1, self._columns)
        matrix = start.new_zeros(structure.size + len(structure.rows), len(start))
        matrix.index_copy_(0, self._slots, (changes / steps).T)
        pivots, entries = factorise(structure, matrix, self._floor.expand(-1, len(start)))
        found = Conditional(structure, start, pivots.T.contiguous().rsqrt(), entries.T.contiguous())
        return replace(found, mean=found.place(found.whiten_gradient(grads[:, 0])))  # Newton's step

    def _rounded(self, x: Tensor) -> Tensor:
        return x.to(self._dtype).to(x.dtype)
