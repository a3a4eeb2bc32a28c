"""Hamiltonian Monte Carlo in whitened coordinates, with one number of steps for all chains.

A leapfrog step of size ``e`` here drifts by ``sin e`` between kicks of ``tan(e / 2)``. That turns a
standard normal by the angle ``e`` with no error in the energy, wherever its mean lies. So the step
is limited by how far the posterior is from Gaussian, and not by its dimension.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._compile import Runner, plainly
from ..._core.randomness import randn
from .state import Evaluate, Info, State, in_range, metropolis, uniform

#: A trajectory whose energy is off by this many nats has diverged, as in Stan. A gain counts too:
#: it is a density that has overflowed, where a chain would be lost.
_MAX_ENERGY_ERROR = 1000.0


class Metric(Protocol):
    """A root ``R`` of a covariance, for each chain. It may have fewer columns than rows."""

    @property
    def rank(self) -> int:
        """The number of columns."""

    def unwhiten(self, z: Tensor) -> Tensor:
        """``R z``."""

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        """``R^T g``."""


class _Path(NamedTuple):
    """A trajectory so far."""

    points: Tensor
    #: With the first kick of the next step.
    momentum: Tensor
    #: Whether it has not diverged.
    sound: Tensor


class _Course(NamedTuple):
    """What stays the same along it."""

    start: Tensor
    drift: Tensor
    kick: Tensor
    kinetic: Tensor
    energy: Tensor


def step(
    evaluate: Evaluate,
    state: State,
    metric: Metric,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[State, Info]:
    """One trajectory for each chain, with ``step_sizes [chains]`` below pi."""
    momentum = randn((len(state.points), metric.rank), state.points, generator)
    found = trajectory(evaluate, state, metric, momentum, step_sizes, num_steps, run)
    return run(metropolis, state, *found, uniform(step_sizes, generator))


def trajectory(
    evaluate: Evaluate,
    state: State,
    metric: Metric,
    momentum: Tensor,
    step_sizes: Tensor,
    num_steps: int,
    run: Runner = plainly,
) -> tuple[State, Tensor, Tensor]:
    """Its end, the kinetic energy that it lost, and whether it diverged. The number of steps
    varies, so what is compiled is one step."""
    course, path = run(_begin, state, metric, momentum, step_sizes)
    for _ in range(num_steps):
        path, log_density, grads, lost = run(_leap, evaluate, metric, course, path)
    return State(path.points, log_density, grads), lost, ~path.sound


def _begin(state: State, metric: Metric, momentum: Tensor, sizes: Tensor) -> tuple[_Course, _Path]:
    drift, kick = sizes.sin().unsqueeze(-1), (sizes / 2).tan().unsqueeze(-1)
    kinetic = _kinetic(momentum)
    course = _Course(state.points, drift, kick, kinetic, kinetic - state.log_density)
    momentum = momentum.addcmul(metric.whiten_gradient(state.grads), kick)
    return course, _Path(state.points, momentum, torch.ones_like(sizes, dtype=torch.bool))


def _leap(
    evaluate: Evaluate, metric: Metric, course: _Course, path: _Path
) -> tuple[_Path, Tensor, Tensor, Tensor]:
    points = path.points + metric.unwhiten(path.momentum * course.drift)
    # A chain that has diverged waits at its start, so that the model sees no wild points.
    sound = path.sound & in_range(points)
    points = points.where(sound.unsqueeze(-1), course.start)
    log_density, grads = evaluate(points)
    force = metric.whiten_gradient(grads)
    momentum = path.momentum.addcmul(force, course.kick)
    kinetic = _kinetic(momentum)
    sound = sound & ((kinetic - log_density - course.energy).abs() < _MAX_ENERGY_ERROR)
    path = _Path(points, momentum.addcmul(force, course.kick), sound)
    return path, log_density, grads, course.kinetic - kinetic


def _kinetic(momentum: Tensor) -> Tensor:
    return (momentum * momentum).sum(-1) / 2
