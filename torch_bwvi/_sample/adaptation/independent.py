"""The moves whose proposals do not depend on where a chain is, and so can reach far mass."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..kernels import pool, redraw
from ..kernels.redraw import Histograms
from ..kernels.state import ChainState, Info, uniform
from ..lines import Lines
from . import proposal
from .base import Context, Move, RecentDraws, StepSize

#: Past this many latents, no mixture that a warm-up can afford covers a hard posterior.
MAX_POOLED = 16
#: The model is called on this many proposals at once, and the mixture is fitted to half as many.
_BATCH = 4096
#: The first proposal is the fit at these multiples of its width.
_WIDTHS = (1.0, 1.0, 1.0, 1.5, 1.5, 3.0, 8.0, 20.0)
#: It is refitted at most this often before the chains start, and this often after each window.
_FIRST_ROUNDS, _LATER_ROUNDS = 8, 2
#: That ends once this share of a batch is effective.
_EFFICIENT = 0.4
#: A component is fitted for each this many effective draws of each latent.
_DRAWS_A_COMPONENT, _MAX_COMPONENTS = 6, 32
#: Weights are flattened until a batch is worth this many draws for each latent.
_LEAST_WORTH = 15
#: A pool is worth this many effective draws, within the bounds of a batch.
_POOL_WORTH = 3.0
#: The share of the draws to be fitted that come from the chains.
_FROM_CHAINS = 0.25
#: Operations around the Metropolis test, and passes over each component's offsets.
_OPERATIONS, _PASSES = 60, 3

#: The acceptance that redrawing aims at, by the number of latents that it redraws at once.
_REDRAW_ACCEPTANCE = 0.45
#: Histograms give this share to a Student t of these degrees at the fit, since a latent's line
#: holds the others still.
_FIT_SHARE, _FIT_DEGREES = 0.1, 4
#: The chains' draws get this share, once there are this many.
_DRAWN_SHARE, _MANY_DRAWS = 0.5, 500


class Pool(Move):
    name, counts = "the best of many independent proposals", (0, 1, 2)

    def __init__(self, context: Context, q: Particles) -> None:
        super().__init__(context)
        lead = q.heaviest()
        self._root = lead.covariance.scale_tril()[0]
        parts = zip(q.loc, q.covariance.scale_tril(), strict=True)
        mixtures = [proposal.around(loc, root, _WIDTHS) for loc, root in parts]
        self._proposal = type(mixtures[0])(*map(torch.cat, zip(*mixtures, strict=True)))
        self._efficiency, self._stock = 0.0, list[pool.Candidates]()
        self._batches: list[tuple[Tensor, Tensor, float]] = []
        self._learn(_FIRST_ROUNDS, lead.loc[:0])

    @staticmethod
    def prices(context: Context) -> tuple[float, float]:
        """Of its first rounds, and of a move with a small pool."""
        costs = context.costs
        return _FIRST_ROUNDS * costs.call(_BATCH) / 2, costs.per_point * context.num_chains * _POOL_WORTH

    @property
    def cost(self) -> float:
        costs, (iterations, chains, _) = self._context.costs, self._shape
        batch = costs.call(_BATCH) / 2 + _PASSES * _BATCH * self._proposal.locs.numel()
        return (
            batch + costs.call(iterations * chains)
        ) / iterations + _OPERATIONS * costs.operation

    def describe(self) -> str:
        return f"the best of {self._shape[2]} independent proposals"

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, shape = self._context, self._shape
        if not self._stock or len(self._stock[0].level) != len(state.points):
            count = max(_BATCH, math.prod(shape))
            pools = pool.weighted(context.values, self._proposal, count, context.generator)
            self._stock = pool.candidates(context.evaluate, pools, shape, context.generator)
        return pool.step(state, self._proposal, self._stock.pop(), context.run)

    def refit(self, window: RecentDraws) -> None:
        if self._efficiency < _EFFICIENT:
            self._stock = []
            self._learn(_LATER_ROUNDS, window.points)

    @property
    def _shape(self) -> tuple[int, int, int]:
        """The iterations that a batch serves, the chains, and the size of a pool."""
        chains = self._context.num_chains
        size = math.ceil(_POOL_WORTH / max(self._efficiency, 1e-3))
        iterations = max(_BATCH // (chains * size), 1)
        return iterations, chains, max(_BATCH // (chains * iterations), 1)

    def _learn(self, rounds: int, drawn: Tensor) -> None:
        """Population Monte Carlo: fit the mixture to its own weighted draws, and to the chains'."""
        context, dim = self._context, len(self._root)
        for number in range(rounds):
            points, _, logs = pool.weighted(
                context.values, self._proposal, _BATCH, context.generator
            )
            if not logs.isfinite().any():
                return
            self._efficiency = (
                (self._efficiency + _worth(logs) / _BATCH) / 2
                if len(drawn)
                else _worth(logs) / _BATCH
            )
            if number and self._efficiency > _EFFICIENT:
                return
            # Cutting the largest weights keeps the mixture from collapsing on a few draws.
            least = min(_LEAST_WORTH * dim, int(logs.isfinite().sum()))
            if _worth(logs) < least:
                logs = logs.clamp(max=logs.topk(least).values[-1])
            self._batches = [*self._batches[-2:], (points, logs.softmax(0), _worth(logs))]
            values, worth = self._resampled(), sum(x[2] for x in self._batches)
            if len(drawn):
                picks = (uniform(values[:, 0], context.generator) * len(drawn)).long()
                share = min(_FROM_CHAINS, len(drawn) / 2 / worth)
                values = drawn[picks].where(
                    uniform(values[:, :1], context.generator) < share, values
                )
            self._root, worth = proposal.spread(values, self._root), min(worth, len(values))
            size = min(1 + int(worth) // (_DRAWS_A_COMPONENT * dim), _MAX_COMPONENTS)
            self._proposal = proposal.fitted(values, self._root, size, worth)

    def _resampled(self) -> Tensor:
        points = torch.cat([x[0] for x in self._batches])
        weights = torch.cat([shares * worth for _, shares, worth in self._batches])
        return points[
            torch.multinomial(weights, _BATCH // 2, True, generator=self._context.generator)
        ]


def _worth(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())


class Redraw(Move):
    name, counts = "redraws of single latents", (1, 2, 4, 8, 16, 32)

    def __init__(self, context: Context, q: Particles, far: Lines) -> None:
        super().__init__(context)
        self._far, widths = far, far.grid.diff()
        # By the higher edge of each cell, so that none is neglected that ends at a cliff.
        heights = far.heights[:, 1:].maximum(far.heights[:, :-1])
        mean, sd = (x[far.entries, None] for x in q.moments())
        z = ((far.grid[:, 1:] + far.grid[:, :-1]) / 2 - mean) / sd
        student = -(_FIT_DEGREES + 1) / 2 * (z.square() / _FIT_DEGREES).log1p()
        self._fits, self._reads = ((x + widths.log()).softmax(1) for x in (student, heights))
        self._counts, self._share = torch.zeros_like(widths), StepSize(1.0, 1.0)
        self._mix()

    @property
    def cost(self) -> float:
        return 1.5 * self._context.costs.call(self._context.num_chains)

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, share = self._context, self._share
        given = state, self._histograms, share.value, context.generator, context.run
        state, info = redraw.step(context.evaluate, *given)
        if tuning:
            share.update(2 * (float(info.acceptance.mean()) - _REDRAW_ACCEPTANCE))
            share.value = max(share.value, 0.5 / len(self._far.entries))
        return state, info

    def refit(self, window: RecentDraws) -> None:
        values = window.points.T[self._far.entries]
        cells = self._histograms.cells(values)
        self._counts = (self._counts / 2).scatter_add(1, cells, torch.ones_like(values))
        self._share.restart()
        self._mix()

    def _mix(self) -> None:
        drawn = (
            _DRAWN_SHARE * self._counts / self._counts.sum(1, keepdim=True).clamp(min=_MANY_DRAWS)
        )
        rest = 1 - _FIT_SHARE - drawn.sum(1, keepdim=True)
        masses = _FIT_SHARE * self._fits + drawn + rest * self._reads
        shares = torch.nn.functional.pad(masses, [1, 0]).cpu().cumsum(1).to(masses.device)
        self._histograms = Histograms(self._far.entries, self._far.grid, shares / shares[:, -1:])
