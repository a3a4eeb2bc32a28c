"""Each kernel with its settings, which only the warm-up changes."""

from __future__ import annotations

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import diagonal
from ..._core.randomness import randn
from ...families import Particles
from ..costs import Costs
from ..kernels import carry, hmc, jump
from ..kernels.conditional import Conditional, Laplace
from ..kernels.state import Evaluate, Info, State, uniform
from .metric import first_metric
from .proposal import first_proposal, refitted

#: A trajectory of this length takes a standard normal to an independent draw.
_QUARTER_TURN = math.pi / 2
#: Lengths vary by this share either way, so that no direction resonates.
_LENGTH_JITTER = 0.4
#: Step sizes are cut by up to this share at random.
_STEP_JITTER = 0.3
#: Some are cut by a factor between these, which lets a chain into and out of a stiff region.
_LEAST_CUT, _MOST_CUT = 2, 12
#: Trajectories that need this few steps are on a nearly Gaussian posterior. With this many, its
#: curvature must vary widely, and the settings below have moved to their hard values.
_EASY_STEPS, _HARD_STEPS = 3, 8
#: Past this many latents, both grow as the fourth root of their number: the steps of HMC do so
#: on the mildest of posteriors.
_SMALL_MODEL = 100
#: The share of steps that are cut, and the acceptance that step sizes aim at.
_CUT_SHARE, _HARD_CUT_SHARE = 0.03, 0.2
_ACCEPTANCE, _HARD_ACCEPTANCE = 0.8, 0.93
#: Trajectories are then this many times as long, to follow curved ridges out into the tails.
_HARD_LENGTH = 2.5
#: That aim also rises by this many times the share of trajectories that diverge, up to a limit.
_DIVERGENCE_PENALTY, _MAX_ACCEPTANCE = 40, 0.97
#: That share is a mean over about this many iterations.
_RECENT = 10
#: The most leapfrog steps while a cheaper move may still win, and after that.
_TRIAL_STEPS, _MAX_STEPS = 6, 256
#: The acceptance that a random walk aims at, which suits one to eight dimensions.
_WALK_ACCEPTANCE = 0.35
#: The share of random walks stays between these, and falls as fresh proposals are accepted. Walks
#: find a posterior that is far from the proposal, and they leave its tails.
_FEWEST_WALKS, _MOST_WALKS = 0.1, 0.7
#: Before any draws, the globals are taken to be this many times as wide as the fit says.
_FIRST_WIDTH = 2.0


@dataclass(frozen=True)
class Context:
    """What all moves of a run share."""

    evaluate: Evaluate
    generator: torch.Generator
    #: For choices that all chains share, which the host must know.
    host: random.Random
    costs: Costs
    num_chains: int
    dim: int


class Window(NamedTuple):
    """Recent draws of all chains, ``[n, d]``, to which the moves are refitted."""

    points: Tensor
    grads: Tensor


class Move(ABC):
    name: ClassVar[str]
    #: How often an iteration may make it.
    counts: ClassVar[tuple[int, ...]] = (1,)
    #: Whether it needs the locals' Gaussian at the current globals.
    is_conditional: ClassVar[bool] = False
    #: Whether it follows the density. Other moves may land anywhere, so a NaN there shows no fault.
    is_gradual: ClassVar[bool] = False

    def __init__(self, context: Context) -> None:
        self._context = context
        #: The recent share of its trajectories that diverged.
        self.divergent = 0.0

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @property
    def hardness(self) -> float:
        """From zero, where the move finds the posterior nearly Gaussian, to one."""
        return 0.0

    @abstractmethod
    def step(self, state: State, tuning: bool) -> tuple[State, Info]: ...

    def refit(self, window: Window) -> None:  # noqa: B027
        """Learn from recent draws."""

    def describe(self) -> str:
        return self.name


