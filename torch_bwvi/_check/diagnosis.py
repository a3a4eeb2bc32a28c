"""Measure a fit's errors, by the cheapest means that settles them, and say what to do next."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from .._fit.assessment import squared_gradient
from .._fit.base import Problem
from .._fit.search.modes import Modes
from .._gaussian import Particles
from .._target.globals import global_entries
from . import coupling
from .budget import Budget
from .comparison import MODERATE, SMALL, Errors, Limits, compare
from .correction import CheckedResponse
from .coupling import Evidence
from .diagnostics import EVEN_SHARE, LIGHT_TAIL, Diagnostics, SiteError
from .far import far_errors
from .importance import MAX_PARETO_K, Weighted, weighted_draws
from .other_modes import errors_of_lacking
from .response import Response
from .tails import tail_variances

#: Weighted moments settle the errors with this many effective draws, if the weights' tail is light.
_MANY_DRAWS = 400
#: A mixture has no other check, and its weighted moments count from this many on.
_SOME_DRAWS = 100
#: Weights this even settle them with any number: no mean can then be off by 0.15.
_EXACT_SHARE = 0.98
#: Resampling is advised if the weighted moments have no more noise than this: half the limits.
_RESAMPLING_NOISE = Limits(*(x / 2 for x in SMALL))
#: Their noise is read from this many batches of draws.
_BATCHES = 25
#: Importance sampling takes this share of the work.
_SAMPLING_SHARE = 0.15
#: A fit is far from its optimum if a step would gain this many nats, times sqrt(d).
_MAX_GAIN = 0.05
_TOO_MANY = (
    "The posterior has too many modes to cover, as a network's has, and the fit is of the best "
    "that was found. Judge it by its predictions on held-out data, and do not report its latents."
)


class Status(NamedTuple):
    """What is known of a fit beforehand."""

    #: Why it must not be reported, with the remedy.
    trouble: str | None
    #: Whether more steps would not mend that.
    is_unsound: bool
    #: Whether other processes hold part of its latents, so that no check sees the whole.
    is_split: bool
    #: None if there was no search.
    modes: Modes | None = None


class _Finding(NamedTuple):
    evidence: Evidence | None
    #: The option that gives a right report, if any was found to.
    remedy: str | None = None


def diagnose(
    problem: Problem,
    q: Particles,
    status: Status,
    budget: Budget,
    count: int | None,
    correct: Callable[[float], CheckedResponse | None],
) -> Diagnostics:
    """``correct`` gives the checked correction, if its response takes less than the given work."""
    start, space = budget.meter(problem.target), problem.target.space
    draws = weighted_draws(
        problem,
        q,
        count,
        lambda: budget.meter(problem.target) - start < _SAMPLING_SHARE * budget.total,
    )
    ratios = draws.log_ratios
    numbers = ratios.mean(), ratios.std(), draws.log_weights.logsumexp(0)
    elbo, spread, log_total = torch.stack(numbers).tolist()
    gradient_norm = math.sqrt(squared_gradient(problem, q))
    is_far = not gradient_norm**2 / 2 < _MAX_GAIN * math.sqrt(q.dim) or not math.isfinite(elbo)
    left = (1 - 2 * coupling.SHARE) * budget.total - (budget.meter(problem.target) - start)

    def corrected() -> CheckedResponse | None:
        is_futile = status.trouble or (status.modes and status.modes.are_lacked_by(q))
        return None if is_futile else correct(math.inf if count else left)

    finding, modes, trouble = _Finding(None), status.modes, status.trouble
    if modes and not modes.is_complete:
        trouble = trouble or _TOO_MANY
    elif not (status.is_split or status.is_unsound):
        finding = _by_weights(problem, q, draws) or _by_chains(problem, q, budget, corrected)
        finding = _with_far_mass(finding, problem, q, budget)
        if modes and modes.are_lacked_by(q):
            finding, cause = _with_other_modes(finding, problem, q, modes)
            trouble = trouble or cause
    evidence = finding.evidence
    verdict = "poor"
    if evidence and evidence.is_reliable and not is_far and _is_within(evidence.fit, MODERATE):
        verdict = "good" if evidence.vouches_for(evidence.fit) and not trouble else "fair"
    return Diagnostics(
        elbo,
        spread / math.sqrt(len(ratios)),
        log_total - math.log(len(ratios)),
        draws.pareto_k,
        draws.ess,
        len(ratios),
        gradient_norm,
        verdict,
        trouble or _advice(verdict, finding, status, is_far),
        {x: _site_error(evidence, x) for x in space.sites_of(global_entries(space, q.covariance))},
    )


def _by_weights(problem: Problem, q: Particles, draws: Weighted) -> _Finding | None:
    """The weighted draws against the same draws unweighted. None where chains would do better."""
    share, is_light = draws.ess / len(draws.log_ratios), draws.pareto_k < LIGHT_TAIL
    is_settled = share > _EXACT_SHARE or (
        draws.ess > _MANY_DRAWS and (is_light or share > EVEN_SHARE)
    )
    if not is_settled and q.count == 1:
        return None
    if not (is_settled or draws.ess > _SOME_DRAWS):
        return _Finding(None)
    size = len(draws.points) // _BATCHES * _BATCHES
    points = draws.points[:size].view(-1, _BATCHES, q.dim)
    weights = draws.log_weights[:size].softmax(0).view(-1, _BATCHES)
    (errors,) = compare(problem.target, points, [points], tail_variances(problem, q), weights)
    evidence = Evidence(errors, None, is_settled or draws.pareto_k < MAX_PARETO_K, is_settled)
    is_precise = all(error.is_precise(_RESAMPLING_NOISE) for error in errors.values())
    if is_settled and is_light and is_precise:
        return _Finding(evidence, "resample")
    return _Finding(evidence) if q.count > 1 or evidence.vouches_for(errors) else None


def _by_chains(
    problem: Problem, q: Particles, budget: Budget, correct: Callable[[], CheckedResponse | None]
) -> _Finding:
    """Chains from the fit; and unless those find it right, from its correction."""
    evidence = coupling.measure(problem, Response.none(q), budget)
    if evidence.vouches_for(evidence.fit):
        return _Finding(evidence)
    found = correct()
    second = found.evidence if found else None
    if found and second and second.is_reliable and second.corrected:
        return _Finding(second, "correct" if found.is_right() else None)
    return _Finding(evidence._replace(is_reliable=evidence.is_reliable and second is None))


def _with_far_mass(finding: _Finding, problem: Problem, q: Particles, budget: Budget) -> _Finding:
    """Neither weights nor short chains see such mass, and no option of the fit's draws adds it."""
    evidence = finding.evidence
    if evidence is None or not (finding.remedy or _is_within(evidence.fit, MODERATE)):
        return finding
    far = far_errors(problem, q, budget)
    errors = {name: x.or_worse(far.get(name, x)) for name, x in evidence.fit.items()}
    return _Finding(evidence._replace(fit=errors), None if far else finding.remedy)


