"""Repeat a program's operators, without the Python that led to them.

A small model spends nine tenths of a call in Pyro's handlers, vmap and autograd. Here every result
has its place in memory beforehand. So views, which are half of all operators, cost nothing, and
nothing is allocated.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

import torch
from torch import Tensor

from .graph import Graphs, Launch, may_wait
from .program import Operation, Program, Storage, View, present
from .shortcuts import Step, general, quickest


class Workspace:
    """Blocks for intermediate results, shared by replays that never run at the same time."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[Storage, int], torch.UntypedStorage] = {}
        self.graphs = Graphs()

    def block(self, kind: Storage, number: int) -> torch.UntypedStorage:
        if (kind, number) not in self._blocks:
            self._blocks[kind, number] = torch.UntypedStorage(kind.size, device=kind.device)
        return self._blocks[kind, number]


class Replay:
    """It writes to blocks of ``memory`` alone. Its inputs must be contiguous."""

    def __init__(self, program: Program, memory: Workspace, example: Sequence[Tensor]) -> None:
        self._program, self._memory = program, memory
        #: For each input, the tensors that must be pointed at it.
        self._windows: list[list[tuple[Tensor, View]]] = [[] for _ in example]
        #: The call that each step is part of.
        self._calls: list[Operation] = []
        with (
            torch._C._InferenceMode(True),
            torch._C.DisableTorchFunction(),
            torch._C._DisableAutocast(),
        ):
            self._steps, self._outputs = self._first_run(example)

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        # Inference mode spares each operator autograd's two layers of dispatch.
        with (
            torch._C._InferenceMode(True),
            torch._C.DisableTorchFunction(),
            torch._C._DisableAutocast(),
        ):
            self._point_at(inputs)
            for step in self._steps:
                step()
        return [x.clone() for x in self._outputs]

    def launches(self, inputs: Sequence[Tensor]) -> tuple[list[Launch], list[Tensor]]:
        with torch._C._InferenceMode(True), torch._C.DisableTorchFunction():
            self._point_at(inputs)
        waits = (may_wait(call, self._program) for call in self._calls)
        return [*map(Launch, self._steps, waits)], self._outputs

    def _point_at(self, inputs: Sequence[Tensor]) -> None:
        for given, windows in zip(inputs, self._windows, strict=True):
            memory = given.untyped_storage()
            for tensor, view in windows:
                tensor.set_(memory, view.offset, view.shape, view.stride)

    def _first_run(self, inputs: Sequence[Tensor]) -> tuple[list[Step], list[Tensor]]:
        """Choose each step as it is taken, on real numbers. Also gives the outputs' tensors."""
        program, steps = self._program, []
        blocks = {i: x.untyped_storage() for i, x in enumerate(inputs)}
        tensors = dict(program.constants)
        blocks |= {
            v.storage: x.untyped_storage() for v, x in tensors.items() if v.storage in program.live
        }

        def tensor(view: View) -> Tensor:
            if view not in tensors:
                tensors[view] = view.on(blocks[view.storage])
                if view.storage < len(inputs):
                    self._windows[view.storage].append((tensors[view], view))
            return tensors[view]

        for call in self._placed(blocks):
            try:
                taken = quickest(call, tensor)
                for step in taken:
                    step()
                # A few operators lay out a given result as they please.
                if moved := [x for x in present(call.results) if not _lies_as(tensor(x), x)]:
                    for view in moved:
                        tensor(view).set_(
                            blocks[view.storage], view.offset, view.shape, view.stride
                        )
                    raise NotImplementedError
            except (NotImplementedError, RuntimeError, TypeError):
                if call.written:
                    raise
                (step,) = taken = [general(call, tensor)]
                step()
            steps += taken
            self._calls += [call] * len(taken)
        return steps, [*map(tensor, program.outputs)]

    def _placed(self, blocks: dict[int, torch.UntypedStorage]) -> Iterator[Operation]:
        """Each call that does any work, once ``blocks`` has its results. The block that was last
        given up is the first to be taken again, since it is likely still in the cache."""
        program = self._program
        calls = [call for call in program.calls if not call.is_view]
        last = {number: i for i, call in enumerate(calls) for number in call.made}
        last |= {view.storage: i for i, call in enumerate(calls) for view in call.inputs}
        last |= {view.storage: len(calls) for view in program.outputs}
        free: dict[Storage, list[torch.UntypedStorage]] = defaultdict(list)
        unused: dict[Storage, Iterator[int]] = defaultdict(count)
        held: dict[int, Storage] = {}
        for i, call in enumerate(calls):
            for number in call.made:
                size, device = program.storages[number]
                held[number] = kind = Storage(1 << max(size - 1, 63).bit_length(), device)
                spare = free[kind]
                blocks[number] = (
                    spare.pop() if spare else self._memory.block(kind, next(unused[kind]))
                )
            yield call
            for number in (*call.made, *(view.storage for view in call.inputs)):
                if last[number] == i and number in held:
                    free[held.pop(number)].append(blocks[number])


def _lies_as(tensor: Tensor, view: View) -> bool:
    return tensor.shape == view.shape and tensor.stride() == view.stride
