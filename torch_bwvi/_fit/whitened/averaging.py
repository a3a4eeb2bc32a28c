"""The phase near the optimum: bounded steps on fresh nodes, whose noise a window averages away."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import capped
from ..._gaussian import Particles
from ..base import Report
from ..gradient import Gradient, Probe
from ..model_parameters import ParameterMetric, ParameterStep, improve_parameters, moves_jointly
from ..objective import Objective
from ..settings import AVERAGING, PROFILE
from ..weights import weight_step
from . import profile, relocation, windows
from .best import Best
from .state import Arrival, FitState, Transition
from .windows import Verdict, Window


@dataclass(frozen=True)
class _Averaging:
    iterate: Particles
    window: Window
    fewest_nodes: int
    node_multiple: int
    is_solved: bool  # whether Newton's steps followed every valley to its end
    answer: Particles | None = None  # an average, once it is better than the iterate
    velocity: tuple[Tensor, Tensor] | None = None  # the last shift and stretch
    metric: ParameterMetric | None = None

    def opened(self, window: Window, iterate: Particles, answer: Particles | None) -> _Averaging:
        return replace(
            self, window=window, iterate=iterate, answer=answer, velocity=None, metric=None
        )


def step(objective: Objective, state: FitState) -> Transition:
    arrival = state.arrival
    memory = state.memory if arrival is None else _begin(state, arrival)
    if arrival is not None and arrival.iterate.q is state.q:  # whose evaluation still serves
        probe, gradient = arrival.iterate.probe, arrival.iterate.gradient
        if _is_confirmed(objective, state, arrival):
            halfway = replace(memory, window=Window(1, 0.5))  # between two sets of nodes' optima
            memory, report = _advance(objective, halfway, probe, gradient)
            spread = float((probe.values - state.q.own_log_density(probe.nodes.z)).std())
            return _holding(state, memory), report._replace(stop="converged", spread=spread)
    else:
        probe = objective.fresh(memory.iterate, memory.node_multiple)
        gradient = objective.gradient(memory.iterate, probe)
    memory, report = _advance(objective, memory, probe, gradient)
    best, window = state.best, memory.window
    if best and report.scored and best.beats(objective.problem, report.scored, report.elbo):
        window = Window(window.size, window.stable_size / 2, window.stable_size / 2)
        memory = memory.opened(window, best.q.canonical(), None)
    if memory.window.steps < memory.window.size:
        return _holding(state, memory), report
    state, stop = _close_window(objective, state, memory)
    return state, report._replace(stop=stop)


def _holding(state: FitState, memory: _Averaging) -> FitState:
    best = memory.answer or memory.iterate
    best = relocation.of_weightless(best) if best.count > 1 else best
    return replace(state, q=best, memory=memory, arrival=None)


def _begin(state: FitState, arrival: Arrival) -> _Averaging:
    q = state.q
    iterate, nodes = arrival.iterate, arrival.iterate.probe.values.shape[1]
    multiple = 2 ** max(0, math.ceil(math.log2(AVERAGING.first_nodes / (nodes + 1)) - 0.2))
    window = Window(AVERAGING.mixture_window, 1.0)
    if q.count == 1:
        noise = float(iterate.newton.predicted_decrease) + 1e-300
        longest = AVERAGING.noisy_step if state.profiled and noise > state.tolerance.wanted else 1.0
        h = max(AVERAGING.min_step, math.sqrt(AVERAGING.first_scatter * q.dim**0.5 / noise))
        window = Window(1, min(h, longest), min(max(2 * h, AVERAGING.always_stable), longest))
    metric = iterate.acceleration.metric if iterate.acceleration else None
    return _Averaging(q, window, nodes - 1, multiple, arrival.is_solved, metric=metric)


def _is_confirmed(objective: Objective, state: FitState, arrival: Arrival) -> bool:
    """Whether Newton's steps have converged by themselves, as they do near a Gaussian."""
    target, left = objective.target, float(arrival.iterate.predicted_decrease)
    is_tested = not target.parameters or moves_jointly(target, state.q)
    return arrival.is_solved and is_tested and left < AVERAGING.confirmed * state.tolerance.wanted


