"""Save a user's own objects, such as a model, so that the file opens where they are not defined."""

from __future__ import annotations

import io
import os
import pickle
import sys
from collections.abc import Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

#: A model may hold its own guide or result, which holds the model again. Past this, it is left out.
_MAX_DEPTH = 3
_depth = ContextVar("depth", default=0)


def pack(thing: Any) -> dict[str, Any] | None:
    """Its pickle as a tensor of bytes, with the tensors that it holds beside that. So those are
    not copied, and ``map_location`` finds them. None if it cannot be pickled, as a closure."""
    if _depth.get() >= _MAX_DEPTH:
        return None
    tensors: list[Tensor] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, x: Any) -> int | None:
            if not isinstance(x, Tensor):
                return None
            if x.is_leaf:
                vars(x).pop("unconstrained", None)  # a weak reference, which Pyro sets again
            tensors.append(x)
            return len(tensors) - 1

        def reducer_override(self, x: Any) -> Any:
            """A function under one of Pyro's decorators is saved by its name, as others are."""
            name = vars(x).get("__qualname__") if isinstance(x, partial) else None
            is_named = name and getattr(sys.modules.get(x.__module__), name, None) is x
            return name if is_named else NotImplemented

    outside = _depth.set(_depth.get() + 1)
    try:
        Pickler(file := io.BytesIO()).dump(thing)
        with open(os.devnull, "wb") as nowhere:  # a later failure would leave a broken file
            torch.save(tensors, nowhere)
    except Exception:
        return None
    finally:
        _depth.reset(outside)
    return packed(file.getvalue(), tensors)


def packed(pickled: bytes, tensors: list[Tensor]) -> dict[str, Any]:
    return {"pickle": torch.frombuffer(bytearray(pickled), dtype=torch.uint8), "tensors": tensors}


def unpack(saved: Mapping[str, Any] | None) -> Any:
    """None if it was not saved, or names something that is not defined."""
    if saved is None:
        return None
    tensors = saved["tensors"]

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Tensor:
            return tensors[number]

    try:
        return Unpickler(io.BytesIO(saved["pickle"].cpu().numpy().tobytes())).load()
    except (AttributeError, ImportError):
        return None
