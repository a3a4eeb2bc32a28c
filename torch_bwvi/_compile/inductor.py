"""A program as C++ or Triton, by torch's Inductor.

Every tensor is an input of the graph, so other data of the same shapes find the same code in
Inductor's cache, also from another process.
"""

from __future__ import annotations

import operator as python
import os
import shutil
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch._guards import TracingContext, tracing
from torch._subclasses.fake_tensor import FakeTensorMode

from .._core.errors import ignoring
from .graph import Launch, may_wait
from .program import FRESH, Operation, OtherBranch, Program, View, mapped

_aten = torch.ops.aten
_OPTIONS = {
    # No pool of worker processes, each of which would import torch.
    "compile_threads": 1,
    # Trust the processor's flags. Trying each set of instructions takes five seconds.
    "cpp.vec_isa_ok": True,
    # The signature fixes every shape.
    "size_asserts": False,
}
#: Threads would add up these operators' terms in an order that differs from run to run.
_SCATTERS = ("index_put", "index_add", "_index_put")


def has_compiler() -> bool:
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None


class Inductor:
    """Its inputs must be contiguous."""

    def __init__(self, program: Program, example: Sequence[Tensor]) -> None:
        with ignoring("", Warning):  # about torch's own insides, here and below
            # These take seconds to import.
            from torch._inductor.compile_fx import compile_fx
            from torch.fx.experimental.symbolic_shapes import ShapeEnv

        self._constants = [x.detach() for x in program.constants.values()]
        self._guards = [call for call in program.calls if call.is_guard]
        self._may_wait = any(may_wait(x, program) for x in program.calls if not x.is_view)
        self._count, options = len(program.outputs), dict(_OPTIONS)
        if any(
            str(call.operator).removeprefix("aten.").startswith(_SCATTERS) for call in program.calls
        ):
            options["cpp.threads"] = 1
        module = torch.fx.GraphModule(torch.nn.Module(), _graph(program))
        # Without an environment of shapes, it would not use its cache of graphs.
        fake = FakeTensorMode(shape_env=ShapeEnv(), static_shapes=True, allow_non_fake_inputs=True)
        # Real tensors would be given symbolic sizes, whatever the mode says.
        inputs = [fake.from_tensor(x) for x in (*(x.clone() for x in example), *self._constants)]
        with (
            torch.no_grad(),
            torch._C._DisableAutocast(),
            tracing(TracingContext(fake)),
            ignoring("", Warning),
        ):
            self._function: Any = compile_fx(module, inputs, config_patches=options)

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        with torch.no_grad(), torch._C.DisableTorchFunction(), torch._C._DisableAutocast():
            found = self._function(*inputs, *self._constants)
        rest = iter(found[self._count :])
        for guard in self._guards:
            args, kwargs = mapped(lambda _: next(rest), (guard.args, guard.kwargs))
            if guard.operator(*args, **dict(kwargs)) != guard.answer:
                raise OtherBranch
        return list(found[: self._count])

    def launches(self, inputs: Sequence[Tensor]) -> tuple[list[Launch], list[Tensor]]:
        outputs = self(inputs)  # the first call also tunes Triton's kernels

        def step() -> None:
            outputs[:] = self(inputs)

        return [Launch(step, self._may_wait)], outputs


def _graph(program: Program) -> torch.fx.Graph:
    """It returns the outputs, and then the tensors of the guards."""
    graph, guarded = torch.fx.Graph(), list[torch.fx.Node]()
    given = [*program.inputs, *program.constants]
    nodes = {view: graph.placeholder(f"x{i}") for i, view in enumerate(given)}

    def copy(view: View) -> torch.fx.Node:
        return graph.call_function(_aten.clone.default, (nodes[view],))

    for call in program.calls:
        if call.is_guard:
            guarded += map(copy, call.inputs)
        elif not (call.is_view and all(view in nodes for view in call.results)):
            node = _node(graph, call, nodes, program)
            returns = () if call.operator is FRESH else call.operator._schema.returns
            is_many = len(returns) > 1 or any(str(x.type).startswith("List") for x in returns)
            for i, view in enumerate(call.results):
                if view is not None:
                    nodes[view] = (
                        graph.call_function(python.getitem, (node, i)) if is_many else node
                    )
    graph.output([*map(copy, program.outputs), *guarded])
    return graph


def _node(
    graph: torch.fx.Graph, call: Operation, nodes: dict[View, torch.fx.Node], program: Program
) -> torch.fx.Node:
    operator = call.operator
    args, kwargs = mapped(nodes.__getitem__, (call.args, call.kwargs))
    if operator is FRESH:
        (view,) = call.results
        assert view is not None
        options: dict[str, Any] = {
            "dtype": view.dtype,
            "device": program.storages[view.storage].device,
        }
        blank = graph.call_function(
            _aten.empty_strided.default, ([*view.shape], view.stride), options
        )
        return graph.call_function(_aten.copy.default, (blank, *args))
    if torch.Tag.inplace_view in operator.tags:  # a node must keep its shape
        operator = getattr(_aten, operator.overloadpacket.__name__.removesuffix("_"))
    return graph.call_function(operator, args, dict(kwargs))
