"""One Newton step on fixed nodes, which is kept only if the objective decreases on them.

The test's evaluation is the next step's gradient, so a step costs one batched call. Every
component has its own step length, and is accepted or kept back on its own. One Gaussian may also be
accelerated by L-BFGS, and then takes the model's own parameters along.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import capped, choose
from ..._gaussian import Family, Particles, Update, interaction
from .. import lbfgs
from ..gradient import Gradient, Probe
from ..model_parameters import ParameterMetric
from ..objective import Objective
from ..settings import LINE_SEARCH


@dataclass(frozen=True)
class Acceleration:
    history: lbfgs.History = ()
    radius: float = 0.0  # the most that L-BFGS may add to Newton's step
    metric: ParameterMetric | None = None


@dataclass(frozen=True)
class Iterate:
    """A state, and what one set of nodes says there."""

    q: Particles
    probe: Probe
    gradient: Gradient
    newton: Update[Family]
    predicted_decrease: Tensor  # [K], with any acceleration
    length: Tensor  # [K], of the next step: 1 is Newton's, and more stretches the mean's step
    acceleration: Acceleration | None = None
    vector: Tensor | None = None  # Newton's step, flat, with that of the model's own parameters
    extra: Tensor | None = None  # what L-BFGS adds to it

    @property
    def is_lost(self) -> Tensor:
        return self.gradient.missing > LINE_SEARCH.max_missing


def evaluate(
    objective: Objective,
    q: Particles,
    probe: Probe,
    length: Tensor | None = None,
    acceleration: Acceleration | None = None,
) -> Iterate:
    gradient, one = objective.gradient(q, probe), torch.ones_like(q.log_weights)
    newton = objective.newton(q, gradient, one, tested=True)
    length = one if length is None else length
    plain = Iterate(q, probe, gradient, newton, newton.predicted_decrease, length)
    if acceleration is None:
        return plain
    own, metric = probe.by_parameters, acceleration.metric
    own = own if metric is None else metric.whiten(own)
    plain = replace(
        plain,
        probe=probe._replace(grads=probe.grads[:, :0].clone()),  # only a mixture reads them again
        predicted_decrease=newton.predicted_decrease + own @ own / 2,
        vector=torch.cat([newton.shift[0], newton.stretch[0], own]),
    )
    return _accelerated(plain, acceleration)


def _accelerated(plain: Iterate, acceleration: Acceleration) -> Iterate:
    if plain.vector is None or not acceleration.history:
        return replace(plain, acceleration=acceleration)
    extra = lbfgs.direction(acceleration.history, plain.vector) - plain.vector
    extra = capped(extra, acceleration.radius)
    predicted = plain.predicted_decrease + (extra @ plain.vector / 2).clamp(min=0)
    return replace(plain, acceleration=acceleration, extra=extra, predicted_decrease=predicted)


def step(objective: Objective, now: Iterate) -> Iterate:
    """The iterate after one trial, which may have been refused."""
    q, proposal = now.q, now.newton
    shortest, any_lost = torch.stack([now.length.min(), now.is_lost.any()]).tolist()
    if shortest < 1:
        proposal = objective.newton(q, now.gradient, now.length.clamp(max=1), tested=True)
    shift, covariance = now.length.clamp(min=1).unsqueeze(-1) * proposal.shift, proposal.covariance
    taken, ends = None, [q.dim, q.dim + proposal.stretch.shape[1]]
    if now.vector is not None and not any_lost:
        taken = torch.cat([shift[0], proposal.stretch[0], shortest * now.vector[ends[1] :]])
        if now.extra is not None:
            taken = taken + now.extra
            shift = taken[None, : q.dim]
            covariance = covariance.exp(now.extra[None, ends[0] : ends[1]])
    trial = objective.moved(q, shift, covariance)
    if any_lost:
        trial = q.scaled(LINE_SEARCH.shrink).where(now.is_lost, trial)
    if taken is None or now.acceleration is None or now.acceleration.metric is None:
        return _test(objective, now, trial, taken)
    with now.acceleration.metric.trial(taken[ends[1] :]) as keep:
        following = _test(objective, now, trial, taken)
        keep(following.q is trial)
    return following


def _test(objective: Objective, now: Iterate, trial: Particles, taken: Tensor | None) -> Iterate:
    tried = objective.again(trial, now.probe.nodes)
    decrease = _actual_decrease(objective, now, trial, tried)
    rounding = 4 * objective.target.eps * now.gradient.energy.abs()
    is_finite = tried.values.isnan().to(decrease.dtype).mean(-1) <= LINE_SEARCH.max_missing
    kept = now.is_lost | (is_finite & (decrease >= -rounding))
    # Where the potential flattens ahead, as an exponential does, Newton's step is too short.
    too_short = (decrease > LINE_SEARCH.exceeded * now.predicted_decrease) & (decrease > rounding)
    longer = torch.where(too_short, 2 * now.length, now.length / 2).clamp(1, LINE_SEARCH.max_length)
    longer = longer.where(now.length >= 1, (2 * now.length).clamp(max=1))
    shorter = torch.where(now.length > 1, 1.0, now.length / LINE_SEARCH.backtrack)
    if now.q.count > 1:
        q, probe = trial.where(kept, now.q), tried.where(kept, now.probe)
        return evaluate(objective, q, probe, longer.where(kept, shorter))

    if kept:
        following = evaluate(objective, trial, tried, longer, _restarted(now, tried))
        return _with_history(now, following, taken)
    return replace(now, length=shorter) if now.extra is None else _with_less_acceleration(now)


def _restarted(now: Iterate, tried: Probe) -> Acceleration | None:
    """Without a history. The parameters' metric follows them until a history depends on it."""
    if now.acceleration is None:
        return None
    metric = now.acceleration.metric
    if metric is not None and not now.acceleration.history:
        metric = ParameterMetric.at(metric.target, tried.points)
    return Acceleration(metric=metric)


