"""Precision, randomness and linear algebra that every layer shares."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def widen(x: Tensor) -> Tensor:
    """Detach ``x`` into float64 for the algebra: on its device if possible, else on the CPU."""
    x = x.detach()
    return (x if has_float64(x.device) else x.cpu()).double()


def narrow(x: Tensor, like: Tensor) -> Tensor:
    """Undo :func:`widen`. The dtype goes first, as the device may not hold float64."""
    return x.to(like.dtype).to(like.device)


def is_usable(values: Tensor, grads: Tensor) -> Tensor:
    """Where a density and its gradient are finite, and not near overflow even in float32."""
    return values.abs() + grads.abs().sum(-1) < 1e36


def randn(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)


def draw_seed(generator: torch.Generator | None = None) -> int:
    """A seed from ``generator``, or from the global stream."""
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), device=device, generator=generator))


def new_generator(like: Tensor, seed: int) -> torch.Generator:
    return torch.Generator(like.device).manual_seed(seed)


@contextmanager
def private_rng(device: torch.device, seed: int | None = None) -> Iterator[None]:
    """Run code that uses the global random stream, and leave that stream as it was."""
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if not on_cpu:
                state = torch.Generator(device).manual_seed(seed).get_state()
                getattr(torch, device.type).set_rng_state(state, device)
        yield


def rng_state(device: torch.device) -> Tensor:
    """A fingerprint of the global random stream, to see whether code has drawn from it."""
    state = torch.get_rng_state()
    if device.type == "cpu":
        return state
    return torch.cat([state, getattr(torch, device.type).get_rng_state(device)])


def eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def from_spectrum(vectors: Tensor, values: Tensor) -> Tensor:
    """The symmetric matrix with these eigenvectors (columns) and eigenvalues."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def lower_factor(root: Tensor) -> Tensor:
    """The Cholesky factor of ``root @ root.mT``, found without squaring the condition number."""
    upper = torch.linalg.qr(root.mT, mode="reduced" if root.requires_grad else "r").R
    return upper.mT * diagonal(upper).sign().unsqueeze(-2)


def choose(condition: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """``torch.where`` with a condition on the leading dimensions."""
    return torch.where(condition[(..., *[None] * (new.dim() - condition.dim()))], new, old)