class _StepSize:
    """Robbins and Monro's recursion on the logarithm. The mean over chains has so little noise that
    a few iterations settle it."""

    def __init__(self, value: float, largest: float) -> None:
        self.value, self._largest, self._updates = value, largest, 0

    def update(self, excess_acceptance: float) -> None:
        self._updates += 1
        factor = math.exp(1.5 * excess_acceptance / self._updates**0.5)
        self.value = min(self.value * factor, self._largest)

    def restart(self) -> None:
        self._updates = 0


class _Hamiltonian(Move):
    is_gradual = True

    def __init__(self, context: Context, metric_cost: float) -> None:
        super().__init__(context)
        self._step_cost = context.costs.call(context.num_chains) + 2 * metric_cost
        self._size, self._length = _StepSize(1.0, _QUARTER_TURN), _QUARTER_TURN
        self._most_steps = _TRIAL_STEPS
        self._caution: Tensor | float = 1.0

    @property
    def cost(self) -> float:
        return self._step_cost * (self._steps + 0.5)  # half for the Metropolis test

    @property
    def hardness(self) -> float:
        steps = self._steps_to_turn / max(self._context.dim / _SMALL_MODEL, 1) ** 0.25
        return min(max((steps - _EASY_STEPS) / (_HARD_STEPS - _EASY_STEPS), 0), 1)

    def refit(self, window: Window) -> None:
        self._size.restart()
        self._most_steps = min(2 * self._most_steps, _MAX_STEPS)

    def describe(self) -> str:
        return f"{self.name} in {self._steps:.0f} step{'s' * (round(self._steps) > 1)}"

    @property
    def _steps(self) -> float:
        return min(self._steps_to_turn * self._by_hardness(1, _HARD_LENGTH), self._most_steps)

    @property
    def _steps_to_turn(self) -> float:
        return max(self._length / (self._size.value * (1 - _STEP_JITTER / 2)), 1)

    def _by_hardness(self, easy: float, hard: float) -> float:
        return easy + (hard - easy) * self.hardness

    def _trajectory(
        self, kernel: Callable[..., tuple[State, Info]], state: State, metric: object, tuning: bool
    ) -> tuple[State, Info]:
        context = self._context
        level = uniform(state.log_density, context.generator)
        depth = level / self._by_hardness(_CUT_SHARE, _HARD_CUT_SHARE)
        cut = (_LEAST_CUT / _MOST_CUT) ** depth / _LEAST_CUT
        sizes = self._size.value * cut.where(depth < 1, 1 - _STEP_JITTER * level)
        sizes = sizes * self._caution if tuning else sizes
        steps = max(1, round(self._steps * (1 + _LENGTH_JITTER * context.host.uniform(-1, 1))))
        state, info = kernel(context.evaluate, state, metric, sizes, steps, context.generator)
        if tuning:
            self._tune(info)
        return state, info

    def _tune(self, info: Info) -> None:
        # A chain that starts on a wall needs far shorter steps than the others to leave it.
        self._caution = (self._caution * torch.where(info.diverged, 0.25, 2.0)).clamp(max=1)
        acceptance, diverged = torch.stack([info.acceptance, info.diverged]).mean(1).tolist()
        self.divergent += (min(diverged, 0.05) - self.divergent) / _RECENT
        goal = self._by_hardness(_ACCEPTANCE, _HARD_ACCEPTANCE)
        goal = min(goal + _DIVERGENCE_PENALTY * self.divergent, _MAX_ACCEPTANCE)
        # Among those that did not diverge: at a hard limit some do, however short the step.
        self._size.update(acceptance / max(1 - diverged, 0.5) - goal)


