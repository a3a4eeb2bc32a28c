"""What a target is made from: a log density of one point, and the meaning of its coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._errors import Refusal
from .._numerics import draw_seed, private_rng


class Density(ABC):
    """A log density over flat vectors with the length, dtype and device of ``like``."""

    def __init__(self, like: Tensor) -> None:
        self.like = like
        #: Which entries of the flat vector belong to which site.
        self.slices = {"x": slice(0, len(like))}
        #: The sites whose values are not their entries of the flat vector.
        self.constrained: set[str] = set()
        #: For each site, the name of the plate on each of its dimensions, or None.
        self.plates: dict[str, list[str | None]] = {}
        #: Leaves that a fit optimises beside the posterior.
        self.parameters: Sequence[Tensor] = ()
        #: Whether the density draws random numbers that :meth:`refresh` must fix.
        self.draws_randomly = False
        self._seed = 0

    @abstractmethod
    def log_prob(self, point: Tensor) -> Tensor:
        """The scalar log density at one point."""

    def batch_log_prob(self, points: Tensor) -> Tensor | None:
        """The density at points ``[n, d]`` by a way other than vmap, if there is a right one."""
        return None

    def sites(self, points: Tensor) -> dict[str, Tensor]:
        """Points ``[n, d]`` in the user's terms."""
        return {"x": points}

    @property
    def is_noisy(self) -> bool:
        """Whether the density is an estimate that :meth:`refresh` draws again."""
        return self.draws_randomly

    def refresh(self, generator: torch.Generator | None) -> None:
        """Draw the next minibatch. All evaluations see the same one until then."""
        if self.draws_randomly:
            self._seed = draw_seed(generator)

    def use_all_data(self) -> bool:
        """Make :meth:`batches` cover all the data. False if that changes nothing."""
        return False

    def batches(self) -> Iterator[float]:
        """Select in turn each batch that an evaluation adds up, and yield its weight."""
        yield 1.0

    def explain(self, point: Tensor, finite: bool) -> str | None:
        """What is wrong at ``point``, given whether the density and gradient are ``finite``."""
        return None

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Surround an evaluation: no validation, which vmap cannot run, and fixed randomness."""
        validate, check = Distribution._validate_args, Distribution._validate_sample
        # A distribution that was made beforehand can carry its own switch.
        Distribution._validate_sample = _accept  # type: ignore[method-assign,assignment]
        # Zero and not False, so that a user's own validate_args=False can be told apart.
        Distribution.set_default_validate_args(0)  # type: ignore[arg-type]
        try:
            if self.draws_randomly:
                with private_rng(self.like.device, self._seed):
                    yield
            else:
                yield
        finally:
            Distribution.set_default_validate_args(validate)
            Distribution._validate_sample = check  # type: ignore[method-assign]


def _accept(distribution: Distribution, value: Tensor) -> None:
    pass


class FunctionDensity(Density):
    """A user's own ``log_prob``."""

    def __init__(self, function: Callable[[Tensor], Tensor], like: Tensor) -> None:
        if not callable(function):
            raise TypeError(f"log_prob must be a function, but got {type(function).__name__}.")
        super().__init__(like)
        self._function = function

    def log_prob(self, point: Tensor) -> Tensor:
        value = self._function(point)
        if not isinstance(value, Tensor) or value.dim() != 0:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
            raise Refusal(
                f"log_prob must map one point of shape {tuple(point.shape)} to a scalar tensor, "
                f"but returned {got}. Use torch operations, and .sum() the terms."
            )
        return value


def name_entry(slices: Mapping[str, slice], index: int) -> str:
    """Name one entry of the flat vector, for a message."""
    for name, span in slices.items():
        if index < span.stop:
            return f"'{name}'" + (
                f" (entry {index - span.start})" if span.stop > span.start + 1 else ""
            )
    return f"number {index}"
