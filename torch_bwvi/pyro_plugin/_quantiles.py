"""Medians and quantiles of a guide, in the constrained space."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import IndependentTransform

from .._errors import Refusal
from .._families import Particles
from .._numerics import narrow, new_generator
from ._layout import Layout, Site

_DRAWS = 10_000

Constrain = Callable[[Tensor], dict[str, Tensor]]


def median(q: Particles, layout: Layout, constrain: Constrain) -> dict[str, Tensor]:
    point = narrow(q.marginal_quantiles(q.loc.new_full((1,), 0.5)), layout.start)
    return {name: value[0] for name, value in constrain(point).items()}


def quantiles(
    q: Particles, layout: Layout, constrain: Constrain, levels: Sequence[float] | Tensor
) -> dict[str, Tensor]:
    wanted = torch.as_tensor(levels, dtype=q.loc.dtype, device=q.loc.device)
    if wanted.dim() != 1 or not ((wanted >= 0) & (wanted <= 1)).all():
        raise Refusal(f"quantiles must be a list of numbers between 0 and 1, but got {levels!r}.")
    both = narrow(q.marginal_quantiles(torch.cat([wanted, 1 - wanted])), layout.start)
    result, draws = {}, None
    for site, free in layout.unpack(both):
        if _is_elementwise(site) and site.name not in layout.moving:
            rising, falling = site.transform(free).chunk(2)
            zero = torch.zeros_like(free[0])
            result[site.name] = rising.where(
                site.transform(zero + 1) >= site.transform(zero), falling
            )
        else:  # each entry mixes several coordinates, so its marginal has no closed form
            if draws is None:
                draws = constrain(
                    narrow(q.sample(_DRAWS, new_generator(q.loc, 0))[0], layout.start)
                )
            ordered = draws[site.name].sort(0).values
            ranks = (wanted * (_DRAWS - 1)).round().long()
            result[site.name] = ordered[ranks.to(ordered.device)]
    return result


def _is_elementwise(site: Site) -> bool:
    transform = site.transform
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return transform.domain.event_dim == 0