class WhitenedHMC(_Hamiltonian):
    name, counts = "whitened HMC", (0, 1)

    def __init__(self, context: Context, q: Particles, globals_: Tensor) -> None:
        super().__init__(context, context.costs.product(q.covariance, context.num_chains))
        self._metric = first_metric(q.covariance, globals_)

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
        return self._trajectory(hmc.step, state, self._metric, tuning)

    def refit(self, window: Window) -> None:
        self._metric = self._metric.refitted(*(x - x.mean(0) for x in window))
        # The latent that is widest for its speed should turn by a quarter. The largest of many
        # noisy ratios is too large, by about the last factor.
        (count, dim), generator = window.points.shape, self._context.generator
        speeds = self._metric.colour(randn((count, dim), window.points, generator)).std(0)
        widest = float((window.points.std(0) / speeds).max()) / math.exp(
            math.sqrt(2 * math.log(dim) / count)
        )
        self._length = _QUARTER_TURN * max(widest, 1)
        super().refit(window)


class ComponentHMC(_Hamiltonian):
    name = "HMC within components"

    def __init__(self, context: Context, q: Particles) -> None:
        super().__init__(context, 2 * context.costs.product(q.covariance, context.num_chains))
        self._q = q

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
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

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
        return jump.step(self._context.evaluate, state, self._q, self._context.generator)


class Locals:
    """The locals' Gaussian at the chains' globals, kept until another move changes those."""

    def __init__(self, context: Context, laplace: Laplace) -> None:
        self.laplace, self._evaluate = laplace, context.evaluate
        costs, count, structure = context.costs, context.num_chains, laplace.structure
        self.solve_cost = costs.solve(structure, count)
        self.cost = costs.call(count * (1 + structure.colour_count)) + 2 * self.solve_cost
        self.cost += costs.factorisation(structure, count)
        self._known: tuple[Tensor, Conditional] | None = None

    def at(self, state: State) -> Conditional:
        values = state.points[:, self.laplace.entries]
        if self._known is None or not torch.equal(values, self._known[0]):
            self._known = values, self.laplace(self._evaluate, values)
        return self._known[1]

    def keep(self, state: State, conditional: Conditional) -> None:
        self._known = state.points[:, self.laplace.entries], conditional


class LocalHMC(_Hamiltonian):
    name, counts, is_conditional = "HMC of the locals", (0, 1), True

    def __init__(self, context: Context, locals_: Locals) -> None:
        super().__init__(context, locals_.solve_cost)
        self._locals = locals_

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
        return self._trajectory(hmc.step, state, self._locals.at(state), tuning)


class Carry(Move):
    name, counts, is_conditional = "globals that carry the locals", (0, 1, 2, 3), True

    def __init__(self, context: Context, q: Particles, locals_: Locals) -> None:
        super().__init__(context)
        self._locals, marginal = locals_, q.marginal(locals_.laplace.entries)
        root = _FIRST_WIDTH * marginal.covariance.scale_tril()[0]
        self._proposal = first_proposal(marginal.loc[0], root)
        self._size, self._walks = _StepSize(2 / marginal.dim**0.5, math.inf), 0.5
        self._fresh = q.loc.new_zeros(2)  # the acceptances of fresh proposals, and their number

    @property
    def cost(self) -> float:
        call = self._context.costs.call(self._context.num_chains)
        return self._locals.cost + 1.5 * call + 2 * self._locals.solve_cost

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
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
        )
        locals_.keep(state, conditional)
        self._fresh += torch.stack([(info.acceptance * ~walks).sum(), (~walks).sum()])
        if tuning and walks.any():
            self._size.update(float(info.acceptance[walks].mean()) - _WALK_ACCEPTANCE)
        return state, info

    def refit(self, window: Window) -> None:
        old = self._proposal
        self._proposal = refitted(old, window.points[:, self._locals.laplace.entries])
        shrinkage = (diagonal(old.walk) / diagonal(self._proposal.walk)).log().mean().exp()
        self._size.value *= float(shrinkage) ** 0.5
        self._size.restart()
        accepted = float(self._fresh[0] / self._fresh[1].clamp(min=1))
        self._walks = min(max(_MOST_WALKS - 2 * accepted, _FEWEST_WALKS), _MOST_WALKS)
        self._fresh = torch.zeros_like(self._fresh)
