"""The nested search as a phase, and the Gaussian that it hands to joint steps."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..._core.numerics import diagonal
from ..._gaussian.distribution import LOG_SQRT_2PI
from ..._gaussian.nodes import signs
from ..base import Report
from ..forms import growth
from ..nested.search import Search, begin, following, past_plateaus
from ..objective import Objective
from ..settings import NESTED
from .state import FitState, Phase, Transition


def entered(objective: Objective, state: FitState) -> FitState | None:
    """The phase from where joint steps have come, unless the locals cannot be solved for there."""
    search = begin(objective, state.q, state.tolerance.wanted)
    return None if search is None else replace(state.to(Phase.NESTED, state.q), memory=search)


def step(objective: Objective, state: FitState) -> Transition:
    before: Search | None = state.memory
    if before is None:
        state = state.spend("nested_tries")
        if (search := begin(objective, state.q, state.tolerance.wanted)) is None:
            return state.to(Phase.START, state.q), None
    elif before.has_given_up:
        return _handed_over(objective, state), None
    elif (search := following(objective, before)) is None:
        if (
            not state.allowance.profile_moves
            or (search := past_plateaus(objective, before)) is None
        ):
            profiled = tuple(before.fit.precision.globals_.tolist())
            return _handed_over(objective, replace(state, profiled=profiled)), None
        state = state.spend("profile_moves")
    fit, q = search.fit, state.q
    if before is None or fit is not before.fit:
        q = search.joint(NESTED.interim_width)
    entropy = float(diagonal(search.metric.root).log().sum()) + q.dim * LOG_SQRT_2PI
    elbo = entropy + len(fit.precision.locals_) / 2 - fit.energy
    return replace(state, q=q, memory=search), Report(elbo, 0.0)


def _handed_over(objective: Objective, state: FitState) -> FitState:
    q = state.memory.joint(_best_width(objective, state.memory))
    q = growth.dense_if_high(q) if objective.problem.may_be_dense else q
    return state.to(Phase.NEWTON, growth.with_cheap_steps(q, objective.target))


def _best_width(objective: Objective, search: Search) -> float:
    """The globals' curvature is that at a point. Where the valley bends, a Gaussian as wide as it
    says would lose hundreds of nats, so the width is halved while that pays."""
    fit, metric = search.fit, search.metric
    z = signs((2, fit.precision.dim), fit.loc, objective.problem.generator)
    shared, local = z.tensor_split([len(metric.root)], 1)
    shared, local = shared @ metric.root.T @ metric.slopes, fit.precision.unwhiten(local)

    def elbo(width: float) -> float:
        half = local + width * shared
        value = float(objective.target.values(fit.loc + torch.cat([half, -half])).mean())
        return value + len(metric.root) * math.log(width) if math.isfinite(value) else -math.inf

    width, best = 1.0, elbo(1.0)
    while width > NESTED.least_width and (narrower := elbo(width / 2)) >= best:
        width, best = width / 2, narrower
    return width
