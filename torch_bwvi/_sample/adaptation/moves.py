"""The moves that are whitened by the fit, or by its components."""

from __future__ import annotations

import math

from torch import Tensor

from ..._core.randomness import randn
from ..._gaussian import Particles
from ..kernels import hmc, jump
from ..kernels.state import ChainState, Info
from .base import Context, Move, RecentDraws
from .metric import compressed, first_metric
from .trajectories import QUARTER_TURN, Hamiltonian

#: A run whose trajectories take fewer steps ends before compressing its metric would have paid.
_COMPRESSED_FROM = 2


class WhitenedHMC(Hamiltonian):
    name = "whitened HMC"

    def __init__(self, context: Context, q: Particles, globals_: Tensor) -> None:
        super().__init__(context, context.costs.product(q.covariance, context.num_chains))
        self._metric = first_metric(q.covariance, globals_)
        self._globals, self._family, self._may_compress = globals_, q.covariance, True

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, metric = self._context, self._metric
        return hmc.step(
            context.evaluate, state, metric, sizes, steps, context.generator, context.run
        )

    def refit(self, window: RecentDraws) -> None:
        if self._may_compress and self._steps > _COMPRESSED_FROM:
            self._may_compress, context = False, self._context
            if (family := compressed(self._family)) is not self._family:
                self._metric = first_metric(family, self._globals)
                self._metric_cost = context.costs.product(family, context.num_chains)
        self._metric = self._metric.refitted(*(x - x.mean(0) for x in window))
        # The latent that is widest for its speed should turn by a quarter. The largest of many
        # noisy ratios is too large, by about the last factor.
        (count, dim), generator = window.points.shape, self._context.generator
        speeds = self._metric.unwhiten(randn((count, dim), window.points, generator)).std(0)
        widest = float((window.points.std(0) / speeds).max()) / math.exp(
            math.sqrt(2 * math.log(dim) / count)
        )
        self._length = QUARTER_TURN * max(widest, 1)
        super().refit(window)


class ComponentHMC(Hamiltonian):
    name, counts = "HMC within components", (1,)

    def __init__(self, context: Context, q: Particles) -> None:
        super().__init__(context, 2 * context.costs.product(q.covariance, context.num_chains))
        self._q = q

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, given = self._context, (state, self._q, sizes, steps)
        return jump.step_within(context.evaluate, *given, context.generator, context.run)


class Jump(Move):
    name = "jumps between components"

    def __init__(self, context: Context, q: Particles) -> None:
        super().__init__(context)
        self._q = q.reweighted(q.log_weights / 2)  # so that a mode given too little is still tried

    @property
    def cost(self) -> float:
        costs, count = self._context.costs, self._context.num_chains
        return costs.call(count) + 4 * costs.product(self._q.covariance, count)

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context = self._context
        return jump.step(context.evaluate, state, self._q, context.generator, context.run)
