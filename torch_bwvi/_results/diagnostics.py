"""How far a fit's means and standard deviations are likely off, and what to do next."""

from __future__ import annotations

import html
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .._targets.density import site_of
from ..families import Particles
from ..methods._base import Problem
from .assessment import squared_gradient
from .importance import Weighted, weighted_draws
from .response import Response
from .selection import global_entries

#: Pareto smoothing is unreliable above this shape.
MAX_PARETO_K = 0.7
#: With this effective share, a heavy tail of the weights holds too little mass to matter.
_EXACT_SHARE = 0.9
#: Weighted moments are believed alone with a tail shape below the first number, and this many
#: effective draws. With the third number they still count as evidence against a fit.
_LIGHT_TAIL, _MANY_DRAWS, _SOME_DRAWS = 0.5, 400, 100
#: A fit is good if no standard deviation is off by more than the first share, and poor if one is
#: by the second. The estimates fall short of the truth, and these are to keep 30% out of "good"
#: and 10% out of "poor".
_GOOD_SD, _POOR_SD = 0.12, 0.22
#: The same for means, in standard deviations.
_GOOD_MEAN, _POOR_MEAN = 0.25, 0.6
#: Errors of weighted moments within this many standard errors are noise.
_NOISE = 2.0
#: Weighted moments are kept for every latent up to this many, and else for the globals.
_MAX_TRACKED = 500
#: A latent is far from Gaussian if its whitened gradient misses that of the fit by this mean
#: square, over so many draws. A Student t of four degrees does, and is 18% too narrow.
_MAX_MISFIT, _MISFIT_DRAWS = 0.08, 64
#: Of the time allowed, importance sampling takes this share, and linear response ends at the
#: second.
_SAMPLING_SHARE, _RESPONSE_SHARE = 0.2, 0.85
#: A printed diagnosis shows this many sites, the worst first.
_SHOWN = 12


class SiteError(NamedTuple):
    """The worst entry of one site, in the unconstrained space. NaN where it is not known."""

    mean: float
    sd: float


@dataclass(frozen=True)
class Diagnostics:
    """What :meth:`FitResult.diagnose` found. Print it to read the verdict.

    No check on a fit can see a mode that the fit never found.

    Attributes:
        elbo: The evidence lower bound.
        elbo_se: Its Monte Carlo standard error.
        log_evidence: The importance-sampled log evidence. Less the ELBO, it estimates the KL
            divergence from the posterior, and falls short of it when ``pareto_k`` is large.
        pareto_k: The tail shape of the importance weights; 0 if they are all but equal.
        ess: The effective sample size of the weights.
        num_draws: How many draws were made.
        gradient_norm: The whitened size of the Bures-Wasserstein gradient. Half its square is
            about the ELBO that another step would gain.
        verdict: "good", "fair" or "poor", by the likely errors of means and standard deviations.
        advice: The one thing to do next.
        sites: For each global site, the likely errors ``(mean, sd)`` of its worst entry in the
            unconstrained space: the mean's in posterior standard deviations, and the standard
            deviation's as a share, which is negative if the fit is too narrow.
    """

    elbo: float
    elbo_se: float
    log_evidence: float
    pareto_k: float
    ess: float
    num_draws: int
    gradient_norm: float
    verdict: str
    advice: str
    sites: Mapping[str, SiteError] = field(default_factory=dict)

    def __repr__(self) -> str:
        even = self.pareto_k > _LIGHT_TAIL and self.ess > _EXACT_SHARE * self.num_draws
        remark = " (of no concern with weights this even)" if even else ""
        sites = sorted(vars(self).get("sites", {}).items(), key=lambda x: -abs(x[1].sd))[:_SHOWN]
        width = max([13, *(len(name) for name, _ in sites)])
        return "\n".join([
            f"The fit is {self.verdict}.",
            *[f"  {'site':{width}}  mean off by  standard deviation"] * bool(sites),
            *(f"  {name:{width}}  {_in_words(error)}" for name, error in sites),
            f"  ELBO           {self.elbo:.3f} +- {self.elbo_se:.3f}",
            f"  log evidence   {self.log_evidence:.3f}",
            f"  Pareto k       {self.pareto_k:.2f}{remark}",
            f"  effective n    {self.ess:,.0f} of {self.num_draws:,}",
            f"  gradient norm  {self.gradient_norm:.3f}",
            self.advice,
        ])  # fmt: skip

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def _in_words(error: SiteError) -> str:
    mean = "unknown" if math.isnan(error.mean) else f"{error.mean:.2f} sd"
    if math.isnan(error.sd):
        return f"{mean:11}  unknown"
    way = "too narrow" if error.sd < 0 else "too wide"
    return f"{mean:11}  " + ("within 2%" if abs(error.sd) < 0.02 else f"{abs(error.sd):.0%} {way}")


