"""The density as the chains see it, with a value for each block. Their lines are read together."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._gaussian import Particles
from .. import lines
from ..evaluations import NOISY, UNITS, Evaluations
from ..lines import Lines, Suspects
from ..probes import Probes
from .frame import block_globals

#: Rounding error is sought at these multiples of a few units in the last place.
_NUDGES = (-2.0, -1.0, 0.0, 1.0, 2.0)
#: The most entries of points that are held at once.
_CHUNK_ENTRIES = 2**22


class BlockEvaluations(Evaluations):
    def suspects(self, q: Particles, probes: Probes) -> Suspects:
        def total(points: Tensor) -> tuple[Tensor, Tensor]:
            values, grads = self(points)
            return values.nan_to_num(0.0, 0.0, 0.0).sum(-1), grads

        return lines.suspects(self.target, total, q, probes)

    def is_noisy_at(self, points: Tensor) -> Tensor:
        """For each block, whether its density is rounding error there."""
        nudges = UNITS * torch.finfo(self.target.like.dtype).eps * points.new_tensor(_NUDGES)
        values = self.values(points * (1 + nudges.view(-1, *[1] * points.dim())))
        return values.diff(2, 0).abs().amax(0) > NOISY

    @property
    def _members(self) -> Tensor:
        assert self.target.partition is not None
        return self.target.partition.members

    def _all(self, flags: Tensor) -> Tensor:
        return flags[..., self._members].all(-1)

    def _along(self, loc: Tensor, entries: Tensor, grid: Tensor) -> Tensor:
        """Each point serves one line of every block."""
        members, found = self._members, torch.empty_like(grid)
        blocks = (members.flatten().argsort() // members.shape[1])[entries]
        ordered, order = blocks.sort(stable=True)
        turns = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
        for turn in turns.unique():
            rows, heights = order[turns == turn], []
            for part in grid[rows].T.split(max(1, _CHUNK_ENTRIES // len(loc))):
                points = loc.expand(len(part), -1).index_copy(1, entries[rows], part)
                heights.append(self.values(points)[:, blocks[rows]])
            found[rows] = torch.cat(heights).T
        return found.nan_to_num(*[-math.inf] * 3)

    def _read(self, q: Particles, found: Suspects, most: float) -> Lines:
        """All of them, and twice as finely: far out, rounding error may lie in a narrow band."""
        entries, loc, grid = found.entries, q.loc[0], lines.grids(q, found)
        grid = torch.cat([grid, (grid[:, 1:] + grid[:, :-1]) / 2], 1).sort().values
        heights = lines.ended(self._along(loc, entries, grid), grid - loc[entries, None])
        return Lines(entries, grid, heights)

    def _is_roamed(self, entries: Tensor) -> Tensor:
        members = self._members
        return torch.isin(entries, members[:, block_globals(self.target.space, len(members))])
