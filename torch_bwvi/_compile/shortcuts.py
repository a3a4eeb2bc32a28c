"""The quickest way to have a recorded operator write its results where they belong."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .program import FRESH, Operation, OtherBranch, View, as_tuple, mapped, present

_aten = torch.ops.aten
#: Where torch's own Python functions lie. They take a third of the time of ``torch.ops``.
_BINDINGS = (torch._C._VariableFunctions, torch._C._nn, torch._C.TensorBase)
#: Torch sums over a dimension up to this long several times as slowly as it adds the slices, if
#: there are this many sums or more.
_SHORT_SUM, _MANY = 4, 1000
#: These wrap a number in a tensor at each call, which doubles a small one's time.
_WRAPPING = ("add", "sub", "mul", "div", "eq", "ne", "lt", "le", "gt", "ge", "rsub")

Step = Callable[[], Any]
#: The only way to an argument's tensor. A view made from that would not follow a new input.
Tensors = Callable[[View], Tensor]

_bindings: dict[Any, Callable[..., Any]] = {}


def general(call: Operation, tensor: Tensors) -> Step:
    """The operator itself, and a copy of each result."""
    args, kwargs, outs = mapped(tensor, (call.args, call.kwargs, call.results))
    compute = partial(_binding(call.operator, args, dict(kwargs)), *args, **dict(kwargs))

    def guard() -> None:
        if compute() != call.answer:
            raise OtherBranch

    def step() -> None:
        for out, result in zip(outs, as_tuple(compute()), strict=False):
            if out is not None and out is not result:
                out.copy_(result)

    return guard if call.is_guard else step


def quickest(call: Operation, tensor: Tensors) -> list[Step]:
    if call.is_guard or (call.written and call.made):
        return [general(call, tensor)]
    operator, (args, pairs, outs) = call.operator, mapped(tensor, (*call[1:3], call.results))
    kwargs = dict(pairs)
    name = "" if operator is FRESH else operator.overloadpacket.__name__
    if name.removesuffix("_") in _WRAPPING and len(args) == 2 and not kwargs:
        operator, args = _with_wrapped_number(operator, *args)
    if call.written:
        return [partial(_binding(operator, args, kwargs), *args, **kwargs)]
    if operator in (FRESH, _aten.clone.default, _aten._to_copy.default):
        return [partial(outs[0].copy_, args[0])]
    if operator is _aten.select_backward.default:
        return [outs[0].zero_, partial(outs[0].select(*args[2:]).copy_, args[0])]
    if operator is _aten.slice_backward.default:
        return [outs[0].zero_, partial(_aten.slice(outs[0], *args[2:]).copy_, args[0])]
    if operator is _aten.flip.default and len(args[1]) == 1 and outs[0].numel() < _MANY:
        order = torch.arange(outs[0].shape[args[1][0]] - 1, -1, -1, device=outs[0].device)
        return [partial(torch.index_select, args[0], args[1][0], order, out=outs[0])]
    if operator is _aten.constant_pad_nd.default:
        return _padding(call, tensor)
    if operator is _aten.sum.dim_IntList and (steps := _short_sum(call, tensor)):
        return steps
    writer, names = _out_variant(operator)
    if writer is None or None in call.results:
        return [general(call, tensor)]
    kwargs |= zip(names, outs, strict=True)
    return [partial(_binding(writer, args, kwargs), *args, **kwargs)]


def _with_wrapped_number(operator: Any, x: Any, y: Any) -> tuple[Any, tuple[Any, Any]]:
    is_wide = isinstance(x, Tensor) and x.dtype in (torch.float32, torch.float64)
    if not (is_wide and isinstance(y, int | float)):
        return operator, (x, y)
    y = torch.tensor(y, dtype=x.dtype, device="cpu")
    if operator.overloadpacket is _aten.rsub:
        return _aten.sub.Tensor, (y, x)
    return operator.overloadpacket.Tensor, (x, y)


def _padding(call: Operation, tensor: Tensors) -> list[Step]:
    (x, widths, *value), (result,) = call.args, present(call.results)
    inner, pairs = result, zip(widths[::2], widths[1::2], strict=True)
    for dim, (left, right) in zip(range(len(x.shape) - 1, -1, -1), pairs, strict=False):
        length = x.shape[dim] + min(left, 0) + min(right, 0)
        x, inner = x.narrow(dim, max(-left, 0), length), inner.narrow(dim, max(left, 0), length)
    fill, copy = (
        partial(tensor(result).fill_, *value or [0]),
        partial(tensor(inner).copy_, tensor(x)),
    )
    return [copy] if inner == result else [fill, copy]


def _short_sum(call: Operation, tensor: Tensors) -> list[Step]:
    (x, dims, *_), (result,) = call.args, call.results
    assert result is not None
    long = [dim % len(x.shape) for dim in dims or () if x.shape and x.shape[dim] != 1]
    if len(long) != 1 or x.dtype != result.dtype or result.shape.numel() < _MANY:
        return []
    if not 1 < x.shape[dim := long[0]] <= _SHORT_SUM:
        return []
    slices = [x.narrow(dim, i, 1) for i in range(x.shape[dim])]
    out, (first, second, *rest) = tensor(result).view(slices[0].shape), map(tensor, slices)
    return [partial(torch.add, first, second, out=out), *(partial(out.add_, x) for x in rest)]


@cache
def _out_variant(operator: Any) -> tuple[Any, list[str]]:
    """The overload that takes the same arguments and the results' tensors, with their names."""
    wanted = [(x.name, str(x.type)) for x in operator._schema.arguments]
    for name in operator.overloadpacket.overloads():
        other = getattr(operator.overloadpacket, name)
        if torch.Tag.generated in other.tags:  # which would only call it and copy
            continue
        outs = [x.name for x in other._schema.arguments if x.is_out and str(x.type) == "Tensor"]
        if (
            outs
            and [(x.name, str(x.type)) for x in other._schema.arguments[: -len(outs)]] == wanted
        ):
            return other, outs
    return None, []


class _Seen(Exception):
    pass


class _FirstOperator(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise _Seen(func)


def _binding(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[..., Any]:
    """The operator's Python function, if such arguments lead from it to the very same operator."""
    key = operator, *map(type, args), *kwargs
    if key not in _bindings:
        _bindings[key], name = operator._op, operator.overloadpacket.__name__
        for function in (getattr(x, name) for x in _BINDINGS if hasattr(x, name)):
            try:
                with _FirstOperator():
                    function(*args, **kwargs)
            except (_Seen, TypeError, RuntimeError) as error:
                if error.args[0] is operator:
                    _bindings[key] = function
                    break
    return _bindings[key]
