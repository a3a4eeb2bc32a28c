"""Which models the nested search serves, and which of their latents it holds at a point."""

from __future__ import annotations

import torch
from torch import Tensor

from ....families import Dense, Family, LowRank, Particles, Sparse
from ..objective import Objective
from ..settings import FORMS, NESTED, STOCHASTIC
from .bordered import BorderedPrecision
from .nystrom import LowRankPrecision
from .precisions import DensePrecision, Precision, SparsePrecision


def suits(objective: Objective, q: Particles) -> bool:
    target = objective.target
    if q.count > 1 or target.parameters or target.density.is_noisy or not target.trusts_hessians:
        return False
    count = len(held_entries(objective, q))
    each = NESTED.locals_each if q.dim >= NESTED.large_dim else NESTED.latents_each_if_small
    return 0 < each * count <= q.dim


def comes_first(objective: Objective, q: Particles) -> bool:
    """In a small model with no groups, joint steps are mostly the quicker."""
    density = objective.target.density
    has_groups = any(any(density.plates.get(name, ())) for name in density.slices)
    is_likely = has_groups or q.dim >= NESTED.large_dim
    return is_likely and suits(objective, q) and not _is_dear(objective, q)


def _is_dear(objective: Objective, q: Particles) -> bool:
    """Whether each of its steps would take hundreds of products with a costly model's Hessian, as
    in an item response model. Stochastic steps then come near for the price of one."""
    is_whole = isinstance(q.covariance, Dense) and q.dim >= FORMS.subspace_dim
    is_wide = is_whole or len(held_entries(objective, q)) >= NESTED.many_held
    return is_wide and objective.target.work >= STOCHASTIC.costly_work


def held_entries(objective: Objective, q: Particles) -> Tensor:
    """The hyperparameters. Of a pattern, those among its globals; or all those, if none is one."""
    family, entries = q.covariance, objective.target.density.hyperparameters
    found = torch.tensor(entries, dtype=torch.long, device=q.loc.device)
    if isinstance(family, Sparse) and family.structure.size and not family.sums:
        found = family.global_entries[torch.isin(family.global_entries, found)]
        return found if len(found) else family.global_entries
    is_free = isinstance(family, LowRank) and not family.structure.fixed
    return found if is_free or isinstance(family, Dense) else found[:0]


def first_precision(family: Family, globals_: Tensor) -> Precision:
    if isinstance(family, Sparse):
        has_border = len(globals_) < len(family.global_entries)
        return BorderedPrecision.of(family, globals_) if has_border else SparsePrecision.of(family)
    if isinstance(family, LowRank):
        return LowRankPrecision.of(family, globals_)
    return DensePrecision.of(family, globals_)


def is_constrained(objective: Objective, entries: Tensor) -> Tensor:
    density = objective.target.density
    flags = torch.zeros_like(density.like, dtype=torch.bool, device=entries.device)
    for name in density.constrained:
        flags[density.slices[name]] = True
    return flags[entries]
