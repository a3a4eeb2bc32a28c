"""Quicker ways to repeat a recorded operation, with the same result."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .recording import Call, Recorder, memory

_aten = torch.ops.aten
#: Where torch's own Python functions lie. They take a third of the time of ``torch.ops``.
_BINDINGS = (torch._C._VariableFunctions, torch._C._nn, torch._C.TensorBase)
#: Torch sums over a last dimension up to this long several times as slowly as it adds the slices,
#: if there are this many sums or more.
_SHORT_SUM, _MANY = 4, 1000
_ARITHMETIC: dict[Any, Callable[..., Tensor]] = {
    _aten.add.Tensor: torch.add,
    _aten.sub.Tensor: torch.sub,
    _aten.mul.Tensor: torch.mul,
    _aten.mul.Scalar: torch.mul,
    _aten.div.Tensor: torch.div,
    _aten.div.Scalar: torch.div,
}

#: A function, and the arguments to call it with.
Shortcut = tuple[Callable[..., Any], tuple[Any, ...]]


def unchanged(call: Call, slots: dict[int, int], written: set[int]) -> Tensor | None:
    """The varying input that a call merely hands on, as many of a backward pass do."""
    varying, result = [x for x in call.inputs if id(x) in slots], call.result
    if len(varying) != 1 or not isinstance(result, Tensor) or result.layout != torch.strided:
        return None
    (x,), kind = varying, call.operator.overloadpacket
    if x.layout != result.layout or _form(x) != _form(result):
        return None
    if {memory(x), memory(result)} & written:
        return None
    if x.data_ptr() == result.data_ptr():
        return x
    if kind is _aten.mul or (kind is _aten.pow and call.args[0] is x):
        other = call.args[call.args[0] is x]
        return x if bool(torch.as_tensor(other == 1, device="cpu").all()) else None
    return None


def _form(x: Tensor) -> tuple[Any, ...]:
    return x.shape, x.stride(), x.dtype, x.is_conj(), x.is_neg()


def quickest(call: Call, slots: dict[int, int]) -> Shortcut:
    """``slots`` has the ids of the tensors that vary."""
    if call.written:
        return call.operator, call.args
    found = _wrapped_number(call) or _one_index(call, slots) or _short_sum(call)
    return found or (_binding(call), call.args)


def _wrapped_number(call: Call) -> Shortcut | None:
    """Torch wraps a Python number in a tensor at each call, which doubles a small one's time."""
    if call.operator not in _ARITHMETIC or len(call.args) != 2:
        return None
    x, number = call.args
    is_wide = isinstance(x, Tensor) and x.dtype in (torch.float32, torch.float64)
    if not (is_wide and isinstance(number, int | float)):
        return None
    return _ARITHMETIC[call.operator], (x, torch.tensor(number, dtype=x.dtype, device="cpu"))


def _one_index(call: Call, slots: dict[int, int]) -> Shortcut | None:
    """``effect[group]`` and its derivative, which general indexing does several times as slowly."""
    is_sum = call.operator is _aten.index_put.default and call.args[3:] == (True,)
    if not (is_sum or call.operator is _aten.index.Tensor):
        return None
    x, (*before, index) = call.args[:2]
    if index is None or id(index) in slots or any(y is not None for y in before):
        return None
    dim = len(before)
    if (index.dim(), index.dtype, index.device) != (1, torch.long, x.device):
        return None
    if not (x.is_contiguous() and call.result.is_contiguous()):  # later views rely on the strides
        return None
    index = index.where(index >= 0, index + x.shape[dim])
    if not is_sum:
        return torch.index_select, (x, dim, index)
    is_whole = call.args[2].shape == (*x.shape[:dim], len(index), *x.shape[dim + 1 :])
    return (torch.index_add, (x, dim, index, call.args[2])) if is_whole else None


def _short_sum(call: Call) -> Shortcut | None:
    if call.operator is not _aten.sum.dim_IntList or call.kwargs or call.result.numel() < _MANY:
        return None
    x, dims, *keepdim = call.args
    is_short = x.is_floating_point() and 1 < x.shape[-1] <= _SHORT_SUM
    is_last = list(dims or ()) in ([-1], [x.dim() - 1])
    return (_add_slices, (x, *keepdim)) if is_short and is_last else None


def _add_slices(x: Tensor, keepdim: bool = False) -> Tensor:
    total = reduce(torch.add, x.unbind(-1)).contiguous()
    return total.unsqueeze(-1) if keepdim else total


def _binding(call: Call) -> Callable[..., Any]:
    """The operator's Python function, if that leads to the very same call."""
    name = call.operator.overloadpacket.__name__
    function = next((getattr(x, name) for x in _BINDINGS if hasattr(x, name)), None)
    if function is not None:
        try:
            with torch.no_grad(), Recorder() as recorder:
                function(*call.args, **call.kwargs)
            if [x.operator for x in recorder.calls] == [call.operator]:
                return function
        except (TypeError, RuntimeError, IndexError):
            pass
    return call.operator
