"""The moves that are whitened by the fit, or by its components."""

from __future__ import annotations

import math

from torch import Tensor

from ..._core.randomness import randn
from ..._gaussian import Particles
from ..kernels import hmc, jump
from ..kernels.state import ChainState, Info
from .base import Context, Move, RecentDraws
from .metric import DenseMetric, HeldMetric, StructuredMetric, compressed, first_metric
from .trajectories import QUARTER_TURN, Hamiltonian

#: A run whose trajectories take fewer steps ends before compressing its metric would have paid.
_COMPRESSED_FROM = 2


class WhitenedHMC(Hamiltonian):
    """It leaves the entries that are ``held`` to other moves."""

    name = "whitened HMC"

    def __init__(self, context: Context, q: Particles, globals_: Tensor, held: Tensor) -> None:
        super().__init__(context, context.costs.product(q.covariance, context.num_chains))
        self._globals, self._held, self._family = globals_, held, q.covariance
        self._may_compress = True
        self._adopt(first_metric(q.covariance, globals_), q.loc)

    def describe(self) -> str:
        return super().describe() + " for the other latents" * bool(len(self._held))

    @property
    def key(self) -> str:
        return self.name + " for the others" * bool(len(self._held))

    def refit(self, window: RecentDraws) -> None:
        metric, context = self._metric, self.context
        if self._may_compress and self._steps > _COMPRESSED_FROM:
            self._may_compress = False
            if (family := compressed(self._family)) is not self._family:
                metric = first_metric(family, self._globals)
                self._metric_cost = context.costs.product(family, context.num_chains)
        self._adopt(metric.refitted(*(x - x.mean(0) for x in window)), window.points[:1])
        # The latent that is widest for its speed should turn by a quarter. The largest of many
        # noisy ratios is too large, by about the last factor.
        count, dim = window.points.shape
        speeds = self._metric.unwhiten(randn((count, dim), window.points, context.generator)).std(0)
        ratios = (window.points.std(0) / speeds).index_fill(0, self._held, 0.0)
        widest = float(ratios.max()) / math.exp(math.sqrt(2 * math.log(dim) / count))
        self._length = QUARTER_TURN * max(widest, 1)
        super().refit(window)

    def _adopt(self, metric: DenseMetric | StructuredMetric, like: Tensor) -> None:
        self._metric = metric
        self._in_use = HeldMetric.of(metric, like, self._held) if len(self._held) else metric

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, given = self.context, (state, self._in_use, sizes, steps)
        return hmc.step(context.evaluate, *given, context.generator, context.run)


class ComponentHMC(Hamiltonian):
    name, counts = "HMC within components", (1,)

    def __init__(self, context: Context, q: Particles) -> None:
        super().__init__(context, 2 * context.costs.product(q.covariance, context.num_chains))
        self._q = q

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, given = self.context, (state, self._q, sizes, steps)
        return jump.step_within(context.evaluate, *given, context.generator, context.run)


class Jump(Move):
    name = "jumps between components"

    def __init__(self, context: Context, q: Particles) -> None:
        super().__init__(context)
        self._q = q.reweighted(q.log_weights / 2)  # so that a mode given too little is still tried

    @property
    def cost(self) -> float:
        costs, count = self.context.costs, self.context.num_chains
        return costs.call(count) + 4 * costs.product(self._q.covariance, count)

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context = self.context
        return jump.step(context.evaluate, state, self._q, context.generator, context.run)
