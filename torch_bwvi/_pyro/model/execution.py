"""Run a model once with its latents set from a flat vector."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pyro
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._core.errors import Refusal
from ..._target.validation import TORCH_SWITCHES
from . import minibatches
from .fitted import FittedParameters
from .handlers import OuterHandlers, restoring
from .layout import Layout, Site, bijection, tensors_in
from .messages import Message, is_deterministic, subsampled_frames

SWITCHES = (
    *TORCH_SWITCHES,
    *((x.util, "_VALIDATION_ENABLED") for x in (pyro.distributions, pyro.poutine, pyro.infer)),
)
_SAME_LATENTS = (
    "A guide needs the same latents, with the same shapes, at every call. Make a new guide for "
    "the new data, or pad the site to a fixed size and mask it."
)


class Call(NamedTuple):
    """A model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    #: The guide's own function of the same arguments, which makes some of the model's plates.
    create_plates: Callable[..., Any] | None = None
    #: Whether other processes hold the rows that the model does not pass to its plates.
    is_shard: bool = False

    def __call__(self) -> Any:
        return self.model(*self.args, **self.kwargs)

    def differentiable(self) -> Call:
        """With copies of the arguments that were made in inference mode, which autograd refuses."""
        args, kwargs = (
            tree_map_only(
                Tensor,
                lambda x: x.clone() if x.is_inference() else x,
                (self.args, dict(self.kwargs)),
            )
            if any(x.is_inference() for x in self.tensors())
            else (self.args, self.kwargs)
        )
        return self._replace(args=args, kwargs=kwargs)

    def tensors(self) -> list[Tensor]:
        return tensors_in([self.args, dict(self.kwargs)])


class _AllPlaced(BaseException):
    """Ends a run early. It is no Exception, so that the model's own handlers let it through."""


class Execution(Messenger):
    """Sets the latents and records the sample sites. Handlers on the stack see only parameters.

    Args:
        point: ``[d]``, or ``[n, d]`` for a model that runs inside a plate of ``n`` particles.
        given: Values of other sites, minibatch indices included.
        seed: Fixes the minibatch of any other plate that draws one.
        held: Latent sites that are taken as constants.
        parameters: These answer for the param store.
    """

    def __init__(
        self,
        layout: Layout,
        point: Tensor,
        given: Mapping[str, Tensor],
        seed: int,
        outer: OuterHandlers,
        held: frozenset[str] = frozenset(),
        parameters: FittedParameters | None = None,
    ) -> None:
        super().__init__()
        #: The rows that the model passed to its plates, where others were given.
        self.own_rows: dict[str, Tensor] = {}
        self._seed, self._outer, self._parameters = seed, outer, parameters
        self.sites: dict[str, Message] = {}
        self.log_jacobians: dict[str, Tensor] = {}
        self._layout, self._given = layout, given
        self._free = {
            site.name: free.detach() if site.name in held else free
            for site, free in layout.unpack(point)
        }
        self._particles = point.shape[:-1]
        self._latents_only = False
        self._placed: set[str] = set()

    def run(self, call: Callable[[], Any], model: Any, latents_only: bool = False) -> Execution:
        self._latents_only = latents_only

        def handled() -> None:
            with suppress(_AllPlaced), self:
                call()

        restoring(handled, model)
        for name in self._free.keys() - self._placed:
            raise Refusal(f"The model no longer has the latent site '{name}'. {_SAME_LATENTS}")
        return self

    def _process_message(self, msg: Message) -> None:
        if msg["type"] == "param":
            if self._parameters is not None and msg["value"] is None:
                msg["value"] = self._parameters.get(msg["name"])
            return
        msg["stop"] = True
        if msg["type"] != "sample":
            return
        name = msg["name"]
        if site_is_subsample(msg):
            self._choose_rows(msg)
            return
        if msg["is_observed"]:
            pass
        elif name in self._free:
            msg["value"] = self._place(self._layout.sites[name], msg)
        elif name in self._given:
            msg["value"] = self._given[name]
        elif msg["value"] is None and not (self._latents_only or is_deterministic(msg)):
            raise Refusal(
                f"The model has a latent site '{name}' that the guide lacks. {_SAME_LATENTS}"
            )
        if self._outer.handlers:
            scale, mask = self._outer.apply(msg)
            if name in self.log_jacobians:
                self.log_jacobians[name] = scale_and_mask(self.log_jacobians[name], scale, mask)

    def _choose_rows(self, msg: Message) -> None:
        name, plate = msg["name"], msg["fn"]
        if name in self._given:
            if msg["value"] is not None:
                self.own_rows[name] = msg["value"]
            msg["value"] = self._given[name]
        elif msg["value"] is None and (plate.subsample_size or plate.size) < plate.size:
            sizes = plate.size, plate.subsample_size
            msg["value"] = minibatches.draw(self._seed, name, *sizes, plate.device)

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
        if site.group_dim is not None:
            _require_same_groups(site, msg)
        if site.is_real and (site.unused is None or site.kept is not None):
            return free
        transform = site.transform if site.is_fixed else bijection(msg["fn"].support)
        value = transform(free)
        msg["unconstrained"] = free
        log_jacobian = site.log_jacobian(transform, free, value)
        for frame in subsampled_frames(msg):
            log_jacobian = log_jacobian * (frame.full_size / frame.size)
        self.log_jacobians[site.name] = log_jacobian
        return value


def require_same_size(plate: str, known: int, size: int) -> None:
    if size != known:
        raise Refusal(
            f"The plate '{plate}' had {known:,} groups of latents, and now has {size:,}. "
            f"{_SAME_LATENTS}"
        )


def _require_same_groups(site: Site, msg: Message) -> None:
    """The layout of all groups was made from one batch, which had the shape of any other."""
    sizes = {frame.name: frame.full_size for frame in msg["cond_indep_stack"]}
    for frame in site.frames:
        require_same_size(frame.name, frame.full_size, sizes.get(frame.name, frame.full_size))
    if site.is_fixed:
        return
    for known, live in zip(*(tensors_in(x.support) for x in (site.prior, msg["fn"])), strict=False):
        if not live.isclose(known.flatten()[0].to(live), atol=0.0).all():
            raise Refusal(
                f"Latent site '{site.name}' lies in a subsampled plate, and its support changes "
                "with the batch. Sample it on fixed bounds and rescale it, or do not subsample."
            )
