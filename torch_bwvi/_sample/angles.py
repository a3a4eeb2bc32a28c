"""Keep chains near one turn of each angle.

A density that repeats for ever has no finite mass, and a chain on it drifts from turn to turn. It
is multiplied by a smooth window whose copies, a turn apart, add up to one. That leaves the law of
the angle on the circle as it was.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._gaussian import Particles
from .._target.space import Space, in_one_turn
from .._target.target import Evaluate

#: The slope of the window's edges. The next turn gets a few millionths of the mass, and the edges
#: are no more curved than a posterior of half a radian.
_STEEPNESS = 4.0


def _entries(space: Space, q: Particles) -> Tensor:
    return torch.tensor(space.entries(space.circular), dtype=torch.long, device=q.loc.device)


def in_first_turn(q: Particles, space: Space) -> Particles:
    """With all components within half a turn of the heaviest."""
    entries = _entries(space, q)
    centre = q.heaviest().loc[:, entries]
    moved = centre + in_one_turn(q.loc[:, entries] - centre)
    return replace(q, loc=q.loc.index_copy(1, entries, moved))


def windowed(evaluate: Evaluate, q: Particles, space: Space) -> Evaluate:
    if not space.circular:
        return evaluate
    entries = _entries(space, q)
    centre = q.heaviest().loc[0, entries]

    def within(points: Tensor) -> tuple[Tensor, Tensor]:
        values, grads = evaluate(points)
        offsets = points[..., entries] - centre
        low, high = _STEEPNESS * (math.pi + offsets), _STEEPNESS * (math.pi - offsets)
        slopes = _STEEPNESS * (high.sigmoid() - low.sigmoid())
        window = (logsigmoid(low) + logsigmoid(high)).sum(-1)
        return values + window, grads.index_add(grads.dim() - 1, entries, slopes)

    return within