def _with_history(before: Iterate, now: Iterate, taken: Tensor | None) -> Iterate:
    """Let L-BFGS learn from a step that was kept, if that was near enough to linear."""
    if taken is None or not now.newton.stretch.numel():
        return now
    assert before.acceleration and now.acceleration
    assert before.vector is not None and now.vector is not None
    stretch = before.newton.squared_stretch.maximum(now.newton.squared_stretch)
    squared, size = torch.cat([stretch, taken.norm()[None]]).tolist()
    if not squared < LINE_SEARCH.linear * now.q.dim:
        return now
    history = lbfgs.extended(before.acceleration.history, taken, before.vector - now.vector)
    learned = Acceleration(history, LINE_SEARCH.radius_growth * size, now.acceleration.metric)
    return _accelerated(replace(now, length=now.length.clamp(max=1)), learned)


def _with_less_acceleration(now: Iterate) -> Iterate:
    """After an accelerated step has failed: add less, and in the end nothing, to Newton's step."""
    assert now.acceleration and now.extra is not None and now.vector is not None
    extra, own = torch.stack([now.extra.norm(), now.vector.norm()]).tolist()
    if extra > own:
        acceleration = replace(now.acceleration, radius=extra / 4)
        return replace(now, extra=now.extra / 4, acceleration=acceleration)
    return replace(now, extra=None, acceleration=Acceleration(metric=now.acceleration.metric))


def _actual_decrease(objective: Objective, now: Iterate, trial: Particles, tried: Probe) -> Tensor:
    """Of each component's objective, on the nodes where both sides are finite.

    For a mixture this is the bound in which each point's shares among the components stay as they
    were. The components then do not depend on each other, and the ELBO rises when the bound does.
    """
    q, probe = now.q, now.probe
    own_before = q.own_log_density(probe.nodes.z)
    each = tried.values - trial.own_log_density(tried.nodes.z) - probe.values + own_before
    if objective.interacting and q.count > 1:
        seen_from_old = q.covariance.whiten(tried.points - q.loc.unsqueeze(1))
        before = interaction.log_density(q, probe.points) - own_before
        after = interaction.log_density(q, tried.points) - q.own_log_density(seen_from_old)
        each = choose(q.resolved, each + before - after, each)
    each = each.where(~each.isnan(), (trial.log_det - q.log_det).unsqueeze(-1))
    return probe.nodes.mean(each)
