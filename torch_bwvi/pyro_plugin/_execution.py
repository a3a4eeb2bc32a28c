"""Run a model once with its latents set from a flat vector."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Independent, biject_to

from .._errors import Refusal
from ._layout import Layout, Site

Message = Any
_SAME_LATENTS = (
    "A guide needs the same latents, with the same shapes, at every call. Make a new guide for "
    "the new data, or pad the site to a fixed size and mask it."
)


class Call(NamedTuple):
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self) -> Any:
        return self.model(*self.args, **self.kwargs)


class _AllPlaced(BaseException):
    """Ends a run early. It is no Exception, so that the model's own handlers let it through."""


class Execution(Messenger):
    """Sets the latents and records the sample sites. Outer handlers see only parameters.

    Args:
        point: ``[d]``, or ``[n, d]`` for a model that runs inside a plate of ``n`` particles.
        given: Values of other sites, minibatch indices included.
    """

    def __init__(self, layout: Layout, point: Tensor, given: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.sites: dict[str, Message] = {}
        self.log_jacobians: dict[str, Tensor] = {}
        self._layout, self._given = layout, given
        self._free = {site.name: free for site, free in layout.unpack(point)}
        self._particles = point.shape[:-1]
        self._latents_only = False
        self._placed: set[str] = set()

    def run(self, call: Callable[[], Any], latents_only: bool = False) -> Execution:
        self._latents_only = latents_only
        try:
            with self:
                call()
        except _AllPlaced:
            pass
        for name in self._free.keys() - self._placed:
            raise Refusal(f"The model no longer has the latent site '{name}'. {_SAME_LATENTS}")
        return self

    def _process_message(self, msg: Message) -> None:
        if msg["type"] == "param":
            return
        msg["stop"] = True
        if msg["type"] != "sample" or msg["is_observed"]:
            return
        name = msg["name"]
        if name in self._free and not site_is_subsample(msg):
            msg["value"] = self._place(self._layout.sites[name], msg)
        elif name in self._given:
            msg["value"] = self._given[name]
        elif not site_is_subsample(msg) and msg["value"] is None and not self._latents_only:
            raise Refusal(
                f"The model has a latent site '{name}' that the guide lacks. {_SAME_LATENTS}"
            )

    def _postprocess_message(self, msg: Message) -> None:
        if msg["type"] != "sample" or site_is_subsample(msg):
            return
        if msg["name"] in self.sites:
            raise Refusal(f"The model has two sample sites named '{msg['name']}'. Rename one.")
        self.sites[msg["name"]] = msg
        if self._latents_only and len(self._placed) == len(self._free):
            raise _AllPlaced

    def _place(self, site: Site, msg: Message) -> Tensor:
        free, shape = self._free[site.name], msg["fn"].batch_shape + msg["fn"].event_shape
        if self._particles:
            padding = (1,) * (self._layout.nesting - len(site.prior.batch_shape))
            free = free.reshape(self._particles + padding + site.free_shape)
        if self._particles or self._layout.enumerated:
            shape = shape[max(0, len(shape) - len(site.shape)) :]
        if shape != site.shape:
            raise Refusal(
                f"Site '{site.name}' had shape {tuple(site.shape)}, and now has {tuple(shape)}. "
                f"{_SAME_LATENTS}"
            )
        self._placed.add(site.name)
        if site.is_real and site.unused is None:
            return free
        transform = site.transform if site.is_fixed else biject_to(msg["fn"].support)
        value = transform(free)
        self.log_jacobians[site.name] = site.log_jacobian(transform, free, value)
        return value


@contextmanager
def without_validation() -> Iterator[None]:
    """``pyro.validation_enabled(False)``, which alone would leave torch's own switch changed."""
    validate = Distribution._validate_args
    try:
        with pyro.validation_enabled(False):
            yield
    finally:
        Distribution.set_default_validate_args(validate)


def innermost(fn: Distribution) -> Distribution:
    """A distribution without its masks, expansions and reinterpreted dimensions."""
    wrappers = (Independent, dist.MaskedDistribution, dist.torch_distribution.ExpandedDistribution)
    while isinstance(fn, wrappers):
        fn = fn.base_dist
    return fn


def is_deterministic(site: Message) -> bool:
    """Whether a site only records a value, as ``pyro.deterministic`` and reparameterisers do."""
    return site["is_observed"] and isinstance(innermost(site["fn"]), dist.Delta)


def is_data(site: Message) -> bool:
    return site["is_observed"] and not isinstance(innermost(site["fn"]), dist.Delta | dist.Unit)


def mask_of(site: Message) -> Tensor | bool:
    """The site's mask over its batch shape, from handlers and from the distribution."""
    mask = True if site["mask"] is None else site["mask"]
    fn = site["fn"]
    while isinstance(fn, dist.MaskedDistribution):
        mask, fn = mask & fn._mask, fn.base_dist
    return mask
