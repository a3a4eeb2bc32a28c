"""Hamiltonian Monte Carlo in whitened coordinates, with one number of steps for all chains.

A leapfrog step of size ``e`` here drifts by ``sin e`` between kicks of ``tan(e / 2)``. That turns a
standard normal by the angle ``e`` with no error in the energy, wherever its mean lies. So the step
is limited by how far the posterior is from Gaussian, and not by its dimension.
"""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from ..._core.randomness import randn
from ...families.particles import RUNAWAY
from .state import Evaluate, Info, State, metropolis

#: A trajectory whose energy is off by this many nats has diverged, as in Stan. A gain counts too:
#: it is a density that has overflowed, where a chain would be lost.
_MAX_ENERGY_ERROR = 1000.0


class Metric(Protocol):
    """A root ``R`` of a covariance, for each chain. It may have fewer columns than rows."""

    def unwhiten(self, z: Tensor) -> Tensor:
        """``R z``."""

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        """``R^T g``."""


def step(
    evaluate: Evaluate,
    state: State,
    metric: Metric,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
) -> tuple[State, Info]:
    """One trajectory for each chain, with ``step_sizes [chains]`` below pi."""
    force = metric.whiten_gradient(state.grads)
    momentum = randn(force.shape, force, generator)
    found = trajectory(evaluate, state, metric, momentum, step_sizes, num_steps, force)
    return metropolis(state, *found, generator)


def trajectory(
    evaluate: Evaluate,
    state: State,
    metric: Metric,
    momentum: Tensor,
    step_sizes: Tensor,
    num_steps: int,
    force: Tensor | None = None,
) -> tuple[State, Tensor, Tensor]:
    """Its end, the kinetic energy that it lost, and whether it diverged. ``force`` is the whitened
    gradient at the start, if that is at hand."""
    drift, kick = step_sizes.sin().unsqueeze(-1), (step_sizes / 2).tan().unsqueeze(-1)
    force = metric.whiten_gradient(state.grads) if force is None else force
    kinetic = first_kinetic = momentum.square().sum(-1) / 2
    energy, end = kinetic - state.log_density, state
    sound = torch.ones_like(energy, dtype=torch.bool)
    for _ in range(num_steps):
        momentum = momentum.addcmul(force, kick)
        points = end.points + metric.unwhiten(momentum * drift)
        # A chain that has diverged waits at its start, so that the model sees no wild points.
        sound = sound & (points.abs().amax(-1) < RUNAWAY)
        end = State.at(evaluate, points.where(sound.unsqueeze(-1), state.points))
        force = metric.whiten_gradient(end.grads)
        momentum = momentum.addcmul(force, kick)
        kinetic = momentum.square().sum(-1) / 2
        sound = sound & ((kinetic - end.log_density - energy).abs() < _MAX_ENERGY_ERROR)
    return end, first_kinetic - kinetic, ~sound
