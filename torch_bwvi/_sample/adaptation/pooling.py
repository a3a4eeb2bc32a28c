"""Independent proposals of a small model, from a flow that learns from its own draws."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._core.randomness import on_host
from ..._gaussian import Particles
from ..kernels import pool
from ..kernels.flow import Autoregression
from ..kernels.state import ChainState, Info
from ..kernels.students import Students
from . import frontier, proposal, regression
from .base import Context, Move, RecentDraws

#: Past this many latents, no flow that a warm-up can afford covers a hard posterior.
MAX_POOLED = 20
#: The model is called on this many proposals at once.
_BATCH = 4096
#: Or on this many for each chain, where those are thousands.
_BATCH_A_CHAIN = 16
#: The first proposal is the fit at these multiples of its width. The widest find wide tails.
_WIDTHS = (1.0, 1.0, 1.0, 1.0, 1.5, 3.0, 8.0, 20.0)
#: The flow is refitted this often before the chains start. Even weights are no reason to end early,
#: since they say nothing of the parts of a ridge that it has not reached.
_FIRST_ROUNDS = 12
#: It gets this many more after each window, unless this share of a batch is effective.
_LATER_ROUNDS, _EFFICIENT = 2, 0.45
#: After new data, it is refitted unless it has this share of the efficiency that it had.
_STILL_GOOD = 0.4
#: It is fitted to this many draws from each of this many batches.
_KEPT_DRAWS, _KEPT_BATCHES = 768, 6
#: They are weighted for this power of the posterior, so that the flow feels its way into the tails.
#: That is in its own coordinates: in the latents, it would weigh down the neck of a funnel.
_POWER = 0.75
#: And no weight counts for more than that of this rank, which keeps a few draws from taking over.
_TOP_RANK, _TOP_RANK_A_LATENT = 10, 4
#: A draw of the chains counts as this many effective ones.
_CHAIN_WORTH = 0.25
#: A point of the frontier counts as this many, if the flow is this many nats too thin there.
_MISSED_WORTH, _MISSED = 0.5, 3.0
#: A pool is worth this many effective draws, within the bounds of a batch.
_POOL_WORTH = 2.0
#: The host's work in one fit of the flow, for each pair of latents.
_FITTING = 5e5
#: Two entries are in order if they are this many standard deviations apart.
_CLEARLY = 4.0
#: Operations around the Metropolis test, and passes over a proposal's kinks and components.
_OPERATIONS, _PASSES = 50, 4

#: Draws, and how many effective ones each is worth.
_Data = tuple[Tensor, Tensor]


class Pool(Move):
    name = "independent proposals"
    counts, is_independent, leaps = (0, 1, 2, 4), True, True

    def __init__(self, context: Context, q: Particles, order: Tensor) -> None:
        """It moves only among points whose entries ``order[0]`` are below ``order[1]``."""
        super().__init__(context)
        self._order = order
        pairs = zip(q.loc, q.covariance.scale_tril(), strict=True)
        parts = zip(*(proposal.around(loc, root, _WIDTHS) for loc, root in pairs), strict=True)
        self._flow = Autoregression.of(Students(*map(torch.cat, parts)))
        self._efficiencies, self._stock = [0.0], list[pool.Candidates]()
        self._batches: list[_Data] = []
        #: The points that it last left, and the flow's log density there.
        self._known: tuple[Tensor, Tensor] | None = None

    def begin(self) -> None:
        self._learn(_FIRST_ROUNDS, self._flow.mean[None][:0])

    def tuning(self) -> dict[str, Any]:
        flow = {**self._flow._asdict(), "base": self._flow.base._asdict()}
        return {**super().tuning(), "flow": flow, "efficiencies": self._efficiencies[-2:]}

    def resume(self, tuning: Mapping[str, Any], window: RecentDraws, is_same: bool) -> None:
        """Its flow took far more draws than a run keeps. On new data, it goes on learning."""
        self.retune(tuning)
        if "flow" not in tuning or len(tuning["flow"]["mean"]) != len(self._flow.mean):
            self.begin()
            return
        self._flow = Autoregression(
            **{**tuning["flow"], "base": Students(**tuning["flow"]["base"])}
        )
        self._efficiencies = [*tuning["efficiencies"]]
        if not is_same:
            logs = pool.weighted(self._values, self._flow, _BATCH, self.context.generator)[2]
            if not _worth(logs) / _BATCH > _STILL_GOOD * min(self._efficiencies):
                self._learn(_FIRST_ROUNDS // 2, window.points[:0])

    @staticmethod
    def prices(context: Context) -> tuple[float, float]:
        """Of its first rounds, and of a move with a small pool."""
        costs, points = context.costs, context.num_chains * _POOL_WORTH / _EFFICIENT
        drawing = costs.call(_BATCH) / 2 + frontier.STEPS * costs.call(frontier.POINTS)
        fitting = _FITTING * costs.speed * len(context.probes.units) ** 2
        return (_FIRST_ROUNDS + _LATER_ROUNDS) * (drawing + fitting), costs.per_point * points

    @property
    def cost(self) -> float:
        costs, (iterations, chains, _), flow = self.context.costs, self._shape, self._flow
        each = _PASSES * (sum(x.shape[1] for x in flow.kinks) + flow.base.locs.numel())
        batch = costs.call(self._batch) / 2 + self._batch * each + costs.call(iterations * chains)
        return batch / iterations + _OPERATIONS * costs.operation

    def describe(self) -> str:
        return f"the best of {self._shape[2]} {self.name}"

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, shape = self.context, self._shape
        if not self._stock or len(self._stock[0].level) != len(state.points):
            count = max(self._batch, math.prod(shape))
            pools = pool.weighted(self._values, self._flow, count, context.generator)
            self._stock = pool.candidates(context.evaluate, pools, shape, context.generator)
        if self._known is None or self._known[0] is not state.points:
            self._known = (
                state.points,
                self._in_order(state.points, self._flow.log_density(state.points)),
            )
        state, own, info = context.run(pool.step, state, self._known[1], self._stock.pop())
        self._known = state.points, own
        return state, info

    def refit(self, window: RecentDraws) -> None:
        self._stock, self._known = [], None
        if self._efficiencies[-1] < _EFFICIENT:
            self._learn(_LATER_ROUNDS, window.points[-_KEPT_DRAWS:])

    def take_care(self) -> None:
        self._stock, self._known = [], None
        self.begin()

    def _values(self, points: Tensor) -> Tensor:
        return self._in_order(points, self.context.values(points))

    def _in_order(self, points: Tensor, logs: Tensor) -> Tensor:
        lower, upper = (points[:, entries] for entries in self._order)
        return logs.where((lower < upper).all(1), -math.inf)

    @property
    def _batch(self) -> int:
        return max(_BATCH, _BATCH_A_CHAIN * self.context.num_chains)

    @property
    def _shape(self) -> tuple[int, int, int]:
        """The iterations that a batch serves, the chains, and the size of a pool."""
        chains, efficiency = self.context.num_chains, max(*self._efficiencies[-2:], 1e-3)
        iterations = max(self._batch // (chains * math.ceil(_POOL_WORTH / efficiency)), 1)
        return iterations, chains, max(self._batch // (chains * iterations), 1)

    def _learn(self, rounds: int, drawn: Tensor) -> None:
        """Population Monte Carlo: fit the flow to its own weighted draws, and to the chains'."""
        generator = self.context.generator
        for _ in range(rounds):
            drawing = self._values, self._flow, _BATCH, generator
            points, own, logs, base = pool.weighted(*drawing)
            if logs.isfinite().sum() < _top_rank(points):
                return
            self._efficiencies.append(_worth(logs) / _BATCH)
            weighted = points, logs + own, logs.softmax(0)
            far = frontier.explore(self.context.evaluate, *weighted, generator)
            usual = logs.logsumexp(0) - math.log(_BATCH)
            is_missed = far.log_density - self._flow.log_density(far.points) > usual + _MISSED
            kept = self._resampled(points, _POWER * logs - (1 - _POWER) * base)
            batch = _joined([kept, _alike(far.points[is_missed], _MISSED_WORTH)])
            self._batches = [*self._batches[1 - _KEPT_BATCHES :], batch]
            known = _joined([*self._batches, _alike(drawn, _CHAIN_WORTH)])
            flow = on_host(regression.fit, generator, *known, far.grads)
            if flow.log_density(kept[0]).isfinite().all():
                self._flow = flow

    def _resampled(self, points: Tensor, logs: Tensor) -> _Data:
        logs = logs.nan_to_num(-math.inf, -math.inf, -math.inf)
        logs = logs.clamp(max=logs.topk(_top_rank(points)).values[-1])
        picked = regression.resampled(logs.softmax(0), _KEPT_DRAWS, self.context.generator)
        picked, counts = picked.unique(return_counts=True)
        return points[picked], counts.to(logs) / (1 + _KEPT_DRAWS / _worth(logs))


def labelling(q: Particles, sites: Iterable[slice]) -> Tensor:
    """Pairs of entries in one site that are clearly in order in all components, ``[2, pairs]``.
    Where swapping labels gives equal modes, the flow would otherwise find and mix those."""
    gaps, scales = q.loc.unsqueeze(1) - q.loc.unsqueeze(2), q.scales
    is_clear = (gaps > _CLEARLY * scales.unsqueeze(1).hypot(scales.unsqueeze(2))).all(0)
    found = torch.zeros_like(is_clear)
    for span in sites:
        found[span, span] = is_clear[span, span]
    return found.nonzero().T


def _top_rank(points: Tensor) -> int:
    return _TOP_RANK + _TOP_RANK_A_LATENT * points.shape[1]


def _alike(points: Tensor, worth: float) -> _Data:
    return points, torch.full_like(points[:, 0], worth)


def _joined(parts: list[_Data]) -> _Data:
    points, worths = map(torch.cat, zip(*parts, strict=True))
    return points, worths


def _worth(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())
