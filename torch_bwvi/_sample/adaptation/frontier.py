"""Finds where a thin ridge goes on, beyond the draws of a flow.

There the flow's mean leaves the ridge, so its draws get no weight. The rest can have even weights,
and the chains can agree, with half of a variance unseen. But the gradient leads such draws back.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._target.target import Evaluate
from ..kernels.state import ChainState, propose, uniform
from .regression import resampled

#: So many points are led back, in so many steps. One would do for a single straight wall.
POINTS, STEPS = 256, 8
#: The ridge reaches this many nats below the lowest draw that has a fair weight.
_DEEPER = 2.0
#: Bounds on a distance in standard deviations, which are zero if one draw has all the weight.
_DISTANCES = (1e-3, 1e3)


def explore(
    evaluate: Evaluate, points: Tensor, heights: Tensor, weights: Tensor, generator: torch.Generator
) -> ChainState:
    """Points far out on the ridge, from draws with these log densities and normalised weights.

    Half start at far draws that missed it. The others start up to twice as far out as draws that
    did not, which works better with many latents.
    """
    offsets = points - weights @ points
    sd = (weights @ offsets.square()).sqrt()
    level = heights[weights >= weights.mean()].min() - _DEEPER
    distances = (offsets / sd).nan_to_num(0.0).abs().amax(1).clamp(*_DISTANCES)
    is_on = heights > level
    on = resampled(distances.square() * is_on, POINTS // 2, generator)
    scores = distances * uniform(distances, generator).square()
    off = scores.where(heights.isfinite() & ~is_on, 0.0).topk(POINTS // 2).indices
    beyond = points[on] + offsets[on] * uniform(offsets[on, :1], generator)
    return _onto_level(evaluate, torch.cat([beyond, points[off]]), level, sd)


def _onto_level(evaluate: Evaluate, points: Tensor, level: Tensor, sd: Tensor) -> ChainState:
    """Those that get there. Twice Polyak's step is Newton's across a ridge, and barely moves along
    it."""
    state = ChainState.at(evaluate, points)
    for _ in range(STEPS):
        gaps, slopes = (level - state.log_density).clamp(min=0), state.grads * sd
        lengths = (2 * gaps / slopes.square().sum(1)).nan_to_num(0.0, 0.0)
        state, _ = propose(evaluate, state, state.points + lengths[:, None] * slopes * sd)
    return ChainState(*(x[state.log_density >= level] for x in state))
