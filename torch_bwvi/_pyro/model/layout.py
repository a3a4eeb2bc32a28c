"""Where each latent site lies in the flat unconstrained vector."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import (
    Distribution,
    ExpTransform,
    IndependentTransform,
    Transform,
    biject_to,
    constraints,
)
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import _InverseTransform

from ..._gaussian.distribution import LOG_SQRT_2PI
from .underflow import StickBreaking

_EXP = ExpTransform()


def bijection(support: Any) -> Transform:
    """``biject_to``, also for a mixture whose components share their support."""
    if isinstance(support, constraints.independent):
        return IndependentTransform(
            bijection(support.base_constraint), support.reinterpreted_batch_ndims
        )
    if type(support).__name__ == "MixtureSameFamilyConstraint":
        bounds = tensors_in(support)
        if any(len(x.unique()) > 1 for x in bounds):
            raise NotImplementedError("The components of a mixture have different supports.")
        return bijection(map_tensors(support.base_constraint, lambda x: x.flatten()[0]))
    return StickBreaking() if isinstance(support, type(constraints.simplex)) else biject_to(support)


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
    #: The dimension of the subsampled plate that it lies in, counted from the left.
    group_dim: int | None = None
    #: If the unused entries are left out of the flat vector, the flat indices of the others.
    kept: Tensor | None = None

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
        return _EXP if self.is_fixed and not self.is_real else bijection(self.prior.support)

    @property
    def is_elementwise(self) -> bool:
        """Whether each entry of the value is a monotone map of one unconstrained entry."""
        transform = self.transform
        while isinstance(transform, IndependentTransform):
            transform = transform.base_transform
        return transform.domain.event_dim == 0

    @property
    def is_on_half_line(self) -> bool:
        kinds = constraints.greater_than, constraints.greater_than_eq, constraints.less_than
        return isinstance(self._scalar_support, kinds)

    def pack(self, free: Tensor) -> Tensor:
        """Unconstrained values as the site's part of the flat vector."""
        flat = free.reshape(*free.shape[: free.dim() - len(self.free_shape)], -1)
        return flat if self.kept is None else flat[..., self.kept.to(flat.device)]

    def unpack(self, part: Tensor) -> Tensor:
        """The reverse. What is left out is zero."""
        if self.kept is not None:
            zeros = part.new_zeros(*part.shape[:-1], self.free_shape.numel())
            part = zeros.index_copy(-1, self.kept.to(part.device), part)
        return part.reshape(part.shape[:-1] + self.free_shape)

    def constrain(self, part: Tensor) -> Tensor:
        """The site's value from its part of the flat vector, on the support that it first had."""
        return self.transform(self.unpack(part))

    @property
    def unused_entries(self) -> Tensor | None:
        """``unused``, in the shape of the unconstrained value."""
        if self.unused is None:
            return None
        shape = self.unused.shape + (1,) * self.free_event_dim
        return self.unused.reshape(shape).expand(self.free_shape)

    def resized(self, groups: int, first: int) -> Site:
        """With this many groups, and from entry ``first`` on. The prior keeps only its support."""
        prior, shape = self.prior, list(self.free_shape)
        if self.group_dim is not None:
            shape[self.group_dim] = groups
            support = map_tensors(prior.support, lambda x: x.flatten()[0])
            batch_shape = torch.Size(shape[: len(prior.batch_shape)])
            prior = dist.ImproperUniform(support, batch_shape, prior.event_shape)
        free_shape = torch.Size(shape)
        span = slice(first, first + free_shape.numel())
        return replace(self, prior=prior, free_shape=free_shape, span=span)

    def log_jacobian(self, transform: Transform, free: Tensor, value: Tensor) -> Tensor:
        """What the change of variables adds to the log density, for each batch entry."""
        result = transform.log_abs_det_jacobian(free, value)
        result = sum_rightmost(result, result.dim() - value.dim() + self.event_dim)
        if self.unused is None:
            return result
        if self.kept is not None:
            return torch.where(self.unused, 0.0, result)
        filler = sum_rightmost(-0.5 * free.square() - LOG_SQRT_2PI, self.free_event_dim)
        return torch.where(self.unused, filler, result)


class Minibatch(NamedTuple):
    plate: str
    size: int
    batch_size: int
    device: torch.device
    #: Whether the user passes its rows, and it draws none.
    supplied: bool = False


