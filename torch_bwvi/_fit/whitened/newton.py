"""The phase far from the optimum: rounds of Newton's steps, until new nodes show only noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from ..base import Report
from ..forms import growth
from ..model_parameters import improve_parameters, moves_jointly
from ..nested import scope
from ..objective import Objective
from ..settings import LINE_SEARCH, NESTED, NEWTON, STOCHASTIC, WARM_UP
from . import nesting, sample_average
from .best import Best
from .line_search import Acceleration
from .sample_average import Round
from .state import Arrival, FitState, Phase, Transition


@dataclass(frozen=True)
class _Rounds:
    round: Round
    is_over: bool = False  # the round
    steps: int = 0
    lead_arrived: int | None = None  # the step at which a mixture's best component did


def step(objective: Objective, state: FitState) -> Transition:
    memory = state.memory
    if memory is None:
        memory = _Rounds(sample_average.first(objective, state.q, _goal(objective, state)))
        state = _noting(state, memory.round)
    elif memory.is_over:
        return _renew(objective, state, memory), None
    return _advance(objective, state, memory)


def _noting(state: FitState, round_: Round) -> FitState:
    """With the state that a round starts from, if that is the best. A mixture's components are
    judged one by one."""
    q, gradient = round_.iterate.q, round_.iterate.gradient
    if q.count > 1 or gradient.missing:
        return state
    seen = Best(q, float(gradient.elbo(q)), float(round_.iterate.newton.predicted_decrease))
    return replace(state, best=seen.or_better(state.best))


def _goal(objective: Objective, state: FitState) -> float:
    """One Gaussian goes far below the tolerance, since a slow direction predicts a small share of
    what it holds."""
    if state.q.count > 1 or objective.target.is_noisy:
        return NEWTON.near
    return NEWTON.solved_share * state.tolerance.wanted


def _advance(objective: Objective, state: FitState, memory: _Rounds) -> Transition:
    before, round_ = memory.round.iterate, sample_average.advance(objective, memory.round)
    q, gradient, length = round_.iterate.q, round_.iterate.gradient, round_.iterate.length
    is_fresh = memory.round.age == 0
    scored = before.gradient.elbo(before.q) if is_fresh else gradient.elbo(q)
    numbers = scored, q.weights @ gradient.missing, round_.is_over, length.min()
    elbo, missing, is_over, shortest = torch.stack(numbers).tolist()
    if state.profiled and round_.age >= NEWTON.profiled_age:
        is_over = is_over or bool(round_.iterate.newton.predicted_decrease < NEWTON.noise)
    report = Report(elbo, missing, scored=before.q if is_fresh else None)
    memory = replace(memory, round=round_, is_over=bool(is_over), steps=memory.steps + 1)
    if state.is_warm and shortest < NEWTON.failing and growth.lone_low_rank(q):
        return state.to(Phase.STOCHASTIC, q), report
    if not is_over and memory.steps % NEWTON.review_steps == 0:
        predicted = round_.iterate.newton.predicted_decrease
        if growth.is_out_of_reach(q, gradient, predicted):
            return state.to(Phase.STOCHASTIC, q), report
        if better := growth.revised(q, gradient, state.tolerance.wanted, predicted, memory.steps):
            length = (LINE_SEARCH.backtrack * length).clamp(max=1)  # the form was at fault
            q, round_ = better, sample_average.first(objective, better, round_.goal, length)
            state, memory = replace(state, best=None), replace(memory, round=round_)
    return replace(state, q=q, memory=memory), report


def _has_crawled(round_: Round) -> bool:
    """Whether one Gaussian's steps all had to be short, though each took many nodes. Its curvature
    is then mostly noise, and many rough steps do better. A low rank has its own finish."""
    count, nodes = round_.iterate.probe.values.shape
    is_costly = (
        count == 1
        and not growth.lone_low_rank(round_.iterate.q)
        and nodes >= STOCHASTIC.costly_nodes
    )
    return is_costly and round_.age == NEWTON.max_age and bool(round_.longest < NEWTON.crawl)


def _renew(objective: Objective, state: FitState, memory: _Rounds) -> FitState:
    """Draw new nodes, and see whether to go on. A mixture does not wait for all its components; for
    the first, which a guide starts where the single Gaussian would, it waits twice as long."""
    q, target, last = state.q, objective.target, memory.round
    round_ = sample_average.following(objective, last, q)
    if state.best and state.best.beats(objective.problem, q, -float(round_.first_energy)):
        q, fitted = state.best.q, replace(last.iterate, acceleration=Acceleration())
        round_ = sample_average.following(objective, replace(last, iterate=fitted), q)
    state = _noting(state, round_)
    is_slow = memory.steps >= NESTED.patience and not (state.profiled or round_.arrived.all())
    if is_slow and state.allowance.nested_tries and scope.suits(objective, q):
        state = replace(state.spend("nested_tries"), q=q)
        if searching := nesting.entered(objective, state):
            return searching
    if _has_crawled(last) and not state.profiled:
        if objective.problem.is_cold and not state.is_warm:
            return replace(state.to(Phase.STOCHASTIC, q), schedule=WARM_UP)
        if round_.iterate.newton.predicted_decrease < NEWTON.near * q.dim:
            return state.to(Phase.CHECK, q, Arrival(round_.iterate, False))
    # The nested search has followed the valleys, so more rounds would only fit the nodes.
    confirmed = last.first_energy - round_.first_energy
    if state.profiled and confirmed.minimum(round_.iterate.predicted_decrease) < NEWTON.noise:
        return state.to(Phase.CHECK, q, Arrival(round_.iterate, True))
    arrived, best = round_.arrived, round_.iterate.gradient.energy.argmin()[None]
    flags = [arrived.all()[None], arrived[:1], arrived[best], last.is_solved.all()[None]]
    everyone, first, lead, is_solved = torch.cat(flags).tolist()
    if lead:
        since = memory.lead_arrived or memory.steps
        if everyone or memory.steps >= (2 * since + NEWTON.grace) * (1 if first else 2):
            return state.to(Phase.CHECK, q, Arrival(round_.iterate, is_solved))
        memory = replace(memory, lead_arrived=since)
    if target.parameters and q.count == 1 and not moves_jointly(target, q):
        q = improve_parameters(target, q, round_.iterate.probe.nodes, 1.0).carry(q)
        round_ = sample_average.following(objective, last, q)
    return replace(state, q=q, memory=replace(memory, round=round_, is_over=False))
