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

from ..._core.numerics import from_spectrum, spectrum
from ..._gaussian import Particles
from ..._gaussian.conditional import precision_given
from ..objective import Objective
from ..settings import INNER, NESTED
from ..whitened import profile
from . import scope
from .inner import Inner, LocalFit
from .metric import GlobalMetric
from .trust_region import TrustRegion


@dataclass(frozen=True)
class Search:
    inner: Inner
    fit: LocalFit
    metric: GlobalMetric
    rate: float
    region: TrustRegion
    tolerance: float
    lowest: float  # of the energies so far
    flattened_at: float = math.inf  # the energy at which the model was last made flatter
    is_disputed: bool = False  # whether the energy has refused a step that the slopes favoured
    steps: int = 0
    metric_age: int = 0
    failures: int = 0  # of the inner solve

    @property
    def has_given_up(self) -> bool:
        return self.steps >= NESTED.max_steps or self.failures >= NESTED.max_failures

    def joint(self, width: float) -> Particles:
        """The Gaussian of all latents, with this share of the globals' width by the metric."""
        family = self.fit.precision.joint(self.metric.slopes, width * self.metric.root)
        return Particles.of(self.fit.loc[None], family)


def begin(objective: Objective, q: Particles, tolerance: float) -> Search | None:
    family, entries = q.covariance, scope.held_entries(objective, q)
    precision = precision_given(family, entries)
    inner, loc = Inner.of(objective.problem, precision), q.loc[0]
    fit, rate = inner.solve(inner.place(loc, precision), loc, INNER.loosest_each * q.dim, 1.0)
    if fit is None:
        return None
    inner = inner.checked(fit, INNER.first_central_loss * q.dim)
    space = objective.target.space
    is_constrained = space.mask(space.constrained, loc)[entries]
    root = torch.diag(family.conditional_scales[0, entries])
    first = GlobalMetric(precision.axes(entries), root, is_constrained.to(root))
    if (metric := first.measured(inner, fit)) is None:
        return None
    # If the model constrains some globals, as it does its scales, the others are locations.
    units = torch.full_like(root[0], NESTED.location_reach).masked_fill(is_constrained, 1.0)
    region = TrustRegion.of(units / units.min())
    return Search(inner, fit, metric, rate, region, tolerance, fit.energy)


def following(objective: Objective, search: Search) -> Search | None:
    """After one more step, or None if it has arrived."""
    if search.steps % NESTED.review_steps == NESTED.review_steps - 1:
        search = _flattened(search) or search
    found = _advance(search) or _refined(objective, search)
    if found is None and (flatter := _flattened(search)) is not None:
        return _advance(flatter)
    return found


