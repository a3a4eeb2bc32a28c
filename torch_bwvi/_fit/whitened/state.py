"""What the phases of a fit hand to each other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

from ..._gaussian import Particles
from ..base import Report
from ..settings import FINISH, Allowance, Schedule
from .best import Best
from .line_search import Iterate


class Phase(Enum):
    NESTED = auto()
    START = auto()
    STOCHASTIC = auto()
    NEWTON = auto()
    CHECK = auto()
    AVERAGING = auto()


class Tolerance(NamedTuple):
    """In nats."""

    wanted: float
    loosest: float  # to which noise may raise it


class Arrival(NamedTuple):
    """Where Newton's steps ended."""

    iterate: Iterate  # on nodes that it was not fitted to
    is_solved: bool  # whether the nodes before those were fitted to the end


@dataclass(frozen=True)
class FitState:
    phase: Phase
    q: Particles  # the answer, if the fit ends here
    tolerance: Tolerance
    allowance: Allowance
    memory: Any = None  # the phase's own, and None when it begins
    arrival: Arrival | None = None
    schedule: Schedule = FINISH  # of stochastic steps
    is_warm: bool = False  # whether a warm-up has come before
    profiled: tuple[int, ...] = ()  # the globals whose best values a nested search has found
    best: Best | None = None  # of the states in this form

    def in_form(self, q: Particles) -> FitState:
        """For Newton's steps from ``q``, whose form is new."""
        return replace(self.to(Phase.NEWTON, q), best=None)

    def to(self, phase: Phase, q: Particles, arrival: Arrival | None = None) -> FitState:
        return replace(self, phase=phase, q=q, memory=None, arrival=arrival)

    def spend(self, name: str) -> FitState:
        left = self.allowance._replace(**{name: getattr(self.allowance, name) - 1})
        return replace(self, allowance=left)


#: What a phase returns. There is no report if it has only prepared a step.
Transition = tuple[FitState, Report | None]