class OwnGroups(NamedTuple):
    """The groups of a plate that one process of several holds."""

    plate: str
    size: int  # over all processes
    rows: Tensor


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
    #: Latent and observed sites whose support depends on latents or parameters.
    moving: frozenset[str] = field(default_factory=frozenset)
    #: The plates that draw their own minibatches.
    minibatches: tuple[Minibatch, ...] = ()
    #: The subsampled plate that holds latents, if the sites here cover all its groups.
    groups: Minibatch | None = None
    #: Whether the model is handed some of a plate's rows, and so may see others in another call.
    sees_part: bool = False
    own_groups: OwnGroups | None = None
    #: The plates whose rows the model has on the CPU, while its latents lie elsewhere.
    host_plates: frozenset[str] = frozenset()
    #: The plates to which the model passes rows, each with those.
    passed_rows: tuple[tuple[str, Tensor], ...] = ()
    #: The deterministic sites that depend on enumerated ones.
    decoded: frozenset[str] = frozenset()

    @property
    def group_plate(self) -> str | None:
        """The plate whose groups each have a block of the covariance."""
        groups = self.groups or self.own_groups
        return groups and groups.plate

    @property
    def dim(self) -> int:
        return len(self.start)

    @property
    def has_moving_latents(self) -> bool:
        return not self.moving.isdisjoint(self.sites)

    @cached_property
    def bounds(self) -> list[Tensor]:
        """The tensors in the supports that no latent moves. They may come from the data."""
        fixed = (site for name, site in self.sites.items() if name not in self.moving)
        return [x for site in fixed for x in tensors_in(site.prior.support)]

    @property
    def has_bounded_groups(self) -> bool:
        grouped = (site for site in self.sites.values() if site.group_dim is not None)
        return any(not site.is_fixed and tensors_in(site.prior.support) for site in grouped)

    def device_of(self, plate: str) -> torch.device:
        """Where the model expects a plate's rows, by which it may index data on the CPU."""
        return torch.device("cpu") if plate in self.host_plates else self.start.device

    def unpack(self, latent: Tensor) -> Iterator[tuple[Site, Tensor]]:
        """Split points ``[..., d]`` by site, with the batch dimensions in front."""
        parts = latent.split([x.span.stop - x.span.start for x in self.sites.values()], -1)
        for site, part in zip(self.sites.values(), parts, strict=True):
            yield site, site.unpack(part)

    def compact(self) -> Layout:
        """Without the unused entries."""
        sites, parts, first = {}, [], 0
        for site, free in self.unpack(self.start):
            if site.unused_entries is not None and not site.unused_entries.all():
                site = replace(site, kept=(~site.unused_entries).flatten().nonzero()[:, 0])
            parts.append(site.pack(free))
            sites[site.name] = replace(site, span=slice(first, first + len(parts[-1])))
            first += len(parts[-1])
        return replace(self, sites=sites, start=torch.cat(parts))

    @cached_property
    def _entries(self) -> list[tuple[Site, Tensor]]:
        return list(self.unpack(torch.arange(self.dim, device=self.start.device)))

    @property
    def places(self) -> dict[str, Tensor]:
        """As :data:`growth.Places`."""
        return {s.name: x - 1 for s, x in self.unpack(torch.arange(self.dim, device="cpu") + 1)}

    @property
    def members(self) -> Tensor:
        """The entries of each group of the subsampled plate, ``[groups, size]``."""
        parts = [x.movedim(s.group_dim, 0) for s, x in self._entries if s.group_dim is not None]
        return torch.cat([x.reshape(len(x), -1) for x in parts], 1)

    def outer_plates(self) -> list[list[Any]]:
        """The frames of the plates in which all latents lie: together, and then each alone."""
        first, *others = sites = self.sites.values()
        if self.group_plate or any(site.kept is not None for site in sites):
            return []
        names = [{frame.name for frame in site.frames} for site in others]
        shared = [x for x in first.frames if x.size > 1 and all(x.name in own for own in names)]
        shared.sort(key=lambda frame: frame.dim)
        return [shared] * (len(shared) > 1) + [[frame] for frame in shared]

    def rows_of(self, frames: Sequence[Any]) -> Tensor:
        """The entries in each row of such plates, ``[rows, size]``."""
        front = [*range(len(frames))]
        parts = [
            x.movedim([frame.dim - site.free_event_dim for frame in frames], front)
            for site, x in self._entries
        ]
        return torch.cat([x.reshape(x.shape[: len(front)].numel(), -1) for x in parts], 1)

    def columns(self, rows: Tensor) -> Tensor:
        """The entries of the globals and of these groups, in the order of their own layout."""
        rows = rows.to(self.start.device)
        parts = [
            x if s.group_dim is None else x.index_select(s.group_dim, rows)
            for s, x in self._entries
        ]
        return torch.cat([x.flatten() for x in parts])

    def resized(self, groups: int) -> Layout:
        """The layout of this many groups, whose starts repeat those here."""
        sites, first = {}, 0
        for name, site in self.sites.items():
            sites[name] = site.resized(groups, first)
            first = sites[name].span.stop
        count = next(
            s.free_shape[s.group_dim] for s in self.sites.values() if s.group_dim is not None
        )
        start = self.start[self.columns(torch.arange(groups, device=self.start.device) % count)]
        return replace(self, sites=sites, start=start, groups=None)

    def batch(self, groups: int) -> Layout:
        """:meth:`resized`, remembered."""
        known = vars(self).setdefault("_batches", {})
        if groups not in known:
            known[groups] = self.resized(groups)
        return known[groups]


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
    if isinstance(thing, Layout):
        for cache in ("_entries", "_batches", "bounds"):
            state.pop(cache, None)
            vars(twin).pop(cache, None)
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
