"""What an optimizer learns of the loss from its backward pass, which ``.grad`` does not say."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._fit.base import LossInfo

#: Draws whose weights differ by this share come from an importance-weighted loss.
_UNEVEN = 1e-3


class BackwardLog:
    """The draws behind a guide's ``.grad``, and their total weight in the loss."""

    #: Whether one of our optimizers takes the steps.
    is_ours = False
    _is_uneven = False
    _extremes: Tensor | None = None
    _version: int | None = None
    #: The last backward pass with its extremes, and the widest range of weights within any one.
    _pass: tuple[int, Tensor] | None = None
    _range: Tensor | None = None

    def __init__(self) -> None:
        self._draws = 0.0
        self._weights: list[Tensor] = []

    def add(self, draws: float, weight: Tensor) -> None:
        weight = weight.detach()
        self._draws += draws
        self._weights = [weight.sum() + sum(self._weights)]
        extremes = torch.stack([weight.max(), -weight.min()])
        self._extremes = extremes if self._extremes is None else extremes.maximum(self._extremes)
        number = torch._C._current_graph_task_id()
        if self._pass is not None and self._pass[0] == number:
            extremes = extremes.maximum(self._pass[1])
        self._pass, own = (number, extremes), extremes.sum()
        self._range = own if self._range is None else own.maximum(self._range)

    def take(self, eps: float) -> LossInfo:
        scale = within = 0.0
        if self._weights and self._extremes is not None and self._range is not None:
            parts = self._weights[0].abs(), self._extremes.sum(), self._range
            scale, overall, within = torch.stack(parts).tolist()
            self._is_uneven = overall > _UNEVEN * scale
        usable = scale if 0 < scale < math.inf else 1.0
        found = LossInfo(self._draws or 1.0, usable, eps, within > _UNEVEN * scale)
        self._forget(is_ours=True)
        return found

    def _forget(self, is_ours: bool) -> None:
        self._draws, self._weights, self.is_ours = 0.0, [], is_ours
        self._extremes = self._pass = self._range = None

    def notice(self, version: int) -> None:
        """Note the parameters' version. If it has moved while gradients lay untaken, another
        optimizer is at work."""
        if self._weights and version != self._version:
            self._forget(is_ours=False)
        self._version = version

    @property
    def drops_score(self) -> bool:
        """Whether to leave out the term of the gradient whose mean is zero (Roeder et al., 2017).

        An exact fit then has no gradient noise. But far from one, that term is huge for a narrow
        Gaussian, and only steps in the Fisher metric withstand it. Under importance weights its
        mean is not zero.
        """
        return self.is_ours and not self._is_uneven


class Counted(torch.autograd.Function):
    """The identity, whose backward pass tells a log of ``draws`` (by default, one an entry)."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, log: BackwardLog, draws: float | None) -> Tensor:
        ctx.log, ctx.draws = log, draws
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        ctx.log.add(ctx.draws or grad.numel(), grad)
        return grad, None, None
