"""Which latents are global, and which local.

A global is a latent on which many others may depend. It shows in one of two ways: it lies in a
small site, as a scale or an intercept does; or it is a hub, which shares a term of the density with
very many others. All other latents are locals.

A sparse covariance holds its hubs and the hyperparameters apart from its pattern. The fit's nested
search moves the hyperparameters first. The diagnosis and the correction measure every global, and
the chains start wider in them, and look among them for those that must carry the locals.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._gaussian import Family
from .._gaussian.sparse.pattern import Indices
from .space import Space

#: In a model up to this size every latent counts as global, since checking all costs little.
SMALL_MODEL = 50
#: In a larger one, sites up to this size are small, as a vector of scales is.
_SMALL_SITE = 16
#: So is a larger site with this many latents for each of its entries.
_LATENTS_EACH = 50
#: They count, the smallest first, up to this many entries in all.
_MAX_SMALL = 50
#: A small site that is not constrained is a hyperparameter up to this size, outside plates. A
#: longer one is as likely to hold effects.
_FEW_FREE = 3
#: Hubs that touch under a quarter of all latents count only if they are this few.
_FEW_HUBS = 8
#: The most globals that are checked: each takes a few columns as long as the fit's state.
MAX_GLOBALS = 1000


def global_entries(space: Space, family: Family) -> Tensor:
    """The small sites, and the hubs that ``family`` has found."""
    chosen = list(range(family.dim)) if family.dim <= SMALL_MODEL else []
    if not chosen:
        largest = max(_SMALL_SITE, family.dim / _LATENTS_EACH)
        for size, span in sorted((x.stop - x.start, x) for x in space.slices.values()):
            if size <= largest and len(chosen) + size <= _MAX_SMALL:
                chosen += range(span.start, span.stop)
        found = family.global_entries.tolist()
        # In a model written as a loop, every site is small, and the pattern knows better.
        chosen = found if found and len(space.slices) > _MAX_SMALL else chosen
        chosen = sorted({*chosen, *found[:MAX_GLOBALS]})
    return torch.tensor(chosen, dtype=torch.long, device=family.tensors[0].device)


def hyperparameters(space: Space) -> list[int]:
    """The globals that look like scales and other single parameters, and not like the effects that
    those govern. It is a guess, on which only speed may depend."""

    def largest(name: str) -> int:
        if name in space.constrained:
            return _SMALL_SITE
        return 1 if space.is_plated(name) else _FEW_FREE

    return space.entries(k for k, x in space.slices.items() if x.stop - x.start <= largest(k))


def hubs(degrees: Indices) -> Indices:
    """From the number of others that each latent touches: those that touch a quarter of all, and
    the few that touch very many more than most."""
    rare = np.flatnonzero(degrees > max(100, 30 * np.median(degrees)))
    common = np.flatnonzero(degrees > max(4, len(degrees) / 4))
    return np.union1d(common, rare) if len(rare) <= len(common) + _FEW_HUBS else common
