"""Carry a model along when its guide is copied or pickled, as far as that can be done."""

from __future__ import annotations

import copy
import pickle
from typing import Any


class Portable:
    """Holds something that may not pickle, such as a closure. ``value`` is then None after loading.

    It is unpickled at first use, so that a guide also loads where its model is not defined.
    """

    def __init__(self, value: Any, pickled: bytes | None = None) -> None:
        self._value, self._pickled = value, pickled

    @property
    def value(self) -> Any:
        if self._pickled is not None:
            try:
                self._value, self._pickled = pickle.loads(self._pickled), None
            except (AttributeError, ImportError):
                return None
        return self._value

    def __reduce__(self) -> tuple[type[Portable], tuple[None, bytes | None]]:
        try:
            return Portable, (None, self._pickled or pickle.dumps(self._value))
        except (AttributeError, pickle.PicklingError, RuntimeError, TypeError):
            return Portable, (None, None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Portable:
        try:
            return Portable(copy.deepcopy(self._value, memo), self._pickled)
        except (RuntimeError, TypeError):
            return Portable(self._value, self._pickled)
