"""What each tier costs, by a count of its work. Unlike the clock, that is the same in every run.

The figures were timed on one core, and need only be right within a factor of two.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from .program import FRESH, Operation, Program, present

#: Calling one operator, however small, takes as long as this many entries of its result. An
#: accelerator does this many times as many entries in that time.
_OPERATION, _ACCELERATOR = 2000, 200
#: Python launches each of an accelerator's operators this many times as slowly as a graph does.
_LAUNCHING = 3
#: Such calls for each node of an autograd graph, forward and back: replayed, and in a plain loop.
REPLAYED, LOOPED = 2.5, 7
#: A plain call has this many times a replay's overhead, and this many operators' worth of Python in
#: Pyro and vmap. Its work takes this many times as long, since it allocates every result.
_PLAIN_OVERHEAD, _PYTHON, _PLAIN_WORK = 2.7, 500, 1.5
#: Recording a call and checking that take this many times a replay's overhead, and its work.
_RECORDING_OVERHEAD, _RECORDING_WORK = 60, 3

#: Seconds that Inductor saves on an operator that it fuses, and on each byte that this touches.
_FUSED_OPERATOR, _FUSED_BYTE = 2e-6, 1.2e-11
#: Seconds that it loses on any other, and on each entry that it looks up or scatters.
_OTHER_OPERATOR, _INDEXED_ENTRY = 3e-6, 1e-9
#: Seconds that it takes, with an empty cache: to start, for a graph, and for each operator in it.
START, _GRAPH, _OPERATOR = 9.0, 3.0, 0.035

_aten = torch.ops.aten
_INDEXING = {
    _aten.gather, _aten.index, _aten.index_select, _aten.scatter_add, _aten.scatter_add_,
    _aten.index_put, _aten.index_add, _aten.index_add_, _aten.index_copy_,
}  # fmt: skip
#: It fuses these too, and not only the pointwise ones.
_FUSED = _INDEXING | {
    _aten.sum, _aten.amax, _aten.logsumexp, _aten._to_copy, _aten.copy_, _aten.cat, _aten.stack,
    _aten.flip, _aten.select_backward, _aten.slice_backward, _aten.constant_pad_nd,
    _aten.log_sigmoid_forward, _aten.log_sigmoid_backward,
}  # fmt: skip


def speed(is_cpu: bool) -> float:
    """How many times as much work as a CPU the device does in a given time."""
    return 1 if is_cpu else _ACCELERATOR


def operation(is_cpu: bool) -> float:
    """In entries of a result, which is the unit of work."""
    return _OPERATION * speed(is_cpu)


class Prices(NamedTuple):
    """Of one function, for a call that does so much ``work``."""

    operation: float
    #: What its replay costs however few its rows.
    overhead: float

    @property
    def launching(self) -> float:
        """The factor on operators that are not replayed."""
        return _LAUNCHING if self.operation > _OPERATION else 1

    def replay(self, work: float) -> float:
        return self.overhead + work

    def plain(self, work: float) -> float:
        overhead = _PLAIN_OVERHEAD * self.overhead + _PYTHON * self.operation
        return self.launching * overhead + _PLAIN_WORK * work

    def recording(self, work: float) -> float:
        """Beyond the call that is recorded."""
        return _RECORDING_OVERHEAD * self.overhead + _RECORDING_WORK * work


class Fusion(NamedTuple):
    """What Inductor would make of a program, in seconds."""

    saving: float  # on each call, over the replay
    compiling: float

    @classmethod
    def of(cls, program: Program) -> Fusion:
        calls = [call for call in program.calls if not call.is_view]
        return cls(sum(_saving(call, program) for call in calls), _GRAPH + _OPERATOR * len(calls))


def _saving(call: Operation, program: Program) -> float:
    kind, views = (
        getattr(call.operator, "overloadpacket", None),
        (*call.inputs, *present(call.results)),
    )
    is_fused = call.operator is FRESH or kind in _FUSED or torch.Tag.pointwise in call.operator.tags
    if not is_fused or any(view.dtype.is_complex for view in views):
        return -_OTHER_OPERATOR
    if kind in _INDEXING:
        return _FUSED_OPERATOR - _INDEXED_ENTRY * max(view.shape.numel() for view in views)
    sizes = (
        min(x.shape.numel() * x.dtype.itemsize, program.storages[x.storage].size) for x in views
    )
    return _FUSED_OPERATOR + _FUSED_BYTE * sum(sizes)
