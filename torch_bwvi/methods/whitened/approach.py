"""Far from the optimum: Newton steps, each tested on the nodes that proposed it.

The test's evaluation is the next step's gradient, so a step costs one batched call. Every
component has its own step length, and is accepted or kept back on its own. One Gaussian also takes
the model's own parameters along, and is accelerated by L-BFGS.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import capped, choose, median
from ...families import Particles, Proposal, interaction
from .._base import Problem, Report
from .._gradient import Gradient, Probe, estimate
from .._model_parameters import ParameterMetric, moves_jointly
from .sampler import Sampler
from .secants import Secants

#: A component has arrived when a step on fresh nodes promises fewer nats than this.
NEAR = 0.5
#: A component shrinks, by the second factor, when the target is not finite at more than this share
#: of its nodes. One node in the fewest that a step has is allowed.
TOO_MANY_MISSING, _SHRINK = 0.07, 0.25
#: Steps on one set of nodes before new ones are drawn: longer, and the steps would fit the nodes.
#: While L-BFGS is at work and new nodes confirm it, they last up to the second number.
_MAX_AGE, _MAX_CONFIRMED_AGE = 6, 24
#: They last twice as long where fitting them does no harm: at the very end, and while a step
#: promises this many nats for each latent.
_DISTANT = 5.0
#: New nodes confirm the progress made on old ones if they show this share of it.
_CONFIRMED_SHARE = 0.25
#: After this many failures to do so, what is left is noise. It takes three times as many while the
#: whitened gradient's mean square is above the second number.
_STRIKES, _FAR_GRADIENT = 2, 1.0
#: The goal may be missed by this factor if the last step cut the promise by its square.
_LAST = 5.0
#: After more pairs than this, it must be beaten by that factor instead.
_FEW_PAIRS = 8
#: A collapsed scale's squared slope, times its number of effects, is 0.5 or more. Effects count up
#: to the second number: more of them tilt the plateau by themselves.
_LEAST_SLOPE, _MAX_EFFECTS = 0.15, 5000
#: A step that promises less than this, in nats, and still fails, has met rough or rounded values.
_STUCK = 1e-3
#: On inexact nodes, a step that fails at this length is made of noise.
_SHORTEST_INEXACT = 3e-3
#: A sketch of the curvature has noise that always promises something. Near the optimum, nodes are
#: used up when so many steps in a row have not delivered.
_IDLE_STEPS = 3
#: A failed step is shortened by this factor.
CUT = 3.0
#: Lengths double up to this, and then grow by the second factor, since a long step that is kept can
#: overshoot by far.
_LONG, _LONG_GROWTH = 4.0, 1.25
#: The mean's step is stretched up to this many times, while its gain beats the promise by a tenth.
_MAX_LENGTH, _BEATEN = 64, 1.1
#: A step is near enough to linear for L-BFGS below this squared stretch for each latent.
_LINEAR = 0.15
#: L-BFGS may add this many times the length of its last good step.
_RADIUS_GROWTH = 3.0
#: On inexact nodes a step may seem to lose this many standard errors, if the next promises less.
_SLACK = 3.0


class Plan(NamedTuple):
    """What one set of nodes says at one state."""

    found: Probe
    gradient: Gradient
    newton: Proposal
    #: Newton's step as one vector, with the model's own parameters; and its accelerated form.
    vector: Tensor | None
    accelerated: Tensor | None
    promise: Tensor  # [K]


@dataclass(frozen=True)
class Approach:
    q: Particles
    length: Tensor  # [K], of the next step: 1 is Newton's, and more stretches the mean's step
    arrived: Tensor  # [K]
    energy: Tensor  # [K]
    promise: Tensor  # [K], the gain that the nodes in use still promised
    first_energy: Tensor  # [K], on those nodes when they were new
    strikes: Tensor  # [K], how often new nodes have not confirmed the progress made on old ones
    plan: Plan | None = None
    age: int = 0
    max_age: int = _MAX_AGE
    #: The promise at which the nodes are used up. One Gaussian goes far below the tolerance, since
    #: a slow direction promises a small share of what it holds.
    goal: float = NEAR / 2
    secants: Secants | None = None  # for one Gaussian only
    metric: ParameterMetric | None = None
    idle: Tensor | int = 0  # steps in a row that have gained less than the goal

    @classmethod
    def at(cls, q: Particles) -> Approach:
        ones = torch.ones_like(q.log_weights)
        infinite = ones * torch.inf
        return cls(q, ones, ones < 0, infinite, infinite, infinite, 0 * ones)

    def take(self, index: Tensor) -> Approach:
        """These components of a mixture that has nodes."""
        assert self.plan is not None
        found, gradient, newton = self.plan[:3]
        family = newton.covariance.map(lambda x: x[index])
        newton = Proposal(family, *(x[index] for x in newton[1:5]))
        gradient = Gradient(*(x[index] for x in gradient))
        plan = Plan(found.take(index), gradient, newton, None, None, newton.promise)
        parts = (
            self.length,
            self.arrived,
            self.energy,
            self.promise,
            self.first_energy,
            self.strikes,
        )
        length, arrived, energy, promise, first, strikes = (x[index] for x in parts)
        return Approach(self.q.take(index), length, arrived, energy, promise, first, strikes, plan)


def _plan(problem: Problem, state: Approach, found: Probe, interacting: bool) -> Plan:
    q = state.q
    gradient = estimate(problem.target, q, found, interacting)
    newton = _newton(problem, q, gradient, torch.ones_like(state.length))
    if state.secants is None:
        return Plan(found, gradient, newton, None, None, newton.promise)
    found = found._replace(grads=found.grads[:, :0].clone())  # only a mixture reads them again
    own = found.by_parameters
    own = own if state.metric is None else state.metric.whiten(own)
    vector = torch.cat([newton.shift[0], newton.stretch[0], own])
    return _accelerated(
        Plan(found, gradient, newton, vector, None, newton.promise + own @ own / 2), state
    )


def _accelerated(plan: Plan, state: Approach) -> Plan:
    if plan.vector is None or state.secants is None or not state.secants.pairs:
        return plan
    accelerated = state.secants.accelerate(plan.vector)
    more = (capped(accelerated - plan.vector, state.secants.radius) @ plan.vector / 2).clamp(min=0)
    return plan._replace(accelerated=accelerated, promise=plan.promise + more)


def _newton(problem: Problem, q: Particles, gradient: Gradient, h: Tensor) -> Proposal:
    eps = problem.target.eps
    return q.covariance.newton(gradient.mean, gradient.curvature, h, q.least_factor(eps), eps)


def renew(problem: Problem, sampler: Sampler, state: Approach, interacting: bool) -> Approach:
    """Draw fresh nodes, and see which components have nothing left to gain but noise."""
    found = sampler.fresh(problem, state.q)
    if state.secants is not None and moves_jointly(problem.target, state.q):
        state = replace(state, metric=ParameterMetric.at(problem.target, found.points))
    plan = _plan(problem, state, found, interacting)
    energy, promise = plan.gradient.energy, plan.promise
    progress = state.first_energy - state.energy
    # Either sign means that it is the nodes that are being fitted, and no longer the target.
    unconfirmed = state.first_energy - energy < _CONFIRMED_SHARE * progress
    strikes = state.strikes + unconfirmed
    solved = state.promise < state.goal
    noise = (strikes >= _STRIKES) | (promise > 10 * state.promise) & (state.promise < NEAR)
    near, max_age = promise < NEAR, _MAX_AGE
    if state.secants is not None:
        noise = (strikes >= _STRIKES * (1 + 2 * _is_far(plan))) | solved
        near &= progress < NEAR / 10
        max_age = min(2 * state.max_age, _MAX_CONFIRMED_AGE) if state.secants.pairs else _MAX_AGE
    stuck = (state.length < 1) & (state.length * promise < _STUCK) | _is_noise(state, plan)
    arrived = (near | noise | stuck) & (plan.gradient.missing <= TOO_MANY_MISSING)
    return replace(
        state,
        length=state.length.where(~stuck, 1.0),
        arrived=arrived,
        energy=energy,
        promise=promise,
        first_energy=energy,
        strikes=strikes,
        plan=plan,
        age=0,
        max_age=max_age,
    )


def _is_far(plan: Plan) -> Tensor:
    return plan.gradient.mean.square().mean(-1) > _FAR_GRADIENT


def _is_noise(state: Approach, plan: Plan) -> Tensor:
    shortest = 0.0 if state.q.covariance.has_exact_nodes else _SHORTEST_INEXACT
    return (state.length < shortest) & ~_is_far(plan)


def advance(
    problem: Problem, sampler: Sampler, state: Approach, interacting: bool
) -> tuple[Approach, Report]:
    """Try one step from a state that has nodes. The next has none when they are used up."""
    q, plan = state.q, state.plan
    assert plan is not None
    lost = plan.gradient.missing > TOO_MANY_MISSING
    shortest, longest, any_lost = torch.stack([*state.length.aminmax(), lost.any()]).tolist()
    step = plan.newton
    if shortest < 1:
        step = _newton(problem, q, plan.gradient, state.length.clamp(max=1))
    shift, covariance = state.length.clamp(min=1).unsqueeze(-1) * step.shift, step.covariance
    taken, accelerated = None, False
    if plan.vector is not None and state.secants is not None:
        sizes = [q.dim, step.stretch.shape[1], len(plan.found.by_parameters)]
        taken = torch.cat([shift[0], step.stretch[0], shortest * plan.vector.split(sizes)[2]])
        if plan.accelerated is not None and shortest == longest == 1:
            extra = capped(plan.accelerated - plan.vector, state.secants.radius)
            taken, accelerated = taken + extra, True
            shift, covariance = taken[None, : q.dim], covariance.exp(extra.split(sizes)[1][None])
    trial = q.moved(shift, covariance)
    if any_lost:
        trial, taken = q.scaled(_SHRINK).where(lost, trial), None

    if taken is None or state.metric is None:
        following = _test(problem, sampler, state, trial, taken, accelerated, interacting)
    else:
        with state.metric.trial(taken[len(taken) - len(plan.found.by_parameters) :]) as keep:
            following = _test(problem, sampler, state, trial, taken, accelerated, interacting)
            keep(following.q is trial)
    plan = following.plan
    assert plan is not None
    goal = state.goal
    if following.secants is not None and len(following.secants.pairs) > _FEW_PAIRS:
        goal /= _LAST  # a long run of L-BFGS shows slow directions, which promise too little
    elif state.secants is not None:
        # Where the promise falls as Newton's does at the end, nothing slow can be left in it.
        is_last = (plan.promise < _LAST * state.goal) & (plan.promise * _LAST**2 < state.promise)
        following = replace(following, promise=following.promise.where(~is_last, 0.0))
    if not q.covariance.is_complete and state.secants is not None:
        gained = state.energy - following.energy > state.goal
        idle = (state.idle + 1) * (~gained & (plan.newton.promise < NEAR))
        promise = following.promise.where(idle < _IDLE_STEPS, 0.0)
        following = replace(following, idle=idle, promise=promise)
    left, neighbours = plan.promise, following.q.covariance.neighbours
    if following.secants is not None and neighbours is not None:
        hidden = goal * _hidden_slope(following.q, plan, neighbours)
        hidden = hidden.clamp(max=1.01 * state.goal)  # just enough to go on
        left = left.maximum(hidden)
        following = replace(following, promise=following.promise.maximum(hidden))
    weights, stuck = following.q.weights, following.length * left < following.goal / 100
    numbers = plan.gradient.elbo(following.q), weights @ plan.gradient.missing
    used_up = ((following.promise < goal) | stuck | _is_noise(following, plan)).all()
    elbo, missing, done, promise = torch.stack([*numbers, used_up, plan.promise.min()]).tolist()
    linear = following.secants is not None and bool(following.secants.pairs) and shortest > 0.1
    max_age = state.max_age if linear else _MAX_AGE
    is_distant = promise > _DISTANT * q.dim and q.covariance.has_exact_nodes and shortest > 0.01
    if (is_distant or (linear and promise < NEAR / 10)) and not problem.target.density.is_noisy:
        max_age = max(max_age, 2 * _MAX_AGE)
    done = done or state.age + 1 >= max_age
    return replace(following, plan=None if done else plan, age=state.age + 1), Report(elbo, missing)


def _hidden_slope(q: Particles, plan: Plan, neighbours: Tensor) -> Tensor:
    """Above one, some mean still has a slope that could hide a large gain.

    A scale that has collapsed onto its ``n`` effects lies on a plateau, which rises by one nat for
    each unit of its logarithm and may end in hundreds. Its standard deviation is ``1 / sqrt(2n)``,
    so Newton's step promises next to nothing.
    """
    family = q.covariance
    slopes = family.colour(plan.newton.shift.unsqueeze(1))[:, 0] / family.scale_guess
    return (slopes.square() * neighbours.clamp(max=_MAX_EFFECTS)).amax(-1) / _LEAST_SLOPE


def _test(
    problem: Problem,
    sampler: Sampler,
    state: Approach,
    trial: Particles,
    taken: Tensor | None,
    accelerated: bool,
    interacting: bool,
) -> Approach:
    """The state after ``trial`` has been evaluated, and accepted or not."""
    q, before = state.q, state.plan
    assert before is not None
    tried = sampler.again(problem, trial, before.found.nodes)
    fall, error = _fall(q, before.found, trial, tried, interacting)
    rounding = 4 * problem.target.eps * before.gradient.energy.abs()
    if tried.nodes.z is not before.found.nodes.z and not (fall >= -rounding).all():
        # Nodes that follow the state add noise of their own, however short the step is.
        points = trial.place(before.found.nodes.z)
        values = problem.target.values(points)
        values = values.where(values.isfinite(), torch.nan)
        same = before.found._replace(points=points, values=values)
        fall, error = _fall(q, before.found, trial, same, interacting)
    no_new_gaps = tried.values.isnan().to(fall.dtype).mean(-1) <= TOO_MANY_MISSING
    lost = before.gradient.missing > TOO_MANY_MISSING
    sure = lost | ((fall >= -rounding) & no_new_gaps)
    possible = sure | ((fall >= -rounding - _SLACK * error) & no_new_gaps)

    if q.count > 1 or state.secants is None:
        accepted = possible
        moved = replace(state, q=trial.where(accepted, q))
        plan = _plan(problem, moved, tried.where(accepted, before.found), interacting)
    else:
        moved, plan = _test_one(problem, state, trial, tried, taken, sure, possible)
        accepted = possible & (moved.q is trial)
        if moved.q is q and accelerated:
            return _retreat(state, taken)

    # Where the potential flattens ahead, as an exponential does, Newton's step is too short.
    beaten = (fall > _BEATEN * state.promise) & (plan.accelerated is None) & (fall > rounding)
    growth = torch.where(state.length < _LONG, 2.0, _LONG_GROWTH)
    longer = torch.where(beaten | (state.length < 1), growth * state.length, state.length / 2)
    length = torch.where(state.length < 1, longer.clamp(max=1), longer.clamp(1, _MAX_LENGTH))
    if plan.accelerated is not None:
        length = length.clamp(max=1)
    shorter = torch.where(state.length > 1, 1.0, state.length / CUT)
    return replace(
        moved,
        length=length.where(accepted, shorter),
        energy=plan.gradient.energy,
        promise=plan.promise,
        plan=plan,
    )


def _test_one(
    problem: Problem,
    state: Approach,
    trial: Particles,
    tried: Probe,
    taken: Tensor | None,
    sure: Tensor,
    possible: Tensor,
) -> tuple[Approach, Plan]:
    """For one Gaussian, where a rejected step needs no curvature and a good one feeds L-BFGS."""
    before, secants = state.plan, state.secants
    assert before is not None and before.vector is not None and secants is not None
    stretch = before.newton.squared_stretch / state.q.dim
    is_sure, is_possible, was_linear = torch.cat([sure, possible, stretch < _LINEAR]).tolist()
    if not is_possible:
        return state, before
    moved = replace(state, q=trial, secants=Secants())
    if state.metric is not None and not secants.pairs:
        moved = replace(moved, metric=ParameterMetric.at(problem.target, tried.points))
    plan = _plan(problem, moved, tried, True)
    assert plan.vector is not None
    if taken is None:
        return moved, plan
    size = taken.norm()
    numbers = plan.newton.promise < before.newton.promise, plan.newton.squared_stretch / trial.dim
    promises_less, stretch, radius = torch.cat([*numbers, _RADIUS_GROWTH * size[None]]).tolist()
    if not (is_sure or promises_less):
        return state, before
    if was_linear and stretch < _LINEAR and plan.newton.stretch.numel():
        secants = replace(secants.add(taken, before.vector - plan.vector), radius=radius)
        moved = replace(moved, secants=secants)
    return moved, _accelerated(plan, moved)


def _retreat(state: Approach, taken: Tensor | None) -> Approach:
    """After an accelerated step has failed: add less, and in the end nothing, to Newton's step."""
    plan, secants = state.plan, state.secants
    assert (
        plan is not None and plan.vector is not None and secants is not None and taken is not None
    )
    extra, own = torch.stack([(taken - plan.vector).norm(), plan.vector.norm()]).tolist()
    if extra > own:
        return replace(state, secants=replace(secants, radius=extra / 4))
    plan = plan._replace(accelerated=None, promise=plan.newton.promise.maximum(plan.promise / 10))
    return replace(state, secants=Secants(), plan=plan)


