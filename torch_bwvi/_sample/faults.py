"""What the kernels themselves show to be wrong, where in the posterior, and what may mend it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import evenly
from .._target.space import Space
from .draws import Draws

#: A run may be missing part of the posterior, if more of its iterations than this diverge where the
#: smallest steps would too.
MAX_DIVERGENT = 0.01
#: A chain is stuck if it has stood still for this share of the run, and this many iterations.
_STUCK_SHARE, _STUCK_ITERATIONS = 0.25, 30
#: Among hundreds of chains, this share may be, since some visit the rarest places.
_STUCK_CHAINS = 0.02
#: Divergences are tried again from about this many of their places.
_RETRIED = 32
#: A latent marks the region of a fault if it lies this many standard deviations out there,
_FAR_OUT = 0.8
#: and this many standard errors. At most this many sites are named.
_SIGNIFICANT, _NAMED = 3.5, 2

SHORTER_TAIL = "Give it a prior with a shorter tail, or write the density in a stabler form."


class Fault(NamedTuple):
    #: A clause. It is empty where nothing is wrong.
    trouble: str = ""
    remedy: str = ""

    def __bool__(self) -> bool:
        return bool(self.trouble)


def divergent(draws: Draws) -> float:
    return float(draws.stat("diverging").float().mean())


def find(draws: Draws, space: Space, retry: Callable[[Tensor], Tensor]) -> Fault:
    """``retry`` says from which of a point for each chain the smallest steps diverge too."""
    moved = draws.stat("moved")
    steps = torch.arange(draws.length, device=moved.device)[:, None]
    is_stuck = steps - steps.where(moved, -1).cummax(0).values > max(
        _STUCK_SHARE * draws.length, _STUCK_ITERATIONS
    )
    if (stuck := int(is_stuck.any(0).sum())) > _STUCK_CHAINS * moved.shape[1]:
        trouble = f"{stuck} of {moved.shape[1]} chains {'is' if stuck == 1 else 'are'} stuck"
        return _located(trouble, is_stuck.cpu(), draws, space)
    if (share := divergent(draws)) > MAX_DIVERGENT:
        flags, kept = draws.stat("diverging"), draws.points
        places = kept.stacked("points")[flags[:: kept.stride]]
        unmended = 1.0
        if len(places):
            count = -(-_RETRIED // flags.shape[1]) * flags.shape[1]
            picked = places[evenly(count, len(places), places.device)]
            unmended = float(torch.cat([*map(retry, picked.split(flags.shape[1]))]).float().mean())
        if share * unmended > MAX_DIVERGENT:
            return _located(f"{share:.1%} of the iterations diverged", flags.cpu(), draws, space)
    return Fault()


def _located(trouble: str, flags: Tensor, draws: Draws, space: Space) -> Fault:
    """By the latents that lie farthest out in the iterations with ``flags``."""
    points = draws.points.stacked("points").cpu().double()
    there, points = points[flags[:: draws.points.stride]], points.flatten(0, 1)
    shifts = ((there.mean(0) - points.mean(0)) / points.std(0)).nan_to_num(0.0)
    least = max(_FAR_OUT, _SIGNIFICANT / max(len(there), 1) ** 0.5)
    worst = (span.start + int(shifts[span].abs().argmax()) for span in space.slices.values())
    entries = sorted((i for i in worst if shifts[i].abs() > least), key=lambda i: -shifts[i].abs())
    if not entries:
        return Fault(
            f"{trouble}, in no one region",
            "Look for a jump or a steep wall in the density, and express hard limits as the "
            "support of a prior.",
        )
    places = (_region(i, bool(shifts[i] < 0), flags, draws, space) for i in entries[:_NAMED])
    trouble = f"{trouble}, mostly where {' and '.join(places)}"
    for name in (space.site_of(i) for i in entries[:_NAMED] if shifts[i] < 0):
        if name in space.constrained:
            return Fault(
                trouble,
                f"If '{name}' is a scale, write the latents that it scales in the other form, "
                "centred or not. Otherwise give it a prior that keeps it from its lower bound.",
            )
    return Fault(
        trouble,
        "The density is too steep there. Look for overflow, or for a hard limit that should be the "
        f"support of a prior; or give '{space.site_of(entries[0])}' a firmer prior.",
    )


def _region(entry: int, is_low: bool, flags: Tensor, draws: Draws, space: Space) -> str:
    """With a bound that holds for three quarters of the flagged draws, if the entry has a value."""
    name, sites = space.site_of(entry), draws.sites
    span, rows = space.slices[name], flags[:: sites.stride][: len(sites.rows)]
    if rows.any() and sites.rows[0][name][0].numel() == span.stop - span.start:
        place = entry - span.start
        values = sites.entries(name, slice(place, place + 1))[..., 0].cpu()[rows].double()
        bound = values.quantile(0.75 if is_low else 0.25)
        return f"{space.name_entry(entry)} is {'below' if is_low else 'above'} {bound:.3g}"
    return f"{space.name_entry(entry)} is {'low' if is_low else 'high'}"
