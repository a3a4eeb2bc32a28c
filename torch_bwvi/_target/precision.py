"""Evaluate at the full precision of the user's dtype, whatever autocast or TF32 would do.

A posterior is often a thousand times narrower than its mean is large. TF32 keeps three digits of
each factor in a product and bfloat16 two, so either would move the answer by several standard
deviations.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .._core.numerics import has_float64

_PRODUCTS = frozenset([
    "matmul", "__matmul__", "__rmatmul__", "linalg_matmul", "mm", "bmm", "mv", "addmm", "addmv",
    "addbmm", "baddbmm", "linear", "bilinear", "einsum", "tensordot", "inner", "linalg_multi_dot",
    "conv1d", "conv2d", "conv3d", "conv_transpose1d", "conv_transpose2d", "conv_transpose3d",
    "lstm", "gru", "rnn_tanh", "rnn_relu",
])  # fmt: skip
_IN_PLACE = (
    "__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__iand__",
    "__ior__", "__ixor__",
)  # fmt: skip
#: cuBLAS and cuDNN use their tensor cores only on arrays of some size.
_TEST_SIZE = 32


def is_in_place(name: str) -> bool:
    """Whether torch's function of this name changes its first argument."""
    return name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))


def is_autocasting(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if is_autocasting(device) else nullcontext()


def rounding_switches() -> tuple[Any, ...]:
    """The state of torch's TF32 switches. Its older one cannot be read once a newer one is set."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    parts = backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    return tuple(x.fp32_precision for x in (backends, cudnn, mkldnn, *parts))


def products_are_rounded(like: Tensor) -> bool:
    """Whether float32 matrix products on this device drop digits of their factors."""
    return _drops_digits(like, torch.matmul)


def convolutions_are_rounded(like: Tensor) -> bool:
    """Likewise for convolutions and recurrent layers, which cuDNN rounds by default."""
    if like.is_cuda and like.dtype == torch.float32:  # where a probe may miss the tensor cores
        cudnn: Any = torch.backends.cudnn
        if not hasattr(cudnn, "fp32_precision"):
            return cudnn.allow_tf32
        if "tf32" in (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision):
            return True
    return _drops_digits(like, lambda x, weight: torch.conv1d(x[None], weight[..., None])[0])


def _drops_digits(like: Tensor, product: Callable[[Tensor, Tensor], Tensor]) -> bool:
    if like.dtype != torch.float32 or not has_float64(like.device):
        return False
    matrix = like.new_full((_TEST_SIZE, _TEST_SIZE), 1 + 2**-14)
    with without_autocast(like.device):
        return not torch.equal(product(matrix, torch.diag(torch.ones_like(matrix[0]))), matrix)


class WideProducts(TorchFunctionMode):
    """Takes float32 matrix products in float64. Unlike torch's own switch, it is thread-local."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") not in _PRODUCTS or "out" in (kwargs or {}):
            return func(*args, **(kwargs or {}))
        dtypes = set()

        def widened(x: Tensor) -> Tensor:
            dtypes.add(x.dtype)
            return x.double()

        wide_args, wide_kwargs = tree_map_only(Tensor, widened, (args, kwargs or {}))
        if dtypes != {torch.float32}:
            return func(*args, **(kwargs or {}))
        return tree_map_only(Tensor, Tensor.float, func(*wide_args, **wide_kwargs))


class InFloat64(TorchFunctionMode):
    """Runs all float32 arithmetic in float64, whatever dtype the model's own tensors have."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name == "float" or (name == "to" and any(x is torch.float32 for x in args)):
            return args[0].double()
        # What is written in place must stay the tensor that it is.
        kept = int(is_in_place(name))
        rest, kwargs = tree_map_only(Tensor, _wide, (args[kept:], kwargs or {}))
        result = func(*args[:kept], *rest, **kwargs)
        return _wide(result) if isinstance(result, Tensor) and not kept else result


def _wide(x: Tensor) -> Tensor:
    return x.double() if x.dtype == torch.float32 else x
