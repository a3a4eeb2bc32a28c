"""A Gaussian for the locals given the globals, which depends on the globals alone.

Its precision is the Hessian at the fit's linear prediction of the locals, and its mean one Newton
step from there. The Hessian is read from differences of gradients, one for each colour of its
pattern, so all chains take a single call of the model and no second derivative. An error in any of
this costs acceptance only.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...families import Particles
from ...families.sparse import Structure
from ...families.sparse.factor import Factor, factorise
from ...methods.whitened.refit import Regression
from .state import Evaluate

#: Differences step this many conditional standard deviations. Shorter ones show float32's rounding.
_STEP = 0.25
#: The least curvature, as a share of the fit's. The mouth of a funnel needs it this low.
_LEAST_CURVATURE = 1e-8


class Conditional:
    """``locals = mean + L^-T diag(scale) z``, with a column for each chain in every tensor.

    As a metric, it moves the locals alone.
    """

    def __init__(self, structure: Structure, mean: Tensor, scale: Tensor, entries: Tensor) -> None:
        self._structure, self._locals = structure, structure.order[: structure.size]
        self._mean, self._scale, self._factor = mean, scale, Factor(structure, entries)

    @property
    def log_det(self) -> Tensor:
        """Of the covariance's root, ``[chains]``."""
        return self._scale.log().sum(0)

    def whiten(self, points: Tensor) -> Tensor:
        offsets = (points - self._mean.T).index_select(1, self._locals).T
        return (self._factor.multiply(offsets, transpose=True) / self._scale).T

    def place(self, z: Tensor) -> Tensor:
        """The inverse of :meth:`whiten`, with the globals that this is conditional on."""
        return self._mean.T + self.unwhiten(z)

    def unwhiten(self, z: Tensor) -> Tensor:
        offsets = self._factor.solve(z.T * self._scale, transpose=True)
        return z.new_zeros(len(z), len(self._mean)).index_copy_(1, self._locals, offsets.T)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return (self._factor.solve(grads.index_select(1, self._locals).T) * self._scale).T

    def where(self, keep: Tensor, other: Conditional) -> Conditional:
        pairs = zip(self._tensors, other._tensors, strict=True)
        return Conditional(self._structure, *(new.where(keep, old) for new, old in pairs))

    @property
    def _tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._mean, self._scale, self._factor.entries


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
        mean = start.T
        found = Conditional(structure, mean, pivots.rsqrt(), entries)
        mean += found.unwhiten(found.whiten_gradient(grads[:, 0])).T  # Newton's step
        return found

    def _rounded(self, x: Tensor) -> Tensor:
        return x.to(self._dtype).to(x.dtype)
