"""One call of a function, as the operators that torch's dispatcher sees.

``make_fx`` records the same, but takes as long as a hundred calls to do so, and imports SymPy.
"""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .._core.errors import at_users_line
from .program import FRESH, Operation, Program, Storage, View, as_tuple

_aten = torch.ops.aten
#: These read only the shape of their tensor, and fill their result with one number.
_FILLS = {
    _aten.ones_like, _aten.zeros_like, _aten.full_like, _aten.empty_like,
    _aten.new_ones, _aten.new_zeros, _aten.new_full, _aten.new_empty, _aten.new_empty_strided,
}  # fmt: skip
#: These hand a tensor's numbers to Python without the dispatcher.
_ESCAPES = {Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__}
#: A longer program would take seconds to record, and its tensors' headers hundreds of megabytes.
_MAX_CALLS = 100_000

_active: ContextVar[Recorder | None] = ContextVar("recorder", default=None)


def is_recording() -> bool:
    return _active.get() is not None


@contextmanager
def unrecorded() -> Iterator[None]:
    """For a check inside a function, on which its results do not depend."""
    if (recorder := _active.get()) is None:
        yield
        return
    recorder.is_paused = True  # also in autograd's threads, which have no context of ours
    try:
        yield
    finally:
        recorder.is_paused = False


def allow_noise() -> None:
    """Say that no result of the function that is running depends on its random numbers."""
    if (recorder := _active.get()) is not None:
        recorder.allows_noise = True


class _Obstacle(Exception):
    pass


