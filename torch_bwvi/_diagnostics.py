"""How far to trust a fit, and what to try next."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass

import torch

from ._assessment import squared_gradient
from ._families import Particles
from ._importance import weighted_draws
from ._targets.target import Target

#: Pareto smoothing is unreliable above this shape.
MAX_PARETO_K = 0.7
#: Bounds on the effective share of the draws: a good fit has more, and a poor one less.
_GOOD_SHARE, _POOR_SHARE = 0.7, 0.1
#: With this effective share, a heavy tail of the weights holds too little mass to matter.
_EXACT_SHARE = 0.9


@dataclass(frozen=True)
class Diagnostics:
    """What :meth:`FitResult.diagnose` found. Print it to read the verdict.

    No check on draws from a fit can see a mode that the fit never found.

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
        verdict: "good", "fair" or "poor".
        advice: What to try next.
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

    def __repr__(self) -> str:
        even = self.pareto_k > 0.5 and self.ess > _EXACT_SHARE * self.num_draws
        remark = " (of no concern with weights this even)" if even else ""
        return "\n".join([
            f"The fit is {self.verdict}. {self.advice}",
            f"  ELBO           {self.elbo:.3f} +- {self.elbo_se:.3f}",
            f"  log evidence   {self.log_evidence:.3f}",
            f"  Pareto k       {self.pareto_k:.2f}{remark}",
            f"  effective n    {self.ess:,.0f} of {self.num_draws:,}",
            f"  gradient norm  {self.gradient_norm:.3f}",
        ])  # fmt: skip

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def diagnose(
    target: Target,
    q: Particles,
    count: int,
    pilot: int | None,
    generator: torch.Generator,
    trouble: str | None,
) -> Diagnostics:
    """``trouble`` is the reason for which the fit itself is already known to be unsound."""
    _, ratios, weights, pareto_k = weighted_draws(target, q, count, generator, pilot)
    count = len(ratios)
    ess = 1 / weights.softmax(0).square().sum()
    numbers = ratios.mean(), ratios.std() / math.sqrt(count), weights.logsumexp(0), ess
    elbo, elbo_se, log_total, effective = torch.stack(numbers).tolist()
    gradient_norm = math.sqrt(squared_gradient(target, q, generator))

    share = effective / count
    # An estimate of k is rough, so the share says how much of it to forgive.
    limit = math.inf if share > _EXACT_SHARE else MAX_PARETO_K if share > _GOOD_SHARE else 0.5
    heavy = not pareto_k <= limit
    if trouble or heavy or not share > _POOR_SHARE or not math.isfinite(elbo):
        verdict = "poor"
    else:
        verdict = "good" if share > _GOOD_SHARE else "fair"
    unfinished = gradient_norm**2 / 2 > 0.05 * math.sqrt(q.dim)
    advice = trouble or _advice(verdict, unfinished, q.count)
    log_evidence = log_total - math.log(count)
    return Diagnostics(
        elbo, elbo_se, log_evidence, pareto_k, effective, count, gradient_norm, verdict, advice
    )


def _advice(verdict: str, unfinished: bool, components: int) -> str:
    if verdict == "good":
        return "It matches the posterior wherever it has mass; a distant mode would not show here."
    if unfinished:
        return "The gradient is not yet zero, so take more steps: call fit again."
    richer = "a mixture (GaussianParticleMixtureGuide)" if components == 1 else "more components"
    if verdict == "fair":
        return f"Correct its draws with sample(n, resample=True), or try {richer}."
    return (
        f"Do not trust its tails. Try {richer}; a non-centred model, if it is hierarchical; or "
        "NUTS, with NeuTraReparam on a BuresWassersteinGuide."
    )
