"""A model's own parameters as a fit left them, whatever becomes of them or of the param store."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import pyro
from torch import Tensor
from torch.distributions import transform_to
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ..._core.numerics import is_same


class FittedParameters:
    """Of the store's entries with these ``names``, and of other ``leaves``. Neither is changed."""

    def __init__(self, names: Iterable[str], leaves: Iterable[Tensor]) -> None:
        store = pyro.get_param_store()
        self.entries = {x: (store._params[x], store._constraints[x]) for x in names if x in store}
        every = dict.fromkeys([*leaves, *(leaf for leaf, _ in self.entries.values())])
        self.values = [(x, x.detach().clone().requires_grad_(x.requires_grad)) for x in every]

    def get(self, name: str) -> Tensor | None:
        """What the store would have answered. It is made of the leaf itself, which
        ``pyro.module`` expects, so that :class:`Substituting` must put in the old values."""
        if name not in self.entries:
            return None
        leaf, constraint = self.entries[name]
        value = transform_to(constraint)(leaf)
        value.unconstrained = weakref.ref(leaf)
        return value

    def moved(self) -> list[tuple[Tensor, Tensor]]:
        """The leaves that have changed, each with its old values."""
        return [
            (leaf, old)
            for leaf, old in self.values
            if (leaf.dtype, leaf.device) != (old.dtype, old.device) or not is_same(leaf, old)
        ]


class Substituting(TorchFunctionMode):
    """Whatever reads the first tensor of a pair gets the second, in this thread alone."""

    def __init__(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
        self._by_id = {id(leaf): old for leaf, old in pairs}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        given = args, kwargs or {}
        args, kwargs = tree_map_only(Tensor, lambda x: self._by_id.get(id(x), x), given)
        return func(*args, **kwargs)
