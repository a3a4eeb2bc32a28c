"""What each tier costs, by a count of its work. Unlike the clock, that is the same in every run.

The figures were timed on one core, and need only be right within a factor of two.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from .program import FRESH, Program, present

#: Calling one operator, however small, takes as long as this many entries of its result. An
#: accelerator does this many times as many entries in that time.
OPERATION, ACCELERATOR = 2000, 50
#: Such calls for each node of an autograd graph, forward and back: replayed, and not.
REPLAYED, INTERPRETED = 2.5, 7
#: Recording and checking cost as much as this many plain calls.
RECORDING = 4

#: Seconds that fusing saves: for an operator, and for each byte that it reads or writes.
_FUSED_OPERATOR, _FUSED_BYTE = 1.2e-6, 2e-11
#: Seconds for Inductor, with an empty cache: to start, for a graph, and for each operator in it.
_START, _GRAPH, _OPERATOR = 7.0, 1.5, 0.025

_aten = torch.ops.aten
_ALSO_FUSED = {
    _aten.sum, _aten.amax, _aten._to_copy, _aten.cat, _aten.stack, _aten.gather, _aten.logsumexp,
    _aten.select_backward, _aten.slice_backward, _aten.log_sigmoid_forward, _aten.copy_,
    _aten.log_sigmoid_backward, _aten.index_select,
}  # fmt: skip


class Fusion(NamedTuple):
    """In seconds."""

    saving: float  # on each call, over the replay
    compiling: float

    @classmethod
    def of(cls, program: Program) -> Fusion:
        calls, saving = [call for call in program.calls if not call.is_view], 0.0
        for call in calls:
            operator = call.operator
            if (
                operator is FRESH
                or torch.Tag.pointwise in operator.tags
                or operator.overloadpacket in _ALSO_FUSED
            ):
                size = sum(
                    min(x.shape.numel() * x.dtype.itemsize, program.storages[x.storage].size)
                    for x in (*call.inputs, *present(call.results))
                )
                saving += _FUSED_OPERATOR + _FUSED_BYTE * size
        return cls(saving, _GRAPH + _OPERATOR * len(calls))

    def price(self, has_started: bool) -> float:
        return self.compiling + _START * (not has_started)
