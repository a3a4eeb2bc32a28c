"""Keep chains near one turn of each angle.

A density that repeats for ever has no finite mass, and a chain on it drifts from turn to turn. It
is multiplied by a smooth window whose copies, a turn apart, add up to one. That leaves the law of
the angle on the circle as it was.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._gaussian import Particles
from .._target.space import Space, in_one_turn

#: The slope of the window's edges. The next turn gets a few millionths of the mass, and the edges
#: are no more curved than a posterior of half a radian.
_STEEPNESS = 4.0


def _entries(space: Space, q: Particles) -> Tensor:
    return torch.tensor(space.entries(space.circular), dtype=torch.long, device=q.loc.device)


def in_first_turn(q: Particles, space: Space, like: Particles | None = None) -> Particles:
    """With all components within half a turn of the heaviest; or of that of ``like``."""
    entries = _entries(space, q)
    centre = (like or q).heaviest().loc[:, entries]
    moved = centre + in_one_turn(q.loc[:, entries] - centre)
    return replace(q, loc=q.loc.index_copy(1, entries, moved))


class Turn(NamedTuple):
    entries: Tensor
    centre: Tensor

    def log(self, points: Tensor) -> Tensor:
        low, high = self._edges(points)
        return (logsigmoid(low) + logsigmoid(high)).sum(-1)

    def plus_slopes(self, points: Tensor, grads: Tensor) -> Tensor:
        low, high = self._edges(points)
        slopes = _STEEPNESS * (high.sigmoid() - low.sigmoid())
        return grads.index_add(grads.dim() - 1, self.entries, slopes)

    def _edges(self, points: Tensor) -> tuple[Tensor, Tensor]:
        offsets = points[..., self.entries] - self.centre
        return _STEEPNESS * (math.pi + offsets), _STEEPNESS * (math.pi - offsets)


def window(q: Particles, space: Space) -> Turn | None:
    entries = _entries(space, q)
    return Turn(entries, q.heaviest().loc[0, entries]) if space.circular else None
