"""Look through the handlers around a model: for what a block hides, and for its modules."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK


def without_blocks(model: Callable[..., Any]) -> Callable[..., Any]:
    """The model with its outer ``poutine.block`` wrappers removed, and other handlers kept."""
    parts = getattr(model.func, "args", model.args) if isinstance(model, partial) else ()
    if len(parts) != 2 or not isinstance(parts[0], Messenger):
        return model
    handler, inner = parts[0], without_blocks(parts[1])
    if isinstance(handler, BlockMessenger):
        return inner
    return model if inner is parts[1] else handler(inner)


def modules_of(model: Any) -> list[torch.nn.Module]:
    """The modules that a model is, is a method of, or wraps in handlers and partials."""
    if isinstance(model, torch.nn.Module):
        return [model]
    if isinstance(model, partial):
        inner = [model.func, *model.args]
    elif isinstance(model, Messenger):
        return []
    else:
        inner = [getattr(model, name, None) for name in ("__self__", "__wrapped__", "fn")]
    return [module for part in inner if part is not None for module in modules_of(part)]


def is_inside_block(handler: Messenger) -> bool:
    """Whether the message that ``handler`` is processing has come through a block."""
    return any(isinstance(h, BlockMessenger) for h in _PYRO_STACK[_PYRO_STACK.index(handler) :])
