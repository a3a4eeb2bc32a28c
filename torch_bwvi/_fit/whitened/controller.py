"""The one loop over the phases. Each takes a state, and gives one that names the next."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._compile import prices
from ..._core.randomness import randn
from ..._gaussian import Particles
from ..base import Problem, Report
from ..nested import scope
from ..objective import Objective
from ..settings import STOCHASTIC, WARM_UP, Allowance
from . import averaging, check, nesting, newton, stochastic
from .state import FitState, Phase, Tolerance, Transition


def start(objective: Objective, q: Particles, tolerance: Tolerance) -> FitState:
    phase = Phase.NEWTON
    if objective.problem.is_cold and q.count == 1:
        phase = Phase.NESTED if scope.comes_first(objective, q) else Phase.START
    return FitState(phase, q, tolerance, Allowance())


def step(objective: Objective, state: FitState) -> tuple[FitState, Report]:
    report = None
    while report is None:
        state, report = _PHASES[state.phase](objective, state)
    return state, report


def _from_a_guess(objective: Objective, state: FitState) -> Transition:
    q = state.q
    if _is_costly(objective, q):
        return replace(state.to(Phase.STOCHASTIC, q), schedule=WARM_UP), None
    q = q if q.covariance.is_complete else narrowed(objective.problem, q)[0]
    return state.to(Phase.NEWTON, q), None


_PHASES = {
    Phase.NESTED: nesting.step,
    Phase.START: _from_a_guess,
    Phase.STOCHASTIC: stochastic.step,
    Phase.NEWTON: newton.step,
    Phase.CHECK: check.step,
    Phase.AVERAGING: averaging.step,
}


def _is_costly(objective: Objective, q: Particles) -> bool:
    # A form that sees only part of the curvature has no quick Newton steps, on any device.
    speed = prices.speed(objective.target.like.is_cpu) if q.covariance.is_complete else 1
    return (
        objective.target.work >= STOCHASTIC.costly_work * speed
        and objective.nodes(q).z.shape[1] >= STOCHASTIC.costly_nodes
    )


def narrowed(problem: Problem, q: Particles) -> tuple[Particles, Tensor]:
    """For each component, the best of it and ever narrower copies, on a few draws; and its ELBO,
    less the entropy that it had.

    A wide model adds up thousands of latents, so a start that suits each of them is far too wide
    for the sum. Steps that see only part of the curvature do not recover from that.
    """
    z = randn((q.count, 4, q.dim), q.loc, problem.generator)
    offsets = q.covariance.unwhiten(torch.cat([z, -z], 1))
    # Down to what the sum of a million latents needs.
    factors = 4.0 ** -torch.arange(6, dtype=z.dtype, device=z.device)
    values = problem.target.values(q.loc.unsqueeze(1) + factors[:, None, None, None] * offsets)
    elbos = values.mean(-1) + q.dim * factors.log().unsqueeze(-1)
    best = elbos.nan_to_num(-torch.inf, -torch.inf, -torch.inf).max(0)
    return q.scaled(factors[best.indices]), best.values
