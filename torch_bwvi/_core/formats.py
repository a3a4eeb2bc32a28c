"""The version of everything that users save."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

from .errors import Refusal

#: Raise this with any change to saved keys or their meaning, and migrate the older versions.
FORMAT_VERSION = 3

S = TypeVar("S", bound="Versioned")


def require_format(version: Any, what: str) -> None:
    if version is None:
        raise Refusal(f"This {what} has no format_version, so torch_bwvi did not save it.")
    if int(version) > FORMAT_VERSION:
        raise Refusal(
            f"This {what} has format version {int(version)}, and this torch_bwvi reads versions up "
            f"to {FORMAT_VERSION}. Upgrade torch_bwvi to load it."
        )


class Versioned:
    """A public class whose pickle names no private one: its state is tensors and plain containers.

    A copy does not go through that state, which may lack the model.
    """

    def __init_subclass__(cls) -> None:
        if Versioned in cls.__bases__:
            cls.__module__ = "torch_bwvi"

    def _saved(self) -> dict[str, Any]:
        raise NotImplementedError

    def _load(self, saved: dict[str, Any]) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **self._saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state.get("format_version"), f"saved {type(self).__name__}")
        self._load(state)

    def __copy__(self: S) -> S:
        vars(twin := object.__new__(type(self))).update(vars(self))
        return twin

    def __deepcopy__(self: S, memo: dict[int, Any]) -> S:
        vars(twin := object.__new__(type(self))).update(copy.deepcopy(vars(self), memo))
        return twin
