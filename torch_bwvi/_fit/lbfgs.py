"""L-BFGS on Newton's steps, which learns the few directions in which they are too short.

One Gaussian sees each parameter's curvature with the others held still. A group scale and its
effects can only move together, and along that valley the curvature can be a hundred times smaller.
Two steps on the same nodes measure it. Vectors are in the Fisher metric, where Newton's step is the
negative gradient and the curvature of most directions is one.
"""

from __future__ import annotations

from torch import Tensor

from .settings import LINE_SEARCH

#: Steps ``s``, the change ``y`` of the gradient over each, and ``1 / (s y)``.
History = tuple[tuple[Tensor, Tensor, Tensor], ...]


def extended(history: History, s: Tensor, y: Tensor) -> History:
    squared = s @ s + 1e-300
    # A change at right angles to the step is the valley's bend, and says little of its slope.
    floor = LINE_SEARCH.min_curvature + 0.05 * ((y @ y) / squared).clamp(max=1)
    y = y + (floor - s @ y / squared).clamp(min=0) * s
    keep = max(3, min(LINE_SEARCH.pairs, LINE_SEARCH.history_entries // (2 * len(s))))
    return (*history, (s, y, 1 / (s @ y + 1e-300)))[-keep:]


def direction(history: History, newton: Tensor) -> Tensor:
    """The two-loop recursion."""
    result, weights = newton.clone(), []
    for s, y, inverse in reversed(history):
        weights.append(inverse * (s @ result))
        result.addcmul_(y, weights[-1], value=-1)
    for (s, y, inverse), weight in zip(history, reversed(weights), strict=True):
        result.addcmul_(s, weight - inverse * (y @ result))
    return result.nan_to_num(0.0, 0.0, 0.0)
