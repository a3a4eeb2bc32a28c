"""Skip the validation of distributions in this thread alone.

vmap cannot run validation, and torch and Pyro have only process-wide switches for it. While any
thread evaluates a target, each switch holds a stand-in that reads as off in that thread and as
before in all others. The last thread to leave puts the original back.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch.distributions import Distribution

Switch = tuple[Any, str]  # an object, and the name of its attribute

# A distribution that was made beforehand can carry its own switch, so the check itself is one too.
TORCH_SWITCHES: tuple[Switch, ...] = (
    (Distribution, "_validate_args"),
    (Distribution, "_validate_sample"),
)

_lock = threading.Lock()
_users: Counter[Switch] = Counter()
_originals: dict[Switch, Any] = {}


class _Thread(threading.local):
    depth = 0


_thread = _Thread()


class _Flag:
    def __init__(self, original: Any) -> None:
        self._original = bool(original)

    def __bool__(self) -> bool:
        return self._original and not _thread.depth

    def __eq__(self, other: object) -> bool:
        return bool(self) == other

    def __reduce__(self) -> tuple[type[bool], tuple[bool]]:
        return bool, (self._original,)  # expand() copies the switch into a distribution


def _stand_in(original: Any) -> Any:
    if not callable(original):
        return _Flag(original)

    def check(*args: Any) -> None:
        if not _thread.depth:
            original(*args)

    return check


@contextmanager
def as_usual() -> Iterator[None]:
    """Validate again, inside :func:`without_validation`."""
    depth, _thread.depth = _thread.depth, 0
    try:
        yield
    finally:
        _thread.depth = depth


@contextmanager
def without_validation(switches: Sequence[Switch] = TORCH_SWITCHES) -> Iterator[None]:
    with _lock:
        for switch in switches:
            if not _users[switch]:
                _originals[switch] = getattr(*switch)
                setattr(*switch, _stand_in(_originals[switch]))
            _users[switch] += 1
    _thread.depth += 1
    try:
        yield
    finally:
        _thread.depth -= 1
        with _lock:
            for switch in switches:
                _users[switch] -= 1
                # A plain bool is a choice that someone made in the meantime.
                if not _users[switch] and not isinstance(getattr(*switch), bool):
                    setattr(*switch, _originals.pop(switch))
