"""A Pyro model's observed sites and factors over all rows, at given values of its latents."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..._core.errors import Refusal
from ..._core.numerics import is_same
from ..._target.likelihood import Likelihood, Observed, SiteValues
from . import minibatches
from .at_draws import ModelAtDraws
from .enumeration import leave_one_out
from .messages import (
    WRAPPERS,
    Message,
    innermost,
    is_data,
    is_factor,
    plated_shape,
    subsampled_frames,
    vectorized_frames,
)
from .terms import Term, arrays, rows_of

_Sites = Mapping[str, Message]


@dataclass
class ModelLikelihood(ModelAtDraws, Likelihood):
    #: The factor that the fit put on the whole density.
    weight: float

    def __post_init__(self) -> None:
        # What :meth:`observed` finds: the sites' plates, and the user's names for the data.
        self._plates: dict[str, list[str | None]] = {}
        self._names: dict[str, str] = {}
        self._terms: dict[str, Term] = {}
        self._points: dict[str, Observed] = {}
        # What :meth:`points` finds: the sites that add up to each array.
        self._arrays: dict[str, list[str]] = {}

    def observed(self, draws: SiteValues) -> dict[str, Observed]:
        if not minibatches.can_sweep(self.layout.minibatches):
            raise Refusal(
                "The model's subsampled plates have too many combinations of batches to cover all "
                "rows. Use a larger subsample_size, or subsample one plate."
            )
        messages: dict[str, Message] = {}

        def describe(sites: _Sites, part: Callable[[Message], Tensor]) -> dict[str, Tensor]:
            found = {}
            for name, site in sites.items():
                messages[name] = site
                if is_data(site) or is_factor(site):
                    shape = self._shape(site)
                    found[name] = part(site).expand(shape).clone()
                    self._plates[name] = _point_plates(site, shape)
            return found

        values, unsteady = self._sweep(draws, partial(describe, part=_value), False)
        seen, _ = self._sweep(draws, partial(describe, part=self._seen), False)
        for name, site in self.layout.sites.items():
            self._terms[name] = Term("latent", rows_of(messages[name]), site.shape)
        for name, value in values.items():
            site, plates = messages[name], self._plates[name]
            is_fixed = is_same(value[0], value[-1])
            kind = "factor" if is_factor(site) else "data" if is_fixed else "computed"
            if kind == "data" and name in unsteady:
                raise Refusal(
                    f"The data of site '{name}' change with the minibatch, and it lies outside the "
                    "subsampled plate. Observe it inside `with pyro.plate(...)`."
                )
            mask = _common(name, seen[name]) if kind == "data" else seen[name].any(0)
            if mask.any():
                self._names[name] = shown = _shown(name, self.layout.plates)
                self._terms[shown] = Term(kind, rows_of(site), value.shape[1 : 1 + len(plates)])
                self._points[shown] = Observed(value[0], mask, plates, self._is_part(site))
        factors = {x.rows for x in self._terms.values() if x.kind == "factor" and x.rows}
        return {
            name: self._points[name]._replace(has_factor=term.rows in factors)
            for name, term in self._terms.items()
            if term.kind == "data"
        }

    def points(self, names: Sequence[str] | None) -> dict[str, Observed]:
        self._arrays, found = arrays(self._terms, names), {}
        for array, sites in self._arrays.items():
            counts = [
                self._points[x].seen.reshape(*self._terms[x].shape, -1).sum(-1) for x in sites
            ]
            seen = _added(counts, 0) > 0
            found[array] = self._points[sites[0]]._replace(value=seen, seen=seen)
        return found

    def log_probs(self, draws: SiteValues) -> dict[str, Tensor]:
        found, unsteady = self._sweep(draws, self._log_probs)
        for name in unsteady:
            raise Refusal(
                f"Site '{name}' changes with the minibatch, and lies outside the subsampled plate. "
                "Put it inside `with pyro.plate(...)`."
            )
        found = {self._names[name]: x for name, x in found.items()}
        return {k: _added([found[x] for x in sites], 1) for k, sites in self._arrays.items()}

    def replicates(self, draws: SiteValues) -> dict[str, Tensor]:
        found, _ = self._sweep(draws, self._replicates, enumerates=False)
        return {self._names[name]: x for name, x in found.items()}

    def _log_probs(self, sites: _Sites) -> dict[str, Tensor]:
        homes = {site: array for array, own in self._arrays.items() for site in own}
        homes = {name: homes[shown] for name, shown in self._names.items() if shown in homes}
        summed, found = {}, {}
        if self.layout.enumerated:
            summed = leave_one_out(sites.values(), self.layout.nesting, homes)
        for name in homes:
            site = sites[name]
            term = _points(site).log_prob(site["value"], *site["args"], **site["kwargs"])
            term = summed.get(name, scale_and_mask(term, mask=site["mask"])).to(term.dtype)
            shape = self._shape(site)[: len(self._plates[name])]
            found[name] = _conform(term * self._scale(site), shape)
        return found

    def _replicates(self, sites: _Sites) -> dict[str, Tensor]:
        found = {}
        for name, shown in self._names.items():
            if self._terms[shown].kind != "data":
                continue
            site = sites[name]
            fn, shape = innermost(site["fn"]), self._shape(site)
            batch_shape = shape[: len(shape) - len(fn.event_shape)]
            try:
                fn = fn if fn.batch_shape == batch_shape else fn.expand(batch_shape)
                found[name] = fn.sample()
            except (NotImplementedError, AssertionError) as error:
                raise Refusal(
                    f"The distribution of site '{name}' cannot be sampled. Give it a sample "
                    "method, or a hidden Markov model its duration; or leave "
                    "posterior_predictive out."
                ) from error
        return found

    def _sweep(
        self,
        draws: SiteValues,
        read: Callable[[_Sites], dict[str, Tensor]],
        is_batched: bool = True,
        enumerates: bool = True,
    ) -> tuple[dict[str, Tensor], set[str]]:
        """What ``read`` makes of each draw's sites, put together from all minibatches."""
        return self.sweep(
            draws, lambda x: read(self.sites(x, enumerates)), self._plates, is_batched
        )

    def _shape(self, site: Message) -> torch.Size:
        """Of the site's data, as its plates and its distribution broadcast them."""
        fn, value = site["fn"], site["value"]
        if is_factor(site):
            return plated_shape(site, torch.Size() if self.layout.enumerated else fn.batch_shape)
        own = value.shape[: value.dim() - len(fn.event_shape)]
        # With enumeration, every other batch dimension must be a plate.
        batch = own if self.layout.enumerated else torch.broadcast_shapes(own, fn.batch_shape)
        return torch.broadcast_shapes(plated_shape(site, batch) + fn.event_shape, value.shape)

    def _seen(self, site: Message) -> Tensor:
        value = _value(site)
        seen = ~value.isnan()  # NanMaskedNormal takes NaN for missing
        for mask, event_dim in _masks(site):
            event_dim -= is_factor(site)
            seen = seen & torch.as_tensor(mask, device=value.device)[(..., *[None] * event_dim)]
        while seen.dim() > len(self._shape(site)):  # the values of enumerated latents
            seen = seen.any(0) if is_factor(site) else _common(site["name"], seen)
        return seen

    def _scale(self, site: Message) -> Tensor | float:
        """The weight that the fit gave each row, apart from standing in for other rows."""
        shares = (frame.size / frame.full_size for frame in subsampled_frames(site))
        scale = self.weight * site["scale"] * math.prod(shares)
        # A rank may also scale its shard up to the whole by one number.
        return min(scale, 1.0) if self.call.is_shard and not getattr(scale, "ndim", 0) else scale

    def _is_part(self, site: Message) -> bool:
        drawn = {plate.plate for plate in self.layout.minibatches}
        return any(frame.name not in drawn for frame in subsampled_frames(site))


