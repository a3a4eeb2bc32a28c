"""A line search on the profile ELBO of one latent, which crosses a long, curved valley.

As a scale halves, its effects double. No straight step can follow that for more than a standard
deviation or two, and momentum takes hundreds of steps. So, as TMB does, move the one latent far,
hold it there, and let Newton's steps refit the rest.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...families import Nodes, Particles
from .._base import Problem
from .._gradient import Gradient, estimate
from .sampler import Sampler

#: A latent leads a drift if it has moved this many times as far as the typical one.
_LEAD = 2.5
#: The first move, in standard deviations, and how many may follow. Each is twice the last.
_FIRST_MOVE, _MAX_MOVES = 3.0, 6
#: Trial steps that refit the rest, and the gain, in nats, at which fewer will do.
_REFITS, _REFITTED = 8, 0.05
#: A move must gain this many nats.
_MIN_GAIN = 0.02


def search(
    problem: Problem, sampler: Sampler, before: Particles, q: Particles, effort: int
) -> Particles | None:
    """A better state further along the drift from ``before`` to ``q``, if there is one."""
    drift = ((q.loc - before.loc) / q.covariance.scale_guess)[0]
    entry = drift.abs().argmax()[None]
    if not drift[entry].abs() > _LEAD * drift.abs().mean():
        return None
    nodes = sampler.nodes(problem, q, effort)
    # Both ends of a move are refitted to the same nodes, so that both are flattered alike.
    best, energy = _refit(problem, sampler, q, nodes, entry)
    found, length = None, _FIRST_MOVE * drift[entry].sign()
    for _ in range(_MAX_MOVES):
        start = best.moved(length * _axis(best, entry), best.covariance)
        trial, reached = _refit(problem, sampler, start, nodes, entry, energy)
        if not reached < energy - _MIN_GAIN:
            break
        found, best, energy, length = trial, trial, reached, 2 * length
    return found


def displaced(
    problem: Problem,
    sampler: Sampler,
    nodes: Nodes,
    entry: Tensor,
    q: Particles,
    move: float,
    goal: float,
) -> tuple[Particles, float]:
    """``q`` with the mean of ``entry`` moved and the rest refitted, and its energy."""
    axis = _axis(q, entry)
    start = q.moved(axis * move / _reach(q, axis, entry), q.covariance)
    return _refit(problem, sampler, start, nodes, entry, goal)


def _axis(q: Particles, entry: Tensor) -> Tensor:
    """The whitened unit vector ``[1, d]`` along which one latent moves fastest."""
    unit = torch.zeros_like(q.loc).index_fill(1, entry, 1.0)
    return torch.nn.functional.normalize(q.covariance.whiten_gradient(unit[None])[0], dim=-1)


def _refit(
    problem: Problem,
    sampler: Sampler,
    q: Particles,
    nodes: Nodes,
    entry: Tensor,
    goal: float = math.inf,
) -> tuple[Particles, float]:
    """Newton's steps that leave the mean of ``entry`` where it is, and the energy reached. They
    end when twice their promise would not bring that down to ``goal``."""
    eps, h = problem.target.eps, torch.ones_like(q.log_weights)

    def evaluate(state: Particles) -> tuple[Gradient, float]:
        nonlocal nodes  # a sketch replaces the probes that a step has fitted
        found = sampler.again(problem, state, nodes)
        gradient, nodes = estimate(problem.target, state, found), found.nodes
        return gradient, float(gradient.energy.where(gradient.missing == 0, torch.inf))

    gradient, energy = evaluate(q)
    for _ in range(_REFITS):
        axis = _axis(q, entry)
        free = gradient.mean - (gradient.mean @ axis.T) * axis
        step = q.covariance.newton(free, gradient.curvature, h, q.least_factor(eps), eps)
        if not step.promise > max(_REFITTED, (energy - goal) / 2):
            break
        trial = q.moved(step.shift, step.covariance)
        trial = trial.moved(-_excess(q, trial, entry), trial.covariance)
        tried, reached = evaluate(trial)
        if energy - _REFITTED < reached < energy:
            return trial, reached
        if reached < energy:
            q, gradient, energy, h = trial, tried, reached, (2 * h).clamp(max=1)
        else:
            h = h / 3
    return q, energy


def _excess(q: Particles, trial: Particles, entry: Tensor) -> Tensor:
    """The shortest whitened shift of ``trial`` that accounts for its move in ``entry``."""
    axis = _axis(trial, entry)
    return axis * (trial.loc - q.loc)[:, entry] / _reach(trial, axis, entry)


def _reach(q: Particles, axis: Tensor, entry: Tensor) -> Tensor:
    return q.covariance.colour(axis[None])[0][:, entry]
