"""The moves that a cycle chooses from."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core.numerics import diagonal
from ..._core.randomness import randn
from ..._fit.refit import Laplace
from ..._gaussian import Particles
from ..._gaussian.conditional.local_root import Conditional
from ..kernels import carry, hmc, jump
from ..kernels.state import ChainState, Info, uniform
from .base import Context, Move, RecentDraws, StepSize
from .metric import compressed, first_metric
from .proposal import first_proposal, refitted
from .trajectories import QUARTER_TURN, Hamiltonian

#: The acceptance that a random walk aims at, which suits one to eight dimensions.
_WALK_ACCEPTANCE = 0.35
#: The share of random walks stays between these, and falls as fresh proposals are accepted. Walks
#: find a posterior that is far from the proposal, and they leave its tails.
_FEWEST_WALKS, _MOST_WALKS = 0.1, 0.7
#: Before any draws, the globals are taken to be this many times as wide as the fit says.
_FIRST_WIDTH = 2.0
#: A run whose trajectories take fewer steps ends before compressing its metric would have paid.
_COMPRESSED_FROM = 2


class WhitenedHMC(Hamiltonian):
    name, counts = "whitened HMC", (0, 1)

    def __init__(self, context: Context, q: Particles, globals_: Tensor) -> None:
        super().__init__(context, context.costs.product(q.covariance, context.num_chains))
        self._metric = first_metric(q.covariance, globals_)
        self._globals, self._family, self._may_compress = globals_, q.covariance, True

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        return self._trajectory(hmc.step, state, self._metric, tuning)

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
    name = "HMC within components"

    def __init__(self, context: Context, q: Particles) -> None:
        super().__init__(context, 2 * context.costs.product(q.covariance, context.num_chains))
        self._q = q

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        return self._trajectory(jump.step_within, state, self._q, tuning)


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


class Locals:
    """The locals' Gaussian at the chains' globals, kept until another move changes those."""

    def __init__(self, context: Context, laplace: Laplace) -> None:
        self.laplace, self._context = laplace, context
        costs, count, structure = context.costs, context.num_chains, laplace.structure
        self.solve_cost = costs.solve(structure, count)
        self.cost = costs.call(count * (1 + structure.colour_count)) + 2 * self.solve_cost
        self.cost += costs.factorisation(structure, count)
        self._known: tuple[Tensor, Conditional] | None = None

    def at(self, state: ChainState) -> Conditional:
        values = state.points[:, self.laplace.entries]
        if self._known is None or not torch.equal(values, self._known[0]):
            self._known = values, self._context.run(self.laplace, self._context.evaluate, values)
        return self._known[1]

    def keep(self, state: ChainState, conditional: Conditional) -> None:
        self._known = state.points[:, self.laplace.entries], conditional


class LocalHMC(Hamiltonian):
    name, counts, is_conditional = "HMC of the locals", (0, 1), True

    def __init__(self, context: Context, locals_: Locals) -> None:
        super().__init__(context, locals_.solve_cost)
        self._locals = locals_

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        return self._trajectory(hmc.step, state, self._locals.at(state), tuning)


class Carry(Move):
    name, counts, is_conditional = "globals that carry the locals", (0, 1, 2, 3), True

    def __init__(self, context: Context, q: Particles, locals_: Locals) -> None:
        super().__init__(context)
        self._locals, marginal = locals_, q.marginal(locals_.laplace.entries)
        root = _FIRST_WIDTH * marginal.covariance.scale_tril()[0]
        self._proposal = first_proposal(marginal.loc[0], root)
        self._size, self._walks = StepSize(2 / marginal.dim**0.5, math.inf), 0.5
        self._fresh = q.loc.new_zeros(2)  # the acceptances of fresh proposals, and their number

    @property
    def cost(self) -> float:
        call = self._context.costs.call(self._context.num_chains)
        return self._locals.cost + 1.5 * call + 2 * self._locals.solve_cost

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, locals_ = self._context, self._locals
        walks = uniform(state.log_density, context.generator) < self._walks
        proposal = self._proposal._replace(walk=self._size.value * self._proposal.walk)
        state, conditional, info = carry.step(
            context.evaluate,
            state,
            locals_.at(state),
            locals_.laplace,
            proposal,
            walks,
            context.generator,
            context.run,
        )
        locals_.keep(state, conditional)
        self._fresh += torch.stack([(info.acceptance * ~walks).sum(), (~walks).sum()])
        if tuning and walks.any():
            self._size.update(float(info.acceptance[walks].mean()) - _WALK_ACCEPTANCE)
        return state, info

    def refit(self, window: RecentDraws) -> None:
        old = self._proposal
        self._proposal = refitted(old, window.points[:, self._locals.laplace.entries])
        shrinkage = (diagonal(old.walk) / diagonal(self._proposal.walk)).log().mean().exp()
        self._size.value *= float(shrinkage) ** 0.5
        self._size.restart()
        accepted = float(self._fresh[0] / self._fresh[1].clamp(min=1))
        self._walks = min(max(_MOST_WALKS - 2 * accepted, _FEWEST_WALKS), _MOST_WALKS)
        self._fresh = torch.zeros_like(self._fresh)
