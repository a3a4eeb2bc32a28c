"""The locals' Gaussian given the scales, from the model's own Hessian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._gaussian.conditional.local_root import Conditional, LocalRoot, colour_masks
from ..._gaussian.sparse import Structure
from ..._target.target import Evaluate
from .scaling import Scaling

#: Its differences step this many conditional standard deviations. Shorter ones show float32's
#: rounding.
_STEP = 0.25
#: Its least curvature, as a share of the fit's. The mouth of a funnel needs it this low.
_LEAST_CURVATURE = 1e-8


class Laplace:
    """At any values of the structure's globals. It depends on those alone.

    Its precision is the Hessian where ``predict`` puts the locals, and its mean one Newton step
    from there. The Hessian is read from differences of gradients, so all chains take a single call
    of the model and no second derivative. An error in this costs acceptance only.

    Args:
        q: One Gaussian, which gives the units.
        dtype: The one in which the model sees points.
    """

    def __init__(
        self,
        q: Particles,
        structure: Structure,
        predict: Callable[[Tensor], Scaling],
        dtype: torch.dtype,
    ) -> None:
        self.structure, self.entries = structure, structure.order[structure.size :]
        self._predict, self._dtype = predict, dtype
        units = q.covariance.conditional_scales[0]
        self._steps = _STEP * units * structure.signs
        self._probes = torch.cat([0 * units[None], colour_masks(structure)])
        self._floor = _LEAST_CURVATURE / units[structure.order[: structure.size]].square()

    def __call__(self, evaluate: Evaluate, values: Tensor) -> Conditional:
        predicted = self._predict(values)
        start = self._rounded(predicted.mean)
        start[:, self.entries] = values
        steps = self._rounded(start + self._steps * predicted.logs.exp()) - start
        steps = steps.where(steps != 0, self._steps)
        grads = evaluate(start.unsqueeze(1) + self._probes * steps.unsqueeze(1))[1]
        root = LocalRoot.read(self.structure, grads[:, :1] - grads[:, 1:], steps, self._floor)
        found = Conditional(root, start)
        return replace(found, mean=found.place(found.whiten_gradient(grads[:, 0])))  # Newton's step

    def _rounded(self, x: Tensor) -> Tensor:
        return x.to(self._dtype, copy=True).to(x.dtype)
