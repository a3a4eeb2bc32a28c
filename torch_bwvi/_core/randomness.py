"""Seeds, and private copies of the global random streams."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

#: Past this many numbers, draw in float32: torch's float64 generator is five times slower.
_MANY = 2**16

T = TypeVar("T")


def randn(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    dtype = torch.float32 if torch.Size(shape).numel() > _MANY else like.dtype
    return torch.randn(shape, dtype=dtype, device=like.device, generator=generator).to(like.dtype)


def draw_seed(generator: torch.Generator | None = None) -> int:
    """A seed from ``generator``, or from the global stream."""
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), device=device, generator=generator))


def new_generator(like: Tensor, seed: int) -> torch.Generator:
    return torch.Generator(like.device).manual_seed(seed)


def on_host(function: Callable[..., T], generator: torch.Generator, *args: Tensor) -> T:
    """``function(*args, generator)``, for work in thousands of small operations, each of which
    would take an accelerator longer."""
    if (device := generator.device).type == "cpu":
        return function(*args, generator)
    own = torch.Generator("cpu").manual_seed(draw_seed(generator))
    return tree_map_only(Tensor, lambda x: x.to(device), function(*(x.cpu() for x in args), own))


@contextmanager
def torch_rng(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """Run code that draws from torch, and leave its streams as they were."""
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if not on_cpu:
                state = torch.Generator(device).manual_seed(seed).get_state()
                getattr(torch, device.type).set_rng_state(state, device)
        yield


@contextmanager
def private_rng(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """:func:`torch_rng`, for NumPy and ``random`` too."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        with torch_rng(device, seed):
            if seed is not None:
                np.random.seed(seed % 2**32)
                random.seed(seed)
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def rng_state(device: torch.device) -> tuple[Any, ...]:
    """A fingerprint of the global random streams, to see whether code has drawn from them."""
    states = [torch.get_rng_state()]
    if device.type != "cpu":
        states.append(getattr(torch, device.type).get_rng_state(device))
    return *(x.numpy().tobytes() for x in states), host_rng_state()


def host_rng_state() -> tuple[Any, ...]:
    """Of NumPy's and Python's alone."""
    _, keys, *position = np.random.get_state()
    return bytes(keys), position, random.getstate()  # type: ignore[arg-type]
