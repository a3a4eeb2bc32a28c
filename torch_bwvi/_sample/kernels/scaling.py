"""Locals that follow the scales by a shift and a stretch of each, read from a table.

That centres or uncentres every local by just as much as its data ask for, and runs no model. It
leaves out how the locals' correlations change, which :class:`Laplace` has at a far higher price.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._compile import Bundle

#: No stretch is extrapolated past this logarithm, so that it stays finite.
_MAX_LOG = 60.0
#: A piece changes a log stretch by at least this, since its shift is expressed in the stretch.
_LEAST_CHANGE = 1e-5


def nonzero(change: Tensor) -> Tensor:
    return change.where(change.abs() > _LEAST_CHANGE, _LEAST_CHANGE)


@dataclass(frozen=True)
class Scaling(Bundle):
    """``latents = mean + exp(logs) z``, with a row for each chain. The scales have a ``z`` of 0."""

    mean: Tensor
    logs: Tensor

    @property
    def log_det(self) -> Tensor:
        return self.logs.sum(1)

    def whiten(self, points: Tensor) -> Tensor:
        return (points - self.mean) / self.logs.exp()

    def place(self, z: Tensor) -> Tensor:
        return self.mean.addcmul(z, self.logs.exp())


@dataclass(frozen=True)
class Table(Bundle):
    """Each scale's axis is cut into pieces. On one, the log stretch is linear in the scale, and the
    shift is linear in the stretch. That is exact for a latent that its data fix and a scale
    multiplies, however wide the piece."""

    entries: Tensor  # of the scales
    loc: Tensor  # of all latents, where no scale has moved
    bounds: Tensor  # [scales, most pieces - 1], filled up with infinity
    firsts: Tensor  # each scale's first piece
    #: ``[pieces, 4, d]``: the log stretch's level and slope, then the shift's.
    pieces: Tensor

    def __call__(self, values: Tensor) -> Scaling:
        return self.with_rates(values)[0]

    def reach(self, least: Tensor) -> Tensor:
        """``[2, scales]``: past which some latent's log stretch is below its ``least``."""
        lasts = self.firsts + self.bounds.isfinite().sum(1)
        level, rates = self.pieces[torch.stack([self.firsts, lasts]), :2].unbind(2)
        low, high = (least - level) / rates
        low, high = low.where(rates[0] > 0, -torch.inf), high.where(rates[1] < 0, torch.inf)
        return torch.stack([low.amax(1), high.amin(1)])

    def with_rates(self, values: Tensor) -> tuple[Scaling, Tensor, Tensor]:
        """Also, ``[chains, scales, d]``: the rate at which each scale stretches the latents, and
        the point about which it does, in units of the stretch."""
        given = values.unsqueeze(-1)
        index = self.firsts + (given > self.bounds).sum(-1)
        level, rates, shift, by_stretch = self.pieces[index].unbind(2)
        own = torch.addcmul(level, rates, given).clamp(-_MAX_LOG, _MAX_LOG)
        # Each scale's shift is stretched by all the others.
        centres, logs = shift / own.exp(), own.sum(1)
        mean = self.loc.addcmul((centres + by_stretch).sum(1), logs.exp())
        logs = logs.index_fill(1, self.entries, 0.0)
        return Scaling(mean.index_copy(1, self.entries, values), logs), rates, centres
