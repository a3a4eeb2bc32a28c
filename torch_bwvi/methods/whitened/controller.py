"""The phases of Whitened, for every family: warm up, approach, search for modes, profile,
settle."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from ...families import Particles
from ...families.pursuit import pursuit_of
from .._base import Problem, Report
from .._gradient import Gradient, estimate
from .._model_parameters import improve_parameters, moves_jointly
from . import approach, modes, profile, scales, settle, stages, warm_up, windows
from .approach import Approach
from .sampler import Sampler
from .secants import Secants
from .settle import Settling
from .stages import Stage
from .warm_up import WarmUp
from .windows import Tolerance, Window

#: One Gaussian is fitted to its nodes until a step promises this share of the tolerance. It has
#: converged at once if fresh nodes then promise no more than the second share.
_SOLVED_SHARE, _CONFIRMED_SHARE = 0.04, 0.25
#: Settling starts with this many nodes for each component, or a step's fewest. Noise doubles them,
#: up to the second number over all components, or the third in entries.
_SETTLING_NODES, _MAX_NODES, _MAX_ENTRIES = 32, 1024, 2**24
#: Past this many intermediate entries a step, more nodes cost as much as more steps, which also
#: follow a drift.
_MAX_WORK = 4_000_000
#: A profile is searched after windows of this many steps or more, until so many searches in a row
#: have failed, and while a step's noise is below about the third number in nats.
_PROFILE_WINDOW, _MAX_PROFILES, _PROFILE_NOISE = 5, 2, 0.5
#: It is also searched when the approach has taken this many steps, which few do.
_PROFILE_STEPS = 60
#: A scale that is off again after so many corrections was moved by noise.
_MAX_RESCALINGS = 3
#: The first settling step is sized to scatter by this many nats times sqrt(d), but is no shorter
#: than the second number.
_FIRST_SCATTER, _SHORTEST_STEP = 0.05, 0.02
#: Without momentum, steps may grow to twice the first, or to this.
_ALWAYS_STABLE = 0.12
#: A mixture's first window. Its weights need a few steps to follow the components.
_MIXTURE_WINDOW = 8
#: A window that drifts by this many nats more than a step's noise is not near the optimum after
#: all. The approach is taken up again, but only so often: on a rough target it can undo what
#: settling has gained.
_FAR, _MAX_RESTARTS = 30.0, 2
#: How often idle components are moved. On a posterior that needs few, they would be for ever.
_REINITIALISATIONS = 3
#: Stragglers get twice the steps that the best component took, and this many more.
_GRACE = 20
#: The fewest steps of a search from fresh starts.
_MIN_PATIENCE = 30
#: Stages take over from Newton's steps when those have failed down to this length after a warm-up,
#: or end while still promising the second number of nats.
_FAILING, _ROUGH = 0.1, 20.0
#: A family is asked for a better form this often. A subspace takes two steps to show its worth.
_REVISION_STEPS = 3
#: From a cold start that must be worth this share of the next step's promise.
_REVISION_SHARE = 0.1


@dataclass(frozen=True)
class Approaching:
    inner: Approach
    steps: int = 0
    lead_arrived: int | None = None  # the step at which the best component did
    searched: bool = False  # for other modes
    restarts: int = 0
    is_warm: bool = False  # whether a warm-up has come before
    mark: Particles | None = None  # the state when the nodes were last renewed
    profiles: int = 0  # how many searches of a profile have failed in a row
    rescalings: int = 0  # how often a prior's scale was found to be off

    @property
    def q(self) -> Particles:
        return self.inner.q


State = WarmUp | Approaching | Settling | Stage


def start(problem: Problem, sampler: Sampler, q: Particles) -> State:
    if not problem.is_cold or q.count > 1:
        return Approaching(Approach.at(q))
    if problem.target.work >= warm_up.COSTLY_WORK:
        state = warm_up.start(q, sampler.nodes(problem, q).z.shape[1])
        if state is not None:
            return state
    if not q.covariance.is_complete:
        q = warm_up.narrowed(problem, q)
    return Approaching(Approach.at(q))


def step(
    problem: Problem, sampler: Sampler, state: State, tolerance: Tolerance
) -> tuple[State, Report]:
    if isinstance(state, WarmUp):
        if state.steps_left:
            return warm_up.step(problem, state)
        state = Approaching(Approach.at(state.q), searched=True, is_warm=True)
    if isinstance(state, Stage):
        return stages.step(problem, state)
    if isinstance(state, Settling):
        found = sampler.fresh(problem, state.iterate, state.effort)
        gradient = estimate(problem.target, state.iterate, found)
        state, report = settle.advance(problem, state, found, gradient)
        state = settle.watch(state, report.elbo)
        return _close_window(problem, sampler, state, found.values.shape[1], report, tolerance)
    return _approach(problem, sampler, state, tolerance)


def _approach(
    problem: Problem, sampler: Sampler, state: Approaching, tolerance: Tolerance
) -> tuple[State, Report]:
    inner = state.inner
    if inner.plan is not None:
        inner, report = approach.advance(problem, sampler, inner, True)
        state = replace(state, inner=inner, steps=state.steps + 1)
        if state.is_warm and not inner.q.covariance.is_complete and inner.length < _FAILING:
            return _in_stages(inner.q) or state, report
        if inner.plan is not None and state.steps % _REVISION_STEPS == 0:
            state = _with_better_form(state, tolerance)
        return state, report

    if inner.q.count == 1 and inner.secants is None:
        goal = approach.NEAR if problem.target.density.is_noisy else _SOLVED_SHARE * tolerance.least
        inner = replace(inner, secants=Secants(), goal=goal)
    is_slow = (
        state.steps >= _PROFILE_STEPS and inner.goal < float(inner.promise.max()) < inner.q.dim
    )
    if is_slow and state.mark is not None and _has_profile(problem, inner.q, state.profiles):
        further = profile.search(problem, sampler, state.mark, inner.q, 1)
        state = replace(state, profiles=0 if further else state.profiles + 1)
        inner = inner if further is None else replace(inner, q=further, secants=Secants())
    state = replace(state, mark=inner.q)
    before, inner = inner, approach.renew(problem, sampler, inner, True)
    assert inner.plan is not None
    q, gradient = inner.q, inner.plan.gradient
    state, ready = _review(replace(state, inner=inner))
    if ready and problem.target.use_all_data():
        return step(problem, sampler, replace(state, inner=Approach.at(q)), tolerance)
    if ready and inner.plan.newton.promise.max() > _ROUGH and (staged := _in_stages(q)):
        return stages.step(problem, staged)
    if ready:
        revised = problem.recheck(q) or _revised(q, gradient, 0, tolerance.least)
        if revised is not None:
            return step(problem, sampler, replace(state, inner=Approach.at(revised)), tolerance)
        if q.count > 1:
            return _settle_mixture(problem, sampler, state)
        return _settle_gaussian(problem, sampler, state, before, tolerance)
    if problem.target.parameters and q.count == 1 and not moves_jointly(problem.target, q):
        moved = improve_parameters(problem.target, q, inner.plan.found.nodes, 1.0).carry(q)
        inner = approach.renew(problem, sampler, replace(before, q=moved), True)
        state = replace(state, inner=inner)
    elbo = float(gradient.elbo(q))
    following, report = _approach(problem, sampler, state, tolerance)
    return following, report._replace(elbo=elbo, scored=q)


def _with_better_form(state: Approaching, tolerance: Tolerance) -> Approaching:
    """After a warm-up, only its form holds a step back. From a cold start, steps that were too long
    still are, and what the form seems to lack may be noise."""
    inner, worth = state.inner, tolerance.least
    assert inner.plan is not None
    if not state.is_warm:
        worth = max(worth, _REVISION_SHARE * float(inner.plan.newton.promise.min()))
    revised = _revised(inner.q, inner.plan.gradient, state.steps, worth)
    if revised is None:
        return state
    fresh = Approach.at(revised)
    # The better form takes back one failed step's shortening.
    length = fresh.length if state.is_warm else (approach.CUT * inner.length).clamp(max=1)
    return replace(state, inner=replace(fresh, length=length))


def _in_stages(q: Particles) -> Stage | None:
    covariance = pursuit_of(q.covariance)
    return None if covariance is None else Stage(q, q.loc[0], covariance)


def _revised(q: Particles, gradient: Gradient, steps: int, worth: float) -> Particles | None:
    covariance = q.covariance.revised(gradient.curvature, steps, worth)
    return None if covariance is None else replace(q, covariance=covariance)


def _review(state: Approaching) -> tuple[Approaching, bool]:
    """Whether to stop approaching. The first component, which a guide starts where the single
    Gaussian would, is waited for twice as long as the other stragglers."""
    arrived, best = state.inner.arrived, state.inner.energy.argmin()[None]
    everyone, first, lead = torch.cat([arrived.all()[None], arrived[:1], arrived[best]]).tolist()
    if not lead:
        return state, False
    since = state.steps if state.lead_arrived is None else state.lead_arrived
    overdue = state.steps >= (2 * since + _GRACE) * (1 if first else 2)
    return replace(state, lead_arrived=since), everyone or overdue


def _first_effort(nodes: int) -> int:
    return 2 ** max(0, math.ceil(math.log2(_SETTLING_NODES / (nodes + 1)) - 0.2))


def _settle_gaussian(
    problem: Problem, sampler: Sampler, state: Approaching, before: Approach, tolerance: Tolerance
) -> tuple[State, Report]:
    q, plan = state.q, state.inner.plan
    assert plan is not None
    numbers = plan.promise, plan.newton.promise, before.promise, plan.gradient.energy
    promise, plain, left, energy, missing = torch.cat([*numbers, plan.gradient.missing]).tolist()
    if state.rescalings < _MAX_RESCALINGS:
        better = scales.improve(problem, sampler, q, plan.found.nodes, energy - plain)
        if better is not None:
            state = replace(state, inner=Approach.at(better), rescalings=state.rescalings + 1)
            return state, Report(-energy, missing, scored=q)
    if problem.is_cold and not state.searched:
        state = replace(state, searched=True)
        better = modes.leave_saddle(problem, sampler, q, plan.found)
        if better is not None:
            return replace(state, inner=Approach.at(better)), Report(-energy, missing, scored=q)
    step_size = min(1.0, math.sqrt(_FIRST_SCATTER * q.dim**0.5 / (plain + 1e-300)))
    step_size = max(_SHORTEST_STEP, step_size)
    window = Window(1, step_size, min(1.0, max(2 * step_size, _ALWAYS_STABLE)))
    effort = _first_effort(plan.found.values.shape[1])
    settling = Settling(q, window, effort, metric=state.inner.metric, restarts=state.restarts)
    if not problem.target.density.is_noisy:
        settling = settle.anchored(settling, q, windows.Level(-energy, 0.0))
    if left < before.goal:  # L-BFGS has found the bottom of any valley
        settling = replace(settling, profiles=_MAX_PROFILES)
    untested = problem.target.parameters and not moves_jointly(problem.target, q)
    if left < before.goal and promise < _CONFIRMED_SHARE * tolerance.least and not untested:
        # Halfway between the optima of two sets of nodes.
        settling = replace(settling, window=Window(1, 0.5))
        settling, report = settle.advance(problem, settling, plan.found, plan.gradient)
        spread = float((plan.found.values - q.own_log_density(plan.found.nodes.z)).std())
        return settling, report._replace(stop="converged", spread=spread)
    settling, report = settle.advance(problem, settling, plan.found, plan.gradient)
    nodes = effort * plan.found.values.shape[1]
    return _close_window(problem, sampler, settling, nodes, report, tolerance)


def _settle_mixture(problem: Problem, sampler: Sampler, state: Approaching) -> tuple[State, Report]:
    plan = state.inner.plan
    assert plan is not None
    q, energy, elbo = state.q.canonical(), plan.gradient.energy, float(plan.gradient.elbo(state.q))
    if not problem.learn_weights:
        q = modes.relocate_stranded(problem, q, energy)
    else:
        logits = q.log_weights - energy  # the exact weights, for components that do not overlap
        q, elbo = q.reweighted(logits), float(logits.logsumexp(0))
        if not state.searched:
            q = modes.search(problem, sampler, q, elbo, max(_MIN_PATIENCE, state.steps))
        q = modes.relocate_idle(problem, q) or q
    effort = _first_effort(plan.found.values.shape[1])
    settling = Settling(q, Window(_MIXTURE_WINDOW, 1.0), effort, restarts=state.restarts)
    return settling, Report(elbo, float(q.weights @ plan.gradient.missing))


def _has_profile(problem: Problem, q: Particles, failures: int) -> bool:
    is_plain = q.count == 1 and q.covariance.is_complete and not problem.target.density.is_noisy
    return is_plain and failures < _MAX_PROFILES


def _may_creep(problem: Problem, state: Settling, verdict: windows.Verdict) -> bool:
    window = state.window
    return (
        _has_profile(problem, state.iterate, state.profiles)
        and window.before is not None
        and window.size >= _PROFILE_WINDOW
        and verdict.scatter < _PROFILE_NOISE * window.step_size
    )


def _close_window(
    problem: Problem,
    sampler: Sampler,
    state: Settling,
    nodes: int,
    report: Report,
    tolerance: Tolerance,
) -> tuple[State, Report]:
    window, q = state.window, state.iterate
    if window.steps < window.size:
        return state, report
    average = window.average(q)
    verdict = windows.judge(window, average, tolerance, state.effort)
    if _may_creep(problem, state, verdict):
        assert window.before is not None
        further = profile.search(problem, sampler, window.before, average, state.effort)
        if further is not None:
            window = Window(_PROFILE_WINDOW // 2, window.stable_size / 2, window.stable_size)
            return Settling(
                further.canonical(), window, state.effort, restarts=_MAX_RESTARTS
            ), report
        state = replace(state, profiles=state.profiles + 1)
    far = _FAR + 4 * verdict.scatter / window.step_size
    if verdict.drifting and verdict.gain > far and state.restarts < _MAX_RESTARTS:
        return Approaching(Approach.at(q), searched=True, restarts=state.restarts + 1), report
    if problem.learn_weights and state.reinitialisations < _REINITIALISATIONS:
        moved = modes.relocate_idle(problem, average)
        if moved is not None:
            window, count = Window(window.size, window.step_size), state.reinitialisations + 1
            return Settling(moved, window, state.effort, count, restarts=state.restarts), report
    if verdict.stop:
        revised = problem.recheck(average)
        if revised is not None:
            return Approaching(Approach.at(revised), searched=True), report
        return replace(state, answer=average), report._replace(stop=verdict.stop)
    if not problem.target.density.is_noisy and window.steps > 2:
        state = settle.anchored(state, average, window.level())
    noisy = verdict.noisy
    doubled = 2 * (nodes - 1) * q.count
    # The first window cannot tell noise from drift, so it adds nodes only where they are few.
    most = _MAX_NODES if window.before is not None else _MAX_NODES // 4
    most = min(most, max(_MAX_WORK // problem.target.work, 3 * _SETTLING_NODES // 2))
    more_nodes = noisy and doubled <= most and doubled * q.dim <= _MAX_ENTRIES
    following = replace(
        state,
        window=windows.following(window, average, verdict),
        effort=state.effort * (2 if more_nodes else 1),
        answer=average if noisy and window.before is not None else None,
        velocity=None,
        metric=None,
    )
    return following, report
