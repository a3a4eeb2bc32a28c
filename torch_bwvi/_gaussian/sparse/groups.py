"""One Gaussian over globals and independent groups, whose structure is ``Structure.of_groups``."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..dense import Dense
from ..particles import Particles
from .family import Sparse
from .root import COUPLING_UNIT
from .structure import Structure


def _sparse(q: Particles) -> Sparse:
    assert isinstance(q.covariance, Sparse)
    return q.covariance


def globals_of(q: Particles) -> Dense:
    """The globals' marginal covariance."""
    return _sparse(q).globals_


def with_globals(q: Particles, root: Tensor) -> Particles:
    """The same locals given the globals, whose covariance has this Cholesky factor."""
    return replace(q, covariance=_sparse(q).with_globals(root))


def with_globals_at(q: Particles, means: Tensor) -> Particles:
    """With these means ``[K, g]`` of the globals, which the locals' means follow."""
    family = _sparse(q)
    entries, own = family.global_entries, family.structure.order[: family.structure.size]
    moves = (family.tensors[2] @ ((means - q.loc[:, entries]).unsqueeze(-1) / -COUPLING_UNIT))[
        ..., 0
    ]
    loc = q.loc.scatter_add(1, own.expand_as(moves), moves)
    loc[:, entries] = means
    return replace(q, loc=loc)


def like_average_group(q: Particles, fitted: Particles) -> Sparse:
    """The structure of ``q``, with the globals of ``fitted`` and its average block in every
    group."""
    own, other = _sparse(q).structure, _sparse(fitted)
    groups, theirs = own.level_sizes[0], other.structure.level_sizes[0]
    size = other.structure.size

    def spread(x: Tensor, blocks: int) -> Tensor:
        mean = x.unflatten(1, (blocks, theirs, -1)).mean(2, keepdim=True)
        return mean.expand(-1, -1, groups, *mean.shape[3:]).flatten(1, 3)

    levels = other.structure.levels
    log_scale, factor, coupling, shared = other.tensors
    return Sparse(
        torch.cat([spread(log_scale[:, :size], len(levels)), log_scale[:, size:]], 1),
        torch.cat([factor[:, :0], *(spread(factor[:, x.entries], 1) for x in levels[:-1])], 1),
        spread(coupling, len(levels)),
        shared,
        structure=own,
    )


def indices(structure: Structure, rows: Tensor) -> list[Tensor | slice]:
    """Where the groups ``rows`` and the globals lie along the second dimension of each
    tensor."""
    groups, size = structure.level_sizes[0], len(structure.levels)
    local = (groups * torch.arange(size, device=rows.device)[:, None] + rows).flatten()
    shared = torch.arange(structure.size, structure.pattern.dim, device=rows.device)
    entries = [
        level.entries.start + (rows[:, None] * width + torch.arange(width, device=rows.device))
        for level, width in zip(structure.levels, range(size - 1, -1, -1), strict=True)
    ]
    return [
        torch.cat([local, shared]),
        torch.cat([x.flatten() for x in entries]),
        local,
        slice(None),
    ]