class _Errors(NamedTuple):
    mean: Tensor  # [d], NaN where unknown
    sd: Tensor  # [d]
    #: Whether all that a user could get wrong has been measured.
    is_complete: bool
    #: Whether linear response mends the worst of it.
    is_correctable: bool = False


def diagnose(
    problem: Problem,
    q: Particles,
    count: int | None,
    seconds: float,
    respond: Callable[[Tensor, Callable[[], bool]], Response],
    trouble: str | None,
) -> Diagnostics:
    """``trouble`` is the reason for which the fit itself is already known to be unsound."""
    target, began = problem.target, time.monotonic()

    def within(share: float) -> Callable[[], bool]:
        return lambda: not target.anywhere(time.monotonic() - began > share * seconds)

    reported = global_entries(q, target.density.slices)
    tracked = torch.arange(q.dim, device=q.loc.device) if q.dim <= _MAX_TRACKED else reported
    draws = weighted_draws(problem, q, count, tracked, within(_SAMPLING_SHARE))
    ratios, count = draws.log_ratios, len(draws.log_ratios)
    ess = 1 / draws.log_weights.softmax(0).square().sum()
    numbers = ratios.mean(), ratios.std() / math.sqrt(count), draws.log_weights.logsumexp(0), ess
    elbo, elbo_se, log_total, effective = torch.stack(numbers).tolist()
    gradient_norm = math.sqrt(squared_gradient(problem, q))

    errors = _from_weights(q, draws, tracked, effective)
    if not errors.is_complete and q.count == 1 and len(reported) and not trouble:
        errors = _with_response(errors, respond(reported, within(_RESPONSE_SHARE)))
        errors = errors._replace(
            is_complete=errors.is_complete and _is_gaussian(problem, q, reported)
        )
    mean_error, sd_error = (float(x.abs().nan_to_num(0.0).max()) for x in errors[:2])
    unfinished = gradient_norm**2 / 2 > 0.05 * math.sqrt(q.dim)
    # In a few dimensions, nothing but a tail that the fit lacks makes the weights this uneven.
    heavy = q.dim <= 5 and draws.pareto_k > MAX_PARETO_K and effective < 0.5 * count
    if (
        trouble
        or not math.isfinite(elbo)
        or sd_error > _POOR_SD
        or mean_error > _POOR_MEAN
        or heavy
    ):
        verdict = "poor"
    elif errors.is_complete and not unfinished and sd_error < _GOOD_SD and mean_error < _GOOD_MEAN:
        verdict = "good"
    else:
        verdict = "fair"
    advice = trouble or _advice(verdict, unfinished, errors, draws.pareto_k, q)
    sites = _by_site(target.density.slices, reported, errors)
    log_evidence = log_total - math.log(count)
    return Diagnostics(
        elbo,
        elbo_se,
        log_evidence,
        draws.pareto_k,
        effective,
        count,
        gradient_norm,
        verdict,
        advice,
        sites,
    )


