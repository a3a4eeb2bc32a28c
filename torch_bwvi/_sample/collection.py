"""Collects a run's draws, phase by phase, so that there is something to report whenever it ends."""

from __future__ import annotations

import copy
import math

from torch import Tensor

from .._core.limits import seconds_left
from .._core.numerics import narrow
from .._target.target import Target
from .draws import Draws, Row
from .monitor import Monitor, Worst
from .pace import Pace

#: Once a last look at the diagnostics seems to need this share of max_seconds, one is timed,
_TIMED_SHARE = 0.03
#: if there are this many iterations to time it on.
_TIMED_ROWS = 50


class Collection:
    """It begins with the starts. Thinning leaves at least ``fewest`` iterations, and ``seed`` is
    for deterministic sites that draw random numbers."""

    def __init__(
        self, target: Target, starts: Tensor, stats: Row, fewest: int, min_ess: int, seed: int
    ) -> None:
        self._target, self._seed = target, seed
        self._flushing, self._timed_share = Pace(), _TIMED_SHARE
        #: The draws of this phase, and those to fall back on if it is cut short.
        self.draws = self._earlier = self._none = Draws.none(fewest)
        self.is_warm = self._was_warm = False
        self._passed: tuple[Draws, Monitor] | None = None
        self._taken: Draws | None = None
        self.add(starts, stats)
        self.draws = self._flushed(self.draws)
        self.monitor = Monitor(min_ess, self.draws.sites)

    def take_up(self, draws: Draws) -> None:
        """Go on from those of an earlier run."""
        self._taken, self.is_warm = draws, True
        self.draws = draws.reopened(self._none.sites.fewest)

    def add(self, points: Tensor, stats: Row) -> None:
        self._count = len(points)
        self.draws = self.draws.plus(narrow(points, self._target.like), stats)
        if self.draws.is_due:
            self.draws = self._flushed(self.draws)

    def begin_phase(self, is_warm: bool) -> None:
        if self.is_warm or not self._earlier.length:
            self._earlier, self._was_warm = self.draws, self.is_warm
        self.draws, self.is_warm, self._taken = self._none, is_warm, None

    def drop_phase(self) -> None:
        """Nor can the draws of the phase before be vouched for."""
        self.draws, self._passed = self._none, None
        self.is_warm = self._was_warm = False
        if self._taken is not None:
            self.take_up(self._taken)

    @property
    def is_vouched(self) -> bool:
        return self._passed is not None

    def vouch(self) -> None:
        """The draws have passed the diagnostics. A run that is cut short goes back to them."""
        self._passed = self.draws, copy.copy(self.monitor)

    def doubt(self) -> None:
        """They have not. That speaks against those that passed, if it is the same chains'."""
        if self._passed and self._passed[0].num_chains == self._count:
            self._passed = None

    def look(self, may_look_at_all: bool = True) -> Worst:
        self.draws = self._flushed(self.draws)
        return self.monitor.look(self.draws.sites, may_look_at_all)

    def last_look(self) -> Worst:
        """Of a run that was cut short, which may go back to the phase before."""
        if self._passed is not None:
            (self.draws, self.monitor), self.is_warm = self._passed, True
        elif self._earlier.length > 2 * self.draws.length:
            self.draws, self.is_warm = self._earlier, self._was_warm
        return self.look(may_look_at_all=False)

    def has_time(self, max_seconds: float) -> bool:
        """Whether :meth:`last_look` would still end in time. The sites of pending draws are made
        before those alone would prevent that."""
        rows = len(self.draws.sites.rows) + len(self.draws.pending)
        look = self.monitor.seconds(rows * self._count)
        if look > self._timed_share * max_seconds and rows >= _TIMED_ROWS:
            self._timed_share = math.inf
            self.look(may_look_at_all=False)
            return True
        flush = self._flushing.seconds(self.draws.waiting + self._earlier.waiting)
        if seconds_left() < look + 2 * flush:
            self.draws, self._earlier = self._flushed(self.draws), self._flushed(self._earlier)
        return seconds_left() > look

    def _flushed(self, draws: Draws) -> Draws:
        with self._flushing.timing(draws.waiting):
            return draws.flushed(self._target, self._seed)
