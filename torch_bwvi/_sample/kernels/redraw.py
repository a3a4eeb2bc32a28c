"""Redraw single latents from histograms, whose cells range from a spike's width to a far tail's."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compile import Runner, plainly
from ..._target.target import Evaluate
from .state import ChainState, Info, metropolis, propose, uniform


class Histograms(NamedTuple):
    """With a row for each of the ``entries``."""

    entries: Tensor
    edges: Tensor
    #: The share below each edge, which rises from zero to one.
    shares: Tensor

    def quantiles(self, levels: Tensor) -> Tensor:
        """Of ``[entries, n]``, as below."""
        cells = _cells(self.shares, levels)
        low, high = self.shares.gather(1, cells), self.shares.gather(1, cells + 1)
        ends = self.edges.gather(1, cells), self.edges.gather(1, cells + 1)
        return torch.lerp(*ends, (levels - low) / (high - low))

    def cells(self, values: Tensor) -> Tensor:
        return _cells(self.edges, values)

    def log_density(self, values: Tensor) -> Tensor:
        found = (self.shares.diff() / self.edges.diff()).gather(1, self.cells(values)).log()
        return found.where(
            (values >= self.edges[:, :1]) & (values <= self.edges[:, -1:]), -math.inf
        )


def _cells(edges: Tensor, values: Tensor) -> Tensor:
    found = torch.searchsorted(edges, values.contiguous(), right=True)
    return found.clamp(1, edges.shape[1] - 1) - 1


def step(
    evaluate: Evaluate,
    state: ChainState,
    histograms: Histograms,
    share: Tensor,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Info]:
    """Each chain redraws about that ``share`` of the entries at once, and at least one."""
    turns, levels = uniform(state.points.T[histograms.entries].expand(2, -1, -1), generator)
    chosen = turns <= turns.amin(0).clamp(min=share)
    found = run(_redrawn, evaluate, state, histograms, chosen, levels)
    return run(metropolis, state, *found, uniform(state.log_density, generator))


def _redrawn(
    evaluate: Evaluate, state: ChainState, histograms: Histograms, chosen: Tensor, levels: Tensor
) -> tuple[ChainState, Tensor, Tensor]:
    old = state.points.T[histograms.entries]
    new = histograms.quantiles(levels).where(chosen, old)
    back, there = histograms.log_density(torch.cat([old, new], 1)).chunk(2, 1)
    end, diverged = propose(evaluate, state, state.points.index_copy(1, histograms.entries, new.T))
    return end, (back - there).where(chosen, 0.0).sum(0), diverged
