"""A ``torch.optim.Optimizer`` that moves a guide along the Bures-Wasserstein exponential map."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._core.errors import Refusal
from ._core.randomness import draw_seed, private_rng
from ._fit.base import Method
from ._fit.stepping import ADAM, Stepper, are_finite, follow_parameters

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

    #: Makes a GradScaler hand its findings to step(), which refuses it.
    _step_supports_amp_scaling = True
    # What a pickled optimizer may lack.
    _module: torch.nn.Module | None = None
    _factory: _Factory | None = None
    _is_given = False

    def __init__(
        self,
        guide: torch.nn.Module,
        lr: float = 1.0,
        *,
        method: Method | None = None,
        fallback: Optimizer | _Factory | None = None,
    ) -> None:
        self._stepper = Stepper(guide, method, lr, "BuresWasserstein")
        leaves = [part._view.leaves() for part in self._stepper.guides]
        if not all(leaves):
            raise Refusal(
                "The guide has no parameters yet. Call the loss, or the guide, once with the "
                "model's arguments before building the optimizer."
            )
        self._fallback: Optimizer | None = None
        super().__init__([{"params": part} for part in leaves], {"lr": self._stepper.lr})
        self._module, self._is_given = guide, isinstance(fallback, Optimizer)
        self._factory = None if isinstance(fallback, Optimizer) else fallback
        if isinstance(fallback, Optimizer):
            ours = {leaf for part in leaves for leaf in part}
            if any(not ours.isdisjoint(group["params"]) for group in fallback.param_groups):
                raise Refusal("fallback holds the guide's parameters. Give it only the others.")
            self._attach(fallback)
        else:
            self._take_in([p for p in self._untrained() if p.requires_grad])
        self._offer_momentum()

    def _attach(self, fallback: Optimizer) -> None:
        self._fallback, self.state = fallback, fallback.state
        for group in fallback.param_groups:
            self.add_param_group(group)

    def _untrained(self) -> list[Tensor]:
        """The parameters of the other guides and of the model that no group holds."""
        held = {p for group in self.param_groups for p in group["params"]}
        own = (p for part in self._stepper.guides for p in part._view.model_parameters())
        found = [*(() if self._module is None else self._module.parameters()), *own]
        return [p for p in dict.fromkeys(found) if p not in held]

    def _take_in(self, parameters: list[Tensor]) -> None:
        if parameters and self._fallback is None:
            make = self._factory or (lambda given: torch.optim.Adam(given, **ADAM))
            self._attach(make(parameters))
        elif parameters and self._fallback is not None:
            # Not a new group, which a scheduler would not know.
            self._fallback.param_groups[0]["params"] += parameters

    def _offer_momentum(self) -> None:
        """OneCycleLR and CyclicLR insist on a momentum to cycle. Only the fallback uses it."""
        theirs = self._fallback.defaults if self._fallback else ADAM
        key = "momentum" if "momentum" in theirs else "betas"
        self.defaults[key] = theirs.get(key, ADAM["betas"])
        for group in self.param_groups:
            group.setdefault(key, self.defaults[key])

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
            guide._view.take_loss_info()
        super().zero_grad(set_to_none)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A closure is called first, and its loss is returned.

        A fallback that needs a closure, as LBFGS does, then calls it as often as it likes.
        """
        if hasattr(self, "found_inf"):
            raise Refusal(
                "BuresWasserstein cannot work under a GradScaler, and needs none: it takes no step "
                "on a gradient that is not finite, and its losses run in full precision. Call "
                "loss.backward() and optimizer.step() yourself; in Lightning, use precision=32."
            )
        needs_closure = _needs_closure(self._fallback)
        if needs_closure and closure is None:
            raise Refusal(
                f"The fallback {type(self._fallback).__name__} needs a closure. Call "
                "optimizer.step(closure), where closure() clears the gradients, computes the loss, "
                "calls backward() and returns the loss."
            )
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._relink()
        if not self._is_given:  # some have been made or unfrozen since, and have gradients now
            self._take_in([p for p in self._untrained() if p.grad is not None])
        with torch.no_grad():
            for index in range(len(self._stepper.guides)):
                self._stepper.step(index, float(self.param_groups[index]["lr"]))
        if self._fallback is not None:
            groups = self._fallback.param_groups
            if are_finite([p.grad for group in groups for p in group["params"]]):
                self._fallback.step(*([self._repeatable(closure)] if needs_closure else []))
        return loss

    def _repeatable(self, closure: Any) -> Callable[[], Any]:
        """A line search needs the same random numbers in every call."""
        seed, device = draw_seed(), self.param_groups[0]["params"][0].device

        def repeated() -> Any:
            with private_rng(device, seed):
                return closure()

        return repeated

    def state_dict(self) -> dict[str, Any]:
        self._relink()
        return {**super().state_dict(), **self._stepper.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._stepper.load(state_dict)
        self._relink()
        groups, count = [dict(x) for x in state_dict["param_groups"]], len(self._stepper.guides)
        # The saved run may have taken in fewer parameters than this one has, or more.
        spare = itertools.count(1 + max(i for group in groups for i in group["params"]))
        if not self._is_given:
            wanted = sum(len(x["params"]) for x in groups[count:])
            held = sum(len(x["params"]) for x in self.param_groups[count:])
            self._take_in(self._untrained()[: max(0, wanted - held)])
            groups += [{**x, "params": []} for x in self.param_groups[len(groups) :]]
        for number, (saved, own) in enumerate(zip(groups, self.param_groups, strict=False)):
            if number < count or not self._is_given:
                lacking = itertools.islice(spare, max(0, len(own["params"]) - len(saved["params"])))
                saved["params"] = [*saved["params"], *lacking][
                    : len(own["params"]) if number < count else None
                ]
        super().load_state_dict({**state_dict, "param_groups": groups})
        self._offer_momentum()

    def __getstate__(self) -> dict[str, Any]:
        names = ("_stepper", "_fallback", "_module", "_is_given")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in names}}

    def _relink(self) -> None:
        """Follow what loading replaces, and what ``.to()`` moves."""
        guides = self._stepper.guides
        for group, guide in zip(self.param_groups, guides, strict=False):
            group["params"] = guide._view.leaves()
        if self._fallback is not None:
            self._fallback.param_groups = self.param_groups[len(guides) :]
            self._fallback.state = self.state
            follow_parameters(self._fallback)


def _needs_closure(optimizer: Optimizer | None) -> bool:
    if optimizer is None:
        return False
    closure = _closure_parameter(type(optimizer).step)
    return closure is not None and closure.default is closure.empty


@cache
def _closure_parameter(step: Callable[..., Any]) -> inspect.Parameter | None:
    return inspect.signature(step).parameters.get("closure")
