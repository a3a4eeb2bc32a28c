"""Medians and quantiles of a guide, in the constrained space."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._core.numerics import narrow
from ..._core.randomness import new_generator
from ..._gaussian import Particles
from ..._report.summary import Levels, read_levels
from ..model.layout import Layout

#: Draws for a site whose marginals have no closed form.
_DRAWS = 10_000
#: They are fewer if they would hold more entries than this,
_ENTRIES = 2**26
#: but no fewer than this.
_FEWEST_DRAWS = 500

Constrain = Callable[[Tensor], dict[str, Tensor]]


def median(q: Particles, layout: Layout, constrain: Constrain) -> dict[str, Tensor]:
    middle = q.loc if q.count == 1 else q.marginal_quantiles(q.loc.new_full((1,), 0.5))
    point = narrow(middle, layout.start)
    return {name: value[0] for name, value in constrain(point).items()}


def quantiles(
    q: Particles, layout: Layout, constrain: Constrain, levels: Levels
) -> dict[str, Tensor]:
    wanted = q.loc.new_tensor(read_levels(levels))
    both = narrow(q.marginal_quantiles(torch.cat([wanted, 1 - wanted])), layout.start)
    result, draws = {}, None
    for site, free in layout.unpack(both):
        if site.is_elementwise and site.name not in layout.moving:
            rising, falling = site.transform(free).chunk(2)
            zero = torch.zeros_like(free[0])
            result[site.name] = rising.where(
                site.transform(zero + 1) >= site.transform(zero), falling
            )
        else:  # each entry mixes several coordinates, so its marginal has no closed form
            if draws is None:
                count = max(_FEWEST_DRAWS, min(_DRAWS, _ENTRIES // q.dim))
                chunks = [
                    narrow(x, layout.start) for x, _ in q.draws(count, new_generator(q.loc, 0))
                ]
                draws = constrain(torch.cat(chunks))
            ordered = draws[site.name].sort(0).values
            ranks = (wanted * (len(ordered) - 1)).round().long()
            result[site.name] = ordered[ranks.to(ordered.device)]
    return result
