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
UNITS, NOISY = 8, 0.5
#: Where the line has fallen off, it must also be this share of the fall. A true wall's is far less.
_NOISY_FALL = 0.01
#: A line that ends this near the log of the largest number has ended by overflow. Its points lie a
#: third apart.
_NEAR_OVERFLOW = 0.6
#: Chains are kept out of such tails. Float64 is tried first if they hold this share of the mass,
_NEGLIGIBLE = 1e-6
#: and the chains are not vouched for if they still hold this share.
_MAX_LEFT_OUT = 3e-3


class Evaluations:
    """A gradient that is not finite counts as zero. HMC is exact with any force, so a chain then
    crosses what lies outside the support, and samples where only the gradient is NaN."""

    def __init__(self, target: Target, q: Particles, limits: Tensor | None = None) -> None:
        """The density is zero past ``limits [2, d]``."""
        self.target, self._q, self._limits = target, q, limits
        self._window = angles.window(q, target.space)
        #: The entries in whose tails the limits leave out much of the posterior, the worst first.
        self.lost: list[int] = []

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
            values = values.where(self._all((points >= low) & (points <= high)), -math.inf)
        return values

    def _all(self, flags: Tensor) -> Tensor:
        """Of the entries on which each value depends."""
        return flags.all(-1)

    def _along(self, loc: Tensor, entries: Tensor, grid: Tensor) -> Tensor:
        return lines.along(self.values, loc, entries, grid)

    def _read(self, q: Particles, found: Suspects, most: float) -> Lines:
        return lines.read(self.values, q, found, most)

    def _is_roamed(self, entries: Tensor) -> Tensor:
        """Whether proposals land far past the end of each line, which is then tested whole."""
        return torch.zeros_like(entries, dtype=torch.bool)

    def precise_at(self, state: ChainState) -> Evaluations:
        """These, or in float64 if float32 rounds too coarsely at the chains."""
        if (wide := self._in_float64(state.points)) is None:
            return self
        return wide[0] if (wide[1] - state.log_density).std() > _MAX_ROUNDING else self

    def precise_along(self, found: Suspects, most: float) -> tuple[Evaluations, Lines]:
        """Evaluations that are no rounding error on the lines of the suspects; and those lines."""
        q, unlimited = self._q.heaviest(), type(self)(self.target, self._q)
        seen = unlimited._read(q, found, most)
        seen = seen.rows(seen.heights.amax(1).isfinite())
        centres = q.loc[0, seen.entries, None]
        is_noise = lines.beyond(unlimited._is_noisy(seen), seen.grid - centres)
        seen = seen._replace(heights=seen.heights.masked_fill(is_noise, -math.inf))
        (ends, masses), is_cut = _ends(seen), is_noise[:, [0, -1]].T
        # An exponential that overflows ends a line too, though the tail goes on.
        is_constrained = self.target.space.mask(self.target.space.constrained, q.loc[0])
        farthest = _NEAR_OVERFLOW * math.log(torch.finfo(self.target.like.dtype).max)
        overflows = is_constrained[seen.entries] & (ends.abs() > farthest)
        lost = masses.where(is_cut | overflows, 0.0).sum(0)
        if (lost > _NEGLIGIBLE).any() and (wide := self._in_float64(q.loc)):
            return wide[0].precise_along(found, most)
        if not (is_cut.any() or (lost > _MAX_LEFT_OUT).any()):
            return self, seen
        limits = q.loc.new_tensor([[-math.inf], [math.inf]]).repeat(1, q.dim)
        clean = seen.grid.where(~is_noise, centres)  # given other values, a line may end later
        bounds = torch.stack([clean.amin(1), clean.amax(1)])
        limits[:, seen.entries] = bounds.where(is_cut, limits[:, seen.entries])
        limited, order = type(self)(self.target, self._q, limits), lost.argsort(descending=True)
        limited.lost = seen.entries[order[lost[order] > _MAX_LEFT_OUT]].tolist()
        return limited, seen

    def _is_noisy(self, seen: Lines) -> Tensor:
        """Also at the first point past each end, since rounding error may be what ended it."""
        is_read = torch.nn.functional.pad(seen.heights.isfinite(), [1, 1])
        is_tested = is_read[:, :-2] | is_read[:, 1:-1] | is_read[:, 2:]
        rows, columns = (is_tested | self._is_roamed(seen.entries).unsqueeze(-1)).nonzero().T
        shifts = UNITS * torch.finfo(self.target.like.dtype).eps * seen.grid.new_tensor([-1, 0, 1])
        grid, loc = seen.grid[rows, columns, None] * (1 + shifts), self._q.heaviest().loc[0]
        left, middle, right = self._along(loc, seen.entries[rows], grid).T
        noise = (left + right - 2 * middle).abs().nan_to_num(0.0, 0.0)
        fall = (seen.heights.amax(1)[rows] - middle).where(~is_read[rows, columns + 1], 0.0)
        is_noisy = noise > (_NOISY_FALL * fall).clamp(min=NOISY)
        return torch.zeros_like(is_read[:, 2:]).index_put_((rows, columns), is_noisy)

    def _in_float64(self, points: Tensor) -> tuple[Evaluations, Tensor] | None:
        """With their values at ``points``. None unless they are in float32, and work in float64."""
        like, found = self.target.like, list[Tensor]()
        if like.dtype != torch.float32 or not has_float64(like.device):
            return None
        wide = type(self)(self.target.in_float64(), self._q, self._limits)

        def evaluate() -> bool:
            found.append(wide(points)[0])
            return True

        return (wide, found[0]) if attempt(evaluate) else None


def _ends(seen: Lines) -> tuple[Tensor, Tensor]:
    """``[2, lines]``: where each ends either way, and its share of mass past there, if the tail
    goes on as it ends. That is nothing where the density has fallen all the way."""
    slopes = seen.heights.diff() / seen.grid.diff()
    is_inner = slopes.isfinite().long()
    cells = torch.stack([is_inner.argmax(1), slopes.shape[1] - 1 - is_inner.flip(1).argmax(1)], 1)
    points = cells + cells.new_tensor([0, 1])
    rates = (slopes.gather(1, cells) * slopes.new_tensor([1, -1])).clamp(min=0)
    densities = (seen.masses / torch.gradient(seen.grid, dim=1)[0]).gather(1, points)
    return seen.grid.gather(1, points).T, (densities / rates).nan_to_num(0.0).T