def _from_weights(q: Particles, draws: Weighted, tracked: Tensor, ess: float) -> _Errors:
    """Weighted moments against the same draws' plain ones, so that most of their noise cancels."""
    mean, sd = torch.full_like(q.loc[0], math.nan), torch.full_like(q.loc[0], math.nan)
    if not ess > _SOME_DRAWS:
        return _Errors(mean, sd, False)
    weights, x = draws.log_weights.softmax(0), draws.points
    centre = weights @ x
    spread = (weights @ (x - centre).square()).sqrt()
    # The noise in the difference between a weighted and a plain mean of the same draws.
    noise = _NOISE * math.sqrt(max(0.0, 1 / ess - 1 / len(x)))
    shrink = torch.nn.functional.softshrink
    mean[tracked] = shrink((centre - x.mean(0)) / spread, noise).abs()
    sd[tracked] = shrink(x.std(0, correction=0) / spread - 1, noise / 2)
    is_even = ess > _EXACT_SHARE * len(x)
    is_light = draws.pareto_k < _LIGHT_TAIL and ess > _MANY_DRAWS and len(tracked) == q.dim
    return _Errors(mean, sd, is_even or is_light)


def _with_response(errors: _Errors, response: Response) -> _Errors:
    """Each kind of evidence falls short of the truth, so the larger error counts."""
    if not len(response.entries):
        return errors
    sd = response.q.scales[0] / response.scales - 1
    sd[response.failed] = math.nan
    mean = errors.mean.clone()
    shifts = (response.shifts / response.scales[response.entries]).abs()
    mean[response.entries] = mean[response.entries].fmax(shifts)
    by_weights, by_response = errors.sd.abs().nan_to_num(0.0), sd.abs().nan_to_num(0.0)
    correctable = bool(by_response.max() > max(_GOOD_SD / 2, 0.7 * float(by_weights.max())))
    sd = errors.sd.where(by_weights > by_response, sd)
    return _Errors(mean, sd, not len(response.failed), correctable)


def _is_gaussian(problem: Problem, q: Particles, reported: Tensor) -> bool:
    """Whether all but one in a hundred of the latents, apart from the globals, pull as ``q`` does.
    Linear response cannot see a heavy tail, nor correlations among latents that it did not move."""
    misfit = torch.zeros_like(q.loc[0])
    for points, _ in q.draws(_MISFIT_DRAWS, problem.generator):
        grads = q.covariance.whiten_gradient(problem.target.values_and_grads(points)[1][None])
        residuals = grads + q.covariance.whiten((points - q.loc)[None])
        misfit += residuals[0].square().sum(0) / _MISFIT_DRAWS
    if len(reported) < q.dim:
        misfit[reported] = 0
    return bool((~(misfit < _MAX_MISFIT)).sum() <= q.dim // 100)


def _by_site(
    slices: Mapping[str, slice], reported: Tensor, errors: _Errors
) -> dict[str, SiteError]:
    found: dict[str, list[tuple[float, float]]] = {}
    columns = (x.tolist() for x in (reported, errors.mean[reported], errors.sd[reported]))
    for entry, mean, sd in zip(*columns, strict=True):
        found.setdefault(site_of(slices, entry), []).append((mean, sd))

    def worst(values: tuple[float, ...]) -> float:
        return math.nan if any(map(math.isnan, values)) else max(values, key=abs)

    return {name: SiteError(*map(worst, zip(*pairs, strict=True))) for name, pairs in found.items()}


def _advice(verdict: str, unfinished: bool, errors: _Errors, pareto_k: float, q: Particles) -> str:
    if verdict == "good":
        return "Report it as it is. A distant mode would not show here."
    if unfinished:
        return "The gradient is not yet zero, so take more steps: call fit again."
    if errors.is_correctable:
        return "Report corrected error bars: pass correct=True to summary, sample or to_arviz."
    if pareto_k < MAX_PARETO_K and errors.sd.isfinite().all():
        return "Correct its draws: pass resample=True to summary, sample or to_arviz."
    if not q.covariance.is_complete:
        return 'Its form leaves correlations out: fit again with covariance="sparse" or "dense".'
    if verdict == "fair":
        return "Report the global sites, and not the tails of the others, which are not Gaussian."
    if q.count == 1:
        return (
            "Do not trust its tails: fit GaussianParticleMixtureGuide, on a non-centred model if "
            "this one is hierarchical."
        )
    return "Do not trust its tails: call result.mcmc(), which draws from the posterior itself."
