"""The tensors in a function's arguments or results, apart from all else about them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

from torch import Tensor


class Bundle:
    """A dataclass whose fields are looked into, as a tuple's are. Any other object counts as a
    constant, with all the tensors that it holds."""

    __match_args__: ClassVar[tuple[str, ...]]


def flatten(tree: Any, tensors: list[Tensor]) -> Hashable:
    """Append the tensors of ``tree``, and give its signature."""
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return Tensor, tree.shape, tree.dtype, tree.device
    if isinstance(tree, tuple | list):
        return type(tree), *[flatten(x, tensors) for x in tree]
    if isinstance(tree, Bundle):
        return type(tree), *[flatten(getattr(tree, x), tensors) for x in tree.__match_args__]
    return None, tree


def rebuild(signature: Any, tensors: Iterator[Tensor]) -> Any:
    kind = signature[0]
    if kind is Tensor:
        return next(tensors)
    if kind is None:
        return signature[1]
    parts = [rebuild(x, tensors) for x in signature[1:]]
    return kind(parts) if kind in (tuple, list) else kind(*parts)
