"""Which latents users report: the globals of a large model, and all of a small one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._core.errors import Refusal
from .._targets.density import site_of
from ..families import Particles

#: Every latent of a model up to this size is corrected, at a few products each.
SMALL_MODEL = 50
#: In a larger one, sites up to this size are global, the smallest first,
_GLOBAL_SITE = 16
#: up to this many entries in all.
_MAX_GLOBALS = 50
#: So is a larger site, such as a vector of scales, with this many latents for each of its entries.
_LATENTS_EACH = 50
#: The most latents that can be asked for: each takes a few columns as long as the fit's state.
_MAX_ENTRIES = 1000


def global_entries(q: Particles, slices: Mapping[str, slice]) -> Tensor:
    """The small sites, and whatever else the covariance has found to touch nearly everything."""
    chosen = list(range(q.dim)) if q.dim <= SMALL_MODEL else []
    if not chosen:
        for span in sorted(slices.values(), key=lambda span: span.stop - span.start):
            size = span.stop - span.start
            if (
                size <= max(_GLOBAL_SITE, q.dim / _LATENTS_EACH)
                and len(chosen) + size <= _MAX_GLOBALS
            ):
                chosen += range(span.start, span.stop)
        found = q.covariance.global_entries.tolist()
        # In a model written as a loop, every site is small, and the pattern knows better.
        chosen = found if found and len(slices) > _MAX_GLOBALS else chosen
        chosen = sorted({*chosen, *found[:_MAX_ENTRIES]})
    return torch.tensor(chosen, dtype=torch.long, device=q.loc.device)


def sites_of(slices: Mapping[str, slice], entries: Tensor) -> list[str]:
    return list(dict.fromkeys(site_of(slices, i) for i in entries.tolist()))


def chosen_entries(q: Particles, slices: Mapping[str, slice], correct: object) -> Tensor:
    """The entries that a user's ``correct`` names."""
    if correct is True:
        return global_entries(q, slices)
    names = [correct] if isinstance(correct, str) else correct
    if not isinstance(names, Sequence) or not all(
        isinstance(x, str) and x in slices for x in names
    ):
        raise Refusal(
            f"correct must be True, False or a list of latent sites from {list(slices)[:20]}, but "
            f"got {correct!r}."
        )
    chosen = sorted({i for name in names for i in range(q.dim)[slices[name]]})
    if len(chosen) > _MAX_ENTRIES:
        raise Refusal(
            f"correct names {len(chosen):,} latents, and can serve {_MAX_ENTRIES:,}. Name the "
            "global sites alone: the others widen with them."
        )
    return torch.tensor(chosen, dtype=torch.long, device=q.loc.device)
