"""A quicker ``effect[group]``, which is most of the work in a model with groups."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

#: From this many entries on, a lookup gains more than this mode's Python costs on all other calls.
#: A recording pays that only once.
MANY_LOOKUPS = 10_000


class Gathering(TorchFunctionMode):
    """Looks up rows by ``gather``. That and its derivative take a third of the time of general
    indexing, which on a GPU sorts the rows. Under vmap it leaves each point's rows side by side in
    memory, so a design matrix's ``x @ beta`` is made to as well: adding up two layouts takes
    several times as long.

    Args:
        of_tables: Also where each row has several entries. The result is then not contiguous.
    """

    def __init__(self, of_tables: bool) -> None:
        self._of_tables = of_tables

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__getitem__ and (found := _gathered(self._of_tables, *args)) is not None:
            return found
        if func is Tensor.matmul and [x.dim() for x in args] == [2, 1] and _is_data(args[0]):
            # A slice of the points would have vmap read the matrix again for each.
            return args[1].clone() @ args[0].T
        if func is torch.special.log_ndtr and len(args) == 1 and not kwargs:
            return _log_ndtr(*args)
        return func(*args, **(kwargs or {}))


def _log_ndtr(x: Tensor) -> Tensor:
    """Torch's has no rule for vmap, so it would be recorded once for each point."""
    low, high = x.clamp(max=-1) / math.sqrt(2), x.clamp(min=-1) / math.sqrt(2)
    return ((torch.special.erfcx(-low) / 2).log() - low * low).where(
        x < -1, (-high.erfc() / 2).log1p()
    )


def _is_data(x: Tensor) -> bool:
    return not torch._C._functorch.is_functorch_wrapped_tensor(x)


def _gathered(of_tables: bool, x: Tensor, key: Any) -> Tensor | None:
    """``x[rows]`` or ``x[rows, 0]``, with a vector of rows. None for any other key."""
    rows, *rest = key if type(key) is tuple and key else (key,)
    if type(x) is not Tensor or type(rows) is not Tensor or any(type(i) is not int for i in rest):
        return None
    if (rows.dim(), rows.dtype) != (1, torch.long) or x.dim() <= len(rest):
        return None
    x = x[(slice(None), *rest)].movedim(0, -1)
    is_wanted = of_tables and len(rows) * x.shape[:-1].numel() >= MANY_LOOKUPS
    if rows.device != x.device or (x.dim() > 1 and not is_wanted):
        return None
    rows = rows.add(rows < 0, alpha=x.shape[-1])
    return x.gather(-1, rows.expand(*x.shape[:-1], -1)).movedim(-1, 0)
