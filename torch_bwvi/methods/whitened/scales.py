"""A last check of prior scales whose effects the data hardly inform.

Given its effects, such a scale is narrow, so Newton's step promises nothing. But when they move
with it, the ELBO is nearly level, and may rise by hundreds of nats further on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from ...families import Nodes, Particles
from .._base import Problem
from .profile import displaced
from .sampler import Sampler

#: A latent is such a log scale if Newton's step towards the mode would move it this far, and it is
#: narrower than the second number. The step is half the share by which its effects are pooled.
#: With fewer latents than the third number, a scale is wide enough to show its slope.
_POOLED, _NARROW, _MIN_DIM = 0.48, 0.15, 32
#: The noise in a sketch of the curvature hides steeper slopes, so there the step need be only this.
_MOSTLY_POOLED = 0.45
#: So many are checked. Each costs several steps.
_SUSPECTS = 3
#: A collapsed scale is raised by one unit at a time, while that loses less than the first number
#: of nats. It stays there if that has gained the second, which is more than a refit's noise.
_LEVEL, _MIN_GAIN = 1.0, 0.3
#: The most such moves. Float32 resolves no effects that are smaller still.
_MAX_UNITS = 16
#: The profile ELBO is read this far on each side: past its noise, and still near to a parabola. The
#: vertex is taken if it promises the second number of nats, which is low because refits that fall
#: short make the parabola too steep.
_SIDE, _MIN_PROMISE = 0.3, 0.05

_Found = tuple[Particles, float]
_Move = Callable[[Particles, float, float], _Found]


def improve(
    problem: Problem, sampler: Sampler, q: Particles, nodes: Nodes, energy: float
) -> Particles | None:
    """A better state than ``q``, which has this ``energy`` on these nodes, if a scale is off."""
    if q.dim < _MIN_DIM:
        return None
    family = q.covariance
    grads = problem.target.values_and_grads(q.loc.unsqueeze(1))[1]
    to_mode, scales = family.colour(family.whiten_gradient(grads))[0, 0], family.scale_guess[0]
    pooled = _POOLED if family.is_complete else _MOSTLY_POOLED
    suspicion = (to_mode.abs() / scales).where((to_mode.abs() > pooled) & (scales < _NARROW), 0.0)
    suspicion, entries = suspicion.topk(_SUSPECTS)
    best = None
    for entry in entries[suspicion > 0].unsqueeze(-1):
        move = partial(displaced, problem, sampler, nodes, entry)
        found = _leave_collapse(move, q, energy, -float(to_mode[entry].sign()))
        if found is None and family.neighbours is None:  # else the approach has followed its slope
            found = _go_to_vertex(move, q, energy)
        if found is not None:
            q, energy = found
            best = q
    return best


def _leave_collapse(move: _Move, q: Particles, energy: float, unit: float) -> _Found | None:
    found = None
    for _ in range(_MAX_UNITS):
        q, reached = move(q, unit, energy + _LEVEL)
        if not reached < energy + _LEVEL:
            break
        if reached < energy - _MIN_GAIN:
            found, energy = (q, reached), reached
    return found


def _go_to_vertex(move: _Move, q: Particles, energy: float) -> _Found | None:
    """Refits fall short by more than a move may gain, but alike on both sides."""
    below, above = (move(q, side, math.inf)[1] for side in (-_SIDE, _SIDE))
    slope, bend = (above - below) / (2 * _SIDE), (above + below - 2 * energy) / _SIDE**2
    step = -slope / max(bend, abs(slope), 1e-9)  # of one unit at most
    if not -slope * step / 2 > _MIN_PROMISE:
        return None
    q, reached = move(q, step, energy + _LEVEL)
    return (q, reached) if reached < energy + _LEVEL else None
