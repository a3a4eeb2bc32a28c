"""The density as the chains see it: free of rounding error, and near one turn of each angle."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.numerics import has_float64
from .._gaussian import Particles
from .._target.batching import attempt
from .._target.target import Target
from . import angles, lines
from .kernels.state import ChainState
from .lines import Lines, Suspects

#: Where float32 rounds the log density by more nats than this, the model is run in float64. Less
#: only lowers the acceptance by a few percent.
_MAX_ROUNDING = 0.1
#: Along a line, the density is rounding error where its second difference over this many units in
#: the last place is this many nats. A chain would stick on any lucky value there.
_UNITS, _NOISY = 8, 0.5
#: Chains are kept out of such a tail. Float64 is tried first if it holds this share of the mass,
_NEGLIGIBLE = 1e-6
#: and they are not vouched for if it still holds this share.
_MAX_LEFT_OUT = 3e-3


class Evaluations:
    """A gradient that is not finite counts as zero. HMC is exact with any force, so a chain then
    crosses what lies outside the support, and samples where only the gradient is NaN."""

    def __init__(self, target: Target, q: Particles, limits: Tensor | None = None) -> None:
        """The density is zero past ``limits [2, d]``."""
        self.target, self._q, self._limits = target, q, limits
        self._window = angles.window(q, target.space)
        #: If the limits leave out much of the posterior, a clause that says so.
        self.loss = ""

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, grads = self.target.values_and_grads(points)
        if self._window is not None:
            grads = self._window.plus_slopes(points, grads)
        return self._confined(points, values), grads.nan_to_num(0.0, 0.0, 0.0)

    def values(self, points: Tensor) -> Tensor:
        return self._confined(points, self.target.values(points))

    def _confined(self, points: Tensor, values: Tensor) -> Tensor:
        if self._window is not None:
            values = values + self._window.log(points)
        if self._limits is not None:
            low, high = self._limits
            values = values.where(((points >= low) & (points <= high)).all(-1), -math.inf)
        return values

    def precise_at(self, state: ChainState) -> Evaluations:
        """These, or in float64 if float32 rounds too coarsely at the chains."""
        if (wide := self._in_float64(state.points)) is None:
            return self
        return wide[0] if (wide[1] - state.log_density).std() > _MAX_ROUNDING else self

    def precise_along(self, found: Suspects, most: float) -> tuple[Evaluations, Lines]:
        """Evaluations that are no rounding error on the lines of the suspects; and those lines."""
        q, unlimited = self._q.heaviest(), Evaluations(self.target, self._q)
        seen = lines.read(unlimited.values, q, found, most)
        seen = seen.rows(seen.heights.amax(1).isfinite())
        offsets = seen.grid - q.loc[0, seen.entries, None]
        if not (is_lost := lines.beyond(unlimited._is_noisy(seen), offsets)).any():
            return self, seen
        seen = seen._replace(heights=seen.heights.masked_fill(is_lost, -math.inf))
        lost = _mass_past_the_ends(seen).where(is_lost.any(1), 0.0)
        if lost.max() > _NEGLIGIBLE and (wide := self._in_float64(q.loc)):
            return wide[0].precise_along(found, most)
        limits = q.loc.new_tensor([[-math.inf], [math.inf]]).repeat(1, q.dim)
        kept = seen.grid.where(~is_lost, q.loc[0, seen.entries, None])
        ends = torch.stack([kept.amin(1), kept.amax(1)])
        limits[:, seen.entries] = ends.where(is_lost[:, [0, -1]].T, limits[:, seen.entries])
        limited = Evaluations(self.target, self._q, limits)
        if lost.max() > _MAX_LEFT_OUT:
            name = self.target.space.name_entry(int(seen.entries[lost.argmax()]))
            limited.loss = f"the log density is rounding error in a long tail of site {name}"
        return limited, seen

    def _is_noisy(self, seen: Lines) -> Tensor:
        rows, columns = seen.heights.isfinite().nonzero().T
        shifts = _UNITS * torch.finfo(self.target.like.dtype).eps * seen.grid.new_tensor([-1, 1])
        grid, loc = seen.grid[rows, columns, None] * (1 + shifts), self._q.heaviest().loc[0]
        sums = lines.along(self.values, loc, seen.entries[rows], grid).sum(1)
        noise = (sums - 2 * seen.heights[rows, columns]).abs().nan_to_num(0.0, 0.0)
        return torch.zeros_like(seen.heights).index_put_((rows, columns), noise) > _NOISY

    def _in_float64(self, points: Tensor) -> tuple[Evaluations, Tensor] | None:
        """With their values at ``points``. None unless they are in float32, and work in float64."""
        like, found = self.target.like, list[Tensor]()
        if like.dtype != torch.float32 or not has_float64(like.device):
            return None
        wide = Evaluations(self.target.in_float64(), self._q, self._limits)
        return (wide, found[0]) if attempt(lambda: not found.extend(wide(points))) else None  # type: ignore[func-returns-value]


def _mass_past_the_ends(seen: Lines) -> Tensor:
    """If each tail goes on as it ends."""
    densities = seen.masses / torch.gradient(seen.grid, dim=1)[0]
    slopes, total = seen.heights.diff() / seen.grid.diff(), torch.zeros_like(seen.grid[:, 0])
    is_inner = slopes.isfinite().long()
    first, last = (
        is_inner.argmax(1, keepdim=True),
        slopes.shape[1] - 1 - is_inner.flip(1).argmax(1, keepdim=True),
    )
    for cell, point, sign in ((first, first, 1), (last, last + 1, -1)):
        rate = (sign * slopes.gather(1, cell)).clamp(min=0)
        total += (densities.gather(1, point) / rate)[:, 0].nan_to_num(0.0)
    return total
