"""Changes of stored state that Ctrl-C cannot leave half done."""

from __future__ import annotations

from collections.abc import Callable


def all_at_once(change: Callable[[], object]) -> None:
    """Make a change, and finish it if it is interrupted. It must be safe to start again."""
    try:
        change()
    except KeyboardInterrupt:
        change()
        raise
