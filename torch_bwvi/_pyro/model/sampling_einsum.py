""":mod:`log_einsum`, where the slope of each sum goes to one term that is drawn by its share."""

from __future__ import annotations

from functools import partial

import torch
from pyro.ops.einsum.util import Tensordot
from torch import Tensor

from . import log_einsum
from .log_einsum import transpose

__all__ = ["einsum", "tensordot", "transpose"]


def _drawn(terms: Tensor, dims: list[int]) -> Tensor:
    terms = terms.flatten(dims[0])
    gumbels = -(-torch.rand_like(terms).log()).log()
    term = terms.gather(-1, (terms + gumbels).argmax(-1, keepdim=True)).squeeze(-1)
    return terms.detach().logsumexp(-1) + (term - term.detach())


einsum = partial(log_einsum.einsum, add=_drawn)
tensordot = Tensordot(einsum)
