"""Lets a model mix the CPU's tensors with its data on a GPU, as ``Normal(0.0, 1.0).expand([3])``
does. A default device would not reach a prior that was made outside the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .precision import is_in_place

#: These take tensors on different devices, and mean something by that.
_AS_GIVEN = frozenset([
    "to", "type_as", "copy_", "view_as", "expand_as", "reshape_as", "new_tensor", "__set__",
    "grad", "backward", "_pack_padded_sequence", "_pad_packed_sequence", "lstm", "gru", "rnn_tanh",
    "rnn_relu", "tensor_split",
])  # fmt: skip


class OneDevice(TorchFunctionMode):
    """An operation runs on the device of its first tensor that is not the CPU's, or of the tensor
    that it changes in place."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        tensors = [*_tensors(args), *_tensors(kwargs.values())]
        if len(tensors) > 1 and (name := getattr(func, "__name__", "")) not in _AS_GIVEN:
            away = [x for x in tensors if not x.is_cpu]
            if 0 < len(away) < len(tensors):
                written = kwargs.get("out", tensors[0] if is_in_place(name) else away[0])
                device = next(_tensors([written]), away[0]).device
                args, kwargs = tree_map_only(Tensor, lambda x: moved(x, device), (args, kwargs))
        return func(*args, **kwargs)


def moved(x: Tensor, device: torch.device) -> Tensor:
    """``x.to(device)``, which leaves an expanded tensor one copy."""
    if x.device == device or x.layout is not torch.strided or 0 not in x.stride():
        return x.to(device)
    return x[tuple(slice(None if step else 1) for step in x.stride())].to(device).expand(x.shape)


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif type(value) in (list, tuple):
            yield from _tensors(value)
