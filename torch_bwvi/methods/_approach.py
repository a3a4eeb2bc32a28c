"""Far from the optimum: Newton-like steps, each tested on the nodes that proposed it.

The test's evaluation is the next step's gradient, so a step costs one batched call. Every
component has its own step length, and is accepted or kept back on its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._families import Particles
from .._gradient import Curvature, Gradient, Probe, estimate, log_density_at, own_log_density, probe
from .._numerics import choose
from ..quadrature import _Rule
from ._base import Problem, Report
from ._exponential import Newton

#: Steps on one set of nodes before new ones are drawn.
_MAX_AGE = 6
_STRIKES = 2
#: A component has arrived when a step on fresh nodes promises fewer nats than this.
NEAR = 0.5
#: A component shrinks when the target is not finite at more than this share of its nodes.
TOO_MANY_MISSING = 0.07


class Sampler(NamedTuple):
    """How the target is probed."""

    rule: _Rule
    curvature: Curvature

    def fresh(self, problem: Problem, q: Particles, at_least: int = 1) -> Probe:
        problem.target.density.refresh(problem.generator)
        nodes = self.rule._exact_nodes(q.loc, problem.generator, at_least)
        return probe(problem.target, q, nodes, self.curvature)


@dataclass(frozen=True)
class Approach:
    q: Particles
    length: Tensor  # [K], of the next step: 1 is Newton's, and more stretches the mean's step
    arrived: Tensor  # [K]
    energy: Tensor  # [K]
    promise: Tensor  # [K], the gain that the nodes in use still promised
    first_energy: Tensor  # [K], on those nodes when they were new
    strikes: Tensor  # [K], how often new nodes have not confirmed the progress made on old ones
    found: Probe | None = None
    gradient: Gradient | None = None
    newton: Newton | None = None
    age: int = 0

    @classmethod
    def at(cls, q: Particles) -> Approach:
        ones = torch.ones_like(q.log_det)
        return cls(
            q, ones, ones < 0, ones * torch.inf, ones * torch.inf, ones * torch.inf, 0 * ones
        )

    def take(self, index: Tensor) -> Approach:
        """These components of a state that has nodes."""
        assert self.found is not None and self.gradient is not None
        return Approach(
            self.q.take(index),
            self.length[index],
            self.arrived[index],
            self.energy[index],
            self.promise[index],
            self.first_energy[index],
            self.strikes[index],
            self.found.take(index),
            Gradient(*(part[index] for part in self.gradient)),
        )


def renew(problem: Problem, sampler: Sampler, state: Approach, interacting: bool) -> Approach:
    """Draw fresh nodes, and see which components have nothing left to gain but noise."""
    found = sampler.fresh(problem, state.q)
    gradient = estimate(state.q, found, interacting)
    newton = Newton.of(gradient.mean, gradient.slope, problem.target.eps)
    promise = newton.promise()
    energy = gradient.energy
    # Either sign means that it is the nodes that are being fitted, and no longer the target.
    unconfirmed = state.first_energy - energy < (state.first_energy - state.energy) / 4
    strikes = state.strikes + unconfirmed
    noise = (strikes >= _STRIKES) | (promise > 10 * state.promise) & (state.promise < NEAR)
    stuck = state.length * promise < 1e-3  # even tiny steps fail: the values are rough or rounded
    arrived = ((promise < NEAR) | noise | stuck) & (gradient.missing <= TOO_MANY_MISSING)
    length = state.length.where(~stuck, 1.0)
    return Approach(
        state.q, length, arrived, energy, promise, energy, strikes, found, gradient, newton
    )


def advance(
    problem: Problem, sampler: Sampler, state: Approach, interacting: bool
) -> tuple[Approach, Report]:
    """Try one step from a state that has nodes. The next has none when they are used up."""
    q, found, gradient = state.q, state.found, state.gradient
    assert found is not None and gradient is not None
    newton = state.newton or Newton.of(gradient.mean, gradient.slope, problem.target.eps)
    lost = gradient.missing > TOO_MANY_MISSING
    reach = state.length.unsqueeze(-1)
    trial = newton.step(q, reach * newton.shift(), problem.target.eps, reach.clamp(max=1))
    trial = q.scaled(0.25).where(lost, trial)
    tried = probe(problem.target, trial, found.nodes, sampler.curvature)

    fall = _fall(q, found, trial, tried, interacting)
    rounding = 4 * problem.target.eps * gradient.energy.abs()
    no_new_gaps = tried.values.isnan().to(fall.dtype).mean(-1) <= TOO_MANY_MISSING
    accepted = lost | ((fall >= -rounding) & no_new_gaps)
    q, found = trial.where(accepted, q), tried.where(accepted, found)
    gradient = estimate(q, found, interacting)
    newton = Newton.of(gradient.mean, gradient.slope, problem.target.eps)
    promise = newton.promise()

    # Where the potential flattens ahead, as an exponential does, Newton's step is too short.
    beaten = fall > 1.1 * state.promise
    longer = torch.where(beaten | (state.length < 1), 2 * state.length, state.length / 2)
    length = torch.where(state.length < 1, longer.clamp(max=1), longer.clamp(1, 64))
    shorter = torch.where(state.length > 1, 1.0, state.length / 4)
    length = length.where(accepted, shorter)

    numbers = gradient.elbo(q), q.weights @ gradient.missing, promise.max()
    elbo, missing, most = torch.stack(numbers).tolist()
    state = replace(state, q=q, length=length, energy=gradient.energy, promise=promise)
    if most < NEAR / 2 or state.age + 1 >= _MAX_AGE:
        state = replace(state, found=None, gradient=None, newton=None)
    else:
        state = replace(state, found=found, gradient=gradient, newton=newton, age=state.age + 1)
    return state, Report(elbo, missing)


def _fall(q: Particles, found: Probe, trial: Particles, tried: Probe, interacting: bool) -> Tensor:
    """How far each component's objective fell, on the nodes where both sides are finite.

    For a mixture this is the bound in which each point's shares among the components stay as they
    were. The components then do not depend on each other, and the ELBO rises when the bound does.
    """
    rise = tried.values - found.values
    if interacting and q.count > 1:
        z = found.nodes.z
        seen_from_old = (tried.points - q.loc.unsqueeze(1)) @ q.inverse_root.mT
        before = log_density_at(q, z, found.points) - own_log_density(q, z)
        after = log_density_at(q, z, tried.points) - own_log_density(q, seen_from_old)
        rise = choose(q.resolved, rise + before - after, rise)
    return found.nodes.mean(rise.nan_to_num(0.0)) + trial.log_det - q.log_det