def _fall(
    q: Particles, found: Probe, trial: Particles, tried: Probe, interacting: bool
) -> tuple[Tensor, Tensor]:
    """How far each component's objective fell, on the nodes where both sides are finite; and the
    standard error of that, if the nodes are not exact.

    For a mixture this is the bound in which each point's shares among the components stay as they
    were. The components then do not depend on each other, and the ELBO rises when the bound does.
    """
    own_before = q.own_log_density(found.nodes.z)
    rise = tried.values - trial.own_log_density(tried.nodes.z) - found.values + own_before
    if interacting and q.count > 1:
        seen_from_old = q.covariance.whiten(tried.points - q.loc.unsqueeze(1))
        before = interaction.log_density(q, found.points) - own_before
        after = interaction.log_density(q, tried.points) - q.own_log_density(seen_from_old)
        rise = choose(q.resolved, rise + before - after, rise)
    rise = rise.where(~rise.isnan(), (trial.log_det - q.log_det).unsqueeze(-1))
    fall = found.nodes.mean(rise)
    if q.covariance.has_exact_nodes:
        return fall, torch.zeros_like(fall)
    # The median deviation, so that one node on a wall is not its own excuse.
    pairs = rise[:, :-1].unflatten(1, (2, -1)).mean(1)
    deviation = median((pairs - median(pairs, -1, keepdim=True)).abs(), -1)
    return fall, 1.5 * deviation / pairs.shape[1] ** 0.5
