"""What every move has: a kernel, its cost, and settings that only the warm-up changes."""

from __future__ import annotations

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compile import Runner
from ..._target.target import Evaluate
from ..costs import Costs
from ..kernels.state import ChainState, Info
from ..probes import Probes

#: After a refit, a step size counts as resting on this many updates. With none it ends up noisy.
_KEPT_UPDATES = 4


@dataclass
class Context:
    """What all moves of a run share."""

    evaluate: Evaluate
    #: The log density alone, for a third of the work.
    values: Callable[[Tensor], Tensor]
    run: Runner
    generator: torch.Generator
    #: For choices that all chains share, which the host must know.
    host: random.Random
    costs: Costs
    num_chains: int
    probes: Probes


class RecentDraws(NamedTuple):
    """Recent draws of all chains, ``[n, d]``, to which the moves are refitted."""

    points: Tensor
    grads: Tensor


class Move(ABC):
    name: str
    #: How often an iteration may make it, on average.
    counts: tuple[float, ...] = (1,)
    #: Whether it follows the density. Other moves may land anywhere, so a NaN there shows no fault.
    is_gradual: bool = False
    #: Whether its proposals do not depend on where a chain is.
    is_independent: bool = False
    #: Whether it can get far into a funnel's neck, and out again, in one move.
    leaps: bool = False
    #: Whether it enters necks in which it is slow, and so needs a move that leaps beside it.
    needs_leaps: bool = False

    def __init__(self, context: Context) -> None:
        self._context = context
        #: How the locals lie given the scales, if it needs to know.
        self.locals_: Any = None
        #: How far its jumps overstate the effective size that it gives.
        self.doubt = 1.0

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @abstractmethod
    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]: ...

    def own(self, jumps: Tensor) -> Tensor:
        """Of its mean squared jumps in all latents, those that make them forget their past."""
        return jumps

    def diverges_anyway(self, state: ChainState) -> Tensor:
        """Where it diverges even with the smallest steps that it takes."""
        return torch.zeros_like(state.log_density, dtype=torch.bool)

    def refit(self, window: RecentDraws) -> None:  # noqa: B027
        """Learn from recent draws."""

    def promote(self) -> None:  # noqa: B027
        """Take more work from now on, since the cycle relies on it."""

    def take_care(self) -> None:  # noqa: B027
        """A run has mixed far more slowly than its jumps promised, so it is slow in some places."""

    def describe(self) -> str:
        return self.name


class StepSize:
    """Robbins and Monro's recursion on the logarithm. The mean over chains has so little noise that
    a few iterations settle it."""

    def __init__(self, value: float, largest: float) -> None:
        self.value, self._largest, self._updates = value, largest, 0

    def update(self, excess_acceptance: float) -> None:
        self._updates += 1
        factor = math.exp(1.5 * excess_acceptance / self._updates**0.5)
        self.value = min(self.value * factor, self._largest)

    def restart(self) -> None:
        self._updates = min(self._updates, _KEPT_UPDATES)
