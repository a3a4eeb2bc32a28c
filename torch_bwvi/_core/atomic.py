"""Changes of stored state, and of torch's own, that Ctrl-C cannot leave half done."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from contextvars import copy_context
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_C: Any = torch._C
#: How deep each of torch's stacks is, and how to take its top off: its two kinds of mode, and the
#: transforms of ``torch.func``.
_STACKS = (
    (_C._len_torch_function_stack, _C._pop_torch_function_stack),
    (_C._len_torch_dispatch_stack, lambda: _C._pop_torch_dispatch_stack(None)),
    (_C._functorch.get_dynamic_layer_stack_depth, _C._functorch.pop_dynamic_layer_stack),
)


def all_at_once(change: Callable[[], object]) -> None:
    """Make a change, and finish it if it is interrupted. It must be safe to start again."""
    try:
        change()
    except KeyboardInterrupt:
        change()
        raise


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """After Ctrl-C, close the ``with`` blocks that it caught as they were entered or left.

    Such a block may raise an error of its own. The interrupt is raised in its place, so that no
    fallback takes it for a failure. Context variables, such as the time limit, end with the call.
    """

    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        depths, has_grad = [depth() for depth, _ in _STACKS], torch.is_grad_enabled()
        earlier = sys.exc_info()[1]  # the caller may be handling a Ctrl-C of its own
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, KeyboardInterrupt):
                cause = None if cause is earlier else cause.__context__
            if cause is None or cause is earlier:
                raise
            # A block that is a generator closes once no frame holds it. A notebook keeps them all.
            traceback.clear_frames(cause.__traceback__)
            traceback.clear_frames(error.__traceback__)
            for (depth, pop), before in zip(_STACKS, depths, strict=True):
                while depth() > before:
                    pop()
            torch.set_grad_enabled(has_grad)
            if isinstance(error, Exception):  # and not, say, the user's own SystemExit
                raise cause from None
            raise

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return copy_context().run(guarded, *args, **kwargs)

    return call
