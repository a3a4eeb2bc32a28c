"""Pyro's stack of effect handlers: those that surround a fit or a loss, such as a scale or a mask,
and putting it back after an error."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import pyro.distributions as dist
import torch
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.reparam_messenger import ReparamMessenger
from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from ..._core.atomic import all_at_once
from ..._core.errors import Refusal
from .blocks import modules_of
from .messages import Message

#: Pyro has one handler stack and one param store for all threads, so fits take turns.
PYRO_LOCK = threading.RLock()

T = TypeVar("T")


def restoring(call: Callable[[], T], owner: Any = None) -> T:
    """Make a call. If it raises, put back Pyro's handlers, its plates' dimensions, and the count of
    calls into ``owner`` if that is a ``PyroModule``.

    Pyro's own clean-up misses a Ctrl-C that falls while a block is entered or left. So would a
    context manager of ours.
    """
    stack, dims = list(_PYRO_STACK), list(_DIM_ALLOCATOR._stack)
    contexts = (vars(module).get("_pyro_context") for module in modules_of(owner))
    depths = [(context, context.active) for context in contexts if context is not None]

    def restore() -> None:
        _PYRO_STACK[:], _DIM_ALLOCATOR._stack[:] = stack, dims
        for context, depth in depths:
            while context.active > depth:
                context.__exit__(None, None, None)
            if not depth:
                context.cache.clear()

    try:
        return call()
    except BaseException:
        all_at_once(restore)
        raise


class OuterHandlers(NamedTuple):
    """The handlers that were active when a fit or a loss began, innermost first.

    The model runs many times, and in batches, so they cannot stay on the stack: a trace would see
    each site again and again. Each site is shown to them instead, and what they do to it is kept.
    """

    handlers: tuple[Messenger, ...] = ()

    @classmethod
    def active(cls) -> OuterHandlers:
        found = tuple(h for h in reversed(_PYRO_STACK) if not isinstance(h, TraceMessenger))
        for handler in found:
            if isinstance(handler, IndepMessenger | ReparamMessenger):
                raise Refusal(
                    f"A {type(handler).__name__} around the fit or the loss cannot be followed. "
                    "Put it around the model itself, and build the guide on that."
                )
        while found and isinstance(found[-1], BlockMessenger):
            found = found[:-1]
        return cls(found)

    def apply(self, msg: Message) -> tuple[Tensor | float, Tensor | bool | None]:
        """Change ``msg`` as the handlers would. Returns their own scale and mask."""
        twin = {**msg, "scale": 1.0, "mask": None, "stop": False, "infer": dict(msg["infer"])}
        for handler in self.handlers:
            handler._process_message(twin)  # type: ignore[arg-type]
            if twin["stop"]:
                break
        if not msg["is_observed"] and (twin["is_observed"] or twin["value"] is not msg["value"]):
            raise Refusal(
                f"A handler around the fit or the loss sets the latent site '{msg['name']}'. "
                "Condition the model itself, and build the guide on that."
            )
        scale: Any = twin["scale"]
        mask: Any = twin["mask"]
        if mask is not None:
            msg["mask"] = mask if msg["mask"] is None else msg["mask"] & mask
        msg.update(scale=msg["scale"] * scale, fn=twin["fn"], value=twin["value"])
        return scale, mask

    def entropy_weight(self, name: str) -> float:
        """The factor that they put on a guide's own log density, at its site ``name``."""
        if not self.handlers:
            return 1.0
        zero = torch.zeros((), device="cpu")
        msg: Message = {
            **dict.fromkeys(("mask", "continuation")),
            **dict.fromkeys(("is_observed", "done", "stop"), False),
            **{"type": "sample", "name": name, "fn": dist.Delta(zero), "value": zero, "scale": 1.0},
            **{"args": (), "kwargs": {}, "cond_indep_stack": (), "infer": {"is_auxiliary": True}},
        }
        weight = torch.as_tensor(self.apply(msg)[0], device="cpu") * (msg["mask"] is not False)
        mask_dims = getattr(msg["mask"], "ndim", 0)
        if weight.numel() != 1 or not weight > 0 or mask_dims:
            raise Refusal(
                "A handler around the fit or the loss masks every site, the guide's own too, or "
                "scales it by a tensor. Put it inside the model, around the sites that it is for."
            )
        return float(weight)
