"""What a target is made from: a log density of one point, and the meaning of its coordinates."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._compile import Gathering, is_recording
from .._core.errors import Refusal
from .._core.randomness import draw_seed, private_rng
from .likelihood import Likelihood
from .precision import InFloat64, WideProducts, without_autocast
from .validation import TORCH_SWITCHES, Switch, without_validation

#: A constrained site of up to this many entries is a hyperparameter, as a vector of scales is,
_FEW_CONSTRAINED = 16
#: and any other of up to this many, outside plates. A longer one is as likely to hold effects.
_FEW_FREE = 3


class Batch(NamedTuple):
    """One summand of an evaluation."""

    weight: float
    #: The entries of the flat vector that it reads, if not all. It then takes only those.
    columns: Tensor | None = None


class Density(ABC):
    """A log density over flat vectors with the length, dtype and device of ``like``."""

    _switches: ClassVar[tuple[Switch, ...]] = TORCH_SWITCHES
    _runs_in_float64 = False

    def __init__(self, like: Tensor) -> None:
        self.like = like
        #: Which entries of the flat vector belong to which site.
        self.slices = {"x": slice(0, len(like))}
        #: The sites whose values are not their entries of the flat vector.
        self.constrained: set[str] = set()
        #: The sites that are angles, in which the density repeats for ever.
        self.circular: set[str] = set()
        #: For each site, the name of the plate on each of its dimensions, or None.
        self.plates: dict[str, list[str | None]] = {}
        #: Leaves that a fit optimises beside the posterior.
        self.parameters: Sequence[Tensor] = ()
        #: Whether the density draws random numbers that :meth:`refresh` must fix.
        self.draws_randomly = False
        #: Whether its batches are independent groups of latents.
        self.has_groups = False
        #: Whether float32 matrix products must be taken in float64.
        self.widens_products = False
        #: Whether it looks up so many rows that this is worth doing more quickly.
        self.gathers = False
        #: The sites in which no derivative is wanted just now, and which may count as constants.
        self.held: frozenset[str] = frozenset()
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

    def likelihood(self) -> Likelihood | None:
        """Its data, if it can tell them from the prior, with its parameters as they are now."""
        return None

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """For each constrained site, the map from its entries ``[n, size]`` to its values."""
        return {}

    def elementwise(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """For each site that is a monotone map of its own entries ``[n, size]``, that map."""
        return {"x": lambda x: x}

    @property
    def site_names(self) -> list[str]:
        """The keys of :meth:`sites`, and perhaps more."""
        return list(self.slices)

    @property
    def hyperparameters(self) -> list[int]:
        """The entries of the sites that look like scales and other single parameters, and not like
        the effects that those govern. It is a guess, on which only speed may depend."""
        entries: list[int] = []
        for name, span in self.slices.items():
            most = 1 if any(self.plates.get(name, ())) else _FEW_FREE
            if span.stop - span.start <= (_FEW_CONSTRAINED if name in self.constrained else most):
                entries += range(span.start, span.stop)
        return entries

    @property
    def is_noisy(self) -> bool:
        """Whether the density is an estimate that :meth:`refresh` draws again."""
        return self.draws_randomly

    def refresh(self, generator: torch.Generator | None) -> None:
        """Draw the next minibatch. All evaluations see the same one until then."""
        if self.draws_randomly:
            self._seed = draw_seed(generator)

    def use_all_data(self, wanted: bool = True) -> bool:
        """Make :meth:`batches` cover all the data, or not. False if that changes nothing."""
        return False

    def batches(self) -> Iterator[Batch]:
        """Select in turn each batch that an evaluation adds up."""
        yield Batch(1.0)

    def explain(self, point: Tensor, finite: bool, start: bool = True) -> str | None:
        """What is wrong at ``point``, given whether the density and gradient are ``finite``.

        Past the ``start``, the data are known to be sound, and only what moves is looked at.
        """
        return None

    def in_float64(self) -> Density:
        """The same density with less rounding, at several times the cost."""
        twin = copy.copy(self)
        twin.like, twin._runs_in_float64 = self.like.double(), True
        return twin

    @contextmanager
    def holding(self, sites: frozenset[str]) -> Iterator[None]:
        self.held = sites
        try:
            yield
        finally:
            self.held = frozenset()

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Surround an evaluation: no validation, full precision, and fixed randomness."""
        with ExitStack() as stack:
            stack.enter_context(without_validation(self._switches))
            stack.enter_context(without_autocast(self.like.device))
            if self._runs_in_float64:
                stack.enter_context(InFloat64())
            elif self.widens_products:
                stack.enter_context(WideProducts())
            if self.gathers or is_recording():
                stack.enter_context(Gathering(of_tables=self.gathers))
            if self.draws_randomly:
                stack.enter_context(private_rng(self.like.device, self._seed))
            yield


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


def site_of(slices: Mapping[str, slice], index: int) -> str:
    return next(name for name, span in slices.items() if index < span.stop)


def name_entry(slices: Mapping[str, slice], index: int) -> str:
    """Name one entry of the flat vector, for a message."""
    if not slices:
        return f"number {index}"
    name = site_of(slices, index)
    span = slices[name]
    return f"'{name}'" + (f" (entry {index - span.start})" if span.stop > span.start + 1 else "")
