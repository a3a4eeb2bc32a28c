"""What ``correct=True`` does: the linear response, matched to the sites' scales, and checked."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..families import Particles
from ..methods._base import Problem
from . import coupling
from .budget import SECOND, Budget
from .comparison import SMALL
from .coupling import Evidence
from .matching import matched
from .response import Response, respond
from .selection import SMALL_MODEL, sites_of

#: The response of up to 50 latents may take this many times the work of a diagnosis, or this much
#: work, and that of more in proportion. If the fit has not converged, it gets one diagnosis's.
_SHARE, _WORK = 3.0, 20 * SECOND
#: A warning needs errors this many times those that a diagnosis vouches for, so that noise gives
#: none.
_TOLERATED = 1.25
#: A warning names this many sites at most.
_NAMED = 8


class Correction(NamedTuple):
    response: Response
    #: What chains from the corrected draws showed, if they could be run.
    evidence: Evidence | None = None
    #: The work that the response had taken before its last product, and whether that was too much.
    work: float = 0.0
    is_cut_short: bool = False


def compute(
    problem: Problem,
    q: Particles,
    entries: Tensor,
    budget: Budget,
    has_converged: bool,
    limit: float,
    tick: Callable[[], object],
) -> Correction | None:
    """None if the response takes more work than ``limit``, unless its own limit comes first."""
    most = max(_SHARE * budget.total, _WORK) * max(1, len(entries) / SMALL_MODEL)
    most = most if has_converged else budget.total
    start, work = budget.meter(problem.target), 0.0

    def go_on() -> bool:
        nonlocal work
        tick()
        work = budget.meter(problem.target) - start
        return work < min(limit, most)

    response, pulled = respond(problem, q, entries, go_on)
    if limit <= work and limit < most:
        return None
    response, evidence = matched(response, problem.target.density, pulled), None
    if has_converged and len(response.entries):
        evidence = coupling.measure(problem, response, budget, tick)
    return Correction(response, evidence, work, work >= most)


def doubts(found: Correction, slices: dict[str, slice], is_for_all: bool) -> list[str]:
    """Warnings on the sites that were to be corrected, or with ``is_for_all`` on any."""
    response, evidence, said = found.response, found.evidence, []
    if len(response.failed):
        cause = (
            "it reached its limit on work"
            if found.is_cut_short
            else "the ELBO is flat there, or its curvature is not positive"
        )
        said.append(
            f"The linear response of {quoted(sites_of(slices, response.failed))} is not to be "
            f"trusted, so it keeps the fit's own error bars: {cause}. Call result.mcmc()."
        )
    if evidence is None or evidence.corrected is None:
        return said
    asked = sites_of(slices, response.entries)
    excess = {
        name: math.inf if name in asked and math.isinf(error.bound[0]) else error.excess(SMALL)
        for name, error in evidence.corrected.items()
    }
    wrong = [name for name, x in excess.items() if x > _TOLERATED and (is_for_all or name in asked)]
    if wrong or not evidence.is_reliable:
        names = sorted(wrong, key=lambda name: -excess[name]) if evidence.is_reliable else asked
        said.append(
            f"The correction of {quoted(names)} is not to be trusted: short Markov chains do not "
            "bear it out. Call result.mcmc()."
        )
    return said


def quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_NAMED])) + " and others" * (len(names) > _NAMED)
