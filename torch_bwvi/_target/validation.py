"""Skip the validation of distributions in this thread alone.

vmap cannot run validation, and torch and Pyro have only process-wide switches for it. While any
thread evaluates a target, each switch holds a stand-in that reads as off in that thread and as
before in all others. The last thread to leave puts the original back.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch.distributions import Distribution

from .._core.atomic import all_at_once

Switch = tuple[Any, str]  # an object, and the name of its attribute

# A distribution that was made beforehand can carry its own switch, so the check itself is one too.
TORCH_SWITCHES: tuple[Switch, ...] = (
    (Distribution, "_validate_args"),
    (Distribution, "_validate_sample"),
)

_lock = threading.Lock()
#: The blocks that need each switch. Unlike a count, a set stays right wherever Ctrl-C falls.
_users: dict[Switch, set[object]] = defaultdict(set)
_originals: dict[Switch, Any] = {}


class _Thread(threading.local):
    def __init__(self) -> None:
        self.blocks: set[object] = set()


_thread = _Thread()


class _Flag:
    def __init__(self, original: Any) -> None:
        self._original = bool(original)

    def __bool__(self) -> bool:
        return self._original and not _thread.blocks

    def __eq__(self, other: object) -> bool:
        return bool(self) == other

    def __reduce__(self) -> tuple[type[bool], tuple[bool]]:
        return bool, (self._original,)  # expand() copies the switch into a distribution


def _stand_in(original: Any) -> Any:
    if not callable(original):
        return _Flag(original)

    def check(*args: Any) -> None:
        if not _thread.blocks:
            original(*args)

    return check


@contextmanager
def as_usual() -> Iterator[None]:
    """Validate again, inside :func:`without_validation`."""
    blocks = _thread.blocks
    try:
        _thread.blocks = set()
        yield
    finally:
        _thread.blocks = blocks


@contextmanager
def without_validation(switches: Sequence[Switch] = TORCH_SWITCHES) -> Iterator[None]:
    block, blocks = object(), _thread.blocks

    def leave() -> None:
        blocks.discard(block)
        with _lock:
            for switch in switches:
                _users[switch].discard(block)
                if not _users[switch] and switch in _originals:
                    # A plain bool is a choice that someone made in the meantime.
                    if not isinstance(getattr(*switch), bool):
                        setattr(*switch, _originals[switch])
                    del _originals[switch]

    try:
        with _lock:
            for switch in switches:
                _users[switch].add(block)
                if switch not in _originals:
                    _originals[switch] = getattr(*switch)
                    setattr(*switch, _stand_in(_originals[switch]))
        blocks.add(block)
        yield
        leave()
    except BaseException:  # not `finally`, which Ctrl-C could itself cut short
        all_at_once(leave)
        raise
