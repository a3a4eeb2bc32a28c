"""From a guide's flat vector to the values of its sites."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from ..model.density import ModelDensity
from ..model.execution import Call
from ..model.layout import Layout
from .quantiles import Constrain


def constrained(
    guide: Any, layout: Layout, latent: Tensor, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> Iterator[tuple[Any, Tensor, Tensor]]:
    """Each site with its value and log Jacobian, with the latent's batch shape broadcast in."""
    live = None
    if layout.has_moving_latents:
        live = _live(guide, layout, args, kwargs).constrain(latent.reshape(-1, layout.dim))
    for site, free in layout.unpack(latent):
        if live is None or site.name not in layout.moving:
            transform = site.transform
            value = transform(free)
            log_jacobian = site.log_jacobian(transform, free, value)
        else:
            value, log_jacobian = live[0][site.name], live[1][site.name]
        # Particle plates leave singleton dimensions for the site's own.
        outer, own = latent.shape[:-1], site.prior.batch_shape
        batch = outer[: max(0, len(outer) - len(own))] + own
        yield site, value.reshape(batch + site.prior.event_shape), log_jacobian.reshape(batch)


def _live(
    guide: Any, layout: Layout, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> ModelDensity:
    if not (args or kwargs):
        args, kwargs = guide._arguments.value or ((), {})
    return ModelDensity(Call(guide.model, args, kwargs), layout)


def constrainer(
    guide: Any, layout: Layout, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> Constrain:
    def constrain(points: Tensor) -> dict[str, Tensor]:
        found = {site.name: site.transform(free) for site, free in layout.unpack(points)}
        if layout.has_moving_latents:
            found.update(_live(guide, layout, args, kwargs).constrain(points)[0])
        return found

    return constrain
