"""The warm-up: windows of growing length, after each of which the moves are refitted."""

from __future__ import annotations

from collections.abc import Callable

from .cycle import Cycle

#: Iterations that only leave the starts, and as many that only settle the step sizes at the end.
_SETTLING = 4
#: The first window has at least this many iterations, and this many draws.
_WINDOW, _WINDOW_DRAWS = 6, 48
#: Windows grow by this factor, but for those that try new moves. There are at most this many.
_GROWTH, _MAX_WINDOWS = 1.5, 8
#: The warm-up ends when each chain has made this many effective draws within a window, and no
#: global's mean or log standard deviation has changed by this much.
_EFFECTIVE_DRAWS, _MAX_CHANGE = 3.0, 0.6
#: It also ends when it has cost this many gradients, which is twice what hard models have needed.
#: Chains that cannot meet, as in two modes, would otherwise tune ever longer trajectories.
_MAX_GRADIENTS = 3000
#: An earlier run's tuning serves unless a global has changed by this much. One window's noise is
#: half of it.
_MAX_DRIFT = 1.2


def still_serves(cycle: Cycle, advance: Callable[[int], None]) -> bool:
    """The short warm-up of a cycle that was tuned on other data, which adapts its step sizes."""
    advance(_SETTLING)
    cycle.forget()
    advance(max(_WINDOW, _WINDOW_DRAWS // cycle.num_chains))
    return cycle.drift() < _MAX_DRIFT


def warm_up(cycle: Cycle, advance: Callable[[int], None], number: int, gradient: float) -> None:
    """``advance`` takes iterations that tune the cycle, and ``gradient`` is the cost of one for all
    chains. The lengths double with the ``number`` of earlier warm-ups."""
    advance(_SETTLING)
    cycle.forget()
    length = max(_WINDOW, _WINDOW_DRAWS // cycle.num_chains) * 2**number
    left = _MAX_GRADIENTS * gradient * 2**number
    is_trial = False
    for window in range(_MAX_WINDOWS):
        advance(count := int(length * _GROWTH ** (1 if is_trial else window)))
        left -= count * cycle.cost
        found = cycle.refit()
        is_settled = found.effective_draws > _EFFECTIVE_DRAWS and found.change < _MAX_CHANGE
        is_trial = found.has_new_moves
        if not is_trial and (is_settled or left < _GROWTH * count * cycle.cost):
            break
    advance(_SETTLING)
    cycle.forget()
