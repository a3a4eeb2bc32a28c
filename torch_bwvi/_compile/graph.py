"""A tier as CUDA graphs, each of which launches hundreds of kernels for the price of two.

An operator that may make the host wait cannot be captured. It runs as usual, between two graphs.
"""

from __future__ import annotations

import gc
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._core.errors import ignoring
from .program import FRESH, Operation, Program, present

DEVICE_TYPE = "cuda"
#: Beside those that torch tags so, these may read a number back. Which library factorises or solves
#: depends on the sizes, and some of them work on the host.
_WAITING = (
    "linalg_", "_linalg_", "cholesky", "lu_", "triangular_solve", "geqrf", "ormqr", "histc",
    "kthvalue", "median", "mode", "nanmedian", "embedding_dense", "_cudnn_rnn", "_assert",
    "masked_fill.Tensor", "masked_fill_.Tensor", "index_fill.int_Tensor", "index_fill_.int_Tensor",
    "masked_scatter",
)  # fmt: skip
_HARMLESS = ("linalg_vector_norm", "linalg_cross")
_INDEXING = ("index.", "index_put", "_index_put")
#: Fewer steps than this are as quick to launch one by one.
_FEWEST_STEPS = 3


class Launch(NamedTuple):
    step: Callable[[], Any]
    may_wait: bool


class Capturable(Protocol):
    def launches(self, inputs: Sequence[Tensor]) -> tuple[list[Launch], list[Tensor]]:
        """Steps that read these very tensors, and a list that holds the results after them."""


def gpu_of(program: Program) -> torch.device | None:
    devices = (program.storages[view.storage].device for view in program.inputs)
    return next((device for device in devices if device.type == DEVICE_TYPE), None)


def may_wait(call: Operation, program: Program) -> bool:
    """Whether it does anything but launch kernels on the program's GPU."""
    views, gpu = (*call.inputs, *present(call.results)), gpu_of(program)
    is_sparse = any(len(x.stride) != len(x.shape) for x in views)
    if call.is_guard or is_sparse or any(program.storages[x.storage].device != gpu for x in views):
        return True
    if call.operator is FRESH:
        return False
    library, _, name = str(call.operator).partition(".")
    if name.startswith(_INDEXING):
        return any(x is not None and x.dtype in (torch.bool, torch.uint8) for x in call.args[1])
    is_listed = name.startswith(_WAITING) and not name.startswith(_HARMLESS)
    return library != "aten" or is_listed or torch.Tag.dynamic_output_shape in call.operator.tags


class Graphs:
    """Those of one job. They never run at the same time, and so share what they allocate."""

    def __init__(self) -> None:
        self._pool: Any = None
        self._made: list[torch.cuda.CUDAGraph] = []  # torch closes a pool with its last graph

    def captured(self, step: Callable[[], Any], gpu: torch.device) -> Callable[[], None]:
        pool, self._pool = self._pool or torch.cuda.graph_pool_handle(), None
        self._made.append(_capture(step, gpu, pool))
        self._pool = pool  # unless that has failed
        return self._made[-1].replay


class Captured:
    """It copies its inputs to where the graphs read them."""

    def __init__(
        self, tier: Capturable, example: Sequence[Tensor], gpu: torch.device, graphs: Graphs
    ) -> None:
        with torch.inference_mode(False):
            self._inputs = [x.clone() for x in example]
        # The graphs hold mere addresses, so the tier must live as long.
        self.tier, (launches, self._outputs) = tier, tier.launches(self._inputs)
        self._steps: list[Callable[[], Any]] = []
        for waits, group in groupby(launches, lambda launch: launch.may_wait):
            steps = [launch.step for launch in group]
            is_short = len(steps) < min(_FEWEST_STEPS, len(launches))
            whole = partial(_run, steps)
            self._steps.append(whole if waits or is_short else graphs.captured(whole, gpu))
        self._by_dtype: dict[torch.dtype, list[int]] = defaultdict(list)
        for i, x in enumerate(example):
            self._by_dtype[x.dtype].append(i)

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        with torch._C.DisableTorchFunction():
            for places in self._by_dtype.values():  # one launch for each
                torch._foreach_copy_([self._inputs[i] for i in places], [inputs[i] for i in places])
            for step in self._steps:
                step()
            return [x.clone() for x in self._outputs]


def _run(steps: list[Callable[[], Any]]) -> None:
    with (
        torch._C._InferenceMode(True),
        torch._C.DisableTorchFunction(),
        torch._C._DisableAutocast(),
    ):
        for step in steps:
            step()


def _capture(step: Callable[[], Any], gpu: torch.device, pool: Any) -> torch.cuda.CUDAGraph:
    """``torch.cuda.graph`` would wait for the device, and empty the allocator's cache."""
    graph, collects = torch.cuda.CUDAGraph(), gc.isenabled()
    with (
        torch.cuda.device(gpu),
        torch.cuda.stream(_stream(gpu, threading.get_ident())),
        torch.inference_mode(False),  # or torch's generator would be left with inference tensors
        ignoring("The CUDA Graph is empty"),
    ):
        try:
            gc.disable()  # since freeing an old graph would spoil this one
            try:
                graph.capture_begin(pool, capture_error_mode="thread_local")
                step()
            finally:
                _end(graph, gpu, pool)
        finally:
            if collects:
                gc.enable()
    return graph


def _end(graph: torch.cuda.CUDAGraph, gpu: torch.device, pool: Any) -> None:
    """Where CUDA rejects a capture, torch leaves its allocator and its generator capturing."""
    try:
        graph.capture_end()
    except RuntimeError:
        with suppress(RuntimeError):
            torch._C._cuda_endAllocateToPool(gpu.index, pool)
        empty = torch.cuda.CUDAGraph()
        empty.capture_begin(capture_error_mode="thread_local")
        empty.capture_end()
        raise


@cache
def _stream(gpu: torch.device, _thread: int) -> torch.cuda.Stream:
    """Always the same, since cuBLAS keeps a workspace for each. That must lie in no graph's
    pool."""
    with torch.cuda.stream(stream := torch.cuda.Stream(gpu)):
        torch.cuda.current_blas_handle()
    return stream
