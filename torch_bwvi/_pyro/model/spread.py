"""Points that are spread over a model's prior, as starts."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numerics import median, widen
from ..._core.randomness import draw_seed, private_rng, randn
from .layout import Layout, Site
from .start import PRIOR_DRAWS, free_draws

#: A flat prior is taken to spread this far,
_FLAT_SPREAD = 100.0
#: and a log or logit scale no further than this.
_LOG_SPREAD = 3.0


def spread_over_prior(layout: Layout, count: int, generator: torch.Generator) -> Tensor:
    """Points drawn from the prior. Under a vague prior they cover every order of distance.

    Each site is drawn given the starts of the sites before it.
    """
    centre = widen(layout.start)
    with private_rng(layout.start.device, draw_seed(generator)):
        parts = [
            _offsets(site, centre[site.span], count, generator) for site in layout.sites.values()
        ]
    offsets, spreads = (torch.cat(part, -1) for part in zip(*parts, strict=True))
    # Every other point is drawn in, to between a few units and the prior's whole spread.
    reach = torch.linspace(0, 1, count, dtype=centre.dtype, device=centre.device).unsqueeze(-1)
    reach[1::2] = reach[1::2].flip(0) if spreads.max() > 10 * _LOG_SPREAD else 1.0
    return centre + offsets * (_LOG_SPREAD / spreads).clamp(max=1) ** (1 - reach)


def _offsets(
    site: Site, centre: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    is_real = site.is_real
    draws = free_draws(site.prior, max(count, PRIOR_DRAWS))
    if draws is None:
        spread = torch.full_like(centre, _FLAT_SPREAD if is_real else _LOG_SPREAD / 2)
        return spread * randn((count, len(centre)), centre, generator), spread
    offsets = site.pack(widen(draws).to(centre.device)) - centre
    spread = 1.5 * median(offsets.abs(), 0) + 1e-300
    limit = 4 * spread if is_real else (4 * spread).clamp(max=2 * _LOG_SPREAD)
    return offsets[:count].clamp(-limit, limit), spread.minimum(limit)
