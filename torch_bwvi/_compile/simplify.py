"""Leave out of a program what is constant, repeated, idle or unused.

Memory that any call changes in place takes no part in this, but for being dropped if unused.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .program import FRESH, Operation, Program, Storage, View, mapped, present

_aten = torch.ops.aten
_INDEXING = {_aten.index.Tensor, _aten.index_put.default, _aten.index_put_.default}
#: These hand on their one input, if their result lies as it does.
_COPIES = {_aten.clone, _aten._to_copy, _aten.sum}
#: These do so if their other operand is this number throughout. Autograd multiplies by many ones.
_NEUTRAL = {
    _aten.mul.Tensor: 1, _aten.mul.Scalar: 1, _aten.div.Tensor: 1, _aten.div.Scalar: 1,
    _aten.pow.Tensor_Scalar: 1, _aten.add.Tensor: 0, _aten.sub.Tensor: 0,
}  # fmt: skip


def simplified(program: Program) -> Program:
    program = _with_sigmoids(program)
    pass_ = _Forward(program)
    calls = [call for call in map(pass_, _needed(program.calls, program.outputs)) if call]
    outputs = [pass_.renamed(view) for view in program.outputs]
    calls = _needed(calls, outputs)
    read = [*(view for call in calls for view in call.inputs), *outputs]
    constants = {
        view: pass_.values[view]
        for view in read
        if view in pass_.values
        and (view.storage in program.live or view.storage not in pass_.computed)
    }
    return replace(
        program, calls=calls, outputs=outputs, constants=constants, storages=pass_.storages
    )


def _with_sigmoids(program: Program) -> Program:
    """The derivative of ``logsigmoid`` reads a by-product of its value, which takes three times as
    long as a sigmoid. Where the value is unused, the derivative is taken by that."""
    if not (pairs := [x for x in program.calls if x.operator is _aten.log_sigmoid_forward.default]):
        return program
    read = [x for call in _needed(program.calls, program.outputs) for x in call.inputs]
    used = {view.storage for view in (*read, *program.outputs)}
    idle = {call.results[1] for call in pairs if call.made[0] not in used}
    calls, storages = [], list(program.storages)
    for call in program.calls:
        if call.operator is _aten.log_sigmoid_backward.default and call.args[2] in idle:
            (slope, x, _), (result,) = call.args, present(call.results)
            if x not in program.constants:
                storages += [storages[result.storage]] * 2
                minus, share = (result._replace(storage=len(storages) - i) for i in (1, 2))
                calls += [
                    _call(_aten.neg.default, minus, x),
                    _call(_aten.sigmoid.default, share, minus),
                ]
                call = _call(_aten.mul.Tensor, result, slope, share)
        calls.append(call)
    return replace(program, calls=calls, storages=storages)


def _call(operator: Any, result: View, *args: View) -> Operation:
    return Operation(operator, args, (), args, (result,), (result.storage,))


def _needed(calls: list[Operation], outputs: list[View]) -> list[Operation]:
    needed, found = {view.storage for view in outputs}, []
    for call in reversed(calls):
        touched = (*call.written, *(view.storage for view in present(call.results)))
        if call.is_guard or not needed.isdisjoint(touched):
            needed.update(view.storage for view in call.inputs)
            found.append(call)
    return found[::-1]


class _Forward:
    """Takes each call in turn, and gives what is left of it."""

    def __init__(self, program: Program) -> None:
        self.values, self.storages = dict(program.constants), list(program.storages)
        self._written = {number for call in program.calls for number in call.written}
        #: The storages that each run must compute anew.
        self.computed = {view.storage for view in program.inputs} | program.live | self._written
        self._same: dict[int, tuple[int, int]] = {}  # another storage, and an offset in it
        self._known: dict[Hashable, tuple[View | None, ...]] = {}

    def renamed(self, view: View) -> View:
        if (same := self._same.get(view.storage)) is None:
            return view
        return View(same[0], view.dtype, view.offset + same[1], *view[3:])

    def __call__(self, call: Operation) -> Operation | None:
        touched = [*(view.storage for view in call.inputs), *call.made]
        if self.computed.isdisjoint(touched):
            return None
        self.computed.update(call.made)
        if not self._same.keys().isdisjoint(touched):
            call = call._replace(**{
                name: mapped(self.renamed, getattr(call, name))
                for name in ("args", "kwargs", "inputs", "results")
            })  # fmt: skip
        if call.operator in _INDEXING:
            call = self._without_masks(call)
        call = self._on_one_device(call)
        if not call.made or not self._written.isdisjoint(touched):
            return call
        if (source := self._handed_on(call)) is not None:
            return self._alias(call, source)
        # Equal numbers of different types, as 1 and 1.0 are, can give results of different ones.
        key = call.operator, call.args, call.kwargs, tuple(x[1:] for x in present(call.results))
        if (known := self._known.setdefault(key, call.results)) is call.results:
            return call
        for view, earlier in zip(present(call.results), present(known), strict=True):
            self._same[view.storage] = earlier.storage, 0
        return None

    def _without_masks(self, call: Operation) -> Operation:
        """Constant masks become indices, which need not be found again, and fix every shape."""
        x, given, *rest = call.args
        indices: list[View | None] = []
        for index in given:
            if index is None or index.dtype != torch.bool or index.storage in self.computed:
                indices.append(index)
            else:
                indices += map(self._constant, self.values[index].nonzero().T.unbind())
        inputs = (y for y in (x, *indices, *rest) if type(y) is View)
        return call._replace(args=(x, tuple(indices), *rest), inputs=tuple(inputs))

    def _on_one_device(self, call: Operation) -> Operation:
        """A GPU's operator may read indices or a number from the host. Those that are constant go
        to the GPU once."""
        result = next(present(call.results), None)
        if result is None or (device := self.storages[result.storage].device).type == "cpu":
            return call
        moved = {
            view: self._constant(self.values[view].to(device))
            for view in call.inputs
            if view.storage not in self.computed
            and self.storages[view.storage].device.type == "cpu"
            and (not view.shape or call.operator in _INDEXING)
        }
        args, kwargs, inputs = mapped(lambda x: moved.get(x, x), call[1:4]) if moved else call[1:4]
        return call._replace(args=args, kwargs=kwargs, inputs=inputs)

    def _constant(self, value: Tensor) -> View:
        value = value.clone(memory_format=torch.contiguous_format)
        view = View(len(self.storages), value.dtype, 0, value.shape, value.stride())
        self.storages.append(Storage(value.nbytes, value.device))
        self.values[view] = value
        return view

    def _alias(self, call: Operation, source: View) -> Operation:
        (result,) = present(call.results)
        self._same[result.storage] = source.storage, source.offset - result.offset
        args = source, tuple(result.shape)
        return Operation(_aten.view.default, args, (), (source,), (self.renamed(result),))

    def _handed_on(self, call: Operation) -> View | None:
        if call.operator is FRESH or len(call.results) != 1 or (result := call.results[0]) is None:
            return None
        source, *rest = call.args or (None,)
        if call.operator in _NEUTRAL and len(rest) == 1 and not call.kwargs:
            neutral, (other,) = _NEUTRAL[call.operator], rest
            if call.operator.overloadpacket in (_aten.mul, _aten.add) and self._is(source, neutral):
                source, other = other, source
            if not self._is(other, neutral):
                return None
        elif call.operator.overloadpacket not in _COPIES or "device" in dict(call.kwargs):
            return None
        return source if type(source) is View and _lie(source) == _lie(result) else None

    def _is(self, value: Any, number: int) -> bool:
        if type(value) is not View:
            return bool(value == number)
        if value.storage in self.computed or len(value.stride) != len(value.shape):
            return False
        return bool((self.values[value] == number).all())


def _lie(view: View) -> Hashable:
    pairs = zip(view.shape, view.stride, strict=False)
    return view.dtype, view.is_conj, tuple(pair for pair in pairs if pair[0] != 1)
