"""Record the tensor operations of one evaluation, and repeat them without the model's Python.

A small model spends nine tenths of an evaluation in Pyro's handlers, vmap and autograd. Whatever
does not depend on the points is frozen, so a recording holds only while the data and the model's
parameters stay as they are. ``make_fx`` records the same, but takes as long as a hundred
evaluations to do so, and its replay takes three times as long as this one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .batching import agree, attempt

#: Where torch's own Python functions lie. They take a third of the time of ``torch.ops``.
_BINDINGS = (torch._C._VariableFunctions, torch._C._nn, torch._C.TensorBase)
#: A shape is recorded at this call, since a recording costs about as much as ten.
_RECORDED_CALL = 4
#: The replay is then held against this many plain calls, on other points.
_CHECKED_CALLS = 2

Function = Callable[[Tensor], Sequence[Tensor]]


class Replays:
    """Calls a function, by a :class:`Replay` for each shape and key that has proved to have one."""

    def __init__(self) -> None:
        self._calls: Counter[Hashable] = Counter()
        self._replays: dict[Hashable, Replay] = {}

    def __call__(self, function: Function, points: Tensor, key: Hashable) -> Sequence[Tensor]:
        key = key, points.shape
        self._calls[key] += 1
        replay, since = self._replays.get(key), self._calls[key] - _RECORDED_CALL
        if replay is not None and since > _CHECKED_CALLS:
            return replay(points)
        found = function(points)
        if since == 0:
            with suppress(Exception):
                self._replays[key] = Replay(function, points)
        elif replay is not None and not attempt(
            lambda: all(agree(a, b, points) for a, b in zip(replay(points), found, strict=True))
        ):
            del self._replays[key]
        return found


class _Call(NamedTuple):
    operator: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any

    @property
    def inputs(self) -> list[Tensor]:
        return list(_tensors([*self.args, *self.kwargs.values()]))

    @property
    def written(self) -> list[Tensor]:
        schema = self.operator._schema
        if not schema.is_mutable:
            return []
        given = dict(zip((x.name for x in schema.arguments), self.args, strict=False)) | self.kwargs
        changed = [x.name for x in schema.arguments if x.alias_info and x.alias_info.is_write]
        return list(_tensors([given.get(name) for name in changed]))


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []  # which keeps every tensor alive, and so its id unique

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls.append(_Call(func, args, kwargs or {}, result))
        return result


class Replay:
    """``function``, for inputs of the same shape as ``example``.

    Python that branches on the input is frozen too. Under vmap there can be none.
    """

    def __init__(self, function: Function, example: Tensor) -> None:
        with _Recorder() as recorder:
            outputs = function(example)
        calls = _needed(_varying(recorder.calls, example), outputs)
        slots = {id(example): 0}
        for call in calls:
            for tensor in _tensors([call.result]):
                slots.setdefault(id(tensor), len(slots))
        last_use = {id(x): i for i, call in enumerate(calls) for x in call.inputs}
        last_use.update({id(x): len(calls) for x in outputs})
        self._steps: list[tuple[Any, ...]] = [
            (
                _quickest(call),
                *_arguments(call, slots),
                [slots[id(x)] for x in _tensors([call.result])],
                [slots[id(x)] for x in call.inputs if id(x) in slots and last_use[id(x)] == i],
            )
            for i, call in enumerate(calls)
        ]
        self._outputs, self._size = [slots[id(x)] for x in outputs], len(slots)

    @torch.no_grad()
    def __call__(self, points: Tensor) -> list[Tensor]:
        values: list[Any] = [points] * self._size
        for function, template, single, listed, kwargs, results, spent in self._steps:
            args = template.copy()
            for position, slot in single:
                args[position] = values[slot]
            for position, items in listed:
                args[position] = [x if slot is None else values[slot] for slot, x in items]
            found = function(*args, **kwargs)
            if isinstance(found, Tensor):
                values[results[0]] = found
            else:
                for slot, tensor in zip(results, _tensors([found]), strict=True):
                    values[slot] = tensor
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)


def _varying(calls: list[_Call], example: Tensor) -> list[_Call]:
    """The calls that depend on the input, or touch memory that some call writes to."""
    written = {_memory(x) for call in calls for x in call.written}
    varies, found = {id(example)}, []
    for call in calls:
        inputs, results = call.inputs, list(_tensors([call.result]))
        if any(id(x) in varies for x in inputs) or (
            written and any(_memory(x) in written for x in inputs + results)
        ):
            if isinstance(call.result, bool | int | float):
                raise NotImplementedError(f"{call.operator} reads a value that varies.")
            if any(id(x) in varies for x in _tensors(list(call.kwargs.values()))):
                raise NotImplementedError(f"{call.operator} takes a tensor by keyword.")
            varies.update(map(id, results))
            found.append(call)
    return found


def _needed(calls: list[_Call], outputs: Sequence[Tensor]) -> list[_Call]:
    """The calls that the outputs depend on, with those that write in place or only check."""
    needed, found = set(map(id, outputs)), []
    for call in reversed(calls):
        results = list(_tensors([call.result]))
        if not results or call.written or any(id(x) in needed for x in results):
            needed.update(map(id, call.inputs))
            found.append(call)
    return found[::-1]


def _arguments(call: _Call, slots: dict[int, int]) -> tuple[Any, ...]:
    """The constant arguments; the positions and slots of the others, alone and in lists; and the
    keywords."""
    template, single, listed = list(call.args), [], []
    for position, value in enumerate(call.args):
        if isinstance(value, Tensor) and id(value) in slots:
            single.append((position, slots[id(value)]))
            template[position] = None
        elif any(id(x) in slots for x in _tensors([value])):
            items = [(slots[id(x)], None) if id(x) in slots else (None, x) for x in value]
            listed.append((position, items))
            template[position] = None
    return template, single, listed, call.kwargs


def _quickest(call: _Call) -> Callable[..., Any]:
    """The operator's Python function, if that leads to the very same call."""
    name = call.operator.overloadpacket.__name__
    function = next((getattr(x, name) for x in _BINDINGS if hasattr(x, name)), None)
    if function is not None and not call.written:
        try:
            with torch.no_grad(), _Recorder() as recorder:
                function(*call.args, **call.kwargs)
            if [x.operator for x in recorder.calls] == [call.operator]:
                return function
        except (TypeError, RuntimeError, IndexError):
            pass
    return call.operator
