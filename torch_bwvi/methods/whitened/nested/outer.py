"""Quasi-Newton steps on the globals, with the locals solved for at each, as TMB takes them.

Joint steps follow the curved valley between a scale and its effects only a little way at a time,
and each takes all nodes. Here a step may change a scale severalfold, and takes five.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...._core.numerics import diagonal, eye, from_spectrum, spectrum
from ....families import Dense, Family, LowRank, Particles, Sparse
from ....families.distribution import LOG_SQRT_2PI
from ....families.nodes import signs
from ..._base import Report
from .. import forms, profile
from ..objective import Objective
from ..settings import INNER, NESTED
from ..state import Phase, State, Transition
from .bordered import BorderedPrecision
from .inner import Fit, Inner
from .metric import Metric
from .nystrom import LowRankPrecision
from .precisions import DensePrecision, Precision, SparsePrecision
from .trust_region import TrustRegion


@dataclass(frozen=True)
class _Memory:
    inner: Inner
    fit: Fit
    metric: Metric
    rate: float
    region: TrustRegion
    tolerance: float
    lowest: float  # of the energies so far
    flattened_at: float = math.inf  # the energy
    is_disputed: bool = False  # whether the energy has refused a step that the slopes favoured
    steps: int = 0
    metric_age: int = 0
    failures: int = 0  # of the inner solve

    @property
    def has_given_up(self) -> bool:
        return self.steps >= NESTED.max_steps or self.failures >= NESTED.max_failures


def suits(objective: Objective, q: Particles) -> bool:
    target = objective.target
    if q.count > 1 or target.parameters or target.density.is_noisy or not target.trusts_hessians:
        return False
    count = len(_globals(objective, q))
    each = NESTED.locals_each if q.dim >= NESTED.large_dim else NESTED.latents_each_if_small
    return 0 < each * count <= q.dim


def comes_first(objective: Objective, q: Particles) -> bool:
    """In a small model with no groups, joint steps are mostly the quicker."""
    density = objective.target.density
    has_groups = any(any(density.plates.get(name, ())) for name in density.slices)
    return (has_groups or q.dim >= NESTED.large_dim) and suits(objective, q)


def _globals(objective: Objective, q: Particles) -> Tensor:
    """The hyperparameters. Of a pattern, those among its globals; or all those, if none is one."""
    family, entries = q.covariance, objective.target.density.hyperparameters
    found = torch.tensor(entries, dtype=torch.long, device=q.loc.device)
    if isinstance(family, Sparse) and not family.sums:
        found = family.global_entries[torch.isin(family.global_entries, found)]
        return found if len(found) else family.global_entries
    is_free = isinstance(family, LowRank) and not family.structure.fixed
    return found if is_free or isinstance(family, Dense) else found[:0]


def step(objective: Objective, state: State) -> Transition:
    before: _Memory | None = state.memory
    if before is None:
        if (memory := _begin(objective, state.q, state.tolerance.wanted)) is None:
            following = Phase.START if state.best is None else Phase.NEWTON
            return state.spend("nested_tries").to(following, state.q), None
        state = replace(state, budget=state.budget._replace(nested_tries=0))
    elif before.has_given_up:
        return _handed_over(objective, state), None
    elif (memory := _following(objective, before)) is None:
        if state.budget.profile_moves:
            memory = _searched(
                before, profile.pooled_scales(objective, _joint(before.fit, before.metric, 1.0))
            )
        if memory is None:
            profiled = tuple(before.fit.precision.globals_.tolist())
            return _handed_over(objective, replace(state, profiled=profiled)), None
        state = state.spend("profile_moves")
    fit, metric, q = memory.fit, memory.metric, state.q
    if before is None or fit is not before.fit:
        q = _joint(fit, metric, NESTED.interim_width)
    entropy = float(diagonal(metric.root).log().sum()) + q.dim * LOG_SQRT_2PI
    elbo = entropy + len(fit.precision.locals_) / 2 - fit.energy
    return replace(state, q=q, memory=memory), Report(elbo, 0.0)


def _handed_over(objective: Objective, state: State) -> State:
    q = _at_best_width(objective, state.memory)
    family = q.covariance
    is_high = isinstance(family, LowRank) and family.rank > NESTED.dense_rank
    if is_high and objective.problem.may_be_dense:
        root = family.unwhiten(eye(q.loc)[None]).mT
        q = replace(q, covariance=Dense(root, family.log_det))
    return state.to(Phase.NEWTON, forms.with_cheap_steps(q, objective.target))


def _at_best_width(objective: Objective, memory: _Memory) -> Particles:
    """The globals' curvature is that at a point. Where the valley bends, a Gaussian as wide as it
    says would lose hundreds of nats, so the width is halved while that pays."""
    fit, metric = memory.fit, memory.metric
    z = signs((2, fit.precision.dim), fit.loc, objective.problem.generator)
    shared, local = z.tensor_split([len(metric.root)], 1)
    shared, local = shared @ metric.root.T @ metric.slopes, fit.precision.unwhiten(local)

    def elbo(width: float) -> float:
        half = local + width * shared
        value = float(objective.target.values(fit.loc + torch.cat([half, -half])).mean())
        return value + len(metric.root) * math.log(width) if math.isfinite(value) else -math.inf

    width, best = 1.0, elbo(1.0)
    while width > 2**-NESTED.widths and (narrower := elbo(width / 2)) >= best:
        width, best = width / 2, narrower
    return _joint(fit, metric, width)


def _begin(objective: Objective, q: Particles, tolerance: float) -> _Memory | None:
    family, entries = q.covariance, _globals(objective, q)
    precision = _first_precision(family, entries)
    inner, loc = Inner.of(objective.problem, precision), q.loc[0]
    fit, rate = inner.solve(inner.place(loc, precision), loc, INNER.loosest_each * q.dim, 1.0)
    if fit is None:
        return None
    inner = inner.checked(fit, INNER.first_central_loss * q.dim)
    is_constrained = _is_constrained(objective, entries)
    root = torch.diag(family.conditional_scales[0, entries])
    first = Metric(precision.axes(entries), root, is_constrained.to(root))
    if (metric := first.measured(inner, fit)) is None:
        return None
    # If the model constrains some globals, as it does its scales, the others are locations.
    units = torch.full_like(root[0], NESTED.location_reach).masked_fill(is_constrained, 1.0)
    region = TrustRegion.of(units / units.min())
    return _Memory(inner, fit, metric, rate, region, tolerance, fit.energy)


def _first_precision(family: Family, globals_: Tensor) -> Precision:
    if isinstance(family, Sparse):
        has_border = len(globals_) < len(family.global_entries)
        return BorderedPrecision.of(family, globals_) if has_border else SparsePrecision.of(family)
    if isinstance(family, LowRank):
        return LowRankPrecision.of(family, globals_)
    return DensePrecision.of(family, globals_)


def _is_constrained(objective: Objective, entries: Tensor) -> Tensor:
    density = objective.target.density
    flags = torch.zeros_like(density.like, dtype=torch.bool, device=entries.device)
    for name in density.constrained:
        flags[density.slices[name]] = True
    return flags[entries]


def _refined(objective: Objective, memory: _Memory) -> _Memory | None:
    """Once the rough search has arrived: with a more exact precision, where the quick one loses too
    much, and on a full set of nodes."""
    fit, metric, rate = memory.fit, memory.metric, memory.rate
    if not memory.inner.is_rough:
        return None
    inner = memory.inner.refined(fit, objective.problem.generator)
    goal = INNER.tightest * memory.tolerance
    is_exact = inner.is_central == memory.inner.is_central and fit.precision.left_out < 5 * goal
    if is_exact:
        fit = inner.scored(fit)
    else:
        found, rate = inner.solve(fit, fit.loc, goal, rate)
        if found is None or (measured := metric.measured(inner, found)) is None:
            return None
        fit, metric = found, measured
    if not math.isfinite(fit.energy):
        return None
    region = memory.region._replace(radius=math.inf)
    return replace(
        memory, inner=inner, fit=fit, metric=metric, region=region, rate=rate, lowest=fit.energy
    )


def _flattened(memory: _Memory) -> _Memory | None:
    """With a flatter model, if the metric is mostly the work of the locals' spread. Their precision
    can take that back, so it may overstate the curvature a thousandfold; and BFGS finds that out
    only where it moves."""
    if not memory.lowest < memory.flattened_at - memory.tolerance:
        return None
    if (shares := memory.metric.without_spread(memory.inner, memory.fit)) is None:
        return None
    values, vectors = spectrum(shares)
    if not values.abs().min() < NESTED.doubtful_share:
        return None
    curvature = from_spectrum(vectors, values.abs().clamp(NESTED.least_share, 1.0))
    region = TrustRegion(curvature, memory.region.units, is_confirmed=True)
    return replace(memory, region=region, flattened_at=memory.lowest)


def _following(objective: Objective, memory: _Memory) -> _Memory | None:
    """None if the search has arrived."""
    if memory.steps % NESTED.review_steps == NESTED.review_steps - 1:
        memory = _flattened(memory) or memory
    found = _advance(memory) or _refined(objective, memory)
    if found is None and (flatter := _flattened(memory)) is not None:
        return _advance(flatter)
    return found


def _joint(fit: Fit, metric: Metric, width: float) -> Particles:
    return Particles.of(fit.loc[None], fit.precision.joint(metric.slopes, width * metric.root))


def _advance(memory: _Memory) -> _Memory | None:
    """After one trial, which may have been refused; or None if there is no more to gain."""
    inner, fit, metric, region = memory.inner, memory.fit, memory.metric, memory.region
    slope, dim = metric.slope(fit), len(fit.loc)
    move = region.move(-slope @ metric.root, metric.root)
    tolerance = memory.tolerance if inner.is_rough else min(memory.tolerance, NESTED.finest)
    # A scale's own curvature may be as small a share of the metric's as one of its effects is.
    understated_by = 1 if region.is_confirmed else dim
    if not move.predicted_decrease > NESTED.arrived * tolerance / understated_by:
        return None
    goal = max(INNER.share * move.predicted_decrease, INNER.tightest * tolerance)
    change = metric.root @ move.whitened
    tried, rate = inner.solve(
        fit, fit.loc + change @ metric.slopes, min(goal, INNER.loosest_each * dim), memory.rate
    )
    memory = replace(memory, rate=rate, steps=memory.steps + 1, metric_age=memory.metric_age + 1)
    if tried is None:
        failures = memory.failures + 1
        return replace(memory, region=region.resized(move, -math.inf), failures=failures)

    decrease = fit.energy - tried.energy
    by_slopes = -float((slope + metric.slope(tried)) @ change) / 2
    is_smooth = abs(by_slopes - decrease) < NESTED.slack + NESTED.slack_each * dim
    # Within its error, the energy cannot judge a step and the slopes do. Its losses do not add up.
    if is_smooth and abs(memory.lowest - tried.energy) < fit.error + tried.error:
        decrease = by_slopes
    elif tried.energy > memory.lowest:
        decrease = min(decrease, 0.0)
        if is_smooth and by_slopes > 0:  # what is left of the slope may be the nodes' noise
            if inner.is_rough or memory.is_disputed:
                return None
            memory = replace(memory, is_disputed=True)
    if decrease > 0 and memory.metric_age * NESTED.globals_a_step >= len(change):
        metric = metric.measured(inner, tried) or metric
        memory = replace(memory, metric_age=0)
    if decrease > 0 or is_smooth:
        taken = torch.linalg.solve_triangular(metric.root, change[:, None], upper=False)[:, 0]
        region = region.learned(taken, (metric.slope(tried) - slope) @ metric.root)
    region = region.resized(move, decrease)
    fit = tried if decrease > 0 else fit
    lowest = min(memory.lowest, fit.energy)
    return replace(memory, fit=fit, metric=metric, region=region, lowest=lowest)


def _searched(memory: _Memory, candidates: list[profile.Candidate]) -> _Memory | None:
    """Past any plateau that a collapsed scale lies on, where the slope all but vanishes."""
    slopes, root, _ = memory.metric
    columns = root @ root.T @ slopes

    def moved(entry: Tensor, near: Fit, move: float, goal: float) -> Fit | None:
        (column,) = columns[memory.fit.precision.globals_ == entry]
        loc = near.loc + move * column / column[entry]
        return memory.inner.solve(near, loc, INNER.tightest * memory.tolerance, memory.rate)[0]

    best = memory.fit
    for entry, first in candidates:
        if entry in memory.fit.precision.globals_:
            best = profile.walk(partial(moved, entry), best, first)
    if best is memory.fit or (metric := memory.metric.measured(memory.inner, best)) is None:
        return None
    region = TrustRegion.of(memory.region.units)
    return replace(memory, fit=best, metric=metric, region=region, lowest=best.energy)