def _value(site: Message) -> Tensor:
    """A factor has none."""
    return site["value"].new_zeros(()) if is_factor(site) else site["value"]


def _added(parts: Sequence[Tensor], lead: int) -> Tensor:
    """In the shape of the first. A factor may have several entries in one row.
    The ``lead`` dimensions are not of the points."""
    dims = list(range(lead))
    total, *others = (x.movedim(dims, [i - lead for i in dims]) for x in parts)
    for part in others:
        total = total + part.sum_to_size(total.shape)
    return total.movedim([i - lead for i in dims], dims)


def _shown(name: str, sites: Container[str]) -> str:
    """With ``obs_mask``, Pyro splits a site in two. The user knows it by its own name."""
    stem = name.removesuffix("_observed")
    return stem if f"{stem}_unobserved" in sites else name


def _common(name: str, masks: Tensor) -> Tensor:
    """The one mask of a site, from those at several values of the latents."""
    if not (masks == masks[0]).all():
        raise Refusal(
            f"The mask of site '{name}' depends on a latent, so its data points are not fixed. "
            "Observe them in one site, and let the latent choose its parameters."
        )
    return masks[0]


def _points(site: Message) -> Distribution:
    """The distribution whose events are the data points. Data that ``to_event`` has made one event,
    outside any plate, are taken apart again."""
    fn = site["fn"]
    if vectorized_frames(site) or fn.batch_shape or site["value"].dim() > len(fn.event_shape):
        return fn
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return fn


def _point_plates(site: Message, shape: torch.Size) -> list[str | None]:
    event_dim = 0 if is_factor(site) else len(_points(site).event_shape)
    names: list[str | None] = [None] * (len(shape) - event_dim)
    for frame in vectorized_frames(site):
        names[frame.dim] = frame.name
    return names


def _masks(site: Message) -> Iterator[tuple[Tensor | bool, int]]:
    """Each mask, with the number of the value's dimensions that lie to its right."""
    fn = site["fn"]
    if site["mask"] is not None:
        yield site["mask"], len(fn.event_shape)
    while isinstance(fn, WRAPPERS):
        if isinstance(fn, dist.MaskedDistribution):
            yield fn._mask, len(fn.event_shape)
        fn = fn.base_dist


def _conform(x: Tensor, shape: torch.Size) -> Tensor:
    """Enumeration leaves dimensions of size one in front, and an unread plate none at all."""
    return x.reshape(x.shape[max(0, x.dim() - len(shape)) :]).expand(shape)
