"""What a run takes over from an earlier one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._core.numerics import is_usable, widen
from .._core.randomness import new_generator, randn
from .._gaussian import Particles
from .._target.growth import Growth
from .._target.target import Evaluate
from .adaptation.base import RecentDraws
from .sampled import Sampled

#: The moves are refitted to this many of its draws, which is more than a warm-up has. A large model
#: takes as many as have this many entries, and at least the last number.
_DRAWS, _ENTRIES, _FEWEST = 512, 2**22, 64
#: After new data, a draw is stale if it lies this many nats, and this many for each root of a
#: latent, below the typical one of the new fit.
_STALE, _STALE_EACH = 15.0, 5.0


class Earlier(NamedTuple):
    #: Some of its draws, ``[n, d]``.
    points: Tensor
    tuning: Mapping[str, Any]
    #: Itself, if the data are the same and its draws are to be kept.
    sampled: Sampled | None = None

    @classmethod
    def to_extend(cls, sampled: Sampled, like: Tensor) -> Earlier:
        return cls(_some(sampled).to(like), _tuning(sampled, like), sampled)

    @classmethod
    def before_new_data(cls, sampled: Sampled, growth: Growth, q: Particles) -> Earlier:
        """A new entry is as far from its mean under ``q`` as its nearest old one is, but for
        noise. That suits the next step of a walk, and a new group in a funnel's neck."""
        old, lead = _some(sampled).to(q.loc), q.heaviest()
        points = growth.carried(old, lead.loc)
        noise = randn(points.shape, points, new_generator(points, 0))
        offsets = growth.carried(old - old.mean(0), 0 * lead.loc)
        fresh = lead.loc + offsets + lead.covariance.conditional_scales * noise
        return cls(points.where(growth.is_old, fresh), _tuning(sampled, q.loc))

    @property
    def last(self) -> Tensor | None:
        """Where its chains stopped, if they are to go on."""
        if self.sampled is None:
            return None
        draws = self.sampled.draws
        return widen(draws.points.rows[-1]["points"] if draws.last is None else draws.last)

    def window(self, evaluate: Evaluate, q: Particles, count: int) -> RecentDraws | None:
        """Its draws with their gradients. None if most are stale, beside ``count`` of the fit's."""
        points, size = self.points, len(self.points)
        values, grads = evaluate(points)
        is_sound = is_usable(values, grads)
        if self.sampled is None:
            usual = evaluate(q.sample(count, new_generator(q.loc, 0))[0])[0].nanmedian()
            is_sound &= values > usual - staleness(q.dim)
        if is_sound.sum() <= max(size // 2, 1):
            return None
        return RecentDraws(points[is_sound], grads[is_sound])


def staleness(dim: int) -> float:
    return _STALE + _STALE_EACH * dim**0.5


def _tuning(sampled: Sampled, like: Tensor) -> Mapping[str, Any]:
    return tree_map_only(Tensor, lambda x: x.to(like.device), sampled.tuning or {})


def _some(sampled: Sampled) -> Tensor:
    """Of a warm-up, from its second half."""
    rows = [row["points"] for row in sampled.draws.points.rows]
    rows = rows if sampled.is_warm else rows[len(rows) // 2 :]
    chains, dim = rows[0].shape
    count = min(_DRAWS, max(_ENTRIES // dim, _FEWEST))
    return torch.cat(rows[:: max(len(rows) * chains // count, 1)])[-count:]
