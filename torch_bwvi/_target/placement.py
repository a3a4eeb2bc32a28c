"""On which device the tensors lie that a model makes without naming one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import (
    TorchFunctionMode,
    _get_current_function_mode_stack,
    _pop_mode,
    _push_mode,
)
from torch.utils._device import DeviceContext
from torch.utils._pytree import tree_map_only

from .._core.atomic import all_at_once
from .._core.numerics import unexpanded
from .precision import is_in_place

#: These take tensors on different devices, and mean something by that.
_AS_GIVEN = frozenset([
    "to", "type_as", "copy_", "view_as", "expand_as", "reshape_as", "new_tensor", "__set__",
    "grad", "backward", "_pack_padded_sequence", "_pad_packed_sequence", "lstm", "gru", "rnn_tanh",
    "rnn_relu", "tensor_split",
])  # fmt: skip

_default: ContextVar[torch.device | None] = ContextVar("default device", default=None)


class OneDevice(TorchFunctionMode):
    """Lets a model mix the CPU's tensors, such as a prior's, with its data on a GPU. A default
    device would not reach a prior that was made outside the model.

    An operation runs on the device of its first tensor that is not the CPU's, or of the tensor that
    it changes in place.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if len(args) == 1 and not kwargs and type(args[0]) is Tensor:
            return func(*args)
        kwargs = kwargs or {}
        tensors = [*_tensors(args), *_tensors(kwargs.values())]
        if len(tensors) > 1 and (name := getattr(func, "__name__", "")) not in _AS_GIVEN:
            away = [x for x in tensors if not x.is_cpu]
            if 0 < len(away) < len(tensors):
                written = kwargs.get("out", tensors[0] if is_in_place(name) else away[0])
                device = next(_tensors([written]), away[0]).device
                args, kwargs = tree_map_only(Tensor, lambda x: moved(x, device), (args, kwargs))
        return func(*args, **kwargs)


@contextmanager
def without_default_device() -> Iterator[None]:
    """A GPU as the default device sends every call of torch through Python, which adds a third to a
    run. The package names its devices, so only :func:`users_default_device` needs it."""
    modes = _get_current_function_mode_stack()
    device = modes[0].device if [type(x) for x in modes] == [DeviceContext] else None
    if device is None or device.type in ("cpu", "meta"):
        yield
        return

    def restore() -> None:
        _default.set(None)
        while _get_current_function_mode_stack():
            _pop_mode()
        _push_mode(modes[0])

    try:
        _default.set(device)
        _pop_mode()
        yield
    finally:
        all_at_once(restore)


def users_default_device() -> AbstractContextManager[Any]:
    return nullcontext() if (device := _default.get()) is None else DeviceContext(device)


def moved(x: Tensor, device: torch.device) -> Tensor:
    """``x.to(device)``, which leaves an expanded tensor one copy."""
    if x.device == device or x.layout is not torch.strided or 0 not in x.stride():
        return x.to(device)
    return unexpanded(x).to(device).expand(x.shape)


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif type(value) in (list, tuple):
            yield from _tensors(value)
