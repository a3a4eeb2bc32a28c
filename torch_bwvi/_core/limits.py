"""A time limit that long computations, in any layer, check as they go."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The deadline on the monotonic clock, and whether this process may stop without the others.
_limit: ContextVar[tuple[float, bool]] = ContextVar("limit", default=(math.inf, True))


class OutOfTime(BaseException):
    """Like KeyboardInterrupt it is no Exception, so that every fallback lets it through."""


@contextmanager
def time_limit(deadline: float, alone: bool = True) -> Iterator[None]:
    token = _limit.set((deadline, alone))
    try:
        yield
    finally:
        _limit.reset(token)


def seconds_left() -> float:
    return _limit.get()[0] - time.monotonic()


def check_time(anywhere: Callable[[bool], bool] | None = None) -> None:
    """Raise :class:`OutOfTime` past the deadline. Processes that work together stop only where
    they can agree to, by ``anywhere``."""
    deadline, alone = _limit.get()
    if deadline < math.inf and (alone or anywhere):
        late = time.monotonic() > deadline
        if anywhere(late) if anywhere else late:
            raise OutOfTime
