"""HMC, redraws and jumps, where each block has its own settings and its own test."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compile import Bundle
from ..._core.numerics import choose, diagonal, eye, solve
from ..._gaussian import Particles
from ..._target.target import Evaluate
from ..adaptation.base import Context, Move, RecentDraws
from ..adaptation.metric import DenseMetric
from ..adaptation.redrawing import Redraw
from ..adaptation.trajectories import QUARTER_TURN, Hamiltonian
from ..kernels import hmc
from ..kernels.redraw import Histograms
from ..kernels.state import ChainState, Info, categorical, metropolis, propose, uniform
from ..lines import Lines
from .frame import ByBlock, times
from .peaks import Peaks

#: All blocks take one number of steps, which suits those with the smallest. Others may take steps
#: that are this many times as long. With longer ones, they would turn back.
_LONGER = 1.3
#: With this in the odds of a rejection, a tenth of the trajectories may fail in a neck.
_LENIENCE = 0.6
#: Trajectories are long enough for this share of the blocks, up to this many quarter turns.
_SERVED, _MOST_TURNS = 0.9, 4.0


def by_block(tuning: Mapping[str, Any], blocks: int) -> dict[str, Any]:
    """An earlier run's settings, where blocks that are new take the typical ones."""

    def padded(x: Tensor) -> Tensor:
        return torch.cat([x, x.median().expand(blocks)])[:blocks] if x.dim() else x

    return {name: padded(x) if isinstance(x, Tensor) else x for name, x in tuning.items()}


