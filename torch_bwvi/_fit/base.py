"""What the driver and the optimizers ask of a method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core.errors import Refusal
from .._core.numerics import HOST
from .._gaussian import Particles
from .._target.target import Target
from .gradient import Gradient
from .search.modes import Modes


@dataclass(frozen=True)
class Problem:
    """What stays fixed during one fit."""

    target: Target
    generator: torch.Generator
    learn_weights: bool = False
    #: Draws points ``[count, d]`` from the region in which modes may lie. None rules out a search.
    draw_starts: Callable[[int, torch.Generator], Tensor] | None = None
    #: Whether the start is a guess, and not an earlier fit or a distribution that the user gave.
    is_cold: bool = False
    #: Checks that a state's form still suits the target, and gives a state in a better one if not.
    recheck: Callable[[Particles], Particles | None] = lambda q: None
    #: Whether a low-rank form may give way to a dense one, where its rank would have to be high.
    may_be_dense: bool = False
    #: What an earlier fit of the same density has found.
    known_modes: Modes | None = None

    def on_host(self) -> Problem:
        """For a state on the CPU, wherever the target is. It has the random numbers that it would
        have there."""
        if self.generator.device == HOST:
            return self
        draw, generator = self.draw_starts, self.generator
        own = torch.Generator(HOST).manual_seed(generator.initial_seed())
        return replace(
            self, generator=own, draw_starts=draw and (lambda n, _: draw(n, generator).cpu())
        )


class Report(NamedTuple):
    elbo: float  # a noisy estimate, from the step's own nodes
    missing: float  # the share of nodes at which the target was not finite
    stop: str | None = None  # "converged", "plateau" or "noise", if the method sees no more to do
    #: The state that ``elbo`` is of, if the nodes were fresh and so no state was tuned to them.
    #: After small stochastic steps, ``elbo`` is of the iterates that led to it.
    scored: Particles | None = None
    #: The spread of the log ratios at those nodes, if the step has left ``scored`` all but as it
    #: was.
    spread: float = math.inf


class LossInfo(NamedTuple):
    """What an optimizer knows of the loss behind ``.grad``."""

    draws: float  # how many draws it averaged; infinite for a full set of nodes
    scale: float  # the multiple of the negative ELBO that it was
    eps: float  # its relative rounding error
    weighs_draws: bool = False  # whether it gave them importance weights
    share: float | None = None  # of all groups, if it saw a batch of them


class Method(ABC):
    """A step from one state to the next. It changes only the random streams and the model's own
    parameters."""

    #: Whether the method picks its own steps, and so knows when it has converged.
    _adaptive: ClassVar[bool] = False

    @property
    def _is_unbiased(self) -> bool:
        """Whether its estimates are right on average. Hessians miss kinks; cubature, tails."""
        return False

    @property
    def _needs_dense(self) -> bool:
        """Whether it supports the dense family alone. If not, it supports them all."""
        return True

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
        self, q: Particles, gradient: Gradient, loss: LossInfo, lr: float, memory: dict[str, Tensor]
    ) -> tuple[Particles, dict[str, Tensor]]:
        """Step, given the last step's memory (empty at first). Equal energies fix the weights.

        ``gradient.curvature`` is the family's tangent.
        """


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise Refusal(
            "method must be an instance of a class in torch_bwvi.methods, such as Whitened() or "
            f"RungeKutta(step_size=0.1), but got {method!r}."
        )


def not_dense(method: object, name: str) -> Refusal:
    return Refusal(
        f'{method!r} works on dense covariances only, and this one is "{name}". Use '
        'covariance="dense", or Whitened() with its default quadrature and curvature.'
    )
