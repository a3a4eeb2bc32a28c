"""The moves of the scales with their locals, and of the locals given the scales."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core.numerics import diagonal
from ..._gaussian import Particles
from ..._gaussian.sparse import Structure
from ..kernels import carry, chart, hmc
from ..kernels.chart import Chart
from ..kernels.laplace import Laplace
from ..kernels.scaling import Table
from ..kernels.state import ChainState, Info, uniform
from . import proposal
from .base import Context, Move, RecentDraws, StepSize
from .moves import WhitenedHMC
from .table import Tabulated
from .trajectories import Hamiltonian

#: The acceptance that a random walk aims at, which suits one to eight dimensions.
_WALK_ACCEPTANCE = 0.35
#: The share of random walks stays between these, and falls as fresh proposals are accepted. Walks
#: find a posterior that is far from the proposal, and they leave its tails.
_FEWEST_WALKS, _MOST_WALKS = 0.1, 0.7
#: The proposal has a component for each this many draws of each scale.
_DRAWS_A_COMPONENT, _MAX_COMPONENTS = 25, 4
#: A chain's draws count as independent at this distance.
_ITERATIONS_A_DRAW = 3
#: A skewness by moments is about this many times that by the table's quantiles.
_SKEWNESS = 4
#: Operations of a look-up in the table, and its passes over the latents for each scale.
_TABLE_OPERATIONS, _TABLE_PASSES = 20, 12
#: Those that predict the locals and read their Hessian.
_HESSIAN_OPERATIONS = 400
#: Operations that draw a proposal of the scales, and test it.
_PROPOSAL_OPERATIONS = 80
#: The most entries of one look-up of many draws.
_CHUNK_ENTRIES = 2**19


class Locals:
    """How the locals lie at the chains' scales, kept until another move changes those.

    Args:
        cost: Of finding that,
        solve_cost: and of placing or whitening the locals by it.
    """

    def __init__(
        self, context: Context, given: Table | Laplace, cost: float, solve_cost: float
    ) -> None:
        self.given, self.cost, self.solve_cost, self._context = given, cost, solve_cost, context
        self._known: tuple[Tensor, carry.Placement] | None = None

    @classmethod
    def by_table(cls, context: Context, table: Table) -> Locals:
        entries = context.num_chains * table.loc.numel()
        cost = _TABLE_OPERATIONS * context.costs.operation
        return cls(context, table, cost + _TABLE_PASSES * len(table.entries) * entries, 3 * entries)

    @classmethod
    def by_hessian(cls, context: Context, laplace: Laplace) -> Locals:
        solve_cost = context.costs.solve(laplace.structure, context.num_chains)
        return cls(context, laplace, hessian_cost(context, laplace.structure), solve_cost)

    def at(self, state: ChainState) -> carry.Placement:
        values = state.points[:, self.given.entries]
        if self._known is None or not torch.equal(values, self._known[0]):
            found = self._context.run(carry.placement, self.given, self._context.evaluate, values)
            self._known = values, found
        return self._known[1]

    def keep(self, state: ChainState, placement: carry.Placement) -> None:
        self._known = state.points[:, self.given.entries], placement


def hessian_cost(context: Context, structure: Structure, more_colours: int = 0) -> float:
    costs, count = context.costs, context.num_chains
    cost = costs.call(count * (1 + structure.colour_count + more_colours))
    cost += _HESSIAN_OPERATIONS * costs.operation
    return cost + 2 * costs.solve(structure, count) + costs.factorisation(structure, count)


class LocalHMC(Hamiltonian):
    name = "HMC of the locals by their Hessian"

    def __init__(self, context: Context, locals_: Locals) -> None:
        super().__init__(context, locals_.solve_cost)
        self.locals_: Locals = locals_

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, metric = self._context, self.locals_.at(state)
        return hmc.step(
            context.evaluate, state, metric, sizes, steps, context.generator, context.run
        )  # type: ignore[arg-type]


class ChartHMC(WhitenedHMC):
    name = "HMC with stretching locals"

    def __init__(
        self, context: Context, q: Particles, globals_: Tensor, held: Tensor, found: Tabulated
    ) -> None:
        super().__init__(context, q, globals_, held)
        self._chart, self._lookup = found.chart(q), Locals.by_table(context, found.table).cost
        self.needs_leaps = found.may_have_a_neck

    @property
    def cost(self) -> float:
        return super().cost + 2 * self._lookup * (self._steps + 2)

    def refit(self, window: RecentDraws) -> None:
        super().refit(_in_chart(self._chart, window))

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, given = self._context, (state, self._chart, self._in_use, sizes, steps)
        return chart.step(context.evaluate, *given, context.generator, context.run)


def _in_chart(used: Chart, window: RecentDraws) -> RecentDraws:
    size = max(1, _CHUNK_ENTRIES // used.slopes.numel())
    pairs = zip(*(x.split(size) for x in window), strict=True)
    states = [used.into(ChainState(points, points[:, 0], grads)) for points, grads in pairs]
    return RecentDraws(torch.cat([x.points for x in states]), torch.cat([x.grads for x in states]))


class Carry(Move):
    counts = (0, 1, 2, 3, 5)

    def __init__(self, context: Context, locals_: Locals, found: Tabulated, reach: Tensor) -> None:
        super().__init__(context)
        self.locals_: Locals = locals_
        self._reach = reach
        self._root = torch.diag(found.sd)
        self.leaps, middle = found.may_have_a_neck, found.quantiles[1]
        first = proposal.around(middle, self._root, (1.0,))
        self._proposal = proposal.with_tails(first, middle, self._root, _SKEWNESS * found.skew)
        self._size, self._walks = StepSize(2 / len(found.sd) ** 0.5, math.inf), 0.5
        self._fresh = found.sd.new_zeros(2)  # the acceptances of fresh proposals, and their number

    @property
    def cost(self) -> float:
        costs, locals_ = self._context.costs, self.locals_
        own = _PROPOSAL_OPERATIONS * costs.operation + costs.call(self._context.num_chains)
        return own + locals_.cost + 2 * locals_.solve_cost

    def own(self, jumps: Tensor) -> Tensor:
        entries = self.locals_.given.entries  # the locals only follow
        return torch.zeros_like(jumps).index_copy(0, entries, jumps[entries])

    def describe(self) -> str:
        is_exact = isinstance(self.locals_.given, Laplace)
        return "scales that carry the locals" + " by their Hessian" * is_exact

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, locals_ = self._context, self.locals_
        walks = uniform(state.log_density, context.generator) < self._walks
        offer = carry.Proposal(self._proposal, self._size.value * self._root, self._reach)
        given = state, locals_.at(state), locals_.given, offer, walks
        state, placement, info = carry.step(
            context.evaluate, *given, context.generator, context.run
        )
        locals_.keep(state, placement)
        if tuning:
            self._fresh += torch.stack([(info.acceptance * ~walks).sum(), (~walks).sum()])
            if walks.any():
                self._size.update(float(info.acceptance[walks].mean()) - _WALK_ACCEPTANCE)
        return state, info

    def refit(self, window: RecentDraws) -> None:
        old, values = self._root, window.points[:, self.locals_.given.entries]
        self._root, (count, dim) = proposal.spread(values, old), values.shape
        size = min(1 + count // (_DRAWS_A_COMPONENT * dim), _MAX_COMPONENTS)
        self._proposal = proposal.fitted(values, self._root, size, count / _ITERATIONS_A_DRAW)
        shrinkage = (diagonal(old) / diagonal(self._root)).log().mean().exp()
        self._size.value *= float(shrinkage) ** 0.5
        self._size.restart()
        if self._fresh[1] > 0:
            accepted = float(self._fresh[0] / self._fresh[1])
            self._walks = min(max(_MOST_WALKS - 2 * accepted, _FEWEST_WALKS), _MOST_WALKS)
        self._fresh = torch.zeros_like(self._fresh)
