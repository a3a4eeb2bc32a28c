"""The step sizes and lengths of HMC's trajectories."""

from __future__ import annotations

import math
from abc import abstractmethod

import torch
from torch import Tensor

from ..kernels.state import ChainState, Info, uniform
from .base import Context, Move, RecentDraws, StepSize

#: A trajectory of this length takes a standard normal to an independent draw.
QUARTER_TURN = math.pi / 2
#: Lengths vary by this share either way, so that no direction resonates.
_LENGTH_JITTER = 0.4
#: Counts of steps are rounded up by this much, since a move costs several steps besides its own.
_ROUNDING_UP = 0.25
#: Step sizes are cut by up to this share at random.
_STEP_JITTER = 0.3
#: Some are cut by a factor between these, which lets a chain into and out of a stiff region.
_LEAST_CUT, _MOST_CUT = 2, 30
#: Their share lies between these, and grows by this many times that of the trajectories that fail.
_FEWEST_CUTS, _MOST_CUTS, _CUTS_A_FAILURE = 0.03, 0.2, 10
#: A trajectory has failed if its acceptance is below this.
_FAILED = 0.1
#: Step sizes aim at this mean of the odds of a rejection, ``(1 - a) / (a + _FAILED)``. That is an
#: acceptance of 0.85 on a mild posterior. But one failure outweighs 30 successes, so steps are
#: shorter where the curvature varies from place to place.
_ODDS = 0.28
#: Each run that stalls multiplies the length by this factor, up to the second in all, and divides
#: that aim by its root. Trajectories then follow curved ridges out into the tails.
_CARE, _MOST_CARE = 2.0, 4.0
#: With no more steps than this, they meet a Gaussian, and longer ones would only turn back.
_EASY_STEPS = 2.5
#: Trajectories are shortened if more than this share of them end outside the support.
_MAX_OUTSIDE = 0.35
#: Those shares are means over about this many iterations.
_RECENT = 15
#: The most leapfrog steps while a cheaper move may still win, and after that.
_TRIAL_STEPS, _MAX_STEPS = 6, 256


class Hamiltonian(Move):
    counts: tuple[float, ...] = (0, 1 / 8, 1)
    is_gradual = True
    #: In the place of ``_FAILED`` in those odds.
    _lenience = _FAILED
    tuned = (
        *Move.tuned,
        "_size",
        "_length",
        "_most_steps",
        "_room",
        "_care",
        "_failed",
        "_outside",
    )

    def __init__(self, context: Context, metric_cost: float) -> None:
        super().__init__(context)
        self._metric_cost = metric_cost
        like = context.probes.units
        self._size, self._length = StepSize(1.0, like, QUARTER_TURN), QUARTER_TURN
        self._most_steps, self._room, self._care = _TRIAL_STEPS, 1.0, 1.0
        self._failed = self._outside = like.new_zeros(())
        self._caution: Tensor | float = 1.0

    @abstractmethod
    def _trajectory(
        self, state: ChainState, sizes: Tensor, steps: int
    ) -> tuple[ChainState, Info]: ...

    @property
    def cost(self) -> float:
        each = self.context.costs.call(self.context.num_chains) + 2 * self._metric_cost
        return each * (self._steps + 0.5)  # half for the Metropolis test

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context = self.context
        level = uniform(state.log_density, context.generator)
        sizes = context.run(_jittered, self._size.value.clamp(max=self._bound), self._failed, level)
        steps = self._steps * (1 + _LENGTH_JITTER * context.host.uniform(-1, 1))
        steps = max(1, round(steps + _ROUNDING_UP))
        state, info = self._trajectory(state, sizes * self._caution if tuning else sizes, steps)
        if tuning:
            self._tune(info)
        return state, info

    def diverges_anyway(self, state: ChainState) -> Tensor:
        sizes = torch.full_like(state.log_density, self._largest_size / _MOST_CUT)
        return self._trajectory(state, sizes, math.ceil(self._steps))[1].diverged

    def catch_up(self) -> None:
        self._size.read()

    def refit(self, window: RecentDraws) -> None:
        self._size.restart()
        self._caution = 1.0
        self._room = min(self._room * (1 - float(self._outside.mean())) / (1 - _MAX_OUTSIDE), 1)

    def promote(self) -> None:
        self._most_steps = min(2 * self._most_steps, _MAX_STEPS)

    def take_care(self) -> None:
        if self._steps > _EASY_STEPS:
            self._care = min(_CARE * self._care, _MOST_CARE)

    def describe(self) -> str:
        return f"{self.name} in {self._steps:.0f} step{'s' * (round(self._steps) > 1)}"

    @property
    def _bound(self) -> float:
        """On the step size."""
        return self._room * self._length

    @property
    def _largest_size(self) -> float:
        return min(self._size.known, self._room * self._length)

    @property
    def _steps(self) -> float:
        steps = (
            self._care * self._room * self._length / (self._largest_size * (1 - _STEP_JITTER / 2))
        )
        return min(steps, self._most_steps)

    def _tune(self, info: Info) -> None:
        # A chain that starts on a wall needs far shorter steps than the others to leave it.
        self._caution = (self._caution * torch.where(info.diverged, 0.25, 2.0)).clamp(max=1)
        # At a hard limit some trajectories end outside, however short the step.
        acceptance, inside = info.acceptance, ~info.outside
        excess = inside * (
            _ODDS / self._care**0.5 - (1 - acceptance) / (acceptance + self._lenience)
        )
        found = torch.stack([excess, inside & (acceptance < _FAILED), info.outside]).mean(1)
        mean_excess, failed, outside = found
        self._failed = self._failed.lerp(failed.clamp(max=0.1), 1 / _RECENT)
        self._outside = self._outside.lerp(outside, 1 / _RECENT)
        self._size.update((mean_excess / 3).clamp(min=-0.6))
        self._size.follow()


def _jittered(largest: Tensor, failed: Tensor, level: Tensor) -> Tensor:
    """A step size for each uniform ``level``."""
    depth = level / (_FEWEST_CUTS + _CUTS_A_FAILURE * failed).clamp(max=_MOST_CUTS)
    cut = (depth * math.log(_LEAST_CUT / _MOST_CUT)).exp() / _LEAST_CUT
    return largest * cut.where(depth < 1, 1 - _STEP_JITTER * level)
