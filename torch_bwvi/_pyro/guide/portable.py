"""Carry a model along when its guide is copied or pickled, as far as that can be done."""

from __future__ import annotations

import copy
from typing import Any

from ..._core.packing import pack, unpack


class Portable:
    """Holds something that may not pickle, such as a closure. ``value`` is then None after loading.

    It is unpickled at first use, so that a guide also loads where its model is not defined.
    """

    def __init__(self, value: Any, packed: dict[str, Any] | None = None) -> None:
        self._value, self._packed = value, packed

    @property
    def value(self) -> Any:
        if (found := unpack(self._packed)) is not None:
            self._value, self._packed = found, None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Portable, (None, self._packed if self._value is None else pack(self._value))

    def __deepcopy__(self, memo: dict[int, Any]) -> Portable:
        try:
            return Portable(*copy.deepcopy((self._value, self._packed), memo))
        except (RuntimeError, TypeError):
            return Portable(self._value, self._packed)
