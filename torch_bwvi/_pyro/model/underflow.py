"""Priors with mass at values that round to zero or one, computed from the unconstrained value.

Under Dirichlet(0.005), most of an empty category's mass lies below float32's least number. Torch
clamps the value there, which makes its density flat, and so improper.
"""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import StickBreakingTransform
from torch.nn.functional import logsigmoid, pad


class StickBreaking(StickBreakingTransform):
    """With a Jacobian that reads no clamped value."""

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return _log_simplex(x).sum(-1)


def _log_simplex(free: Tensor) -> Tensor:
    logits = free - torch.arange(free.shape[-1], 0, -1, dtype=free.dtype, device=free.device).log()
    return pad(logsigmoid(logits), [0, 1]) + pad(logsigmoid(-logits).cumsum(-1), [1, 0])


def log_prob(fn: Any, free: Tensor) -> Tensor | None:
    """Of the value that ``free`` maps to; or None, where torch's own serves."""
    if type(fn) is dist.Independent:
        found = log_prob(fn.base_dist, free)
        return None if found is None else sum_rightmost(found, fn.reinterpreted_batch_ndims)
    if type(fn) is dist.Gamma:
        shape, rate = fn.concentration, fn.rate
        return shape * rate.log() - shape.lgamma() + (shape - 1) * free - rate * free.exp()
    if type(fn) is dist.Beta:
        return _dirichlet(fn._dirichlet.concentration, logsigmoid(torch.stack([free, -free], -1)))
    if type(fn) is dist.Dirichlet:
        return _dirichlet(fn.concentration, _log_simplex(free))
    return None


def _dirichlet(concentration: Tensor, logs: Tensor) -> Tensor:
    constant = concentration.sum(-1).lgamma() - concentration.lgamma().sum(-1)
    return ((concentration - 1) * logs).sum(-1) + constant
