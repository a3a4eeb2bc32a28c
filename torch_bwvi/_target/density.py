"""What a target is made from: a log density of one point."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar, NamedTuple, NoReturn

import torch
from torch import Tensor

from .._compile import Gathering, allow_noise, is_recording
from .._core.errors import Refusal
from .._core.randomness import draw_seed, private_rng
from .decoder import Decoder
from .growth import Places
from .likelihood import Likelihood
from .partition import Partition
from .placement import OneDevice, users_default_device
from .precision import InFloat64, WideProducts, without_autocast
from .space import Space
from .validation import TORCH_SWITCHES, Switch, without_validation

#: For values alone, more would save a CPU no overhead, and take more memory.
ROWS_AT_ONCE = 256


class Batch(NamedTuple):
    """One summand of an evaluation."""

    weight: float
    #: The entries of the flat vector that it reads, if not all. It then takes only those.
    columns: Tensor | None = None


class Marginal(NamedTuple):
    """A site whose values are a monotone map of its own entries ``[n, size]``."""

    transform: Callable[[Tensor], Tensor]
    #: "real", "half-line" if the map is an exponential that may be shifted or mirrored, or "other".
    support: str


class Density(ABC):
    """A log density over flat vectors with the length, dtype and device of ``like``."""

    #: Each subclass, by the name under which it is saved.
    _KINDS: ClassVar[dict[str, type[Density]]] = {}
    _kind: ClassVar[str]
    _switches: ClassVar[tuple[Switch, ...]] = TORCH_SWITCHES
    _runs_in_float64 = _is_smooth = False
    #: If it is set, the density has a value for each block, in a last dimension.
    partition: Partition | None = None
    #: How many points :meth:`sites` may give the model at once.
    points_at_once = ROWS_AT_ONCE

    def __init_subclass__(cls, kind: str) -> None:
        cls._kind, Density._KINDS[kind] = kind, cls

    def __init__(self, like: Tensor, space: Space) -> None:
        self.like, self.space = like, space
        #: Whether other processes hold part of its data.
        self.is_shard = False
        #: Whether it draws random numbers for its deterministic sites alone.
        self.generates = False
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

    def sites(self, points: Tensor, seed: int = 0) -> dict[str, Tensor]:
        """Points ``[n, d]`` in the user's terms, with deterministic sites. Any random numbers that
        those draw follow from ``seed``, and are each point's own."""
        return self.latents(points)

    def latents(self, points: Tensor) -> dict[str, Tensor]:
        """The latent sites alone."""
        return {"x": points}

    @property
    def has_moving_supports(self) -> bool:
        """Whether :meth:`latents` must evaluate the model."""
        return False

    def readings(self, point: Tensor) -> dict[str, Tensor]:
        """By site, all that the model computes at one point, on the current batch."""
        with torch.enable_grad(), self.evaluating():
            value = self.log_prob(point := point.clone().requires_grad_())
            slopes = torch.autograd.grad(value + 0 * point.sum(), point, retain_graph=True)
        return {"x": torch.cat([value.reshape(1), *slopes]).detach()}

    def as_fitted(self) -> Density:
        """A twin that is held at the present values of the parameters, or at those at which this
        one is held. It serves until the parameters next change."""
        return copy.copy(self)

    def likelihood(self) -> Likelihood | None:
        """Its data, if it can tell them from the prior."""
        return None

    def decoder(self) -> Decoder:
        """Of a density whose space has decoded sites."""
        raise NotImplementedError

    def landmarks(self) -> Tensor:
        """Points ``[n, d]`` at whose entries a prior may have a spike. NaN stands for none."""
        return torch.zeros_like(self.like)[None]

    def marginals(self) -> dict[str, Marginal]:
        return {"x": Marginal(lambda x: x, "real")}

    @abstractmethod
    def model(self) -> Any:
        """The user's own objects that it needs for an evaluation, in plain containers."""

    def arguments(self) -> Any:
        """:meth:`model` without the function itself, which is the likeliest to be lost."""
        return None

    def with_model(self, function: Callable[..., Any], arguments: Any) -> Density:
        """A twin that evaluates this function. Without ``arguments``, it must take none."""
        return Density.load(self.saved(), function)

    def places(self) -> Places:
        return {"x": torch.arange(len(self.like), device="cpu")}

    def guide(self, draws: Mapping[str, Tensor]) -> Callable[..., dict[str, Tensor]]:
        """A Pyro guide that picks one of these draws."""
        raise Refusal("as_guide is for a Pyro model. For a plain log density, use get_samples.")

    def saved(self) -> dict[str, Any]:
        """All else, as tensors and plain containers."""
        return {
            "kind": self._kind,
            "like": self.like,
            "space": self.space.saved(),
            "is_shard": self.is_shard,
            "noise": (self.draws_randomly, self.generates, self._seed),
        }

    @staticmethod
    def load(saved: Mapping[str, Any], model: Any) -> Density:
        """Where ``model`` is None, it refuses to be evaluated."""
        density = Density._KINDS[saved["kind"]]._built(saved, model)
        density.space, density.is_shard = Space.load(saved["space"]), saved["is_shard"]
        density.draws_randomly, density.generates, density._seed = saved["noise"]
        return density

    @classmethod
    @abstractmethod
    def _built(cls, saved: Mapping[str, Any], model: Any) -> Density: ...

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

    def partitions(self) -> list[Partition]:
        """Those that the model suggests, the finest first."""
        return []

    def priors(self, points: Tensor) -> Tensor:
        """``[2, n, d]``: the location and the scale of each entry's prior at points ``[n, d]``, or
        NaN where it has none."""
        return points.new_full((2, *points.shape), torch.nan)

    def spread(self, count: int, generator: torch.Generator) -> Tensor:
        """Points from the prior, of a density that has a partition."""
        raise NotImplementedError

    @property
    def value_shape(self) -> tuple[int, ...]:
        return () if self.partition is None else (len(self.partition.members),)

    def in_float64(self) -> Density:
        """The same density with less rounding, at several times the cost."""
        twin = copy.copy(self)
        twin.like, twin._runs_in_float64 = self.like.double(), True
        return twin

    def for_hmc(self) -> Density:
        """With the same values, and a gradient that may round off a kink. HMC is exact with any
        force, and a jump in that would cut its steps by the root of the number of kinks."""
        twin = copy.copy(self)
        twin._is_smooth = True
        return twin

    @contextmanager
    def holding(self, sites: frozenset[str]) -> Iterator[None]:
        self.held = sites
        try:
            yield
        finally:
            self.held = frozenset()

    @contextmanager
    def evaluating(self, fresh: bool = False) -> Iterator[None]:
        """Surround an evaluation: no validation, full precision, one device, and fixed randomness,
        unless that is to be ``fresh``."""
        with ExitStack() as stack:
            stack.enter_context(without_validation(self._switches))
            stack.enter_context(without_autocast(self.like.device))
            stack.enter_context(users_default_device())
            if not self.like.is_cpu:
                stack.enter_context(OneDevice())
            if self._runs_in_float64:
                stack.enter_context(InFloat64())
            elif self.widens_products:
                stack.enter_context(WideProducts())
            if self.gathers or is_recording():
                stack.enter_context(Gathering(of_tables=self.gathers))
            if (self.draws_randomly or self.generates) and not fresh:
                stack.enter_context(private_rng(self.like.device, self._seed))
            if self.generates:
                allow_noise()
            yield


class FunctionDensity(Density, kind="function"):
    """A user's own ``log_prob``."""

    def __init__(self, function: Callable[[Tensor], Tensor], like: Tensor) -> None:
        if not callable(function):
            raise TypeError(f"log_prob must be a function, but got {type(function).__name__}.")
        super().__init__(like, Space({"x": slice(0, len(like))}, ("x",)))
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

    def model(self) -> Any:
        return self._function

    @classmethod
    def _built(cls, saved: Mapping[str, Any], model: Any) -> Density:
        return cls(missing_model if model is None else model, saved["like"])


def missing_model(*args: object) -> NoReturn:
    raise Refusal(
        "This needs the model, which could not be pickled, or is not defined here. Define it as it "
        "was when it was saved, or fit again; chains also take it as model=. To be saved, a model "
        "must lie at the top level of a module."
    )
