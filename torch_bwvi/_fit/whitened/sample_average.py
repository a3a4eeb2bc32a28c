"""Sample-average approximation: fit one set of nodes for a few steps, and then draw another."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..model_parameters import ParameterMetric, moves_jointly
from ..objective import Objective
from ..settings import NEWTON
from . import line_search
from .line_search import Acceleration, Iterate


@dataclass(frozen=True)
class Round:
    """The steps on one set of nodes. Tensors are ``[K]``."""

    iterate: Iterate
    goal: float  # the predicted decrease at which the nodes have been fitted
    first_energy: Tensor  # on these nodes, when they were new
    unconfirmed: Tensor  # how often new nodes have not confirmed the progress made on old ones
    arrived: Tensor  # whether these nodes, when they were new, showed nothing to gain but noise
    age: int = 0
    longest: Tensor | float = 0.0  # of the steps that were kept
    idle: Tensor | int = 0  # steps in a row that have gained less than the goal

    @property
    def is_solved(self) -> Tensor:
        return (self.iterate.predicted_decrease < self.goal) | (self.idle >= NEWTON.idle_steps)

    @property
    def is_over(self) -> Tensor:
        return (self.is_solved | _is_stalled(self.iterate)).all() | (self.age >= NEWTON.max_age)

    def take(self, objective: Objective, index: Tensor) -> Round:
        """These components, of ones that do not interact."""
        now = self.iterate
        now = line_search.evaluate(
            objective, now.q.take(index), now.probe.take(index), now.length[index]
        )
        parts = self.first_energy[index], self.unconfirmed[index], self.arrived[index]
        return Round(now, self.goal, *parts)


def first(objective: Objective, q: Particles, goal: float, length: Tensor | None = None) -> Round:
    iterate = _on_new_nodes(objective, q, length, Acceleration() if q.count == 1 else None)
    zeros = torch.zeros_like(q.log_weights)
    return Round(iterate, goal, iterate.gradient.energy, zeros, zeros > 0)


def following(objective: Objective, last: Round, q: Particles) -> Round:
    """The round after ``last``, from its state or one near it."""
    before = last.iterate
    now = _on_new_nodes(objective, q, before.length, before.acceleration)
    energy, progress = now.gradient.energy, last.first_energy - before.gradient.energy
    # If little of it shows, it is the nodes that are being fitted, and no longer the target.
    unconfirmed = last.unconfirmed + (last.first_energy - energy < NEWTON.confirmed * progress)
    is_near = (now.predicted_decrease < NEWTON.near) & (progress < NEWTON.near / 10)
    stalled = _is_stalled(now)
    is_noise = unconfirmed >= NEWTON.patience
    arrived = (is_near | last.is_solved | stalled | is_noise) & ~now.is_lost
    now = replace(now, length=now.length.where(~stalled, 1.0))
    return Round(now, last.goal, energy, unconfirmed, arrived)


def advance(objective: Objective, state: Round) -> Round:
    before, idle = state.iterate, state.idle
    now = line_search.step(objective, before)
    if not now.q.covariance.is_complete:  # a sketch's noise always predicts some decrease
        gained = before.gradient.energy - now.gradient.energy > state.goal
        predicted, near = now.newton.predicted_decrease, NEWTON.near
        if not now.newton.stretch.numel():  # without L-BFGS, averaging follows a slope as quickly
            gained = predicted < NEWTON.falling * before.newton.predicted_decrease
            near = max(near, NEWTON.near_each * now.q.dim)
        idle = (idle + 1) * (~gained & (predicted < near))
    longest = (before.length * (now.length >= before.length.clamp(max=1))).clamp(min=state.longest)
    return replace(state, iterate=now, age=state.age + 1, longest=longest, idle=idle)


def _on_new_nodes(
    objective: Objective, q: Particles, length: Tensor | None, acceleration: Acceleration | None
) -> Iterate:
    probe = objective.fresh(q)
    if acceleration is not None and moves_jointly(objective.target, q):
        metric = ParameterMetric.at(objective.target, probe.points)
        acceleration = replace(acceleration, metric=metric)
    return line_search.evaluate(objective, q, probe, length, acceleration)


def _is_stalled(iterate: Iterate) -> Tensor:
    """Not while the mean is a standard deviation off in a typical direction."""
    return (iterate.length < NEWTON.shortest) & ~(iterate.gradient.mean.square().mean(-1) > 1)
