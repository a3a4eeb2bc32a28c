"""The phase after Newton's steps: look for what they cannot see, and go back if there is any."""

from __future__ import annotations

from ..base import Report
from ..forms import growth
from ..objective import Objective
from ..settings import NEWTON
from . import profile, relocation
from .line_search import Iterate
from .state import FitState, Phase, Transition


def step(objective: Objective, state: FitState) -> Transition:
    assert state.arrival is not None
    q, iterate = state.q, state.arrival.iterate
    if objective.target.use_all_data():
        return state.to(Phase.NEWTON, q), None
    if growth.lone_low_rank(q) and iterate.newton.predicted_decrease > NEWTON.rough:
        return state.to(Phase.STOCHASTIC, q), None
    revised = objective.problem.recheck(q)
    if revised := revised or growth.revised(q, iterate.gradient, state.tolerance.wanted):
        return state.in_form(revised), None
    if q.count > 1:
        return _of_mixture(objective, state, iterate)

    scales = profile.pooled_scales(objective, q, state.profiled)
    state, better = profile.search(objective, state, q, scales)
    if better:
        report = Report(-float(iterate.gradient.energy), float(iterate.gradient.missing), scored=q)
        return state.to(Phase.NEWTON, better), report
    return state.to(Phase.AVERAGING, q, state.arrival), None


def _of_mixture(objective: Objective, state: FitState, iterate: Iterate) -> Transition:
    """Set the weights, and give every component a place where it is of use."""
    problem, gradient = objective.problem, iterate.gradient
    q, elbo = state.q.canonical(), float(gradient.elbo(state.q))
    if not problem.learn_weights:
        q = relocation.of_stranded(problem, q, gradient.energy)
    else:
        logits = q.log_weights - gradient.energy  # exact, for components that do not overlap
        q, elbo = q.reweighted(logits), float(logits.logsumexp(0))
        q = relocation.of_idle(problem, q) or q
    report = Report(elbo, float(q.weights @ gradient.missing))
    return state.to(Phase.AVERAGING, q, state.arrival), report
