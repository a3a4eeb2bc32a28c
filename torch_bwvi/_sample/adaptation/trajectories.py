"""The step sizes and lengths of HMC's trajectories."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.state import ChainState, Info, uniform
from .base import Context, Move, RecentDraws, StepSize

#: A trajectory of this length takes a standard normal to an independent draw.
QUARTER_TURN = math.pi / 2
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


class Hamiltonian(Move):
    is_gradual = True

    def __init__(self, context: Context, metric_cost: float) -> None:
        super().__init__(context)
        self._metric_cost = metric_cost
        self._size, self._length = StepSize(1.0, QUARTER_TURN), QUARTER_TURN
        self._most_steps = _TRIAL_STEPS
        self._caution: Tensor | float = 1.0

    @property
    def cost(self) -> float:
        each = self._context.costs.call(self._context.num_chains) + 2 * self._metric_cost
        return each * (self._steps + 0.5)  # half for the Metropolis test

    @property
    def hardness(self) -> float:
        steps = self._steps_to_turn / max(self._context.dim / _SMALL_MODEL, 1) ** 0.25
        return min(max((steps - _EASY_STEPS) / (_HARD_STEPS - _EASY_STEPS), 0), 1)

    def refit(self, window: RecentDraws) -> None:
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
        self,
        kernel: Callable[..., tuple[ChainState, Info]],
        state: ChainState,
        metric: object,
        tuning: bool,
    ) -> tuple[ChainState, Info]:
        context = self._context
        level = uniform(state.log_density, context.generator)
        depth = level / self._by_hardness(_CUT_SHARE, _HARD_CUT_SHARE)
        cut = (_LEAST_CUT / _MOST_CUT) ** depth / _LEAST_CUT
        sizes = self._size.value * cut.where(depth < 1, 1 - _STEP_JITTER * level)
        sizes = sizes * self._caution if tuning else sizes
        steps = max(1, round(self._steps * (1 + _LENGTH_JITTER * context.host.uniform(-1, 1))))
        given = state, metric, sizes, steps, context.generator, context.run
        state, info = kernel(context.evaluate, *given)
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
