"""Steps of many latents at once, such that one gradient says something about each."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussian import Particles
from .._gaussian.nodes import signs
from .._target.space import Space

#: There are about this many colours, and at most twice that. Each site has at least the second
#: number, which parts the entries of a short event, and neighbours in a series.
_COLOURS, _FEWEST_A_SITE = 24, 4
#: The diagonal of the fit's precision is read from this many draws, which gives units within 15%.
_DRAWS = 24


class Probes(NamedTuple):
    #: Each latent's standard deviation in the fit, given all others.
    units: Tensor
    #: Those with random signs, so that their steps add little to any sum.
    signed: Tensor
    #: ``[colours, d]``. The latents of one lie apart in a site, so they seldom share a term of the
    #: density. Unlike a sparsity pattern, that guess costs nothing.
    colours: Tensor

    @classmethod
    def of(cls, q: Particles, space: Space, generator: torch.Generator | None) -> Probes:
        """Of one Gaussian."""
        slopes = q.covariance.unwhiten_gradient(signs((1, _DRAWS, q.dim), q.loc, generator))[0]
        units = slopes.square().mean(0).rsqrt()
        return cls(units, units * signs(units.shape, units, generator), _colours(space, units))


def _colours(space: Space, like: Tensor) -> Tensor:
    each, parts, first = max(_FEWEST_A_SITE, _COLOURS // len(space.slices)), [], 0
    for span in space.slices.values():
        size = span.stop - span.start
        parts.append(first + torch.arange(size, device=like.device) % each)
        first += min(size, each)
    count = min(first, 2 * _COLOURS)
    return torch.cat(parts) % count == torch.arange(count, device=like.device).unsqueeze(-1)
