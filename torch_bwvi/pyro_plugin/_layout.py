"""Where each latent site lies in the flat unconstrained vector."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, Transform, biject_to, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import _InverseTransform

from .._families import LOG_SQRT_2PI

_EXP = ExpTransform()


@dataclass(frozen=True)
class Site:
    name: str
    prior: Distribution  # as it was at the start
    free_shape: torch.Size
    span: slice
    frames: tuple[Any, ...]  # its vectorised plates
    #: Batch entries that are masked out and that nothing reads, as ``obs_mask`` makes. They get a
    #: standard normal density, which bounds their variance and leaves the ELBO as it is.
    unused: Tensor | None = None

    @property
    def shape(self) -> torch.Size:
        return self.prior.batch_shape + self.prior.event_shape

    @property
    def event_dim(self) -> int:
        return len(self.prior.event_shape)

    @property
    def free_event_dim(self) -> int:
        return len(self.free_shape) - len(self.prior.batch_shape)

    @cached_property
    def _scalar_support(self) -> Constraint:
        support: Any = self.prior.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        return support

    @property
    def is_real(self) -> bool:
        return isinstance(self._scalar_support, type(constraints.real))

    @property
    def is_fixed(self) -> bool:
        """Whether the support is real or positive, and so the same in every run of the model."""
        return self.is_real or self._scalar_support in (
            constraints.positive,
            constraints.nonnegative,
        )

    @property
    def transform(self) -> Transform:
        # For a positive site torch composes the exponential with an affine map that does nothing.
        return _EXP if self.is_fixed and not self.is_real else biject_to(self.prior.support)

    def log_jacobian(self, transform: Transform, free: Tensor, value: Tensor) -> Tensor:
        """What the change of variables adds to the log density, for each batch entry."""
        result = transform.log_abs_det_jacobian(free, value)
        result = sum_rightmost(result, result.dim() - value.dim() + self.event_dim)
        if self.unused is None:
            return result
        filler = sum_rightmost(-0.5 * free.square() - LOG_SQRT_2PI, self.free_event_dim)
        return torch.where(self.unused, filler, result)


class Minibatch(NamedTuple):
    plate: str
    size: int
    batch_size: int
    device: torch.device


@dataclass(frozen=True)
class Layout:
    sites: dict[str, Site]
    start: Tensor  # [d]; also the dtype and device of the latents
    #: How many batch dimensions the model uses.
    nesting: int
    enumerated: frozenset[str]
    #: The shapes of deterministic sites.
    deterministic: dict[str, torch.Size]
    plates: dict[str, list[str | None]]
    parameter_names: tuple[str, ...]
    #: The plate that draws its own minibatch, if there is exactly one.
    minibatch: Minibatch | None
    #: The share of the data that the observed sites stand for, by their scale.
    data_share: float
    #: Latent and observed sites whose support depends on latents or parameters.
    moving: frozenset[str] = field(default_factory=frozenset)

    @property
    def dim(self) -> int:
        return len(self.start)

    @property
    def has_moving_latents(self) -> bool:
        return not self.moving.isdisjoint(self.sites)

    def unpack(self, latent: Tensor) -> Iterator[tuple[Site, Tensor]]:
        """Split points ``[..., d]`` by site, with the batch dimensions in front."""
        parts = latent.split([site.free_shape.numel() for site in self.sites.values()], -1)
        for site, part in zip(self.sites.values(), parts, strict=True):
            yield site, part.reshape(latent.shape[:-1] + site.free_shape)


def map_tensors(thing: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of layouts, distributions and their containers, with every tensor mapped."""
    if isinstance(thing, Tensor):
        return function(thing)
    if type(thing) in (list, tuple):
        return type(thing)(map_tensors(item, function) for item in thing)
    if type(thing) is dict:
        return {key: map_tensors(item, function) for key, item in thing.items()}
    if isinstance(thing, Constraint) and not any(map(_holds_state, vars(thing).values())):
        return thing
    known = (Layout, Site, Distribution, Transform, Constraint)
    if not isinstance(thing, known) or isinstance(thing, torch.nn.Module):
        return thing
    twin = copy.copy(thing) if isinstance(thing, Layout | Site) else object.__new__(type(thing))
    state = dict(vars(thing))
    if isinstance(thing, Transform) and not isinstance(thing, _InverseTransform):
        state["_inv"] = None  # a cache that refers back to the transform
    vars(twin).update(map_tensors(state, function))
    return twin


def _holds_state(value: Any) -> bool:
    return not isinstance(value, int | float)


def tensors_in(thing: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(thing, note)
    return found
