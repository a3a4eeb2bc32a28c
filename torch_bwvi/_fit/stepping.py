"""One optimizer step on a guide, shared by the torch optimizer and the Pyro one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from .._core.errors import Refusal, require_positive
from .._core.formats import FORMAT_VERSION, require_format
from .._gaussian import Particles
from .._gaussian.particles import RUNAWAY
from .base import LossInfo, Method, OneEvaluation, not_dense, require_method
from .gradient import Gradient
from .whitened.method import Whitened

#: The default fallback. Gradients are huge until the guide has arrived, and with its usual long
#: memory of them Adam would then stand still for thousands of steps.
ADAM: dict[str, Any] = {"lr": 0.01, "betas": (0.9, 0.95)}
#: A guide is given up after this many non-finite gradients in a row.
_MAX_BAD_STEPS = 50


class Trainable(Protocol):
    """What an optimizer needs of a guide's parameters."""

    def attach(self, needs_dense: bool) -> None: ...
    def leaves(self) -> list[Tensor]: ...
    def model_parameters(self) -> list[Tensor]: ...
    def take_loss_info(self) -> LossInfo: ...
    def rows_with_gradient(self) -> tuple[Tensor, int] | None: ...
    def read(self, rows: Tensor | None = None) -> Particles: ...
    def gradient(self, q: Particles, rows: Tensor | None = None) -> Gradient | None: ...
    def write(self, q: Particles) -> None: ...
    def write_batch(self, q: Particles, rows: Tensor) -> None: ...
    def site_of(self, index: int, rows: Tensor | None) -> str: ...


class Guide(Protocol):
    learn_weights: bool | None
    num_components: int

    @property
    def _view(self) -> Trainable: ...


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
        self.lr = require_positive("lr", lr)
        if not isinstance(method, OneEvaluation):
            raise Refusal(
                f"method={type(method).__name__} evaluates the model several times a step, which "
                f"{user} cannot do. Use guide.fit(..., method=...) or torch_bwvi.fit."
            )
        modules: Any = container.modules() if isinstance(container, torch.nn.Module) else ()
        self.guides: list[Guide] = [module for module in modules if hasattr(type(module), "_view")]
        if not self.guides:
            raise not_our_guide(container, user)
        self._method = method
        self._learning = [
            method._learns_weights(guide.learn_weights, guide.num_components)
            for guide in self.guides
        ]
        self._memories: list[dict[str, Tensor]] = [{} for _ in self.guides]
        self._bad_steps = [0] * len(self.guides)
        for guide in self.guides:
            guide._view.attach(needs_dense=not method._adaptive)

    def step(self, index: int, lr: float) -> None:
        view, method = self.guides[index]._view, self._method
        loss, (rows, groups) = view.take_loss_info(), view.rows_with_gradient() or (None, 0)
        if lr == 0 or (rows is not None and not len(rows)):
            return
        if rows is not None and loss.weighs_draws:
            raise Refusal(
                "This loss gives its draws importance weights, as RenyiELBO does. With latents in "
                "a subsampled plate, a batch of it does not estimate the whole. Use "
                "BuresWassersteinELBO or Trace_ELBO, or do not subsample."
            )
        q = view.read(rows)
        if (gradient := view.gradient(q, rows)) is None:
            return
        if not (method._adaptive or q.covariance.has_exact_nodes):
            raise not_dense(method, q.covariance.name)
        if not self._learning[index]:
            gradient = gradient._replace(energy=torch.zeros_like(gradient.energy))
        memory = {key: value.to(q.loc) for key, value in self._memories[index].items()}
        bad_steps = (self._bad_steps[index] + 1) * bool(gradient.missing.all())
        steps = "" if method._adaptive else " Or step_size is too large: lower it."
        if bad_steps > (_MAX_BAD_STEPS if method._adaptive else 0):
            raise Refusal(
                "The guide's gradient is not finite. Look for NaN or infinite data, and for "
                f"overflow in the model; guide.fit names the site.{steps}"
            )
        loss = loss._replace(share=None if rows is None else len(rows) / groups)
        moved, memory = method._descend(q, gradient, loss, lr, memory)
        extent = moved.extent()
        if not extent.max() < RUNAWAY:
            raise Refusal(
                f"Site {view.site_of(int(extent.argmax()), rows)} runs away, so the posterior may "
                f"be improper. Give it a proper prior, or data that bound it.{steps}"
            )
        view.write(moved) if rows is None else view.write_batch(moved, rows)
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
        for guide in self.guides:
            guide._view.attach(needs_dense=not self._method._adaptive)


def are_finite(grads: list[Tensor | None]) -> bool:
    """One wait for the host on each device. A scalar may lie on the CPU beside data elsewhere."""
    totals: dict[torch.device, list[Tensor]] = {}
    for grad in grads:
        if grad is not None:
            totals.setdefault(grad.device, []).append(grad.sum().isfinite())
    return all(torch.stack(part).all() for part in totals.values())


def follow_parameters(optimizer: torch.optim.Optimizer) -> None:
    """Move an optimizer's running averages to the device and dtype of their parameters."""
    for parameter, state in optimizer.state.items():
        for key, value in state.items():
            if key != "step" and isinstance(value, Tensor) and value.is_floating_point():
                state[key] = value.to(parameter)
