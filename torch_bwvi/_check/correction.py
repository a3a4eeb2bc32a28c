"""The first thing that ``correct=True`` tries: the linear response, checked by short chains."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._fit.base import Problem
from .._gaussian import Particles
from .._target.globals import SMALL_MODEL
from . import coupling
from .budget import Budget
from .coupling import Evidence
from .response import Response, respond

#: The response of up to 50 latents may take this many times the work of a diagnosis, or this many
#: seconds of work, and that of more in proportion.
_SHARE, _SECONDS = 3.0, 20


class CheckedResponse(NamedTuple):
    response: Response
    #: What chains from the corrected draws showed, if there is a correction.
    evidence: Evidence | None
    #: The work that the response had taken before its last product.
    work: float

    def is_right(self, sites: Container[str] | None = None) -> bool:
        """Whether these sites, or all, may be reported."""
        if self.evidence is None or self.evidence.corrected is None or len(self.response.failed):
            return False
        errors = self.evidence.corrected.items()
        return self.evidence.vouches_for({k: x for k, x in errors if sites is None or k in sites})

    def saved(self) -> dict[str, Any]:
        evidence = self.evidence and self.evidence.saved()
        return {"response": self.response.saved(), "evidence": evidence, "work": self.work}

    @classmethod
    def load(cls, saved: Mapping[str, Any], q: Particles) -> CheckedResponse:
        evidence = saved["evidence"] and Evidence.load(saved["evidence"])
        return cls(Response.load(saved["response"], q), evidence, saved["work"])


def compute(
    problem: Problem,
    q: Particles,
    entries: Tensor,
    budget: Budget,
    limit: float,
    tick: Callable[[], object],
) -> CheckedResponse | None:
    """None if the response takes more work than ``limit``, unless its own limit comes first."""
    most = max(_SHARE * budget.total, _SECONDS * budget.costs.second)
    most *= max(1, len(entries) / SMALL_MODEL)
    start, work = budget.meter(problem.target), 0.0

    def go_on() -> bool:
        nonlocal work
        tick()
        work = budget.meter(problem.target) - start
        return work < min(limit, most)

    response = respond(problem, q, entries, go_on)
    if limit <= work and limit < most:
        return None
    evidence = coupling.measure(problem, response, budget, tick) if len(response.entries) else None
    return CheckedResponse(response, evidence, work)
