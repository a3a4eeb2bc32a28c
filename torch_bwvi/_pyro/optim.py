"""The exponential-map optimizer as a ``PyroOptim``, for SVI."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyro
import torch
from pyro.optim import PyroOptim
from pyro.optim.optim import _get_state_dict
from torch import Tensor

from .._core.errors import Refusal
from .._fit.base import Method
from .._fit.stepping import ADAM, Stepper, are_finite, follow_parameters
from .model.blocks import modules_of


class BuresWassersteinOptim(PyroOptim):
    """Exponential-map updates from ``.grad``, under any of Pyro's ELBOs or ours.

    Args:
        guide: One of this package's guides, or an ``AutoGuideList`` that holds some.
        lr: A multiplier on the step that the method picks.
        method: ``Whitened()`` by default, or ``SGD`` or ``ForwardBackward``. The nodes and the
            curvature estimate are the loss's.
        fallback: The ``PyroOptim`` for all other parameters, the model's included. The default is
            Adam, with ``lr=0.01`` and ``betas=(0.9, 0.95)``.

    >>> from pyro.infer import SVI, Trace_ELBO
    >>> guide = bw.BuresWassersteinGuide(model)
    >>> svi = SVI(model, guide, BuresWassersteinOptim(guide), Trace_ELBO())
    >>> losses = [svi.step(y) for _ in range(300)]
    >>> guide.median()["mu"].round(decimals=2)
    tensor(1.5000)
    """

    def __init__(
        self,
        guide: torch.nn.Module,
        lr: float = 1.0,
        *,
        method: Method | None = None,
        fallback: PyroOptim | None = None,
    ) -> None:
        super().__init__(torch.optim.Adam, ADAM)
        if fallback is not None and not isinstance(fallback, PyroOptim):
            raise TypeError(
                "fallback must be a PyroOptim, such as pyro.optim.Adam({'lr': 0.01}), but got "
                f"{type(fallback).__name__}."
            )
        if getattr(fallback, "pt_optim_constructor", None) is torch.optim.LBFGS:
            raise Refusal(
                "fallback=LBFGS needs a closure, and SVI has none. Use optim.BuresWasserstein in a "
                "PyTorch loop, or guide.fit."
            )
        self._stepper = Stepper(guide, method, lr, "BuresWassersteinOptim")
        self._guide, self._lr = guide, self._stepper.lr
        self._fallback = fallback or PyroOptim(torch.optim.Adam, ADAM)
        self._waiting: dict[str, Any] = {}  # loaded fallback state, until its parameter appears

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        passed = set(params)
        others = set(passed)
        for index, guide in enumerate(self._stepper.guides):
            leaves = guide._view.leaves()  # looked up at each step, since loading replaces them
            if not others.isdisjoint(leaves):
                others -= set(leaves)
                with torch.no_grad():
                    self._stepper.step(index, self._lr)
        # SVI passes, and clears, only what the model has declared. A plain module declares nothing.
        own = (p for guide in self._stepper.guides for p in guide._view.model_parameters())
        undeclared = {p for p in own if p.grad is not None and p not in passed}
        if are_finite([parameter.grad for parameter in others | undeclared]):
            self._fall_back(others | undeclared, *args, **kwargs)
        for parameter in undeclared:
            parameter.grad = None

    def _fall_back(self, parameters: set[Tensor], *args: Any, **kwargs: Any) -> None:
        for parameter in parameters:
            known = self._fallback.optim_objs.get(parameter)
            if known is not None:
                follow_parameters(getattr(known, "optimizer", known))
            elif (state := self._waiting.pop(self._name(parameter) or "", None)) is not None:
                self._fallback.set_state({pyro.get_param_store().param_name(parameter): state})
            self._fallback([parameter], *args, **kwargs)

    def get_state(self) -> dict[str, Any]:
        """All state, as tensors and plain containers."""
        states = {self._name(p): _get_state_dict(o) for p, o in self._fallback.optim_objs.items()}
        named = {name: state for name, state in states.items() if name is not None}
        return {**self._stepper.state(), "fallback": {**self._waiting, **named}}

    def set_state(self, state_dict: dict[str, Any]) -> None:
        self._stepper.load(state_dict)
        self._waiting = dict(state_dict["fallback"])
        self._fallback.optim_objs.clear()

    def save(self, filename: str) -> None:
        """Write the state. If that fails, a file that was there stays as it was."""
        path = Path(filename).resolve()
        with TemporaryDirectory(dir=path.parent) as folder:
            torch.save(self.get_state(), draft := Path(folder, "state"))
            draft.replace(path)

    def load(self, filename: str, map_location: Any = None) -> None:
        self.set_state(torch.load(filename, map_location=map_location, weights_only=True))

    def _name(self, parameter: Tensor) -> str | None:
        """The store's name, or the module's: with ``module_local_params`` the store has none."""
        if (name := pyro.get_param_store().param_name(parameter)) is not None:
            return name
        models = [m for guide in self._stepper.guides for m in modules_of(guide._model.value)]  # type: ignore[attr-defined]
        for prefix, module in (("guide", self._guide), *(("model", model) for model in models)):
            if isinstance(module, torch.nn.Module):
                for name, candidate in module.named_parameters(prefix):
                    if candidate is parameter:
                        return name
        return None
