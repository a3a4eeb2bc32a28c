"""What a diagnosis found, and how it prints."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from .._core.text import as_html

#: Importance weights with a tail shape below this have a finite variance.
LIGHT_TAIL = 0.5
#: With this effective share, a heavy tail of the weights holds too little mass to matter.
EVEN_SHARE = 0.9
#: A printed diagnosis shows this many sites, the worst first.
_SHOWN = 12


class SiteError(NamedTuple):
    """The worst entry of one site, on its own scale. NaN where it was not measured."""

    mean: float
    sd: float


@dataclass(frozen=True)
class Diagnostics:
    """What :meth:`FitResult.diagnose` found. Print it to read the verdict.

    It counts the modes in :attr:`FitResult.modes`, and cannot see one that the search missed.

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
        verdict: "good" if the means, standard deviations and intervals of all sites were measured
            to be right, "fair" if roughly right, and else "poor".
        advice: The one thing to do next.
        sites: For each global site, the errors ``(mean, sd)`` of its worst entry, on the scale of
            :meth:`FitResult.summary`: the mean's in posterior standard deviations, and the standard
            deviation's as a share, which is negative if the fit is too narrow. NaN is unknown.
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
        even = self.pareto_k > LIGHT_TAIL and self.ess > EVEN_SHARE * self.num_draws
        remark = " (of no concern with weights this even)" if even else ""
        sites = sorted(self.sites.items(), key=lambda x: -_size(x[1]))[:_SHOWN]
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
        return as_html(repr(self))


def _size(error: SiteError) -> float:
    return math.hypot(*(x for x in error if not math.isnan(x)))


def _in_words(error: SiteError) -> str:
    mean = "unknown" if math.isnan(error.mean) else f"{error.mean:.2f} sd"
    if math.isnan(error.sd):
        return f"{mean:11}  unknown"
    way = "too narrow" if error.sd < 0 else "too wide"
    return f"{mean:11}  " + ("within 2%" if abs(error.sd) < 0.02 else f"{abs(error.sd):.0%} {way}")
