"""Hamiltonian Monte Carlo in whitened coordinates, with one number of steps for all chains.

A leapfrog step of size ``e`` here drifts by ``sin e`` between kicks of ``tan(e / 2)``. That turns a
standard normal by the angle ``e`` with no error in the energy, wherever its mean lies. So the step
is limited by how far the posterior is from Gaussian, and not by its dimension.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..._compile import Runner, plainly
from ..._core.randomness import randn
from ..._target.target import Evaluate
from .state import ChainState, Info, in_range, metropolis, uniform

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
    #: After the first kick of the next step.
    momentum: Tensor
    #: Whether it has stayed in range.
    sound: Tensor


class _Course(NamedTuple):
    """What stays the same along it."""

    start: Tensor
    drift: Tensor
    kick: Tensor


def step(
    evaluate: Evaluate,
    state: ChainState,
    metric: Metric,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Info]:
    """One trajectory for each chain, with ``step_sizes [chains]`` below pi."""
    # In float32, whose generator is five times as quick.
    momentum = randn((*step_sizes.shape, metric.rank), step_sizes.float(), generator).to(step_sizes)
    found = trajectory(evaluate, state, metric, momentum, step_sizes, num_steps, run)
    return run(_test, state, momentum, *found, uniform(step_sizes, generator))


def _test(state: ChainState, momentum: Tensor, *others: Any) -> tuple[ChainState, Info]:
    state, info = metropolis(state, *others)
    return state, info._replace(energy=info.energy + _kinetic(momentum))


def trajectory(
    evaluate: Evaluate,
    state: ChainState,
    metric: Metric,
    momentum: Tensor,
    step_sizes: Tensor,
    num_steps: int,
    run: Runner = plainly,
) -> tuple[ChainState, Tensor, Tensor]:
    """Its end, the kinetic energy that it lost, and whether it diverged.

    The number of steps varies, so each is run by itself. Only the last needs the density's value,
    which is a third of the work."""
    course, path, kinetic = run(_begin, state, metric, momentum, step_sizes)
    for _ in range(num_steps - 1):
        path = run(_leap, evaluate, metric, course, path)
    return run(_land, evaluate, metric, course, path, kinetic, state.log_density)


def _begin(
    state: ChainState, metric: Metric, momentum: Tensor, sizes: Tensor
) -> tuple[_Course, _Path, Tensor]:
    course = _Course(state.points, sizes.sin().unsqueeze(-1), (sizes / 2).tan().unsqueeze(-1))
    kicked = momentum.addcmul(metric.whiten_gradient(state.grads), course.kick)
    sound = torch.ones_like(sizes, dtype=torch.bool)
    return course, _Path(state.points, kicked, sound), _kinetic(momentum)


def _drift(
    evaluate: Evaluate, metric: Metric, course: _Course, path: _Path
) -> tuple[ChainState, Tensor]:
    points = path.points + metric.unwhiten(path.momentum * course.drift)
    # A chain that has diverged waits at its start, so that the model sees no wild points.
    sound = path.sound & in_range(points)
    return ChainState.at(evaluate, points.where(sound.unsqueeze(-1), course.start)), sound


def _leap(evaluate: Evaluate, metric: Metric, course: _Course, path: _Path) -> _Path:
    end, sound = _drift(evaluate, metric, course, path)
    momentum = path.momentum.addcmul(metric.whiten_gradient(end.grads), course.kick, value=2)
    return _Path(end.points, momentum, sound)


def _land(
    evaluate: Evaluate,
    metric: Metric,
    course: _Course,
    path: _Path,
    kinetic: Tensor,
    log_density: Tensor,
) -> tuple[ChainState, Tensor, Tensor]:
    end, sound = _drift(evaluate, metric, course, path)
    lost = kinetic - _kinetic(path.momentum.addcmul(metric.whiten_gradient(end.grads), course.kick))
    # Outside the support, only the kinetic energy shows whether it got there soundly.
    gained = (end.log_density - log_density).nan_to_num(0.0, torch.inf, 0.0)
    return end, lost, ~(sound & ((gained + lost).abs() < _MAX_ENERGY_ERROR))


def _kinetic(momentum: Tensor) -> Tensor:
    return (momentum * momentum).sum(-1) / 2
