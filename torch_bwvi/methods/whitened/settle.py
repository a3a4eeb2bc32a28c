"""Near the optimum: bounded steps on fresh nodes, whose noise a window averages away."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import capped
from ...families import Particles
from .._base import Problem, Report
from .._gradient import Gradient, Probe
from .._model_parameters import ParameterMetric, ParameterStep, improve_parameters, moves_jointly
from . import modes
from .weights import weight_step
from .windows import Level, Window

#: In a form that cannot hold the whole Hessian, the mean's step can overshoot. Successive steps
#: then point against each other more than noise does, whose cosine is at least -1/2.
_OVERSHOOT = -0.75
#: A fit has collapsed if so many steps in a row lie below an earlier window's ELBO by the second
#: number times its error and the root of the dimension.
_COLLAPSED_STEPS, _COLLAPSE = 3, 10.0
#: Nothing tests these steps, so no whitened coordinate moves further than this.
_MAX_SHIFT = 4.0


@dataclass(frozen=True)
class Settling:
    iterate: Particles
    window: Window
    effort: int
    reinitialisations: int = 0
    answer: Particles | None = None  # an average, once it is better than the iterate
    velocity: tuple[Tensor, Tensor] | None = None  # the last shift and stretch
    damping: Tensor | float = 1.0  # of the mean's step
    metric: ParameterMetric | None = None
    restarts: int = 0  # how often the approach has been taken up again
    profiles: int = 0  # how many searches of a profile have failed in a row
    anchor: tuple[Particles, float] | None = None  # a good state, and the least ELBO that is normal
    low_steps: int = 0  # in a row, below that

    @property
    def q(self) -> Particles:
        best = self.answer or self.iterate
        return modes.park_weightless(best) if best.count > 1 else best


def anchored(state: Settling, q: Particles, level: Level) -> Settling:
    """Remember ``q`` as the state to go back to, unless the ELBO there has already fallen."""
    floor = level.mean - _COLLAPSE * (level.error + q.dim**0.5)
    if state.anchor is not None and level.mean < state.anchor[1]:
        return state
    return replace(state, anchor=(q, floor))


def watch(state: Settling, elbo: float) -> Settling:
    """Go back to the anchor, with shorter steps, if the ELBO has collapsed."""
    if state.anchor is None or elbo >= state.anchor[1]:
        return replace(state, low_steps=0)
    if state.low_steps + 1 < _COLLAPSED_STEPS:
        return replace(state, low_steps=state.low_steps + 1)
    (q, floor), window = state.anchor, state.window
    size = min(window.step_size, window.stable_size) / 2
    window = replace(window.emptied(), step_size=size, stable_size=size, before=None)
    # A lower floor, in case the anchor's own estimate was a lucky one.
    anchor = q, floor - _COLLAPSE * q.dim**0.5 / size
    return replace(
        state, iterate=q, window=window, velocity=None, answer=None, anchor=anchor, low_steps=0
    )


def advance(
    problem: Problem, state: Settling, found: Probe, gradient: Gradient
) -> tuple[Settling, Report]:
    # A longer step than is stable is reached by momentum, which speeds up only the slow directions.
    q, h = state.iterate, min(state.window.stable_size, state.window.step_size)
    momentum = 1 - h / state.window.step_size
    sizes = torch.full_like(q.log_weights, h)
    step = q.covariance.newton(gradient.mean, gradient.curvature, sizes, None, problem.target.eps)
    shift, stretch, covariance = step.shift, step.stretch, step.covariance
    squared, damping = step.squared_stretch, state.damping
    if not q.covariance.is_complete:
        if state.velocity is not None:
            cosine = torch.cosine_similarity(shift, state.velocity[0]).unsqueeze(-1)
            damping = (damping * torch.where(cosine < _OVERSHOOT, 0.5, 1.05)).clamp(max=1)
        shift = damping * shift
    if momentum and state.velocity is not None:
        # No more is carried over than one bounded step could do.
        carried = capped(momentum * state.velocity[1], q.dim**0.5 / 2)
        shift, stretch = shift + momentum * state.velocity[0], stretch + carried
        covariance = covariance.exp(carried)
        squared = squared.maximum(stretch.square().sum(-1))
    shift = capped(shift.clamp(-_MAX_SHIFT, _MAX_SHIFT), 1 + q.dim**0.5)
    moved = q.moved(shift, covariance).canonical()
    # Scaled to the length of independent steps that would wander as far.
    length = q.weights @ (shift.square().sum(-1) + squared) * (1 + momentum) / (1 - momentum)
    if problem.learn_weights:
        moved, weight_length = weight_step(moved, gradient.energy, h)
        length = length + weight_length
    numbers = gradient.elbo(q), q.weights @ gradient.missing, length, sizes[0] / h * step.coverage
    elbo, missing, travelled, coverage = torch.stack(numbers).tolist()

    parameters: ParameterStep | None = None
    if moves_jointly(problem.target, q):
        metric = state.metric or ParameterMetric.at(problem.target, found.points)
        state, parameters = replace(state, metric=metric), metric.step(found.by_parameters, h)
    elif problem.target.parameters:
        parameters = improve_parameters(problem.target, moved, found.nodes, h)
        moved = parameters.carry(moved)
    window = state.window.add(moved, elbo, travelled, coverage, parameters)
    state = replace(state, iterate=moved, window=window, velocity=(shift, stretch), damping=damping)
    return state, Report(elbo, missing, scored=q)