class Gaussians(NamedTuple):
    """The modes of each block, ``[modes, blocks, ...]``."""

    loc: Tensor
    root: Tensor
    inverse: Tensor
    #: They are the roots of the masses, so that a mode that was given too little is still tried.
    log_weights: Tensor

    @classmethod
    def of(cls, peaks: Peaks) -> Gaussians:
        inverse = solve(peaks.root, eye(peaks.root).expand_as(peaks.root))
        return cls(peaks.loc, peaks.root, inverse, peaks.log_mass / 2)

    def whitened(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """By each mode, ``[modes, chains, blocks, size]``; and the log of its weighted density."""
        z = times(self.inverse, points - self.loc.unsqueeze(1))
        heights = self.log_weights - diagonal(self.root).log().sum(-1)
        return z, heights.unsqueeze(1) - z.square().sum(-1) / 2

    def place(self, z: Tensor, modes: Tensor) -> Tensor:
        return _each(self.loc.unsqueeze(1) + times(self.root, z), modes)

    def centred(self, points: Tensor) -> Tensor:
        """Each about the mean of its likeliest mode."""
        if len(self.loc) > 1:
            points = points - self.place(0 * points, self.whitened(points)[1].argmax(0))
        return points - points.mean(0)


def _each(x: Tensor, modes: Tensor) -> Tensor:
    return x.take_along_dim(modes[None, ..., None], 0)[0]


@dataclass(frozen=True)
class _BlockMetric(Bundle):
    root: Tensor

    @property
    def rank(self) -> int:
        return self.root.shape[-1]

    def unwhiten(self, z: Tensor) -> Tensor:
        return times(self.root, z)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return times(self.root.mT, grads)


class BlockHMC(Hamiltonian):
    """``leaves_necks`` if another move serves those, for which no step would be short enough."""

    name, counts = "HMC in each block", (1 / 8, 1)

    def __init__(self, context: Context, modes: Gaussians, leaves_necks: bool) -> None:
        cost = context.costs.dense(context.num_chains * modes.root[0].numel())
        super().__init__(context, cost)
        if leaves_necks:
            self._lenience = _LENIENCE
        self._modes, self._metric = modes, _BlockMetric(modes.root[0])

    def refit(self, window: RecentDraws) -> None:
        offsets, grads, old = self._modes.centred(window.points), window.grads, self._metric.root
        given = (x.transpose(0, 1) for x in (offsets, grads - grads.mean(0)))
        root = DenseMetric(old).refitted(*given).root
        self._metric = _BlockMetric(root := choose(root.sum((1, 2)).isfinite(), root, old))
        widest = (offsets.std(0) / root.norm(dim=-1)).amax(1).nan_to_num(1.0).quantile(_SERVED)
        self._length = QUARTER_TURN * min(max(float(widest), 1), _MOST_TURNS)
        super().refit(window)

    def retune(self, tuning: Mapping[str, Any]) -> None:
        super().retune(by_block(tuning, len(self._metric.root)))

    @property
    def _bound(self) -> float:
        return min(super()._bound, _LONGER * self._size.known)

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, given = self.context, (state, self._metric, sizes, steps)
        return hmc.step(context.evaluate, *given, context.generator, context.run)


class BlockJump(Move):
    """To the point with the same whitened coordinates in another mode, as :mod:`jump` does."""

    name, counts = "jumps between each block's modes", (1, 2, 4)

    def __init__(self, context: Context, modes: Gaussians) -> None:
        super().__init__(context)
        self._modes = modes

    @property
    def cost(self) -> float:
        costs, count = self.context.costs, self.context.num_chains
        return costs.call(count) + 3 * costs.dense(count * self._modes.root.numel())

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, like = self.context, state.log_density
        levels = uniform(like[..., None].expand(2, -1, -1, len(self._modes.loc)), context.generator)
        found = context.run(_jumped, context.evaluate, state, self._modes, levels)
        return context.run(metropolis, state, *found, uniform(like, context.generator))


def _jumped(
    evaluate: Evaluate, state: ChainState, modes: Gaussians, levels: Tensor
) -> tuple[ChainState, Tensor, Tensor]:
    z, terms = modes.whitened(state.points)
    own, goal = (
        categorical(terms.movedim(0, -1), levels[0]),
        categorical(modes.log_weights.T, levels[1]),
    )
    end, diverged = propose(evaluate, state, modes.place(_each(z, own), goal))
    correction = terms.logsumexp(0) - modes.whitened(end.points)[1].logsumexp(0)
    return end, correction, diverged | (own == goal)


class BlockRedraw(Redraw):
    """Of one latent in each block that has any with far mass."""

    name = "redraws of single latents in each block"

    def __init__(self, context: Context, q: Particles, far: Lines, frame: ByBlock) -> None:
        super().__init__(context, q, far)
        self._places = frame.places[far.entries]

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, histograms = self.context, self._histograms._replace(entries=self._places)
        like = state.points.flatten(1).T[self._places]
        turns, levels = uniform(like.expand(2, -1, -1), context.generator)
        found = context.run(_redrawn, context.evaluate, state, histograms, turns, levels)
        return context.run(metropolis, state, *found, uniform(state.log_density, context.generator))

    def refit(self, window: RecentDraws) -> None:
        self._learn(window.points.flatten(1).T[self._places])


def _redrawn(
    evaluate: Evaluate, state: ChainState, histograms: Histograms, turns: Tensor, levels: Tensor
) -> tuple[ChainState, Tensor, Tensor]:
    places, flat = histograms.entries, state.points.flatten(1)

    def spread(values: Tensor, others: Tensor) -> Tensor:
        return others.index_copy(1, places, values.T).view_as(state.points)

    turns = spread(turns, torch.full_like(flat, 2.0))
    is_chosen = (turns == turns.amin(-1, keepdim=True)) & (turns < 2)
    old, new = flat.T[places], histograms.quantiles(levels)
    back, there = histograms.log_density(torch.cat([old, new], 1)).chunk(2, 1)
    end, diverged = propose(evaluate, state, spread(new, flat).where(is_chosen, state.points))
    correction = spread(back - there, flat).where(is_chosen, 0.0).sum(-1)
    return end, correction, diverged | ~is_chosen.any(-1)
