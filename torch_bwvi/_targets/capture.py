"""Replay a batched gradient as a graph of tensor operations, without the model's Python.

A graph holds the tensors and numbers that it saw when it was captured, so it lives for one fit
only, and its answers are compared with the model's own at the start and then now and again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from . import routes
from .density import Density

#: A graph more than halves the time of a call, and repays its capture after about this many.
#: Waiting as long before capturing keeps short fits from paying for it.
CALLS_BEFORE_CAPTURE = 200
#: Past this many entries in the average operation, arithmetic outweighs Python.
_MAX_ENTRIES = 20_000
_RECHECK_EVERY = 50

_Evaluation = tuple[Tensor, Tensor]


class GraphCache:
    """Graphs by batch size, captured once a size has been used often enough to pay."""

    def __init__(self, density: Density, entries_per_operation: float) -> None:
        self._density = density
        self._max_points = _MAX_ENTRIES / max(entries_per_operation, 1.0)
        self._calls: Counter[int] = Counter()
        self._graphs: dict[int, Callable[[Tensor], _Evaluation]] = {}
        self._failed = False

    def evaluate(self, points: Tensor, eager: Callable[[], _Evaluation]) -> _Evaluation:
        size = len(points)
        self._calls[size] += 1
        age = self._calls[size] - CALLS_BEFORE_CAPTURE
        if self._failed or age < 0 or size > self._max_points:
            return eager()
        if age == 0:
            # Checked at the next call, on other points than those it was traced with.
            self._failed = not routes.attempt(lambda: self._capture(points))
            return eager()
        if age % _RECHECK_EVERY == 1:
            expected = eager()
            self._failed = not routes.attempt(lambda: self._reproduces(points, expected))
            return expected
        try:
            return self._graphs[size](points.contiguous())
        except Exception as error:
            if not routes.is_numerical(error):
                raise
            return eager()

    def _reproduces(self, points: Tensor, expected: _Evaluation) -> bool:
        pairs = zip(self._graphs[len(points)](points.contiguous()), expected, strict=True)
        return all(routes.agree(found, wanted, points) for found, wanted in pairs)

    def _capture(self, points: Tensor) -> bool:
        from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

        evaluate = partial(routes.Route("vmap").values_and_grads, self._density)
        module = make_fx(lambda x: evaluate(x))(points.contiguous())
        module.graph.eliminate_dead_code()
        module.recompile()
        self._graphs[len(points)] = torch.inference_mode()(module.forward)
        return True
