"""What the driver and the optimizers ask of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._errors import Refusal
from .._families import Particles
from .._gradient import Gradient
from .._targets.target import Target


@dataclass(frozen=True)
class Problem:
    """What stays fixed during one fit."""

    target: Target
    generator: torch.Generator
    learn_weights: bool
    #: Draws this many fresh components from the region in which modes may lie.
    draw_starts: Callable[[int, torch.Generator], Particles]


class Report(NamedTuple):
    elbo: float  # a noisy estimate, from the step's own nodes
    missing: float  # the share of nodes at which the target was not finite
    converged: bool = False


class Evidence(NamedTuple):
    """What an optimizer knows of the loss behind ``.grad``."""

    draws: float  # how many draws it averaged; infinite for a full set of nodes
    scale: float  # the multiple of the negative ELBO that it was
    eps: float  # its relative rounding error


class Method(ABC):
    """A pure step from one state to the next. Only the random streams are mutated."""

    #: Whether the method picks its own steps, and so knows when it has converged.
    _adaptive: ClassVar[bool] = False

    @property
    def _is_unbiased(self) -> bool:
        """Whether its estimates are right on average. Hessians miss kinks; cubature, tails."""
        return False

    @abstractmethod
    def _start(self, problem: Problem, q: Particles) -> Any:
        """The first state. A state has an attribute ``q``, its best answer so far."""

    @abstractmethod
    def _step(self, problem: Problem, state: Any) -> tuple[Any, Report]: ...

    def _learns_weights(self, requested: bool | None, count: int) -> bool:
        """Settle ``learn_weights`` for ``count`` components, or refuse the combination."""
        return count > 1 and (self._adaptive if requested is None else requested)


class OneEvaluation(Method):
    """A method that can step from one gradient, which is all that an optimizer sees."""

    @abstractmethod
    def _descend(
        self,
        q: Particles,
        gradient: Gradient,
        evidence: Evidence,
        lr: float,
        memory: dict[str, Tensor],
    ) -> tuple[Particles, dict[str, Tensor]]:
        """Step, given the last step's memory (empty at first). Equal energies fix the weights."""


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise Refusal(
            "method must be an instance of a class in torch_bwvi.methods, such as Whitened() or "
            f"RungeKutta(step_size=0.1), but got {method!r}."
        )
