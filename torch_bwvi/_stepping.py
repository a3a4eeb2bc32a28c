"""One optimizer step on a guide, shared by the torch optimizer and the Pyro one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from ._errors import Refusal, require_positive
from ._families import RUNAWAY, Particles
from ._formats import FORMAT_VERSION, require_format
from ._gradient import Gradient
from .methods import Whitened
from .methods._base import Evidence, Method, OneEvaluation, require_method

#: The default fallback. Gradients are huge until the guide has arrived, and with its usual long
#: memory of them Adam would then stand still for thousands of steps.
ADAM: dict[str, Any] = {"lr": 0.01, "betas": (0.9, 0.95)}
#: A guide is given up after this many non-finite gradients in a row.
_MAX_BAD_STEPS = 50


@runtime_checkable
class Guide(Protocol):
    """What an optimizer needs of a guide."""

    learn_weights: bool | None
    num_components: int

    def _leaves(self) -> list[Tensor]: ...
    def _model_parameters(self) -> list[Tensor]: ...
    def _read(self) -> Particles: ...
    def _write(self, q: Particles) -> None: ...
    def _gradient(self, q: Particles) -> Gradient | None: ...
    def _take_evidence(self) -> Evidence: ...
    def _site_of(self, index: int) -> str: ...


def not_our_guide(given: object, user: str) -> TypeError:
    return TypeError(
        f"{user} needs a BuresWassersteinGuide or GaussianParticleMixtureGuide, or an "
        f"AutoGuideList that holds one, but guide is of type {type(given).__name__}."
    )


class Stepper:
    """Steps each guide from its ``.grad``, and keeps what the method remembers."""

    def __init__(self, container: object, method: Method | None, lr: float, user: str) -> None:
        method = Whitened() if method is None else method
        require_method(method)
        require_positive("lr", lr)
        if not isinstance(method, OneEvaluation):
            raise Refusal(
                f"method={type(method).__name__} evaluates the model several times a step, which "
                f"{user} cannot do. Use guide.fit(..., method=...) or torch_bwvi.fit."
            )
        modules = container.modules() if isinstance(container, torch.nn.Module) else ()
        self.guides: list[Guide] = [module for module in modules if isinstance(module, Guide)]
        if not self.guides:
            raise not_our_guide(container, user)
        self._method = method
        self._learning = [
            method._learns_weights(guide.learn_weights, guide.num_components)
            for guide in self.guides
        ]
        self._memories: list[dict[str, Tensor]] = [{} for _ in self.guides]
        self._bad_steps = [0] * len(self.guides)

    def step(self, index: int, lr: float) -> None:
        guide = self.guides[index]
        q = guide._read()
        evidence, gradient = guide._take_evidence(), guide._gradient(q)
        if gradient is None or lr == 0:
            return
        if not self._learning[index]:
            gradient = gradient._replace(energy=torch.zeros_like(gradient.energy))
        memory = {key: value.to(q.loc) for key, value in self._memories[index].items()}
        bad_steps = (self._bad_steps[index] + 1) * bool(gradient.missing.all())
        steps = "" if self._method._adaptive else " Or step_size is too large: lower it."
        if bad_steps > (_MAX_BAD_STEPS if self._method._adaptive else 0):
            raise Refusal(
                "The guide's gradient is not finite. Look for NaN or infinite data, and for "
                f"overflow in the model; guide.fit names the site.{steps}"
            )
        moved, memory = self._method._descend(q, gradient, evidence, lr, memory)
        extent = moved.extent()
        if not extent.max() < RUNAWAY:
            raise Refusal(
                f"Site {guide._site_of(int(extent.argmax()))} runs away, so the posterior may be "
                f"improper. Give it a proper prior, or data that bound it.{steps}"
            )
        guide._write(moved)
        self._memories[index], self._bad_steps[index] = memory, bad_steps

    def state(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "memories": [dict(memory) for memory in self._memories],
            "bad_steps": list(self._bad_steps),
        }

    def load(self, state: Mapping[str, Any]) -> None:
        require_format(state.get("format_version"), "optimizer state")
        if len(state["memories"]) != len(self.guides):
            raise Refusal(
                f"The optimizer state is for {len(state['memories'])} guides, but this optimizer "
                f"has {len(self.guides)}."
            )
        self._memories = [dict(memory) for memory in state["memories"]]
        self._bad_steps = list(state["bad_steps"])
