"""What every move has: a kernel, its cost, and settings that only the warm-up changes."""

from __future__ import annotations

import math
import random
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._compile import Runner
from ..._target.target import Evaluate
from ..costs import Costs
from ..kernels.state import ChainState, Info


@dataclass(frozen=True)
class Context:
    """What all moves of a run share."""

    evaluate: Evaluate
    run: Runner
    generator: torch.Generator
    #: For choices that all chains share, which the host must know.
    host: random.Random
    costs: Costs
    num_chains: int
    dim: int


class RecentDraws(NamedTuple):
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
    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]: ...

    def refit(self, window: RecentDraws) -> None:  # noqa: B027
        """Learn from recent draws."""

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
        self._updates = 0
