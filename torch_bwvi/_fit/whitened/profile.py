"""A line search on the profile ELBO of a latent that Newton's steps move slowly.

As a scale halves, its effects may double. No straight step can follow that for more than a standard
deviation or two. And where the data hardly inform the effects, the ELBO is nearly level along that
path, though it may rise by hundreds of nats further on. So, as TMB does, move the one latent far,
hold it there, and refit the rest.

The nested search does that for all hyperparameters at once, but not for a diagonal form, nor for a
model with parameters of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..._gaussian import Nodes, Particles
from ..objective import Objective
from ..refit import Regression, refit
from ..settings import PROFILE
from .state import FitState


class Candidate(NamedTuple):
    entry: Tensor  # [1]
    move: float  # the first, with its sign


class _Point(NamedTuple):
    q: Particles
    energy: float


class _HasEnergy(Protocol):
    @property
    def energy(self) -> float: ...


P = TypeVar("P", bound=_HasEnergy)


def pooled_scales(
    objective: Objective, q: Particles, known: tuple[int, ...] = ()
) -> list[Candidate]:
    """The log scales whose effects the data hardly inform. Newton's step towards the mode would
    shrink such a one by half the share by which its effects are pooled. In that step the entries
    are held that are ``known`` to be at their best."""
    if 2 * q.dim * PROFILE.narrow**2 < 1:  # too few for any scale to be narrow
        return []
    family = q.covariance
    grads = objective.target.values_and_grads(q.loc.unsqueeze(1))[1]
    to_mode, scales = family.unwhiten(family.whiten_gradient(grads))[0, 0], family.scale_guess[0]
    if known:
        entries = torch.tensor(known, device=grads.device)
        to_mode = to_mode - to_mode[entries] @ Regression(q, entries).slopes
    pooled = PROFILE.pooled if family.is_complete else PROFILE.pooled_in_sketch
    is_pooled = (2 * to_mode.abs() > pooled) & (scales < PROFILE.narrow)
    scores, entries = (to_mode.abs() / scales).where(is_pooled, 0.0).topk(PROFILE.candidates)
    return [
        Candidate(entry, -PROFILE.scale_move * float(to_mode[entry].sign()))
        for entry in entries[scores > 0].unsqueeze(-1)
    ]


def leader(before: Particles, q: Particles) -> list[Candidate]:
    """The latent that leads the drift from ``before`` to ``q``, if one does."""
    scales = q.covariance.scale_guess[0]
    drift = (q.loc - before.loc)[0] / scales
    entry = drift.abs().argmax()[None]
    if not drift[entry].abs() > PROFILE.lead * drift.abs().mean():
        return []
    return [Candidate(entry, PROFILE.leader_move * float(scales[entry] * drift[entry].sign()))]


def search(
    objective: Objective,
    state: FitState,
    q: Particles,
    candidates: list[Candidate],
    multiple: int = 1,
) -> tuple[FitState, Particles | None]:
    """The state with what this has spent, and a better Gaussian than ``q`` if there is one."""
    if not (candidates and state.allowance.profile_moves and state.allowance.profile_failures):
        return state, None
    nodes, better = objective.nodes(q, multiple), None
    for candidate in candidates:
        better = _line_search(objective, better or q, nodes, *candidate) or better
    return state.spend("profile_moves" if better else "profile_failures"), better


def _line_search(
    objective: Objective, q: Particles, nodes: Nodes, entry: Tensor, first: float
) -> Particles | None:
    def moved(point: _Point, move: float, goal: float) -> _Point:
        values = point.q.loc[:, entry] + move
        return _Point(*refit(objective, point.q, nodes, entry, values, goal))

    # Both ends of a move are refitted to the same nodes, so that both are flattered alike.
    start = moved(_Point(q, math.inf), 0.0, math.inf)
    best = walk(moved, start, first)
    return None if best is start else best.q


def walk(moved: Callable[[P, float, float], P | None], start: P, first: float) -> P:
    """The best point on ever longer moves. ``moved`` refits after one, and may give up on its way
    to the energy that it is told is needed."""
    best = here = start
    for index in range(PROFILE.max_moves):
        needed = best.energy + PROFILE.level
        found = moved(here, first * 2 ** min(index, PROFILE.doublings), needed)
        if found is None or not found.energy < needed:
            break
        here = found
        if here.energy < best.energy - PROFILE.min_gain:
            best = here
    return best
