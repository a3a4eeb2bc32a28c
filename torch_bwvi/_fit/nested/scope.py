"""Which models the nested search serves, and which of their latents it holds at a point."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._gaussian.conditional import can_hold
from ..._target.globals import hyperparameters
from ..objective import Objective
from ..settings import FORMS, NESTED, STOCHASTIC


def suits(objective: Objective, q: Particles) -> bool:
    target = objective.target
    if q.count > 1 or target.parameters or target.is_noisy or not target.trusts_hessians:
        return False
    count = len(held_entries(objective, q))
    each = NESTED.locals_each if q.dim >= NESTED.large_dim else NESTED.latents_each_if_small
    return 0 < each * count <= q.dim


def comes_first(objective: Objective, q: Particles) -> bool:
    """In a small model with no groups, joint steps are mostly the quicker."""
    space = objective.target.space
    has_groups = any(map(space.is_plated, space.slices))
    is_likely = has_groups or q.dim >= NESTED.large_dim
    return is_likely and suits(objective, q) and not _is_dear(objective, q)


def _is_dear(objective: Objective, q: Particles) -> bool:
    """Whether each of its steps would take hundreds of products with a costly model's Hessian, as
    in an item response model. Stochastic steps then come near for the price of one."""
    is_whole = q.covariance.is_matrix and q.dim >= FORMS.subspace_dim
    is_wide = is_whole or len(held_entries(objective, q)) >= NESTED.many_held
    return is_wide and objective.target.work >= STOCHASTIC.costly_work


def held_entries(objective: Objective, q: Particles) -> Tensor:
    entries = hyperparameters(objective.target.space)
    return can_hold(q.covariance, torch.tensor(entries, dtype=torch.long, device=q.loc.device))
