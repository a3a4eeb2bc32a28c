"""A ``torch.optim.Optimizer`` that moves a guide along the Bures-Wasserstein exponential map."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._errors import Refusal
from ._stepping import ADAM, Stepper
from .methods._base import Method

__all__ = ["BuresWasserstein"]

_Factory = Callable[[list[Tensor]], Optimizer]


class BuresWasserstein(Optimizer):
    """Exponential-map updates from ``.grad``, for a PyTorch training loop.

    Call the loss once before building it, because a guide makes its parameters at its first call.
    There is a parameter group for each guide, followed by the fallback's groups.

    Args:
        guide: One of this package's guides, or a module that holds some, such as an
            ``AutoGuideList`` or the ``ELBOModule``.
        lr: A multiplier on the step that the method picks. Schedulers change it.
        method: ``Whitened()`` by default, or ``SGD`` or ``ForwardBackward``. The nodes and the
            curvature estimate are the loss's.
        fallback: For all other parameters, the model's included: an optimizer, or a function from
            a list of parameters to one. The default is Adam, with ``lr=0.01`` and
            ``betas=(0.9, 0.95)``.

    >>> loss_fn = bw.BuresWassersteinELBO()(model, guide := bw.BuresWassersteinGuide(model))
    >>> _ = loss_fn(y)
    >>> optimizer = BuresWasserstein(guide)
    >>> for _ in range(30):
    ...     optimizer.zero_grad()
    ...     loss_fn(y).backward()
    ...     optimizer.step()
    >>> guide.median()
    {'mu': tensor(1.5000)}
    """

    def __init__(
        self,
        guide: torch.nn.Module,
        lr: float = 1.0,
        *,
        method: Method | None = None,
        fallback: Optimizer | _Factory | None = None,
    ) -> None:
        self._stepper = Stepper(guide, method, lr, "BuresWasserstein")
        guides = self._stepper.guides
        if not all(part._leaves() for part in guides):
            raise Refusal(
                "The guide has no parameters yet. Call the loss, or the guide, once with the "
                "model's arguments before building the optimizer."
            )
        super().__init__([{"params": part._leaves()} for part in guides], {"lr": lr})
        ours = {leaf for part in guides for leaf in part._leaves()}
        reachable = [*guide.parameters(), *(p for part in guides for p in part._model_parameters())]
        others = [p for p in dict.fromkeys(reachable) if p not in ours and p.requires_grad]
        self._fallback: Optimizer | None = None
        if isinstance(fallback, Optimizer):
            self._fallback = fallback
        elif others:
            self._fallback = fallback(others) if fallback else torch.optim.Adam(others, **ADAM)
        if self._fallback is not None:
            self.state = self._fallback.state
            for group in self._fallback.param_groups:
                if not ours.isdisjoint(group["params"]):
                    raise Refusal("fallback holds the guide's parameters. Give it only the others.")
                self.add_param_group(group)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Give more parameters to the fallback optimizer."""
        if len(self.param_groups) >= len(self._stepper.guides):
            if self._fallback is None:
                self._fallback = torch.optim.Adam([param_group], **ADAM)
            elif all(group is not param_group for group in self._fallback.param_groups):
                self._fallback.add_param_group(param_group)
        super().add_param_group(param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._relink()
        for guide in self._stepper.guides:
            guide._take_evidence()
        super().zero_grad(set_to_none)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A closure is called once, first, and its loss is returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._relink()
        with torch.no_grad():
            for index in range(len(self._stepper.guides)):
                self._stepper.step(index, float(self.param_groups[index]["lr"]))
        if self._fallback is not None:
            groups = self._fallback.param_groups
            if _are_finite([p.grad for group in groups for p in group["params"]]):
                self._fallback.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), **self._stepper.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._stepper.load(state_dict)
        super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_stepper": self._stepper, "_fallback": self._fallback}

    def _relink(self) -> None:
        """Follow what loading replaces, and what ``.to()`` moves."""
        guides = self._stepper.guides
        for group, guide in zip(self.param_groups, guides, strict=False):
            group["params"] = guide._leaves()
        if self._fallback is not None:
            self._fallback.param_groups = self.param_groups[len(guides) :]
            self._fallback.state = self.state
            _follow_parameters(self._fallback)


def _are_finite(grads: list[Tensor | None]) -> bool:
    totals = [grad.sum().isfinite() for grad in grads if grad is not None]
    return not totals or bool(torch.stack(totals).all())


def _follow_parameters(optimizer: Optimizer) -> None:
    """Move an optimizer's running averages to the device and dtype of their parameters."""
    for parameter, state in optimizer.state.items():
        for key, value in state.items():
            if key != "step" and isinstance(value, Tensor) and value.is_floating_point():
                state[key] = value.to(parameter)
