"""A Pyro model's observed sites over all rows, at given values of its latents."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..._core.errors import Refusal
from ..._targets import batching
from ..._targets.likelihood import Draws, Likelihood, Observed
from . import minibatches
from .enumeration import Enumerate, leave_one_out
from .execution import Call, Execution
from .handlers import OuterHandlers
from .layout import Layout
from .messages import WRAPPERS, Message, innermost, is_data, is_enumerated, subsampled_frames

_Sites = Mapping[str, Message]


class _DrawEnumerated(Messenger):
    def _pyro_sample(self, msg: Message) -> None:
        if is_enumerated(msg):
            msg["value"] = msg["fn"].expand(_batch_shape(msg, msg["fn"].batch_shape)).sample()


@dataclass
class ModelLikelihood(Likelihood):
    call: Call
    layout: Layout
    outer: OuterHandlers
    evaluating: Callable[[], AbstractContextManager[None]]
    #: The factor that the fit put on the whole density.
    weight: float
    #: The model's own parameters.
    leaves: list[Tensor]

    def __post_init__(self) -> None:
        self._fitted = [x.detach().clone() for x in self._parameters()]
        # What :meth:`observed` finds: the sites' plates, and the user's names for the data.
        self._plates: dict[str, list[str | None]] = {}
        self._names: dict[str, str] = {}

    def observed(self, draws: Draws) -> dict[str, Observed]:
        if not minibatches.can_sweep(self.layout.minibatches):
            raise Refusal(
                "The model's subsampled plates have too many combinations of batches to cover all "
                "rows. Use a larger subsample_size, or subsample one plate."
            )
        weighted: set[str] = set()

        def describe(sites: _Sites, part: Callable[[Message], Tensor]) -> dict[str, Tensor]:
            found = {}
            for name, site in sites.items():
                if is_data(site):
                    shape = self._shape(site)
                    found[name] = part(site).expand(shape).clone()
                    self._plates[name] = _point_plates(site, shape)
                    weighted.update([] if self._is_plain(site) else [name])
            return found

        values, unsteady = self._sweep(draws, partial(describe, part=lambda x: x["value"]), False)
        seen, _ = self._sweep(draws, partial(describe, part=self._seen), False)
        self._require_fitted_parameters()
        names = [k for k, x in values.items() if torch.allclose(x[0], x[-1], 0, 0, equal_nan=True)]
        for name in unsteady.intersection(names):
            raise Refusal(
                f"The data of site '{name}' change with the minibatch, and it lies outside the "
                "subsampled plate. Observe it inside `with pyro.plate(...)`."
            )
        masks = {name: _common(name, seen[name]) for name in names}
        self._names = {k: _shown(k, self.layout.plates) for k in names if masks[k].any()}
        if not self._names:
            raise Refusal(
                "The model observes no data, so it has no pointwise likelihood or predictions. "
                "Pass the data as obs= of pyro.sample; pyro.factor does not count."
            )
        return {
            shown: Observed(values[k][0], masks[k], self._plates[k], k in weighted)
            for k, shown in self._names.items()
        }

    def log_probs(self, draws: Draws) -> dict[str, Tensor]:
        found, _ = self._sweep(draws, self._log_probs)
        return {shown: found[name] for name, shown in self._names.items()}

    def replicates(self, draws: Draws) -> dict[str, Tensor]:
        found, _ = self._sweep(draws, self._replicates, enumerates=False)
        return {shown: found[name] for name, shown in self._names.items()}

    def _data(self, sites: _Sites) -> list[tuple[str, Message]]:
        return [(name, site) for name, site in sites.items() if name in self._names]

    def _log_probs(self, sites: _Sites) -> dict[str, Tensor]:
        found = {
            name: _points(site).log_prob(site["value"], *site["args"], **site["kwargs"])
            for name, site in self._data(sites)
        }
        if self.layout.enumerated:
            summed = leave_one_out(sites.values(), self.layout.nesting)
            found = {name: summed.get(name, x).to(x.dtype) for name, x in found.items()}
        shapes = {k: self._shape(site)[: len(self._plates[k])] for k, site in self._data(sites)}
        return {name: _conform(found[name], shape) for name, shape in shapes.items()}

    def _replicates(self, sites: _Sites) -> dict[str, Tensor]:
        found = {}
        for name, site in self._data(sites):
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
        draws: Draws,
        read: Callable[[_Sites], dict[str, Tensor]],
        is_batched: bool = True,
        enumerates: bool = True,
    ) -> tuple[dict[str, Tensor], set[str]]:
        """What ``read`` makes of each draw's sites, put together from all minibatches."""
        layout, like = self.layout, self.layout.start
        bare = replace(layout, sites={})  # every latent is given, on its own support

        def call() -> None:
            is_summed = enumerates and layout.enumerated
            with Enumerate(-layout.nesting - 1) if is_summed else _DrawEnumerated():
                self.call()

        def one(rows: Mapping[str, Tensor], latents: Draws) -> dict[str, Tensor]:
            with self.evaluating():
                run = Execution(bare, like[:0], {**latents, **rows}, 0, self.outer).run(call)
                return read(run.sites)

        def batch(rows: Mapping[str, Tensor]) -> dict[str, Tensor]:
            latents = {name: draws[name] for name in layout.sites}
            for name, site in layout.sites.items():
                if site.group_dim is not None and layout.groups is not None:
                    own = rows[layout.groups.plate].to(like.device)
                    latents[name] = latents[name].index_select(1 + site.group_dim, own)
            return batching.map_rows(partial(one, rows), latents, is_batched, "different")

        with torch.no_grad():
            return minibatches.put_together(layout.minibatches, batch, self._plates)

    def _shape(self, site: Message) -> torch.Size:
        """Of the site's data, as its plates and its distribution broadcast them."""
        fn, value = site["fn"], site["value"]
        own = value.shape[: value.dim() - len(fn.event_shape)]
        # With enumeration, every other batch dimension must be a plate.
        batch = own if self.layout.enumerated else torch.broadcast_shapes(own, fn.batch_shape)
        return torch.broadcast_shapes(_batch_shape(site, batch) + fn.event_shape, value.shape)

    def _seen(self, site: Message) -> Tensor:
        value = site["value"]
        seen = ~value.isnan()  # NanMaskedNormal takes NaN for missing
        for mask, event_dim in _masks(site):
            seen = seen & torch.as_tensor(mask, device=value.device)[(..., *[None] * event_dim)]
        while seen.dim() > len(self._shape(site)):  # the values of enumerated latents
            seen = _common(site["name"], seen)
        return seen

    def _is_plain(self, site: Message) -> bool:
        scale = self.weight * site["scale"]
        drawn = {plate.plate for plate in self.layout.minibatches}
        for frame in subsampled_frames(site):
            scale = scale * (frame.size / frame.full_size if frame.name in drawn else 1)
        return bool((torch.as_tensor(scale - 1, device="cpu").abs() < 1e-6).all())

    def _parameters(self) -> list[Tensor]:
        store = pyro.get_param_store()
        return [*self.leaves, *(store[x] for x in self.layout.parameter_names if x in store)]

    def _require_fitted_parameters(self) -> None:
        now = self._parameters()
        if len(now) != len(self._fitted) or not all(map(torch.equal, now, self._fitted)):
            raise Refusal(
                "The model's own parameters have changed since this fit, as they do when the param "
                "store is cleared. Call to_arviz before that, or fit again."
            )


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


def _frames(site: Message) -> list[Any]:
    return [frame for frame in site["cond_indep_stack"] if frame.vectorized]


def _batch_shape(site: Message, own: torch.Size) -> torch.Size:
    sizes = ((abs(frame.size), *[1] * (-frame.dim - 1)) for frame in _frames(site))
    return torch.broadcast_shapes(own, *sizes)


def _points(site: Message) -> Distribution:
    """The distribution whose events are the data points. Data that ``to_event`` has made one event,
    outside any plate, are taken apart again."""
    fn = site["fn"]
    if _frames(site) or fn.batch_shape or site["value"].dim() > len(fn.event_shape):
        return fn
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return fn


def _point_plates(site: Message, shape: torch.Size) -> list[str | None]:
    names: list[str | None] = [None] * (len(shape) - len(_points(site).event_shape))
    for frame in _frames(site):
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
