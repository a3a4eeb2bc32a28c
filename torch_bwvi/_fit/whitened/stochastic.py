"""The phase of small steps from a few draws each, in stages whose rate falls as progress ends.

It warms a costly target up as a mean field: far from the optimum a rough gradient is as good as an
exact one, and a full set of nodes would cost a hundred of these steps. And it finishes a low-rank
fit whose Newton steps are noise, as a network's are. Then the basis grows after every stage.

The steps are Adam's in whitened coordinates. Each mean has a gain that grows while its gradient
keeps its sign, so no scale has to be known.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import is_usable
from ..._core.randomness import randn
from ..._gaussian import Nodes, Particles
from ..._gaussian.distribution import LOG_SQRT_2PI
from ..base import Problem, Report
from ..forms.growth import lone_low_rank
from ..model_parameters import improve_parameters
from ..objective import Objective
from ..settings import FINISH, STOCHASTIC, WARM_UP, Schedule
from .pursuit import Pursuit
from .state import FitState, Phase, Transition
from .windows import Estimate


@dataclass(frozen=True)
class _Stage:
    schedule: Schedule
    loc: Tensor
    covariance: Pursuit
    steps_left: float
    gains: Tensor
    momentum: Tensor
    squares: Tensor
    updates: int = 0
    cuts: int = 0  # of the rate
    last_elbo: float = -math.inf
    elbos: tuple[float, ...] = ()  # of this stage's steps
    # Of the updates in its second half:
    residuals: tuple[Tensor, ...] = ()
    total: Tensor | float = 0.0  # of the means and the log scales


def step(objective: Objective, state: FitState) -> Transition:
    memory, problem, seen = state.memory or _begin(objective, state), objective.problem, []
    schedule = memory.schedule
    for _ in range(schedule.updates):
        memory, estimate = _update(problem, memory)
        seen.append(estimate)
    elbos = torch.stack(seen)
    elbo, missing = torch.stack([elbos.nanmean(), elbos.isnan().to(elbos).mean()]).tolist()
    report = Report(elbo if missing < 1 else -1e300, missing)
    memory = replace(
        memory, elbos=(*memory.elbos, max(report.elbo, -1e100)), steps_left=memory.steps_left - 1
    )
    q = state.q
    if schedule is WARM_UP:
        q = Particles.of(memory.loc[None], memory.covariance.family())
        report = report._replace(scored=q)
    if len(memory.elbos) == schedule.steps:
        if schedule is FINISH:
            q, memory = _average(problem, memory)
            report = report._replace(elbo=_level(memory).mean, scored=q)
        memory = _next_stage(memory)
    is_done = memory.cuts > STOCHASTIC.cuts
    if schedule is WARM_UP and (is_done or memory.steps_left <= 0 or missing == 1):
        return replace(state.to(Phase.NEWTON, q), schedule=FINISH, is_warm=True), report
    return replace(state, q=q, memory=memory), report._replace(stop="plateau" if is_done else None)


def _begin(objective: Objective, state: FitState) -> _Stage:
    q, schedule, steps = state.q, state.schedule, math.inf
    if schedule is WARM_UP:
        sets = STOCHASTIC.sets if q.covariance.is_complete else STOCHASTIC.sets_without_newton
        nodes = sets * objective.nodes(q).z.shape[1]
        steps = nodes // (2 * WARM_UP.pairs * WARM_UP.updates)
    covariance = Pursuit.of(q.covariance, lone_low_rank(q) if schedule is FINISH else None)
    zeros = q.loc.new_zeros(q.dim + len(covariance.logs))
    return _Stage(schedule, q.loc[0], covariance, steps, torch.ones_like(q.loc[0]), zeros, zeros)


def _update(problem: Problem, memory: _Stage) -> tuple[_Stage, Tensor]:
    schedule, covariance, dim = memory.schedule, memory.covariance, len(memory.loc)
    problem.target.refresh(problem.generator)
    z = randn((schedule.pairs, dim), memory.loc, problem.generator)
    offsets = covariance.unwhiten(z)
    z, offsets = torch.cat([z, -z]), torch.cat([offsets, -offsets])
    values, grads = problem.target.values_and_grads(memory.loc + offsets)
    elbo = values.mean() + covariance.logs.sum() + z.square().mean(0).sum() / 2 + dim * LOG_SQRT_2PI
    usable = is_usable(values, grads).all()
    residuals, by_logs = covariance.ascent(z, offsets, grads)
    # Where the target is not finite, the mean waits and the scales shrink.
    residuals, by_logs = residuals.where(usable, 0.0), by_logs.where(usable, -1.0)

    ascent, updates = torch.cat([residuals.mean(0), by_logs]), memory.updates + 1
    momentum = memory.momentum.lerp(ascent, max(STOCHASTIC.momentum_rate, 1 / updates))
    squares = memory.squares.lerp(ascent.square(), max(STOCHASTIC.squares_rate, 1 / updates))
    # The natural gradient where that is small, and a bounded step where it is not.
    ratio = momentum / (schedule.damping + squares.sqrt())
    shift, scales, stretches = (schedule.rate / 2**memory.cuts * ratio).tensor_split([dim, 2 * dim])
    change = torch.cat([STOCHASTIC.diagonal_share * scales, STOCHASTIC.basis_share * stretches])
    steadiness = STOCHASTIC.gain_rate * ((ratio * ascent.sign())[:dim] - STOCHASTIC.steady)
    gains = (memory.gains * (steadiness - change[:dim]).exp()).clamp(min=1)
    loc, logs = memory.loc + gains * covariance.unwhiten(shift), covariance.logs + change
    memory = replace(memory, loc=loc, covariance=covariance._replace(logs=logs), updates=updates)
    memory = replace(memory, gains=gains, momentum=momentum, squares=squares)
    if schedule is FINISH and 2 * len(memory.elbos) >= schedule.steps:
        odd = (residuals[: schedule.pairs] - residuals[schedule.pairs :]) / 2
        total = memory.total + torch.cat([loc, logs])
        memory = replace(memory, residuals=(*memory.residuals, odd), total=total)
    return memory, elbo.where(usable, torch.nan)


def _average(problem: Problem, memory: _Stage) -> tuple[Particles, _Stage]:
    """The average over the stage's second half; and the memory with a larger basis."""
    assert isinstance(memory.total, Tensor)
    dim, mean = len(memory.loc), memory.total / len(memory.residuals)
    q = Particles.of(mean[None, :dim], memory.covariance._replace(logs=mean[dim:]).family())
    if problem.target.parameters:
        z = randn((1, 4 * FINISH.pairs, dim), q.loc, problem.generator)
        nodes = Nodes(z, torch.full_like(z[..., 0], 1 / z.shape[1]))
        improve_parameters(problem.target, q, nodes, 0.5, with_mean=False)
    covariance = memory.covariance.extended(torch.cat(memory.residuals))
    zeros = q.loc.new_zeros(dim + len(covariance.logs))
    return q, replace(memory, covariance=covariance, momentum=zeros, squares=zeros, updates=0)


def _next_stage(memory: _Stage) -> _Stage:
    """The rate is halved unless the ELBO has risen by its standard error."""
    elbo, error = _level(memory)
    cuts = memory.cuts + (not elbo > memory.last_elbo + error)
    return replace(memory, cuts=cuts, last_elbo=elbo, elbos=(), residuals=(), total=0.0)


def _level(memory: _Stage) -> Estimate:
    """The ELBO over the stage's second half."""
    late = memory.elbos[len(memory.elbos) // 2 :]
    return Estimate(statistics.fmean(late), statistics.stdev(late) / math.sqrt(len(late)))
