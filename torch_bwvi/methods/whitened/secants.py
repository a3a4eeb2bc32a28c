"""L-BFGS on Newton's steps, which ends the creep of a scale and its effects.

One Gaussian sees each parameter's curvature with the others held still. A group scale and its
effects can only move together, and along that valley the curvature can be a hundred times smaller.
Two steps on the same nodes measure it. Vectors are in the Fisher metric, where Newton's step is the
negative gradient and the curvature of most directions is one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

#: Pairs remembered. There is about one slow direction for each global scale.
_PAIRS = 12
#: Fewer, down to three, where they would hold more numbers than this.
_MAX_ENTRIES = 2**25
#: Flat and negative curvatures count as this, so no direction is lengthened by more than its
#: inverse.
_MIN_CURVATURE = 1e-3


@dataclass(frozen=True)
class Secants:
    """Steps, and the fall in Newton's step that each brought."""

    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()
    #: An accelerated step adds no more than this length to Newton's.
    radius: float = 0.0

    def add(self, step: Tensor, fall: Tensor) -> Secants:
        squared = step @ step + 1e-300
        # A fall at right angles to the step is the valley's bend, and says little of its slope.
        least = _MIN_CURVATURE + 0.05 * ((fall @ fall) / squared).clamp(max=1)
        fall = fall + (least - step @ fall / squared).clamp(min=0) * step
        keep = max(3, min(_PAIRS, _MAX_ENTRIES // (2 * len(step))))
        return replace(self, pairs=(*self.pairs, (step, fall, 1 / (step @ fall + 1e-300)))[-keep:])

    def accelerate(self, newton: Tensor) -> Tensor:
        """The two-loop recursion."""
        direction, weights = newton.clone(), []
        for step, fall, inverse in reversed(self.pairs):
            weights.append(inverse * (step @ direction))
            direction.addcmul_(fall, weights[-1], value=-1)
        for (step, fall, inverse), weight in zip(self.pairs, reversed(weights), strict=True):
            direction.addcmul_(step, weight - inverse * (fall @ direction))
        return torch.nan_to_num(direction, 0.0, 0.0, 0.0)
