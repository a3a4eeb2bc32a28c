"""Gaussians that are each fitted alone, to one basin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ..._core.numerics import has_float64
from ..._gaussian import LowRank, Particles
from ..._gaussian.low_rank import Rank
from ..._gaussian.particles import RUNAWAY
from ..._target.batching import attempt
from ..._target.target import Target
from ..base import Problem
from ..forms.conversion import convert
from ..forms.growth import lone_low_rank
from ..objective import Objective
from ..settings import NEWTON
from ..whitened import controller, sample_average
from ..whitened.method import Whitened
from .settings import BASINS


def placed(problem: Problem, lead: Particles, points: Tensor) -> tuple[Particles, Tensor]:
    """Copies of ``lead`` at the points, narrow enough to stay in their basins; and their ELBOs, up
    to a constant."""
    copies = lead.take(torch.zeros_like(points[:, 0], dtype=torch.long))
    q, elbos = controller.narrowed(problem, replace(copies, loc=points))
    return q.scaled(BASINS.narrowing), elbos


def rough(problem: Problem, starts: Particles, least: float) -> tuple[Particles, Tensor, Tensor]:
    """Fits as one batch, to within about a standard deviation; their ELBOs; and which have come to
    rest. One that only creeps is left, if it stays below the ELBO ``least``."""
    objective = Objective(problem, interacting=False)
    round_, steps = sample_average.first(objective, starts, NEWTON.near), 0
    left, fits, rows = torch.arange(starts.count, device=starts.loc.device), [], []
    while len(left):
        round_, steps = sample_average.advance(objective, round_), steps + 1
        if not round_.is_over:
            continue
        before = round_.first_energy
        round_ = sample_average.following(objective, round_, round_.iterate.q)
        q, energy = round_.iterate.q, round_.iterate.gradient.energy
        ran_away = ~(q.covariance.scale_guess.amax(-1) < RUNAWAY)
        is_light = BASINS.foresight * (before - energy).abs() - energy < least
        finished = round_.arrived | is_light | ran_away | (steps >= BASINS.rough_steps)
        if finished.any():
            fits.append(q.take(finished.nonzero()[:, 0]))
            elbos = (-energy).masked_fill(ran_away | round_.iterate.is_lost, -torch.inf)
            rows.append(torch.stack([left, elbos, round_.arrived], 1)[finished])
            if len(left := left[~finished]):
                round_ = round_.take(objective, (~finished).nonzero()[:, 0])
    indices, elbos, arrived = torch.cat(rows).T
    back = indices.argsort()
    return reduce(Particles.joined, fits).take(back).canonical(), elbos[back], arrived[back] > 0


def full(
    problem: Problem, q: Particles, may_stop: Callable[[Particles, float], bool]
) -> tuple[Particles, bool]:
    """By the default method; and whether that ran its course. ``may_stop`` sees each step's state
    and ELBO. A low rank is held meanwhile, so that the ELBOs of basins compare."""
    if (family := lone_low_rank(q)) and not family.structure.fixed:
        q, has_ended = full(problem, convert(q, LowRank, Rank(family.rank)), may_stop)
        return convert(q, LowRank, family.structure), has_ended
    method = Whitened()
    state = method._start(problem, q.reweighted(q.log_weights))
    for _ in range(BASINS.full_steps):
        state, report = method._step(problem, state)
        if report.stop:
            break
        if may_stop(state.q, report.elbo) or not state.q.extent().max() < RUNAWAY:
            return state.q.settled(), False
    return state.q.settled(), True


def is_rounding(target: Target, lead: Particles, q: Particles) -> Tensor:
    """Where the density at the components of ``q`` is rounding error. Far out, that makes peaks of
    any height."""
    points = torch.cat([lead.loc, q.loc])
    errors = torch.zeros_like(points[:, 0])

    def compare() -> bool:
        errors.copy_(target.values(points) - target.in_float64().values(points)).abs_()
        return True

    if target.like.dtype == torch.float32 and has_float64(target.like.device):
        attempt(compare)
    usual = errors[0] + target.eps * target.values(lead.loc).abs()
    return errors[1:] > BASINS.rounding + BASINS.roundings * usual


def overlaps(first: Particles, second: Particles) -> Tensor:
    """Whether two Gaussians lie on one mode, for all pairs."""
    return distances(first, second) < BASINS.distinct + BASINS.distinct_per_root * first.dim**0.5


def distances(first: Particles, second: Particles) -> Tensor:
    """Bhattacharyya's, along the line between two means and in the latent whose scales differ most,
    for all pairs."""
    offsets = second.loc - first.loc.unsqueeze(1)
    by_first = first.covariance.whiten(offsets).square().sum(-1)
    by_second = second.covariance.whiten(offsets.transpose(0, 1)).square().sum(-1).T
    ratios = first.covariance.scale_guess.unsqueeze(1) / second.covariance.scale_guess
    return 1 / (1 / by_first + 1 / by_second) / 4 + ratios.log().cosh().amax(-1).log() / 2
