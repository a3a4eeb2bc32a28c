"""Forecasts of the work that must follow the last iteration, so that it fits in max_seconds."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Pace:
    """How long some work takes for each unit, going by the last time or by a first guess."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._seconds = seconds

    def seconds(self, units: int) -> float:
        return self._seconds * units

    @contextmanager
    def timing(self, units: int) -> Iterator[None]:
        began = time.monotonic()
        yield
        if units:
            self._seconds = (time.monotonic() - began) / units
