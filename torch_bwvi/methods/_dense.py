"""The phases of Whitened with full sets of nodes: approach, search for modes, settle."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._families import Particles
from .._gradient import Gradient, Probe, estimate
from . import _approach, _rebirth, _windows
from ._approach import Approach, Sampler
from ._base import Problem, Report
from ._exponential import Newton, capped, weight_step
from ._parameters import improve_parameters
from ._windows import Window

#: Settling starts with this many nodes for each component. Noise doubles them, up to the second
#: number over all components.
_SETTLING_NODES, _MAX_NODES = 32, 1024
#: A window that drifts by this many nats is not near the optimum after all.
FAR = 30.0
_REBIRTHS = 3
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class Approaching:
    inner: Approach
    steps: int = 0
    lead_arrived: int | None = None  # the step at which the best component did
    explored: bool = False

    @property
    def iterate(self) -> Particles:
        return self.inner.q

    q = iterate


@dataclass(frozen=True)
class Settling:
    iterate: Particles
    window: Window
    nodes: int
    rebirths: int = 0
    answer: Particles | None = None  # an average, once it is better than the iterate
    velocity: tuple[Tensor, Tensor] | None = None

    @property
    def q(self) -> Particles:
        best = self.answer or self.iterate
        return _rebirth.bury(best) if best.count > 1 else best


State = Approaching | Settling


def start(q: Particles) -> State:
    return Approaching(Approach.at(q))


def step(
    problem: Problem, sampler: Sampler, state: State, tolerance: float
) -> tuple[State, Report]:
    if isinstance(state, Settling):
        found = sampler.fresh(problem, state.iterate, state.nodes)
        return _settle(problem, state, found, estimate(state.iterate, found), tolerance)
    if state.inner.found is None:
        state = replace(state, inner=_approach.renew(problem, sampler, state.inner, True))
        state, ready = _review(state)
        if ready and problem.target.use_all_data():
            return step(problem, sampler, start(state.iterate), tolerance)
        if ready:
            return _land(problem, sampler, state, tolerance)
    inner, report = _approach.advance(problem, sampler, state.inner, True)
    return replace(state, inner=inner, steps=state.steps + 1), report


def _review(state: Approaching) -> tuple[Approaching, bool]:
    """Whether to stop approaching.

    Stragglers get twice the time that the best component took. The first component, which a guide
    starts where the single Gaussian would, gets twice as much again.
    """
    arrived, best = state.inner.arrived, state.inner.energy.argmin()[None]
    everyone, first, lead = torch.cat([arrived.all()[None], arrived[:1], arrived[best]]).tolist()
    if not lead:
        return state, False
    since = state.steps if state.lead_arrived is None else state.lead_arrived
    overdue = state.steps >= (2 * since + 20) * (1 if first else 2)
    return replace(state, lead_arrived=since), everyone or overdue


def _land(
    problem: Problem, sampler: Sampler, state: Approaching, tolerance: float
) -> tuple[State, Report]:
    q, found, gradient = state.iterate, state.inner.found, state.inner.gradient
    assert found is not None and gradient is not None
    promise = float(state.inner.promise[gradient.energy.argmin()])
    step_size = max(0.02, min(1.0, (0.05 * q.dim**0.5 / (promise + 1e-300)) ** 0.5))
    if q.count == 1:
        return _settle(
            problem, Settling(q, Window(1, step_size), _SETTLING_NODES), found, gradient, tolerance
        )
    elbo = float(gradient.elbo(q))
    q, energy = q.triangular(), gradient.energy
    if not problem.learn_weights:
        q = _rebirth.rescue(problem, q, energy)
    else:
        logits = q.log_weights - energy  # the exact weights, for components that do not overlap
        q, elbo = q.reweighted(logits), float(logits.logsumexp(0))
        if not state.explored:
            q = _rebirth.explore(problem, sampler, q, elbo, max(30, state.steps))
        q = _rebirth.revive(problem, q) or q
    return Settling(q, Window(8, 1.0), _SETTLING_NODES), Report(
        elbo, float(q.weights @ gradient.missing)
    )


def _settle(
    problem: Problem, state: Settling, found: Probe, gradient: Gradient, tolerance: float
) -> tuple[State, Report]:
    # A step size above one is reached by momentum, which speeds up only the slow directions.
    q, h = state.iterate, min(1.0, state.window.step_size)
    momentum = 1 - h / state.window.step_size
    mean, slope = h * gradient.mean, h * gradient.slope
    if momentum and state.velocity is not None:
        mean, slope = mean + momentum * state.velocity[0], slope + momentum * state.velocity[1]
    newton = Newton.bounded(mean, slope)
    shift = capped(newton.shift(), 1 + q.dim**0.5)
    moved = newton.triangular_step(q, shift).triangular()
    lengths = shift.square().sum(-1) + newton.curvatures.log().square().sum(-1) / 2
    # Scaled to the length of independent steps that would wander as far.
    length = q.weights @ lengths * (1 + momentum) / (1 - momentum)
    if problem.learn_weights:
        moved, weight_length = weight_step(moved, gradient.energy, h)
        length = length + weight_length
    numbers = gradient.elbo(q), q.weights @ gradient.missing, length
    elbo, missing, squared = torch.stack(numbers).tolist()
    parameters = None
    if problem.target.parameters:
        parameters = improve_parameters(problem.target, moved, found.nodes, h)
        moved = parameters.carry(moved)
    window = state.window.add(moved, squared, 1.0, parameters)
    state = replace(state, iterate=moved, window=window, velocity=(mean, slope))
    if window.steps < window.size:
        return state, Report(elbo, missing)
    following, converged = _close_window(problem, state, found.values.shape[1], tolerance)
    return following, Report(elbo, missing, converged)


def _close_window(
    problem: Problem, state: Settling, nodes: int, tolerance: float
) -> tuple[State, bool]:
    window, q = state.window, state.iterate
    average = window.average(triangular=True)
    verdict = _windows.judge(window, average, tolerance)
    if verdict.drifting and verdict.gain > FAR:
        return Approaching(Approach.at(q), explored=True), False
    if problem.learn_weights and state.rebirths < _REBIRTHS:
        revived = _rebirth.revive(problem, average)
        if revived is not None:
            window = Window(window.size, window.step_size)
            return Settling(revived, window, state.nodes, state.rebirths + 1), False
    if verdict.converged:
        return replace(state, answer=average), True
    noisy = not verdict.drifting and verdict.scatter > tolerance / 4
    more_nodes = noisy and 2 * (nodes - 1) * q.count <= _MAX_NODES
    return Settling(
        q,
        _windows.following(window, average, verdict, _LONGEST_STEP),
        2 * (nodes - 1) if more_nodes else state.nodes,
        state.rebirths,
        average if noisy and window.before is not None else None,
    ), False
