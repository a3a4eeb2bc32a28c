"""What every move has: a kernel, its cost, and settings that only the warm-up changes."""

from __future__ import annotations

import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compile import Runner
from ..._target.costs import Costs
from ..._target.target import Evaluate
from ..kernels.coordinates import Coordinates, Frame, Within, changed
from ..kernels.state import ChainState, Info
from ..probes import Probes

#: Draws change their coordinates in chunks of this many entries.
_CHUNK_ENTRIES = 2**18
#: After a refit, a step size counts as resting on this many updates. With none it ends up noisy.
_KEPT_UPDATES = 4
#: Where each block has a step size, the host goes by this quantile of them.
_SMALLEST = 0.05


@dataclass
class Context:
    """What all moves of a run share."""

    evaluate: Evaluate
    #: The log density of the latents alone, for a third of the work.
    values: Callable[[Tensor], Tensor]
    run: Runner
    generator: torch.Generator
    #: For choices that all chains share, which the host must know.
    host: random.Random
    costs: Costs
    num_chains: int
    probes: Probes
    #: The coordinates of ``evaluate``, and of the states and draws that a move is given.
    frame: Frame = ()

    def within(self, coordinates: Coordinates, operations: int, entries: int) -> Context:
        """In further coordinates, which add this much work to each gradient."""
        costs = self.costs
        per_call = costs.per_call + operations * costs.operation
        costs = replace(costs, per_call=per_call, per_point=costs.per_point + entries)
        evaluate = Within(self.evaluate, coordinates)
        return replace(self, evaluate=evaluate, costs=costs, frame=(*self.frame, coordinates))


class RecentDraws(NamedTuple):
    """Recent draws of all chains, ``[n, d]``, to which the moves are refitted."""

    points: Tensor
    grads: Tensor

    def within(self, frame: Frame) -> RecentDraws:
        if not frame:
            return self
        pairs = zip(*(x.split(max(1, _CHUNK_ENTRIES // x.shape[1])) for x in self), strict=True)
        states = [changed(ChainState(x, x[:, 0], grads), (), frame) for x, grads in pairs]
        return RecentDraws(
            torch.cat([x.points for x in states]), torch.cat([x.grads for x in states])
        )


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
    #: The attributes that a later run takes over. It learns all else from the draws again. Their
    #: names are part of the saved format.
    tuned: tuple[str, ...] = ("doubt",)

    def __init__(self, context: Context) -> None:
        self.context = context
        #: What it costs to go on after a move that changes the scales, and does not know of it.
        self.resuming = 0.0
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

    def catch_up(self) -> None:  # noqa: B027
        """Read from the device what the host must know of the tuning so far."""

    def refit(self, window: RecentDraws) -> None:  # noqa: B027
        """Learn from recent draws."""

    def promote(self) -> None:  # noqa: B027
        """Take more work from now on, since the cycle relies on it."""

    def take_care(self) -> None:  # noqa: B027
        """A run has mixed far more slowly than its jumps promised, so it is slow in some places."""

    def describe(self) -> str:
        return self.name

    @property
    def key(self) -> str:
        """Tells it from the others that are built with it."""
        return self.name

    def tuning(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in self.tuned}
        return {name: x.value if isinstance(x, StepSize) else x for name, x in found.items()}

    def begin(self) -> None:  # noqa: B027
        """Prepare, where no earlier run has."""

    def resume(self, tuning: Mapping[str, Any], window: RecentDraws, is_same: bool) -> None:
        """From an earlier run's :meth:`tuning` and draws, which may be on the same data."""
        self.retune(tuning)  # on which a refit depends, though it then changes it
        self.refit(window)
        self.retune(tuning)

    def retune(self, tuning: Mapping[str, Any]) -> None:
        for name in tuning.keys() & self.tuned:
            if isinstance(own := getattr(self, name), StepSize):
                own.resume(tuning[name])
            else:
                setattr(self, name, tuning[name])


class Offer(NamedTuple):
    """Moves that have not been built."""

    #: Part of the saved format, as that of a move is.
    key: str
    #: Of building them, and of making one.
    price: float
    cost: float
    build: Callable[[], Sequence[Move | Offer]]


class StepSize:
    """Robbins and Monro's recursion on the logarithm. The mean over chains has so little noise that
    a few iterations settle it. It lies on the device of ``like``."""

    def __init__(self, value: float, like: Tensor, largest: float, least: float = 0.0) -> None:
        self.value, self._bounds, self._updates = like.new_full((), value), (least, largest), 0
        #: The value that the host last read.
        self.known = value

    def update(self, excess_acceptance: Tensor) -> None:
        self._updates += 1
        self.scale((excess_acceptance * (1.5 / self._updates**0.5)).exp())

    def scale(self, factor: Tensor) -> None:
        self.value = (self.value * factor).clamp(*self._bounds)

    def read(self) -> None:
        self.known = float(self.value.quantile(_SMALLEST) if self.value.dim() else self.value)

    def follow(self) -> None:
        """:meth:`read`, but where that makes the host wait, ever more rarely as the changes
        fade."""
        if self.value.is_cpu or self._updates.bit_count() == 1:
            self.read()

    def restart(self) -> None:
        self._updates = min(self._updates, _KEPT_UPDATES)

    def resume(self, value: Tensor) -> None:
        self.value, self._updates = value.to(self.value), _KEPT_UPDATES
        self.read()
