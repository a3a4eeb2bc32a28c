"""Precision and linear algebra that every layer shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

HOST = torch.device("cpu")
#: The host finds the spectra of up to this many entries in all about as soon as a GPU, which must
#: first load its solver, and makes the host wait anyway.
_SMALL_ALGEBRA = 128**2
#: An accelerator solves for more columns than this by the inverse. cuBLAS takes seconds for a
#: million, where the product takes a millisecond.
_MANY_COLUMNS = 8192


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def widen(x: Tensor) -> Tensor:
    """Detach ``x`` into float64 for the algebra: on its device if possible, else on the CPU."""
    x = x.detach()
    return (x if has_float64(x.device) else x.cpu()).double()


def narrow(x: Tensor, like: Tensor) -> Tensor:
    """Undo :func:`widen`. The dtype goes first, as the device may not hold float64."""
    return x.to(like.dtype).to(like.device)


def unexpanded(x: Tensor) -> Tensor:
    """A view with one copy along each dimension that was expanded."""
    return x[tuple(slice(None if stride else 1) for stride in x.stride())]


def is_usable(values: Tensor, grads: Tensor) -> Tensor:
    """Where a density and its gradient are finite, and not near overflow even in float32."""
    return values.abs() + torch.linalg.vector_norm(grads, 1, -1) < 1e36


def evenly(count: int, size: int, device: torch.device | str) -> Tensor:
    """``count`` evenly spaced indices below ``size``."""
    return torch.arange(count, device=device) * size // max(count, 1)


def is_same(x: Tensor, y: Tensor) -> bool:
    """``torch.equal``, where NaN equals NaN."""
    return x.shape == y.shape and bool(((x == y) | (x.isnan() & y.isnan())).all())


@contextmanager
def own_autograd() -> Iterator[None]:
    """Leave inference mode, in which no gradient could be taken, and keep the grad mode."""
    enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield


def is_transformed(*tensors: Tensor) -> bool:
    """Whether autograd, ``torch.func`` or a trace follows what is done with these tensors."""
    return (
        (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )


def capped(vector: Tensor, radius: Tensor | float) -> Tensor:
    """Shorten each row to at most ``radius``."""
    norm = torch.linalg.vector_norm(vector, dim=-1)
    return vector * (radius / norm).nan_to_num(0.0, 1.0).clamp(max=1).unsqueeze(-1)


def tame(x: Tensor) -> Tensor:
    """Finite numbers whose products are finite too."""
    return x.nan_to_num(0.0).clamp(-1e100, 1e100)


def spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of the symmetric part, whatever has overflowed in it."""
    if matrix.shape[-1] < 2:  # which spares the host a wait
        return diagonal(tame(matrix)), torch.ones_like(matrix)
    values, vectors = torch.linalg.eigh(tame(symmetric(_where_quickest(matrix))))
    return values.to(matrix.device), vectors.to(matrix.device)


def _where_quickest(matrix: Tensor) -> Tensor:
    return matrix.to(HOST) if matrix.numel() <= _SMALL_ALGEBRA else matrix


def solve(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix^-1 columns``, which is not finite for a singular matrix."""
    return _solved(lambda x: torch.linalg.solve_ex(matrix, x).result, matrix, columns)


def solve_triangular(matrix: Tensor, columns: Tensor, upper: bool) -> Tensor:
    return _solved(partial(torch.linalg.solve_triangular, matrix, upper=upper), matrix, columns)


def _solved(solver: Callable[[Tensor], Tensor], matrix: Tensor, columns: Tensor) -> Tensor:
    if columns.is_cpu or columns.shape[-1] <= max(_MANY_COLUMNS, matrix.shape[-1]):
        return solver(columns)
    return solver(eye(matrix).expand_as(matrix)) @ columns


def symmetric_exp(matrix: Tensor) -> Tensor:
    """The matrix exponential of the symmetric part. MPS has none, so there the CPU takes it."""
    own = matrix if has_float64(matrix.device) else matrix.cpu()
    return torch.linalg.matrix_exp(symmetric(own)).to(matrix.device)


def median(x: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The lower median. CUDA's own is slow on a long row, and refuses to be deterministic."""
    if x.is_cpu and not torch.are_deterministic_algorithms_enabled():
        return x.median(dim, keepdim).values
    found = x.sort(dim).values.narrow(dim, (x.shape[dim] - 1) // 2, 1)
    return found if keepdim else found.squeeze(dim)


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
