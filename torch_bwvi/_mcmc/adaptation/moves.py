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

from ..._core.numerics import diagonal, lower_factor, median
from ..._core.randomness import randn
from ...families import Particles
from ..costs import Costs
from ..kernels import carry, hmc, jump
from ..kernels.conditional import Conditional, Laplace
from ..kernels.state import Evaluate, Info, State, uniform
from .metric import first_metric

#: A trajectory of this length takes a standard normal to an independent draw.
_QUARTER_TURN = math.pi / 2
#: Lengths vary by this share either way, so that no direction resonates.
_LENGTH_JITTER = 0.4
#: Step sizes are cut by up to this share at random. With the second number's probability they are
#: cut tenfold, which frees a chain from a place where the usual step is always rejected.
_STEP_JITTER, _SHORT_STEPS = 0.3, 0.03
#: The acceptance that step sizes aim at. It rises by the third number times the share of
#: trajectories that diverge, up to the second. That share is a mean over about the fourth.
_ACCEPTANCE, _MAX_ACCEPTANCE, _DIVERGENCE_PENALTY, _RECENT = 0.8, 0.97, 40, 10
#: The most leapfrog steps while a cheaper move may still win, and after that.
_TRIAL_STEPS, _MAX_STEPS = 6, 256
#: The acceptance that a random walk aims at, which suits one to eight dimensions.
_WALK_ACCEPTANCE = 0.35
#: The share of random walks stays between these. They find a posterior that is far from the
#: proposal, and they leave its tails.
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

    def __init__(self, context: Context) -> None:
        self._context = context

    @property
    @abstractmethod
    def cost(self) -> float: ...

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
    def __init__(self, context: Context, metric_cost: float) -> None:
        super().__init__(context)
        self._step_cost = context.costs.call(context.num_chains) + 2 * metric_cost
        self._size, self._length = _StepSize(1.0, _QUARTER_TURN), _QUARTER_TURN
        self._most_steps, self._divergent = _TRIAL_STEPS, 0.0
        self._caution: Tensor | float = 1.0

    @property
    def cost(self) -> float:
        return self._step_cost * (self._steps + 0.5)  # half for the Metropolis test

    def refit(self, window: Window) -> None:
        self._size.restart()
        self._most_steps = min(2 * self._most_steps, _MAX_STEPS)

    def describe(self) -> str:
        return f"{self.name} in {self._steps:.0f} step{'s' * (round(self._steps) > 1)}"

    @property
    def _steps(self) -> float:
        return min(max(self._length / self._mean_size, 1), self._most_steps)

    @property
    def _mean_size(self) -> float:
        return self._size.value * (1 - _STEP_JITTER / 2)

    def _trajectory(
        self,
        state: State,
        metric: hmc.Metric,
        tuning: bool,
        log_choice: Callable[[Tensor], Tensor] | None = None,
    ) -> tuple[State, Info]:
        context = self._context
        level = uniform(state.log_density, context.generator)
        sizes = self._size.value * (1 - _STEP_JITTER * level).masked_fill(level < _SHORT_STEPS, 0.1)
        sizes = sizes * self._caution if tuning else sizes
        steps = max(1, round(self._steps * (1 + _LENGTH_JITTER * context.host.uniform(-1, 1))))
        state, info = hmc.step(
            context.evaluate, state, metric, sizes, steps, context.generator, log_choice
        )
        if tuning:
            self._tune(info)
        return state, info

    def _tune(self, info: Info) -> None:
        # A chain that starts on a wall needs far shorter steps than the others to leave it.
        self._caution = (self._caution * torch.where(info.diverged, 0.25, 2.0)).clamp(max=1)
        acceptance, diverged = torch.stack([info.acceptance, info.diverged]).mean(1).tolist()
        self._divergent += (min(diverged, 0.05) - self._divergent) / _RECENT
        goal = min(_ACCEPTANCE + _DIVERGENCE_PENALTY * self._divergent, _MAX_ACCEPTANCE)
        # Among those that did not diverge: at a hard limit some do, however short the step.
        self._size.update(acceptance / max(1 - diverged, 0.5) - goal)


class WhitenedHMC(_Hamiltonian):
    name, counts = "whitened HMC", (0, 1)

    def __init__(self, context: Context, q: Particles, globals_: Tensor) -> None:
        super().__init__(context, context.costs.product(q.covariance, context.num_chains))
        self._metric = first_metric(q.covariance, globals_)

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
        return self._trajectory(state, self._metric, tuning)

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
        super().__init__(context, context.costs.product(q.covariance, context.num_chains))
        self._q = q

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
        member = jump.Membership(self._q, state.points, self._context.generator)
        return self._trajectory(state, member, tuning, log_choice=member.log_choice)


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
        return self._trajectory(state, self._locals.at(state), tuning)


class Carry(Move):
    name, counts, is_conditional = "globals that carry the locals", (0, 1, 2, 3), True

    def __init__(self, context: Context, q: Particles, locals_: Locals) -> None:
        super().__init__(context)
        self._locals, marginal = locals_, q.marginal(locals_.laplace.entries)
        self._centre, self._root = (
            marginal.loc[0],
            _FIRST_WIDTH * marginal.covariance.scale_tril()[0],
        )
        self._size, self._walks = _StepSize(2 / len(self._centre) ** 0.5, math.inf), 0.5
        self._widths = q.loc.new_ones(2, len(self._centre))
        self._fresh = q.loc.new_zeros(2)  # the acceptances of Student's t, and their number

    @property
    def cost(self) -> float:
        call = self._context.costs.call(self._context.num_chains)
        return self._locals.cost + 1.5 * call + 2 * self._locals.solve_cost

    def step(self, state: State, tuning: bool) -> tuple[State, Info]:
        context, locals_ = self._context, self._locals
        walks = uniform(state.log_density, context.generator) < self._walks
        proposal = carry.Proposal(self._centre, self._root, self._widths, self._size.value)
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
        values = window.points[:, self._locals.laplace.entries]
        self._centre = values.mean(0)
        # The old root counts for one draw, so that the new one is not singular.
        old, self._root = (
            self._root,
            lower_factor(
                torch.cat([(values - self._centre).T, self._root], 1) / len(values) ** 0.5
            ),
        )
        z = torch.linalg.solve_triangular(self._root, (values - self._centre).T, upper=False).T
        middle = median(z, 0)
        self._centre, z = self._centre + self._root @ middle, z - middle
        sides = torch.stack([z.clamp(max=0), z.clamp(min=0)])
        self._widths = ((2 * sides.square().sum(1) + 10) / (len(z) + 10)).sqrt()
        self._size.value *= float((diagonal(old) / diagonal(self._root)).log().mean().exp()) ** 0.5
        self._size.restart()
        accepted = float(self._fresh[0] / self._fresh[1].clamp(min=1))
        self._walks = min(max(_MOST_WALKS - 2 * accepted, _FEWEST_WALKS), _MOST_WALKS)
        self._fresh = torch.zeros_like(self._fresh)
