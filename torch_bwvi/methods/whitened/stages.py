"""The end of a fit whose Newton steps are noise: stages of small steps from a few draws each.

A stage's answer is the average of its second half. Then the family's basis grows, and the rate is
halved unless the ELBO has risen.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import is_usable
from ..._core.randomness import randn
from ...families import Particles
from ...families.distribution import LOG_SQRT_2PI
from ...families.nodes import Nodes
from ...families.pursuit import Pursuit
from .._base import Problem, Report
from .._model_parameters import improve_parameters

#: Mirrored pairs of draws in an update; updates in a step, as callbacks count them; and steps in a
#: stage, whose second half then has a hundred gradients to find directions in.
_PAIRS, _UPDATES, _STEPS = 2, 5, 20
#: The first and the last rate, in standard deviations. At five times the first, networks diverge.
_FIRST_RATE, _LAST_RATE = 0.05, 0.01
#: A stage has gained if its ELBO rose by this many standard errors.
_ERRORS = 1.0
#: The rate at which the gradient's mean square is learned, as in RMSProp.
_SQUARES = 0.05
#: Where the target is not finite, all log scales step down by this times the rate.
_SHRINK = 1.0


@dataclass(frozen=True)
class Stage:
    q: Particles  # the last stage's answer
    loc: Tensor
    covariance: Pursuit
    rate: float = _FIRST_RATE
    last_elbo: float = -math.inf
    updates: int = 0
    squares: Tensor | float = 1.0
    # Of the second half:
    elbos: tuple[float, ...] = ()
    residuals: tuple[Tensor, ...] = ()
    sums: tuple[Tensor | float, Tensor | float] = (0.0, 0.0)


def step(problem: Problem, state: Stage) -> tuple[Stage, Report]:
    seen = []
    for _ in range(_UPDATES):
        state, elbo = _update(problem, state)
        seen.append(elbo)
    found = torch.stack(seen)
    elbo, missing = torch.stack([found.nanmean(), found.isnan().to(found).mean()]).tolist()
    report = Report(elbo if missing < 1 else -1e300, missing)
    if state.residuals:
        state = replace(state, elbos=(*state.elbos, max(report.elbo, -1e100)))
    if state.updates < _UPDATES * _STEPS:
        return state, report
    state = _following(problem, state)
    return state, report._replace(stop="plateau" if state.rate < _LAST_RATE else None)


def _update(problem: Problem, state: Stage) -> tuple[Stage, Tensor]:
    covariance, dim = state.covariance, len(state.loc)
    problem.target.density.refresh(problem.generator)
    z = randn((_PAIRS, dim), state.loc, problem.generator)
    offsets = covariance.colour(z)
    z, offsets = torch.cat([z, -z]), torch.cat([offsets, -offsets])
    values, grads = problem.target.values_and_grads(state.loc + offsets)
    usable = is_usable(values, grads).all()
    residuals, by_logs = covariance.ascent(z, offsets, grads)
    residuals, by_logs = residuals.where(usable, 0.0), by_logs.where(usable, -_SHRINK)
    ascent = torch.cat([residuals.mean(0), by_logs])
    squares = state.squares + max(_SQUARES, 1 / (state.updates + 2)) * (
        ascent.square() - state.squares
    )
    # The natural gradient where that is small, and a bounded step where it is not.
    shift, change = (state.rate * ascent / (1 + squares.sqrt())).tensor_split([dim])
    elbo = values.mean() + covariance.log_det + z.square().mean(0).sum() / 2 + dim * LOG_SQRT_2PI
    loc, covariance = state.loc + covariance.colour(shift), covariance.moved(change)
    state = replace(
        state, loc=loc, covariance=covariance, squares=squares, updates=state.updates + 1
    )
    if 2 * state.updates > _UPDATES * _STEPS:
        odd = (residuals[:_PAIRS] - residuals[_PAIRS:]) / 2
        sums = state.sums[0] + loc, state.sums[1] + covariance.logs
        state = replace(state, residuals=(*state.residuals, odd), sums=sums)
    return state, elbo.where(usable, torch.nan)


def _following(problem: Problem, state: Stage) -> Stage:
    loc, logs = (
        torch.as_tensor(x, device=state.loc.device) / len(state.residuals) for x in state.sums
    )
    q = Particles.of(loc[None], replace(state.covariance, logs=logs).family())
    if problem.target.parameters:
        z = randn((1, 4 * _PAIRS, q.dim), q.loc, problem.generator)
        nodes = Nodes(z, torch.full_like(z[..., 0], 1 / z.shape[1]))
        improve_parameters(problem.target, q, nodes, 0.5, with_mean=False)
    elbo = statistics.fmean(state.elbos)
    error = statistics.stdev(state.elbos) / math.sqrt(len(state.elbos))
    rate = state.rate if elbo > state.last_elbo + _ERRORS * error else state.rate / 2
    covariance = state.covariance.extended(torch.cat(state.residuals))
    return Stage(q, state.loc, covariance, rate, elbo)
