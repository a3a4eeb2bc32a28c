"""The moves of the scales with their locals, and of the locals given the scales."""

from __future__ import annotations

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..._core.numerics import diagonal
from ..._gaussian import Particles
from ..._gaussian.conditional.local_root import Conditional
from ..._gaussian.sparse import Structure
from ..kernels import carry, hmc
from ..kernels.chart import Chart
from ..kernels.laplace import Laplace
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
#: Operations that predict the locals and read their Hessian.
_HESSIAN_OPERATIONS = 400
#: Those that draw a proposal of the scales, and test it.
_PROPOSAL_OPERATIONS = 80


class _Carry(Move):
    """Its first proposal of the scales has this ``centre``, and the table's skew."""

    counts, tuned = (0, 1, 2, 3, 5), (*Move.tuned, "_size", "_walks")

    def __init__(
        self, context: Context, found: Tabulated, centre: Tensor, sd: Tensor, reach: Tensor
    ) -> None:
        super().__init__(context)
        self.leaps, self._entries = found.may_have_a_neck, found.table.entries
        self._root, self._reach = torch.diag(sd), reach
        first = proposal.around(centre, self._root, (1.0,))
        self._proposal = proposal.with_tails(first, centre, self._root, _SKEWNESS * found.skew)
        self._size, self._walks = StepSize(2 / len(sd) ** 0.5, sd, math.inf), 0.5
        self._fresh = sd.new_zeros(2)  # the acceptances of fresh proposals, and their number

    @abstractmethod
    def _carry(self, state: ChainState, offer: carry.Proposal) -> tuple[ChainState, Info]: ...

    @property
    def cost(self) -> float:
        costs = self.context.costs
        return _PROPOSAL_OPERATIONS * costs.operation + costs.call(self.context.num_chains)

    def own(self, jumps: Tensor) -> Tensor:
        """The locals only follow."""
        return torch.zeros_like(jumps).index_copy(0, self._entries, jumps[self._entries])

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        walks = uniform(state.log_density, self.context.generator) < self._walks
        walk = self._size.value * self._root
        state, info = self._carry(state, carry.Proposal(self._proposal, walk, walks, self._reach))
        if tuning:
            self._fresh += torch.stack([(info.acceptance * ~walks).sum(), (~walks).sum()])
            excess = (info.acceptance - _WALK_ACCEPTANCE) * walks
            self._size.update(excess.sum() / walks.sum().clamp(min=1))
        return state, info

    def refit(self, window: RecentDraws) -> None:
        old, values = self._root, window.points[:, self._entries]
        self._root, (count, dim) = proposal.spread(values, old), values.shape
        size = min(1 + count // (_DRAWS_A_COMPONENT * dim), _MAX_COMPONENTS)
        self._proposal = proposal.fitted(values, self._root, size, count / _ITERATIONS_A_DRAW)
        shrinkage = (diagonal(old) / diagonal(self._root)).log().mean().exp()
        self._size.scale(shrinkage.sqrt())
        self._size.restart()
        if self._fresh[1] > 0:
            accepted = float(self._fresh[0] / self._fresh[1])
            self._walks = min(max(_MOST_WALKS - 2 * accepted, _FEWEST_WALKS), _MOST_WALKS)
        self._fresh = torch.zeros_like(self._fresh)


class CarryInChart(_Carry):
    """Its ``context`` is that of the chart."""

    name = "scales that carry the locals"

    def __init__(self, context: Context, found: Tabulated, chart: Chart, reach: Tensor) -> None:
        centre, self._slopes = chart.table.loc[0, chart.table.entries], chart.slopes
        reach = (centre + chart.bend.offsets(reach)).where(reach.isfinite(), reach)
        super().__init__(context, found, centre, chart.bend.units, reach)

    def _carry(self, state: ChainState, offer: carry.Proposal) -> tuple[ChainState, Info]:
        context, given = self.context, (state, self._entries, self._slopes, offer)
        return carry.slide(context.evaluate, *given, context.generator, context.run)


class ChartHMC(WhitenedHMC):
    """Likewise."""

    name = "HMC with stretching locals"

    def __init__(
        self, context: Context, q: Particles, globals_: Tensor, held: Tensor, found: Tabulated
    ) -> None:
        super().__init__(context, q, globals_, held)
        self.needs_leaps = found.may_have_a_neck


class Locals:
    """The locals' Gaussian at the chains' scales, kept until a move of another kind is made."""

    def __init__(self, context: Context, laplace: Laplace) -> None:
        self.laplace, self._context = laplace, context
        self.cost = hessian_cost(context, laplace.structure)
        self.solve_cost = context.costs.solve(laplace.structure, context.num_chains)
        self._known: tuple[Tensor, Conditional] | None = None

    def at(self, state: ChainState) -> Conditional:
        if self._known is None or self._known[0] is not state.points:
            context, values = self._context, state.points[:, self.laplace.entries]
            self._known = state.points, context.run(self.laplace, context.evaluate, values)
        return self._known[1]

    def keep(self, state: ChainState, conditional: Conditional) -> None:
        self._known = state.points, conditional


def hessian_cost(context: Context, structure: Structure, more_colours: int = 0) -> float:
    costs, count = context.costs, context.num_chains
    cost = costs.call(count * (1 + structure.colour_count + more_colours))
    cost += _HESSIAN_OPERATIONS * costs.operation
    return cost + 2 * costs.solve(structure, count) + costs.factorisation(structure, count)


class CarryByHessian(_Carry):
    name = "scales that carry the locals by their Hessian"

    def __init__(self, context: Context, found: Tabulated, locals_: Locals, reach: Tensor) -> None:
        super().__init__(context, found, found.quantiles[1], found.sd, reach)
        self._locals, self.resuming = locals_, locals_.cost

    @property
    def cost(self) -> float:
        return super().cost + self._locals.cost + 2 * self._locals.solve_cost

    def _carry(self, state: ChainState, offer: carry.Proposal) -> tuple[ChainState, Info]:
        context, locals_ = self.context, self._locals
        given = state, locals_.at(state), locals_.laplace, offer
        state, found, info = carry.step(context.evaluate, *given, context.generator, context.run)
        locals_.keep(state, found)
        return state, info


class LocalHMC(Hamiltonian):
    name = "HMC of the locals by their Hessian"

    def __init__(self, context: Context, locals_: Locals) -> None:
        super().__init__(context, locals_.solve_cost)
        self._locals, self.resuming = locals_, locals_.cost

    def _trajectory(self, state: ChainState, sizes: Tensor, steps: int) -> tuple[ChainState, Info]:
        context, conditional = self.context, self._locals.at(state)
        given = state, conditional, sizes, steps
        state, info = hmc.step(context.evaluate, *given, context.generator, context.run)
        self._locals.keep(state, conditional)
        return state, info
