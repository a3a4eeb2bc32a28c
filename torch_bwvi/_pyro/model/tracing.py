"""The first run of a model: start its latents, in the dtype and on the device of its data."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._core.atomic import interruptible
from ..._core.errors import Refusal
from ..._target.batching import is_numerical
from ..._target.placement import OneDevice
from ..._target.precision import without_autocast
from ..._target.validation import as_usual, without_validation
from .blocks import is_inside_block
from .execution import SWITCHES, Call
from .handlers import restoring
from .layout import Minibatch, bijection
from .messages import Message, is_data, is_deterministic, is_latent
from .start import init_near_prior

InitFn = Callable[[Message], Tensor | None]
#: Random starts that are tried where the model cannot even run at the first.
_OTHER_STARTS = 10


class FirstRun(Messenger):
    """Records the sites of one run, whose latents ``init_fn`` sets."""

    def __init__(self, init_fn: InitFn, dtype: torch.dtype | None, device: torch.device | None):
        super().__init__()
        self.sites: dict[str, Message] = {}
        self.log_probs: dict[str, Tensor] = {}
        self.parameters: dict[str, Tensor] = {}
        self.minibatches: list[Minibatch] = []
        #: The rows of each subsampled plate: those in use, the guide's, and the model's own.
        self.rows: dict[str, Tensor] = {}
        self.guide_rows: dict[str, Tensor] = {}
        self.model_rows: dict[str, Tensor] = {}
        #: The rows that the model passes to a plate, be they all or some.
        self.passed_rows: dict[str, Tensor] = {}
        #: The plates whose rows lie on the CPU.
        self.host_plates: set[str] = set()
        self._init_fn, self._dtype, self._device = init_fn, dtype, device
        self.in_block = False

    def run(self, call: Call) -> FirstRun:
        return restoring(lambda: self._run(call), call.model)

    @interruptible
    def _run(self, call: Call) -> FirstRun:
        device = self._device or torch.device("cpu")
        with without_validation(SWITCHES), without_autocast(device), OneDevice():
            with poutine.block(), self, InitMessenger(self._start):
                if call.create_plates is not None:
                    call.create_plates(*call.args, **call.kwargs)
                    self.guide_rows, self.model_rows = dict(self.rows), {}
                call()
            for name, site in self.sites.items():
                self.log_probs[name] = site["fn"].log_prob(
                    site["value"], *site["args"], **site["kwargs"]
                )
        return self

    def _start(self, site: Message) -> Tensor | None:
        name, fn = site["name"], site["fn"]
        if is_deterministic(site):
            return None
        try:
            bijection(fn.support)
        except NotImplementedError:  # to be enumerated, reparameterised, or refused later
            return None
        try:
            with as_usual():  # Pyro's strategies fall back on another when validation fails
                value = self._init_fn(site)
        except NotImplementedError:  # Pyro's strategies cannot sample ImproperUniform
            value = None
        if value is None:
            value = init_near_prior(site, self._device)
        value = torch.as_tensor(
            value, dtype=self._dtype, device=self._device or getattr(value, "device", None)
        )
        value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
        shape = fn.batch_shape + fn.event_shape
        if value.dim() > len(shape) or any(
            a not in (1, b) for a, b in zip(reversed(value.shape), reversed(shape), strict=False)
        ):
            raise Refusal(
                f"init_loc_fn gave shape {tuple(value.shape)} for site '{name}', whose shape is "
                f"{tuple(shape)}."
            )
        return value.detach().expand(shape).clone()

    def _pyro_sample(self, msg: Message) -> None:
        self.in_block |= is_inside_block(self)
        if not site_is_subsample(msg):
            return
        name, size, batch_size = msg["name"], msg["fn"].size, msg["fn"].subsample_size
        if (device := torch.device(msg["fn"].device)).type == "cpu":
            self.host_plates.add(name)
        if msg["value"] is not None:
            self.passed_rows[name] = torch.as_tensor(msg["value"], device="cpu").clone()
        if msg["value"] is not None and len(msg["value"]) < size:
            self.model_rows[name] = msg["value"]
        if name in self.guide_rows:
            msg["value"] = self.guide_rows[name]
        elif msg["value"] is None and batch_size is not None and batch_size < size:
            self.minibatches.append(Minibatch(name, int(size), int(batch_size), device))

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            if len(msg["value"]) < msg["fn"].size:
                self.rows[msg["name"]] = msg["value"]
            return
        if not isinstance(msg["value"], Tensor):
            raise Refusal(f"The value of site '{msg['name']}' is no tensor. Use torch.as_tensor.")
        self.sites[msg["name"]] = msg

    def _pyro_post_param(self, msg: Message) -> None:
        value = getattr(msg["value"], "_pyro_unconstrained_param", msg["value"])
        self.parameters[msg["name"]] = getattr(value, "unconstrained", lambda: value)()


def first_run(
    call: Call, init_fn: InitFn | None, like: Tensor | None, exact: bool = True
) -> FirstRun:
    """Run the model with latents like ``like``, or else like its data.

    Without ``exact``, float64 data widen a narrower ``like``.
    """
    data = call.tensors()
    if like is not None:
        if exact or like.dtype == torch.float64:
            return _run_somewhere(call, init_fn, like.dtype, like.device)
        try:
            run = _run_somewhere(call, init_fn, like.dtype, like.device)
        except RuntimeError:
            with suppress(RuntimeError):  # matrix products do not promote
                return _run_somewhere(call, init_fn, torch.float64, like.device)
            raise
        return _following_data(run, call, init_fn, like.dtype, may_widen=True)
    device = device_of(data)
    wide = any(x.dtype == torch.float64 for x in data)
    errors = []
    # Matrix products do not promote, so only a run can tell which dtype the model takes.
    for dtype in (
        (torch.float64, None, torch.float32) if wide else (None, torch.float64, torch.float32)
    ):
        try:
            run = _run_somewhere(call, init_fn, dtype, device)
        except RuntimeError as error:
            errors.append(error)
            continue
        return _following_data(run, call, init_fn, dtype, dtype is None and not wide)
    raise errors[0]


def device_of(tensors: list[Tensor]) -> torch.device | None:
    """An accelerator, if any of them lies on one."""
    return min(tensors, key=lambda x: x.is_cpu).device if tensors else None


def _following_data(
    run: FirstRun, call: Call, init_fn: InitFn | None, dtype: torch.dtype | None, may_widen: bool
) -> FirstRun:
    """Follow data that the model holds itself, and did not get as arguments."""
    data = [site["value"] for site in run.sites.values() if is_data(site)]
    latents = [site["value"] for site in run.sites.values() if is_latent(site)]
    seen = [*data, *run.log_probs.values()]
    wide = may_widen and any(x.dtype == torch.float64 for x in seen)
    device = device_of([*seen, *latents])
    if all((not wide or x.dtype == torch.float64) and x.device == device for x in latents):
        return run
    try:
        return _run_somewhere(call, init_fn, torch.float64 if wide else dtype, device)
    except RuntimeError:
        return run


def _run_somewhere(
    call: Call, init_fn: InitFn | None, dtype: torch.dtype | None, device: torch.device | None
) -> FirstRun:
    """Run at the user's start, or at random ones if the model cannot even run there."""

    def scattered(site: Message) -> Any:
        transform = bijection(site["fn"].support)
        free = transform.inv(init_near_prior(site, device))
        return transform(free + 2 * torch.randn_like(free))

    errors = []
    for start in [init_fn or (lambda site: None)] + [scattered] * _OTHER_STARTS:
        try:
            return FirstRun(start, dtype, device).run(call)
        except Exception as error:
            if not is_numerical(error):
                raise
            errors.append(error)
    raise Refusal(
        f"The model fails at the start, and at {_OTHER_STARTS} others: {errors[0]} Look for NaN "
        "or infinite data, or give init_loc_fn a start where it runs."
    ) from errors[0]
