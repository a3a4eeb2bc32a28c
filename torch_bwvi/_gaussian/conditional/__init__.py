"""The locals' Gaussian given the globals, in the form that goes with each family."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base import Family
from ..low_rank import LowRank
from ..sparse import Sparse
from .bordered import BorderedPrecision
from .nystrom import LowRankPrecision
from .precisions import DensePrecision, Precision, SparsePrecision


def can_hold(family: Family, wanted: Tensor) -> Tensor:
    """Which of the ``wanted`` entries this form can be conditioned on. Of a pattern, those that it
    holds apart; or all that it holds apart, if none of those is wanted."""
    if isinstance(family, Sparse) and family.structure.size and not family.sums:
        found = family.global_entries[torch.isin(family.global_entries, wanted)]
        return found if len(found) else family.global_entries
    is_free = isinstance(family, LowRank) and not family.structure.fixed
    return wanted if is_free or family.is_matrix else wanted[:0]


def precision_given(family: Family, held: Tensor) -> Precision:
    if isinstance(family, Sparse):
        has_border = len(held) < len(family.global_entries)
        return BorderedPrecision.of(family, held) if has_border else SparsePrecision.of(family)
    if isinstance(family, LowRank):
        return LowRankPrecision.of(family, held)
    return DensePrecision.of(family, held)