def _with_other_modes(
    finding: _Finding, problem: Problem, q: Particles, modes: Modes
) -> tuple[_Finding, str | None]:
    """And the advice, if those alone put the fit past the limits."""
    lacking, evidence = errors_of_lacking(problem, q, modes), finding.evidence
    own = evidence.fit if evidence and evidence.is_reliable else {}
    errors = {name: x.or_worse(own.get(name, x)) for name, x in lacking.items()}
    name = max(lacking, key=lambda name: lacking[name].excess(SMALL))
    advice = (
        f"The posterior has {modes.q.count} modes, which differ in {name!r}, and the fit lacks "
        "some. Call result.mcmc(), which gives each its share."
    )
    is_known = bool(own) or not _is_within(lacking, MODERATE)
    evidence = (evidence or Evidence(errors, None, False, False))._replace(fit=errors)
    found = _Finding(evidence._replace(is_reliable=is_known))
    return found, advice if lacking[name].excess(SMALL) > 1 else None


def _is_within(errors: Errors, limits: Limits) -> bool:
    return all(error.is_within(limits) for error in errors.values())


def _site_error(evidence: Evidence | None, name: str) -> SiteError:
    """Chains that have not come to rest say no more than that a spread is far off."""
    if evidence is None or name not in evidence.fit:
        return SiteError(math.nan, math.nan)
    mean, sd, _ = evidence.fit[name].known()
    if evidence.is_reliable:
        return SiteError(abs(mean), sd)
    return SiteError(math.nan, sd if abs(sd) > MODERATE.sd else math.nan)


def _advice(verdict: str, finding: _Finding, status: Status, is_far: bool) -> str:
    if verdict == "good":
        return "Report it as it is." + " No other mode was searched for." * (not status.modes)
    if finding.remedy:
        draws = {"correct": "corrected", "resample": "resampled"}[finding.remedy]
        return f"Report {draws} draws: pass {finding.remedy}=True to summary, sample or to_arviz."
    if status.is_split:
        return (
            "Its errors are unknown, since its groups are split among ranks. Fit as many groups as "
            "one process holds, and diagnose that."
        )
    cause = "Its gradient is far from zero." if is_far else _worst_in_words(finding.evidence)
    return f"{cause} Call result.mcmc(), which draws from the posterior itself."


def _worst_in_words(evidence: Evidence | None) -> str:
    errors = evidence.fit if evidence else {}
    name = max(errors, key=lambda name: errors[name].excess(SMALL), default=None)
    if name is None or errors[name].excess(SMALL) <= 1:
        unknown = [name for name, error in errors.items() if math.isinf(error.bound[1])]
        if unknown:
            return f"The errors of {unknown[0]!r} are unknown: see whether it is NaN in some draws."
        return "Its errors could not be measured well enough to vouch for it."
    if evidence and not evidence.is_reliable:
        return f"The posterior is far from it, most of all in {name!r}."
    shares = [abs(x) / limit for x, limit in zip(errors[name].estimate, SMALL, strict=True)]
    what = ("mean", "standard deviation", "interval")[shares.index(max(shares))]
    return f"The {what} of {name!r} is off."