class Recorder(TorchDispatchMode):
    """It only watches. Whatever it cannot follow, the function still runs to its end."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        #: Why no program can stand in for the function.
        self.obstacle = ""
        #: Whether an operator failed on these inputs, so that what followed is not the usual path.
        self.is_unusual = False
        #: Whether Python has read a truth value that varies.
        self.has_branched = False
        self.is_paused = self.allows_noise = False
        self._calls: list[Operation] = []
        self._numbers: dict[int, int] = {}
        self._storages: list[Storage] = []
        self._addresses: list[Any] = []  # which no other storage can then take
        self._values: dict[View, Tensor] = {}
        self._foreign: dict[int, Tensor] = {}
        self._varying: set[int] = set()
        self._inputs = [self._view(x, is_new=True) for x in inputs]
        self._varying.update(view.storage for view in self._inputs)

    def run(self, function: Callable[[], Any]) -> Any:
        token = _active.set(self)
        try:
            with _Escapes(self), self:
                return function()
        finally:
            _active.reset(token)

    def program(self, outputs: Sequence[Tensor]) -> Program:
        """Its constants are still all values that do not depend on the inputs."""
        views = [self._view(x) for x in outputs]
        live = frozenset(self._varying & self._foreign.keys())
        fixed = (x for n, x in self._foreign.items() if n not in live and not x.is_inference())
        versions = [(x, x._version) for x in fixed]
        return Program(
            self._calls, self._inputs, views, self._values, self._storages, live, versions
        )

    def varies(self, tensor: Tensor) -> bool:
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return _is_strided(tensor) and (
            self._numbers.get(tensor.untyped_storage()._cdata) in self._varying
        )

    def give_up(self, reason: str) -> None:
        if not (self.obstacle or self.is_paused):
            stack = traceback.walk_stack(inspect.currentframe())
            inside = takewhile(lambda x: x[0].f_code is not Recorder.run.__code__, stack)
            self.obstacle = at_users_line(reason, inside)
            self._values.clear()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.obstacle or self.is_paused:
            return func(*args, **kwargs)
        inputs: list[View] = []
        try:
            is_new = func is _aten.lift_fresh.default
            seen = ((), ()) if is_new else self._arguments((args, tuple(kwargs.items())), inputs)
            result = func(*args, **kwargs)
        except _Obstacle as obstacle:
            self.give_up(str(obstacle))
            return func(*args, **kwargs)
        except Exception:
            self.is_unusual |= any(view.storage in self._varying for view in inputs)
            raise
        try:
            self._add(Operation(func, seen[0], seen[1], tuple(inputs), ()), result)
        except _Obstacle as obstacle:
            self.give_up(str(obstacle))
        return result

    def _add(self, call: Operation, result: Any) -> None:
        operator, first = call.operator, len(self._storages)
        if len(self._calls) > _MAX_CALLS:
            raise _Obstacle(f"it takes over {_MAX_CALLS:,} operations")
        if _is_random(operator) and not self.allows_noise:
            raise _Obstacle("it draws random numbers")
        if operator is _aten.lift_fresh.default:
            call = self._filled(result.clone())
        elif operator.overloadpacket in _FILLS and result.numel():
            one = result.as_strided((), ()).clone()
            call = self._filled(one.zero_() if "empty" in operator.__name__ else one)
        varies = any(view.storage in self._varying for view in call.inputs)
        written = () if call.operator is FRESH else self._written(call)
        if varies and self._shape_varies(call):
            raise _Obstacle(f"the shape of a result of {_name(operator)} depends on the latents")
        if isinstance(result, bool) or result is None:
            self.has_branched |= varies and result is not None
            if varies or written:
                self._calls.append(call._replace(written=written, answer=result))
        elif isinstance(result, int | float | complex):
            if varies:
                raise _Obstacle("it turns a tensor that depends on the latents into a number")
        else:
            tensors = as_tuple(result)
            results = tuple([x if x is None else self._view(x, is_new=True) for x in tensors])
            if varies and any(x is not None and not _is_strided(x) for x in tensors):
                raise _Obstacle(f"{_name(operator)} gives a sparse tensor that varies")
            made = tuple(range(first, len(self._storages)))[call.operator is FRESH :]
            self._calls.append(call._replace(results=results, made=made, written=written))
            if varies:
                self._varying.update(made)
            else:
                pairs = zip(results, tensors, strict=True)
                # Aliases, since the function may yet reshape its own tensors in place.
                self._values.update((view, x.detach()) for view, x in pairs if view is not None)
        if varies:
            self._varying.update(written)

    def _filled(self, value: Tensor) -> Operation:
        view = self._view(value, is_new=True)
        self._values[view] = value
        return Operation(FRESH, (view,), (), (view,), ())

    def _written(self, call: Operation) -> tuple[int, ...]:
        names, changed = _mutated(call.operator)
        if not changed:
            return ()
        given = dict(zip(names, call.args, strict=False)) | dict(call.kwargs)
        if given.get("training") is False:
            return ()
        values = (given.get(name) for name in changed)
        views = [x for y in values for x in (y if type(y) is tuple else [y]) if x is not None]
        for view in views:
            if view.storage in self._foreign or view.storage < len(self._inputs):
                raise _Obstacle(f"{_name(call.operator)} changes a tensor that outlives the call")
        if call.operator.overloadpacket in (_aten.set_, _aten.resize_, _aten.resize_as_):
            raise _Obstacle("it resizes a tensor in place")
        return tuple(view.storage for view in views)

    def _shape_varies(self, call: Operation) -> bool:
        if torch.Tag.dynamic_output_shape not in _tags(call.operator):
            return False
        deciding = call.inputs
        if call.operator.overloadpacket in (_aten.index, _aten.masked_select):
            deciding = tuple(x for x in deciding[1:] if x.dtype in (torch.bool, torch.uint8))
        return any(view.storage in self._varying for view in deciding)

    def _arguments(self, values: Sequence[Any], views: list[View]) -> tuple[Any, ...]:
        found = []
        for value in values:
            if isinstance(value, Tensor):
                views.append(value := self._view(value))
            elif isinstance(value, list | tuple):
                value = self._arguments(value, views)
            found.append(value)
        return tuple(found)

    def _view(self, x: Tensor, is_new: bool = False) -> View:
        if not _is_strided(x):
            return self._opaque(x)
        memory = x.untyped_storage()
        if (number := self._numbers.get(memory._cdata)) is None:
            number = self._numbers[memory._cdata] = len(self._storages)
            self._storages.append(Storage(memory.nbytes(), x.device))
            self._addresses.append(StorageWeakRef(memory))
            if not is_new:
                self._foreign[number] = x
                if x.requires_grad:
                    self._varying.add(number)
        elif is_new and memory.nbytes() != self._storages[number].size:
            raise _Obstacle("it resizes a tensor in place")
        view = View(number, x.dtype, x.storage_offset(), x.shape, x.stride(), x.is_conj())  # type: ignore[arg-type]
        if number in self._foreign:
            self._values[view] = x
        return view

    def _opaque(self, x: Tensor) -> View:
        """A sparse tensor, say. It can only be a constant."""
        self._storages.append(Storage(0, x.device))
        view = View(len(self._storages) - 1, x.dtype, 0, x.shape, ())
        self._values[view] = self._foreign[view.storage] = x
        return view


class _Escapes(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _ESCAPES and self._recorder.varies(args[0]):
            self._recorder.give_up(
                "it hands a tensor that depends on the latents to NumPy or Python"
            )
        return func(*args, **(kwargs or {}))


def _is_strided(x: Tensor) -> bool:
    return x.layout is torch.strided and not (x.is_neg() or x._is_zerotensor())


@cache
def _tags(operator: Any) -> frozenset[torch.Tag]:
    return frozenset(getattr(operator, "tags", ()))


@cache
def _is_random(operator: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in _tags(operator)


@cache
def _mutated(operator: Any) -> tuple[list[str], list[str]]:
    """The names of its arguments, and of those whose numbers it may change. The schemas of the
    batch norms do not admit that they update their running statistics."""
    arguments = operator._schema.arguments
    names = [x.name for x in arguments]
    changed = [x.name for x in arguments if x.alias_info and x.alias_info.is_write]
    if "running_mean" in names and "backward" not in operator.__name__:
        changed += ["running_mean", "running_var"]
    is_view = torch.Tag.inplace_view in _tags(operator) and "set_" not in operator.__name__
    return names, [] if is_view and "resize" not in operator.__name__ else changed


def _name(operator: Any) -> str:
    return operator.overloadpacket.__name__