def _advance(search: Search) -> Search | None:
    """After one trial, which may have been refused; or None if there is no more to gain."""
    inner, fit, metric, region = search.inner, search.fit, search.metric, search.region
    slope, dim = metric.slope(fit), len(fit.loc)
    move = region.move(-slope @ metric.root, metric.root)
    tolerance = search.tolerance if inner.is_rough else min(search.tolerance, NESTED.finest)
    # A scale's own curvature may be as small a share of the metric's as one of its effects is.
    understated_by = 1 if region.is_confirmed else dim
    if not move.predicted_decrease > NESTED.arrived * tolerance / understated_by:
        return None
    goal = max(INNER.share * move.predicted_decrease, INNER.tightest * tolerance)
    change = metric.root @ move.whitened
    tried, rate = inner.solve(
        fit, fit.loc + change @ metric.slopes, min(goal, INNER.loosest_each * dim), search.rate
    )
    search = replace(search, rate=rate, steps=search.steps + 1, metric_age=search.metric_age + 1)
    if tried is None:
        failures = search.failures + 1
        return replace(search, region=region.resized(move, -math.inf), failures=failures)

    decrease = fit.energy - tried.energy
    by_slopes = -float((slope + metric.slope(tried)) @ change) / 2
    is_smooth = abs(by_slopes - decrease) < NESTED.slack + NESTED.slack_each * dim
    # Within its error, the energy cannot judge a step and the slopes do. Its losses do not add up.
    if is_smooth and abs(search.lowest - tried.energy) < fit.error + tried.error:
        decrease = by_slopes
    elif tried.energy > search.lowest:
        decrease = min(decrease, 0.0)
        if is_smooth and by_slopes > 0:  # what is left of the slope may be the nodes' noise
            if inner.is_rough or search.is_disputed:
                return None
            search = replace(search, is_disputed=True)
    if decrease > 0 and search.metric_age * NESTED.globals_a_step >= len(change):
        metric = metric.measured(inner, tried) or metric
        search = replace(search, metric_age=0)
    if decrease > 0 or is_smooth:
        taken = torch.linalg.solve_triangular(metric.root, change[:, None], upper=False)[:, 0]
        region = region.learned(taken, (metric.slope(tried) - slope) @ metric.root)
    region = region.resized(move, decrease)
    fit = tried if decrease > 0 else fit
    if decrease > 0:
        search = replace(search, inner=inner.reconsidered(fit))
    lowest = min(search.lowest, fit.energy)
    return replace(search, fit=fit, metric=metric, region=region, lowest=lowest)


def _refined(objective: Objective, search: Search) -> Search | None:
    """Once the rough search has arrived: with a more exact precision, where the quick one loses too
    much, and on a full set of nodes."""
    fit, metric, rate = search.fit, search.metric, search.rate
    if not search.inner.is_rough:
        return None
    inner = search.inner.refined(fit, objective.problem.generator)
    if inner.is_central == search.inner.is_central and fit.precision.left_out < search.tolerance:
        fit = inner.scored(fit)
    else:
        found, rate = inner.solve(fit, fit.loc, INNER.tightest * search.tolerance, rate)
        if found is None or (measured := metric.measured(inner, found)) is None:
            return None
        fit, metric = found, measured
    if not math.isfinite(fit.energy):
        return None
    region = search.region._replace(radius=math.inf)
    return replace(
        search, inner=inner, fit=fit, metric=metric, region=region, rate=rate, lowest=fit.energy
    )


def _flattened(search: Search) -> Search | None:
    """With a flatter model, if the metric is mostly the work of the locals' spread. Their precision
    can take that back, so it may overstate the curvature a thousandfold; and BFGS finds that out
    only where it moves."""
    if not search.lowest < search.flattened_at - search.tolerance:
        return None
    if (shares := search.metric.without_spread(search.inner, search.fit)) is None:
        return None
    values, vectors = spectrum(shares)
    if not values.abs().min() < NESTED.doubtful_share:
        return None
    curvature = from_spectrum(vectors, values.abs().clamp(NESTED.least_share, 1.0))
    region = TrustRegion(curvature, search.region.units, is_confirmed=True)
    return replace(search, region=region, flattened_at=search.lowest)


def past_plateaus(objective: Objective, search: Search) -> Search | None:
    """Past any plateau that a collapsed scale lies on, where the slope all but vanishes."""
    slopes, root, _ = search.metric
    columns = root @ root.T @ slopes

    def moved(entry: Tensor, near: LocalFit, move: float, goal: float) -> LocalFit | None:
        (column,) = columns[search.fit.precision.globals_ == entry]
        loc = near.loc + move * column / column[entry]
        return search.inner.solve(near, loc, INNER.tightest * search.tolerance, search.rate)[0]

    best = search.fit
    for entry, first in profile.pooled_scales(objective, search.joint(1.0)):
        if entry in search.fit.precision.globals_:
            best = profile.walk(partial(moved, entry), best, first)
    if best is search.fit or (metric := search.metric.measured(search.inner, best)) is None:
        return None
    region = TrustRegion.of(search.region.units)
    return replace(search, fit=best, metric=metric, region=region, lowest=best.energy)