def _advance(
    objective: Objective, memory: _Averaging, probe: Probe, gradient: Gradient
) -> tuple[_Averaging, Report]:
    # A longer step than is stable is reached by momentum, which speeds up only the slow directions.
    q, h = memory.iterate, min(memory.window.stable_size, memory.window.step_size)
    momentum, sizes = 1 - h / memory.window.step_size, torch.full_like(q.log_weights, h)
    newton = objective.newton(q, gradient, sizes, tested=False)
    shift, stretch, covariance = newton.shift, newton.stretch, newton.covariance
    squared = newton.squared_stretch
    if momentum and memory.velocity is not None:
        # No more is carried over than one bounded step could do.
        carried = capped(momentum * memory.velocity[1], q.dim**0.5 / 2)
        shift, stretch = shift + momentum * memory.velocity[0], stretch + carried
        covariance = covariance.exp(carried)
        squared = squared.maximum(stretch.square().sum(-1))
    shift = capped(shift.clamp(-AVERAGING.max_shift, AVERAGING.max_shift), 1 + q.dim**0.5)
    if q.count > 1:
        shift = capped(shift, AVERAGING.component_shift * q.dim**0.5)
        radius = AVERAGING.component_stretch * stretch.shape[1] ** 0.5
        if (wild := stretch.norm(dim=-1) > radius).any():
            stretch, squared = capped(stretch, radius), squared.where(~wild, radius**2)
            covariance = covariance.where(~wild, q.covariance.exp(stretch))
    moved = q.moved(shift, covariance).canonical()
    # Scaled to the length of independent steps that would wander as far.
    length = q.weights @ (shift.square().sum(-1) + squared) * (1 + momentum) / (1 - momentum)
    if objective.problem.learn_weights:
        moved, weight_length = weight_step(moved, gradient.energy, h)
        length = length + weight_length
    numbers = gradient.elbo(q), q.weights @ gradient.missing, length, sizes[0] / h * newton.coverage
    elbo, missing, travelled, coverage = torch.stack(numbers).tolist()

    target, metric = objective.target, memory.metric
    parameters: ParameterStep | None = None
    if moves_jointly(target, q):
        metric = metric or ParameterMetric.at(target, probe.points)
        parameters = metric.step(probe.by_parameters, h)
    elif target.parameters:
        parameters = improve_parameters(target, moved, probe.nodes, h)
        moved = parameters.carry(moved)
    window = memory.window.add(moved, elbo, travelled, coverage, parameters)
    memory = replace(memory, iterate=moved, window=window, velocity=(shift, stretch), metric=metric)
    return memory, Report(elbo, missing, scored=q)


def _close_window(
    objective: Objective, state: FitState, memory: _Averaging
) -> tuple[FitState, str | None]:
    """The state after a full window, and any reason to stop."""
    window, multiple, problem = memory.window, memory.node_multiple, objective.problem
    average = window.average(memory.iterate)
    verdict = windows.judge(window, average, state.tolerance, multiple)
    state = replace(
        state, best=Best(average, window.level().mean, verdict.scatter).or_better(state.best)
    )
    if window.before is not None and _may_creep(objective, memory, verdict):
        leader = profile.leader(window.before, average)
        state, better = profile.search(objective, state, average, leader, multiple)
        if better:
            window = Window(PROFILE.window // 2, window.stable_size / 2, window.stable_size)
            return _holding(state, memory.opened(window, better.canonical(), None)), None
    may_relocate = problem.learn_weights and state.allowance.relocations
    if may_relocate and (moved := relocation.of_idle(problem, average)):
        memory = memory.opened(Window(window.size, window.step_size), moved, None)
        return _holding(replace(state.spend("relocations"), best=None), memory), None
    if verdict.stop:
        if verdict.is_pooled:
            average = window.average(memory.iterate, is_pooled=True)
        if revised := problem.recheck(average):
            return state.in_form(revised), None
        return _holding(state, replace(memory, answer=average)), verdict.stop
    if verdict.noisy and _affords_more_nodes(objective, memory):
        memory = replace(memory, node_multiple=2 * multiple)
    answer = average if verdict.noisy and window.before is not None else None
    window = windows.following(window, average, verdict)
    return _holding(state, memory.opened(window, memory.iterate, answer)), None


def _may_creep(objective: Objective, memory: _Averaging, verdict: Verdict) -> bool:
    """Whether a valley may be left, and refits are exact enough to show its slope."""
    q, window = memory.iterate, memory.window
    return (
        not (memory.is_solved or objective.target.is_noisy)
        and q.count == 1
        and q.covariance.is_complete
        and window.size >= PROFILE.window
        and verdict.scatter < PROFILE.max_noise * window.step_size
    )


def _affords_more_nodes(objective: Objective, memory: _Averaging) -> bool:
    q = memory.iterate
    if q.covariance.has_pattern and memory.window.before and q.count == memory.node_multiple == 1:
        return True  # which rids a pattern's products of most of their noise
    doubled = 2 * memory.node_multiple * memory.fewest_nodes * q.count
    # The first window cannot tell noise from drift, so it adds nodes only where they are few.
    most = AVERAGING.max_nodes // (4 if memory.window.before is None else 1)
    most = min(
        most, max(AVERAGING.max_work // objective.target.work, 3 * AVERAGING.first_nodes // 2)
    )
    return doubled <= most and doubled * q.dim <= AVERAGING.max_entries
