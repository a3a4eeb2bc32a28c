"""The warm-up: windows of growing length, after each of which the moves are refitted."""

from __future__ import annotations

from collections.abc import Callable

from .cycle import Cycle

#: Iterations that only leave the starts, and that only settle the step sizes at the end.
_FIRST, _LAST = 4, 6
#: The first window has this many iterations, or as many as give the second number of draws. Each
#: later warm-up starts with twice as many.
_WINDOW, _WINDOW_DRAWS = 6, 48
#: Windows grow by this factor, and there are at most this many.
_GROWTH, _MAX_WINDOWS = 1.5, 8
#: The warm-up ends when, within a window, each chain has made this many effective draws, and the
#: globals' means and log standard deviations have changed by less than the second number.
_EFFECTIVE_DRAWS, _MAX_CHANGE = 3.0, 0.4


def warm_up(cycle: Cycle, advance: Callable[[int], None], number: int) -> None:
    """``advance`` takes iterations of the cycle that tune it. ``number`` counts earlier warm-ups."""
    advance(_FIRST)
    cycle.forget()
    length = max(_WINDOW, _WINDOW_DRAWS // cycle.num_chains) * 2**number
    for window in range(_MAX_WINDOWS):
        advance(int(length * _GROWTH**window))
        found = cycle.refit(is_first=window == 0)
        if window and found.effective_draws > _EFFECTIVE_DRAWS and found.change < _MAX_CHANGE:
            break
    advance(_LAST)
    cycle.forget()
