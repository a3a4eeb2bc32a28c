"""The errors that come of the modes that a fit lacks."""

from __future__ import annotations

import torch

from .._core.randomness import randn
from .._fit.base import Problem
from .._fit.search.modes import Modes
from .._gaussian import Particles
from .comparison import Errors, compare

#: Each mode gets this many independent series of draws, from which their noise is read,
_SERIES = 12
#: of this length, or shorter so that all draws have about this many entries.
_LENGTH, _ENTRIES = 200, 2**21


def errors_of_lacking(problem: Problem, q: Particles, modes: Modes) -> Errors:
    """Against the modes' own Gaussians. Each gets as many draws, weighted by its share, so that a
    light one far away is not left to chance."""
    count = modes.q.count
    length = max(2, min(_LENGTH, _ENTRIES // (_SERIES * count * q.dim)))
    z = randn((count, length * _SERIES, q.dim), q.loc, problem.generator)
    own = q.place(z.flatten(0, 1)[None])[0] if q.count == 1 else None
    own = q.sample(z[..., 0].numel(), problem.generator)[0] if own is None else own
    truth, own = (x.reshape(-1, _SERIES, q.dim) for x in (modes.q.place(z), own))
    weights = torch.repeat_interleave(modes.q.weights, length).unsqueeze(-1).expand(-1, _SERIES)
    return compare(problem.target, truth, [own], {}, weights)[0]
