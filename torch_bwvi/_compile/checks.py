"""Whether a tier gives what the plain call does, but for rounding."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

#: A result may be off by this many times what rounding the inputs does to its row. The inputs are
#: rounded once, and the intermediate results thousands of times.
_AMPLIFICATION = 100
#: The inputs are moved this often, each time by up to this many units in the last place.
_TRIALS, _UNITS = 2, 2


def reproduces(
    found: Sequence[Tensor],
    expected: Sequence[Tensor],
    plain: Callable[[Sequence[Tensor]], Sequence[Tensor]],
    inputs: Sequence[Tensor],
    eps: float,
) -> bool:
    """``eps`` is that of the least precise dtype in the function. Half the digits must agree, or
    as many as ``plain`` keeps when its inputs are rounded, as near a singular matrix."""
    if [(x.shape, x.dtype) for x in found] != [(x.shape, x.dtype) for x in expected]:
        return False
    pairs = [(a, b) for a, b in zip(found, expected, strict=True) if not torch.equal(a, b)]
    if all(_within(a, b, eps**0.5 * _size(b)) for a, b in pairs):
        return True
    generator = torch.Generator().manual_seed(0)
    trials = [plain([_moved(x, eps, generator) for x in inputs]) for _ in range(_TRIALS)]
    for a, b, *others in zip(found, expected, *trials, strict=True):
        if b.numel():
            noise = sum((_number(x) - _number(b)).abs() for x in others)
            noise = _by_row(noise.nan_to_num(torch.inf).where(b.isfinite(), 0.0))  # type: ignore[union-attr]
            if not _within(a, b, eps**0.5 * _size(b) + _AMPLIFICATION * noise):
                return False
    return True


def _number(x: Tensor) -> Tensor:
    return x if x.is_floating_point() else x.float()


def _by_row(x: Tensor) -> Tensor:
    return x.amax(-1, keepdim=True) if x.dim() else x


def _size(x: Tensor) -> Tensor:
    """An entry may be a difference of terms as large as any in its row. The entries of a vector
    are unrelated, so there its median stands for those."""
    size = _number(x).abs().nan_to_num(0.0, 0.0)
    return _by_row(size) if x.dim() > 1 else size + size.median()


def _within(found: Tensor, expected: Tensor, slack: Tensor) -> bool:
    is_close = (_number(found) - _number(expected)).abs() <= slack
    return bool((is_close | slack.isinf()).where(expected.isfinite(), ~found.isfinite()).all())


def _moved(x: Tensor, eps: float, generator: torch.Generator) -> Tensor:
    if not x.is_floating_point():
        return x
    units = torch.empty(x.shape, device="cpu").uniform_(-_UNITS, _UNITS, generator=generator)
    return x + x * eps * units.to(x.device).to(x.dtype)
