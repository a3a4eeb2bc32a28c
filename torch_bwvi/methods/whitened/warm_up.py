"""Cheap first steps for a costly target: a mean-field fit on one mirrored pair of draws at a time.

Far from the optimum a rough gradient is as good as an exact one, and a full set of nodes would
cost as much as a hundred of these. The steps are Adam's, with a rate for each mean that grows while
its gradient keeps its sign, so no scale has to be known.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._core.numerics import is_usable
from ..._core.randomness import randn
from ...families import Particles
from ...families.diagonal import Diagonal
from .._base import Problem, Report

#: A target is costly past this many intermediate entries at one point, where arithmetic outweighs
#: Python, if a full step has at least this many nodes.
COSTLY_WORK, _MANY_NODES = 3e5, 64
#: Pairs of draws in one step, as callbacks and the progress bar count them.
_PAIRS = 4
#: The warm-up takes at most this many full steps' worth of nodes. A form that cannot hold the whole
#: Hessian has no quick Newton steps to look forward to, and gets the second number.
_BUDGET, _LONG_BUDGET = 4, 10
#: Memories of the gradient's mean and square. They are short, since its size falls quickly.
_MOMENTUM, _SQUARES = 0.8, 0.95
#: The rate of a mean grows while Adam's ratio is above this, which noise alone seldom is, and by
#: at most about the second number.
_STEADY, _GROWTH = 0.55, 0.4
#: The least rate of a mean in standard deviations, and the rate of a log standard deviation.
_MEAN_RATE, _SCALE_RATE = 0.3, 0.15
#: Progress is judged over this many steps at first. When it ends, the rates are cut to a third,
#: and at the third time the warm-up is over.
_PATIENCE, _CUTS = 5, 2
#: A start is compared with copies that are each this much narrower, so many in all. That covers
#: the sum of a million latents.
_NARROWING, _NARROWINGS = 4.0, 6


@dataclass(frozen=True)
class WarmUp:
    start: Particles
    steps_left: int
    position: Tensor  # [2, d]: means, and log standard deviations
    rates: Tensor  # [d], of the means
    momentum: Tensor  # [2, d]
    squares: Tensor  # [2, d]
    count: int = 0  # of pairs
    elbos: tuple[float, ...] = ()
    cuts: int = 0

    @cached_property
    def q(self) -> Particles:
        covariance = self.start.covariance.like(self.position[1:].exp())
        return Particles(self.position[:1], covariance, self.start.log_weights)


def narrowed(problem: Problem, q: Particles) -> Particles:
    """The best of ``q`` and ever narrower copies of it, on a few draws.

    A wide model adds up thousands of latents, so a start that suits each of them is far too wide
    for the sum. Steps that see only part of the curvature do not recover from that.
    """
    z = randn((1, _PAIRS, q.dim), q.loc, problem.generator)
    offsets = q.covariance.colour(torch.cat([z, -z], 1))
    factors = _NARROWING ** -torch.arange(_NARROWINGS).to(z)
    values = problem.target.values(q.loc + factors[:, None, None] * offsets)
    elbos = (values.mean(-1) + q.dim * factors.log()).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return q.scaled(factors[elbos.argmax()][None])


def start(q: Particles, nodes: int) -> WarmUp | None:
    if nodes < _MANY_NODES:
        return None
    budget = _BUDGET if q.covariance.is_complete else _LONG_BUDGET
    position = torch.cat([q.loc, q.scales.log()])
    zeros = torch.zeros_like(position)
    return WarmUp(q, budget * nodes // (2 * _PAIRS), position, q.scales[0] / 2, zeros, zeros)


def step(problem: Problem, state: WarmUp) -> tuple[WarmUp, Report]:
    seen = []
    for _ in range(_PAIRS):
        state, elbo = _adam(problem, state)
        seen.append(elbo)
    found = torch.stack(seen)
    elbo, missing = torch.stack([found.nanmean(), found.isnan().to(found).mean()]).tolist()
    elbos = (*state.elbos, elbo)
    state = replace(state, elbos=elbos, steps_left=state.steps_left - 1)
    span = max(_PATIENCE, state.count // (4 * _PAIRS))
    if len(elbos) >= 2 * span:
        earlier, later = (sorted(x)[span // 2] for x in (elbos[-2 * span : -span], elbos[-span:]))
        if not later > earlier + 1:
            state = replace(state, elbos=(), cuts=state.cuts + 1)
    if state.cuts > _CUTS or missing == 1:
        state = replace(state, steps_left=0)
    return state, Report(elbo if missing < 1 else -1e300, missing)


def _adam(problem: Problem, state: WarmUp) -> tuple[WarmUp, Tensor]:
    q = Particles.of(state.position[:1], Diagonal(state.position[1:]))
    problem.target.density.refresh(problem.generator)
    z = randn((1, 1, q.dim), q.loc, problem.generator)
    z = torch.cat([z, -z], 1)
    values, grads = problem.target.values_and_grads(q.place(z))
    usable = is_usable(values, grads).all()
    by_scale = (q.covariance.whiten_gradient(grads) * z).mean(1) + z[:, 0].square()
    # Where the target is not finite, the mean waits and the scales shrink.
    ascent = torch.cat([grads.mean(1).where(usable, 0.0), by_scale.where(usable, -1.0)])
    count = state.count + 1
    momentum = state.momentum.lerp(ascent, max(1 - _MOMENTUM, 1 / count))
    squares = state.squares.lerp(ascent.square(), max(1 - _SQUARES, 1 / count))
    ratio = (momentum / (squares.sqrt() + 1e-300)).clamp(-1, 1)
    calm = 3.0**-state.cuts
    rates = (state.rates * (_GROWTH * (ratio[0].abs() - _STEADY)).exp()).maximum(
        calm * _MEAN_RATE * q.scales[0]
    )
    position = state.position + ratio * torch.stack(
        [rates, torch.full_like(rates, calm * _SCALE_RATE)]
    )
    elbo = (values - q.own_log_density(z)).mean().where(usable, torch.nan)
    moved = replace(state, position=position, rates=rates, momentum=momentum, squares=squares)
    return replace(moved, count=count), elbo
