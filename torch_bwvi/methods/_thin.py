"""The phases of Whitened with subspace steps: approach, then settle."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._families import Particles
from . import _subspace, _windows
from ._approach import TOO_MANY_MISSING
from ._base import Problem, Report
from ._dense import FAR
from ._exponential import BOUNDED_RANGE, NEWTON_RANGE, least_factor
from ._parameters import improve_parameters
from ._subspace import RANK, Sketch
from ._windows import Window

#: The approach ends when this many steps in a row have not raised the best ELBO.
_PATIENCE = 3


@dataclass(frozen=True)
class State:
    iterate: Particles
    guess: Tensor | None = None  # spans the next subspace
    power: float = 1.0  # the length of an approaching step
    steps: int = 0  # of the approach
    best_elbo: float = -float("inf")
    idle: int = 0
    window: Window | None = None
    answer: Particles | None = None

    @property
    def q(self) -> Particles:
        return self.answer or self.iterate

    @property
    def is_stalled(self) -> bool:
        """After sweeping the space several times over, dense steps are the better buy."""
        return self.window is None and self.steps > 60 + 2 * self.iterate.dim / RANK


def step(problem: Problem, state: State, tolerance: float) -> tuple[State, Report]:
    seen = _subspace.sketch(problem, state.iterate, state.guess)
    if state.window is None:
        return _approach(problem, state, seen)
    return _settle(problem, state, state.window, seen, tolerance)


def _approach(problem: Problem, state: State, seen: Sketch) -> tuple[State, Report]:
    q = state.iterate
    least = least_factor(q, problem.target.eps)
    trial = _subspace.move(q, seen, 1.0, NEWTON_RANGE, power=state.power, least=least)
    tried = problem.target.values(trial.q.place(seen.nodes.z))
    fall = seen.nodes.mean((tried - seen.values).nan_to_num(0.0)) + trial.q.log_det - q.log_det
    gaps = (~tried.isfinite()).to(fall.dtype).mean()
    elbo, missing, fell, new_gaps = torch.stack([seen.elbo, seen.missing, fall[0], gaps]).tolist()
    state = replace(state, steps=state.steps + 1)
    if missing > TOO_MANY_MISSING:
        return replace(state, iterate=q.scaled(0.25)), Report(elbo, missing)
    if fell >= 0 and new_gaps <= missing + 0.01:
        state = replace(state, iterate=trial.q, guess=trial.guess, power=min(1, 2 * state.power))
    else:
        state = replace(state, guess=seen.residuals(), power=state.power / 4)
    idle = 0 if elbo > state.best_elbo + 0.1 else state.idle + (fell >= 0 or fell > -1)
    state = replace(state, best_elbo=max(elbo, state.best_elbo), idle=idle)
    if idle >= _PATIENCE or state.power < 1e-6:
        if problem.target.use_all_data():
            return State(state.iterate, state.guess), Report(elbo, missing)
        state = replace(state, window=Window(4, 0.5))
    return state, Report(elbo, missing)


def _settle(
    problem: Problem, state: State, window: Window, seen: Sketch, tolerance: float
) -> tuple[State, Report]:
    q, h = state.iterate, window.step_size
    moved = _subspace.move(q, seen, h, BOUNDED_RANGE, 1 + q.dim**0.5)
    numbers = torch.stack([seen.elbo, seen.missing, moved.length, *seen.sizes()])
    elbo, missing, length, within, outside = numbers.tolist()
    parameters = None
    if problem.target.parameters:
        parameters = improve_parameters(problem.target, moved.q, seen.nodes, h)
        moved = moved._replace(q=parameters.carry(moved.q))
    # What lies outside the subspace waits for its turn, so the flow's clock runs slower.
    coverage = (within + tolerance) / (within + outside + tolerance)
    window = window.add(moved.q, length, coverage, parameters)
    state = replace(state, iterate=moved.q, guess=moved.guess, window=window)
    if window.steps < window.size:
        return state, Report(elbo, missing)
    average = window.average(triangular=False)
    verdict = _windows.judge(window, average, tolerance)
    if verdict.drifting and verdict.gain > FAR:
        return State(moved.q, moved.guess, steps=state.steps), Report(elbo, missing)
    noisy = not verdict.drifting and verdict.scatter > tolerance / 2
    answer = average if verdict.converged or (noisy and window.before is not None) else None
    state = replace(state, window=_windows.following(window, average, verdict, 1.0), answer=answer)
    return state, Report(elbo, missing, verdict.converged)
