"""Record the tensor operations of one evaluation, and repeat them without the model's Python.

A small model spends nine tenths of an evaluation in Pyro's handlers, vmap and autograd. Whatever
does not depend on the points is frozen, so a recording holds only while the data and the model's
parameters stay as they are. ``make_fx`` records the same, but takes as long as a hundred
evaluations to do so, and its replay takes three times as long as this one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .batching import agree, attempt
from .recording import Call, Recorder, memory, tensors
from .shortcuts import quickest, unchanged

#: A shape is recorded at this call, since a recording costs about as much as ten.
_RECORDED_CALL = 4
#: The replay is then held against this many plain calls, on other points.
_CHECKED_CALLS = 2

_aten = torch.ops.aten
#: These read only the shape of their first input, and take no other tensor.
_SHAPED_LIKE = {_aten.ones_like, _aten.zeros_like, _aten.new_ones, _aten.new_zeros, _aten.full_like}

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


class Replay:
    """``function``, for inputs of the same shape as ``example``.

    Python that branches on the input is frozen too. Under vmap there can be none.
    """

    def __init__(self, function: Function, example: Tensor) -> None:
        with Recorder() as recorder:
            outputs = function(example)
        written = {memory(x) for call in recorder.calls for x in call.written}
        slots, calls = {id(example): 0}, []
        for call in _needed(_varying(recorder.calls, example, written), outputs):
            if (same := unchanged(call, slots, written)) is not None:
                slots[id(call.result)] = slots[id(same)]
                continue
            calls.append(call)
            for tensor in tensors([call.result]):
                slots.setdefault(id(tensor), len(slots))

        def slots_of(values: Sequence[Any]) -> list[int]:
            return [slots[id(x)] for x in tensors(values) if id(x) in slots]

        last_use = {slot: i for i, call in enumerate(calls) for slot in slots_of(call.inputs)}
        last_use.update(dict.fromkeys(slots_of(outputs), len(calls)))
        self._steps: list[tuple[Any, ...]] = [
            (
                *_prepared(call, slots),
                slots_of([call.result]),
                [slot for slot in slots_of(call.inputs) if last_use[slot] == i],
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
                for slot, tensor in zip(results, tensors([found]), strict=True):
                    values[slot] = tensor
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]


def _varying(calls: list[Call], example: Tensor, written: set[int]) -> list[Call]:
    """The calls that depend on the input, or touch memory that some call writes to."""
    varies, found = {id(example)}, []
    for call in calls:
        inputs, results = call.inputs, list(tensors([call.result]))
        inputs = [] if call.operator.overloadpacket in _SHAPED_LIKE else inputs
        if any(id(x) in varies for x in inputs) or (
            written and any(memory(x) in written for x in inputs + results)
        ):
            if isinstance(call.result, bool | int | float):
                raise NotImplementedError(f"{call.operator} reads a value that varies.")
            if any(id(x) in varies for x in tensors(list(call.kwargs.values()))):
                raise NotImplementedError(f"{call.operator} takes a tensor by keyword.")
            varies.update(map(id, results))
            found.append(call)
    return found


def _needed(calls: list[Call], outputs: Sequence[Tensor]) -> list[Call]:
    """The calls that the outputs depend on, with those that write in place or only check."""
    needed, found = set(map(id, outputs)), []
    for call in reversed(calls):
        results = list(tensors([call.result]))
        if not results or call.written or any(id(x) in needed for x in results):
            needed.update(map(id, call.inputs))
            found.append(call)
    return found[::-1]


def _prepared(call: Call, slots: dict[int, int]) -> tuple[Any, ...]:
    """The function; its constant arguments; the positions and slots of the others, alone and in
    lists; and the keywords."""
    function, args = quickest(call, slots)
    template, single, listed = list(args), [], []
    for position, value in enumerate(args):
        if isinstance(value, Tensor) and id(value) in slots:
            single.append((position, slots[id(value)]))
            template[position] = None
        elif any(id(x) in slots for x in tensors([value])):
            items = [(slots[id(x)], None) if id(x) in slots else (None, x) for x in value]
            listed.append((position, items))
            template[position] = None
    return function, template, single, listed, call.kwargs
