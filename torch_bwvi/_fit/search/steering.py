"""When a fit searches, and where it goes on from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ..._gaussian import Particles
from ..._target.globals import SMALL_MODEL
from ..._target.target import Target
from ..base import Problem
from . import lone
from .modes import Modes
from .run import ModeSearch


class Steering:
    """Its methods give a state to go on from, or None to keep the one that they were given."""

    def __init__(self) -> None:
        #: None until there has been a search.
        self.modes: Modes | None = None
        self._has_seen_several = False
        #: The calls and the evaluations of its searches.
        self.work = 0, 0

    def on_the_way(self, problem: Problem, q: Particles) -> Particles | None:
        """For a fit that is slow. It may spend thousands of steps on a saddle, or spread over a
        hundred peaks. While the model's own parameters move, its basins do too."""
        is_fixed = not (problem.target.is_noisy or problem.target.parameters)
        if self.modes or problem.known_modes or q.count > 1 or q.dim > SMALL_MODEL or not is_fixed:
            return None
        with self._searching(problem.target):
            better, self._has_seen_several = ModeSearch(problem, q, self.work).better()
        return better

    def at_rest(self, problem: Problem, q: Particles, is_rough: bool) -> Particles | None:
        """A fit ``is_rough`` if noise has ended it, as it does in a network."""
        target, known = problem.target, problem.known_modes
        target.use_all_data()
        if target.is_noisy:
            return None
        if known and _lies_in(q, known := known.on(q.loc.device)):
            self.modes = known
            return None
        with self._searching(target):
            search = ModeSearch(problem, q, self.work)
            self.modes, is_in_first = search.run(self._has_seen_several, is_rough)
        modes = self.modes
        if q.count > 1:  # whose components may lie in several labellings
            is_right = is_in_first and not modes.is_relabelled and modes.are_covered_by(q)
            is_in_first = is_right or not problem.learn_weights
        return None if is_in_first else modes.shared_among(q.count, problem.generator)

    @contextmanager
    def _searching(self, target: Target) -> Iterator[None]:
        calls, points = target.num_calls - self.work[0], target.num_evaluations - self.work[1]
        with target.exploring():
            yield
        self.work = target.num_calls - calls, target.num_evaluations - points


def _lies_in(q: Particles, modes: Modes) -> bool:
    if q.count > 1:
        return modes.are_covered_by(q)
    return bool(lone.overlaps(modes.q, q)[0])
