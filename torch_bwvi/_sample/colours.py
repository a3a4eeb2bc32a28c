"""Sets of latents that are moved at once, so that one gradient says something about each."""

from __future__ import annotations

import torch
from torch import Tensor

from .._target.space import Space

#: There are about this many colours, and at most twice that. Each site has at least the second
#: number, which parts the entries of a short event, and neighbours in a series.
_COLOURS, _FEWEST_A_SITE = 24, 4


def colours(space: Space, like: Tensor) -> Tensor:
    """``[colours, d]``, of zeros and ones. The entries of a colour lie far apart in one site, so
    they seldom share a term of the density. Unlike a sparsity pattern, this guess costs nothing."""
    each, parts, first = max(_FEWEST_A_SITE, _COLOURS // len(space.slices)), [], 0
    for span in space.slices.values():
        size = span.stop - span.start
        parts.append(first + torch.arange(size, device=like.device) % each)
        first += min(size, each)
    count = min(first, 2 * _COLOURS)
    numbers = torch.arange(count, device=like.device).unsqueeze(-1)
    return (torch.cat(parts) % count == numbers).to(like.dtype)
