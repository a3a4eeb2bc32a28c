"""An einsum on log values from plain torch operations, as a backend for Pyro's contractions."""

from __future__ import annotations

from collections.abc import Callable

import torch
from pyro.ops.einsum.util import Tensordot
from torch import Tensor


def einsum(
    equation: str, *operands: Tensor, add: Callable[[Tensor, list[int]], Tensor] = torch.logsumexp
) -> Tensor:
    """Pyro calls this on two operands at a time, in an order that keeps their sum small."""
    inputs, output = equation.split("->")
    order = output + "".join(sorted(set(inputs) - set(output) - {","}))
    aligned = []
    for dims, operand in zip(inputs.split(","), operands, strict=True):
        operand = operand.permute([dims.index(dim) for dim in order if dim in dims])
        aligned.append(operand[tuple(slice(None) if dim in dims else None for dim in order)])
    # The clamp keeps the gradient of an impossible sum finite.
    total = sum(aligned[1:], aligned[0]).clamp(min=torch.finfo(aligned[0].dtype).min / 1e8)
    summed = list(range(len(output), len(order)))
    return add(total, summed) if summed else total


def transpose(operand: Tensor, axes: tuple[int, ...]) -> Tensor:
    return operand.permute(axes)


tensordot = Tensordot(einsum)
