"""What an evaluation's autograd graph shows: its size, and the leaves that it reads."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from torch import Tensor


class Survey(NamedTuple):
    entries: int  # of all intermediate results
    operations: int
    leaves: list[Tensor]  # other than the points
    has_convolution: bool  # or a recurrent layer
    looked_up: int  # the most entries that one indexing gives


def survey(output: Tensor, points: Tensor) -> Survey:
    seen: set[Any] = set()
    pending: list[Any] = [output.grad_fn]
    entries, leaves = 0, []
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        entries += sum(math.prod(result.shape) for result in node._input_metadata)
        if getattr(node, "variable", points) is not points:
            leaves.append(node.variable)
        pending += [parent for parent, _ in node.next_functions]
    names = {node.name() for node in seen}
    has_convolution = any("Convolution" in name or "Rnn" in name for name in names)
    lookups = (node._input_metadata[0].shape for node in seen if node.name() == "IndexBackward0")
    looked_up = max(map(math.prod, lookups), default=0)
    return Survey(entries, len(seen), leaves, has_convolution, looked_up)
