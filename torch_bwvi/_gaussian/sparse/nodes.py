"""A few nodes that have the right covariance wherever a sparse model reads it."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._core.numerics import eye
from ..._core.randomness import randn
from ..nodes import DrawNodes, Nodes, mirrored, rotations, signs
from .structure import Structure

#: Pairs of nodes for the gradient, besides one for each global. With fewer, the fourth moments are
#: noisy.
_MIN_PAIRS = 6
#: Latents this many levels apart share a pair, and are by then all but uncorrelated.
MAX_PAIRS = 10
#: Pairs of nodes for the Hessian, each of which costs a product for every colour and global.
_HESSIAN_PAIRS = 2
#: A global's column is the best of this many, which leaves a twentieth of its kurtosis's error.
_CANDIDATES = 32
#: Patches take their nodes from this many random frames, so that their errors do not add up.
_FRAMES = 4096
#: With no global for them to add up in, this many will do, whose rows the patches take in turn.
_FEW_FRAMES = 64
#: The frames hold at most this many entries in all.
_FRAME_ENTRIES = 2**19


def draw_nodes(
    structure: Structure,
    like: Tensor,
    rule: DrawNodes,
    generator: torch.Generator | None,
    multiple: int,
) -> Nodes:
    """For a family whose log scales are ``like [K, d]``. ``extra`` holds the Hessian's nodes."""
    count, dim = like.shape
    own = dim - structure.size
    pairs = multiple * local_pairs(structure) + own
    half = columns(structure, like, max(1, multiple // 2) * _HESSIAN_PAIRS, 0, generator)
    if multiple > 1:  # with the globals' other sign too, no local has a false covariance with them
        half = torch.cat([half, half.where(structure.position < structure.size, -half)]) / 2**0.5
    for_hessian = mirrored(half, 1)
    if pairs >= dim:
        return rule(2 * pairs)._replace(extra=for_hessian)
    return mirrored(columns(structure, like, pairs, own, generator), count, for_hessian)


def local_pairs(structure: Structure) -> int:
    depth = len(structure.levels) + structure.size - structure.core_start
    return min(max(depth, _MIN_PAIRS), MAX_PAIRS)


def columns(
    structure: Structure, like: Tensor, pairs: int, own: int, generator: torch.Generator | None
) -> Tensor:
    """Unit columns ``[pairs, d]``. A latent's is orthogonal to those of all that it depends on,
    within its patch and as far as there are enough. The nodes then have the right covariance
    wherever the model reads it, so a Gaussian target gives no noise. The locals leave ``own`` of
    the directions to the globals."""
    dim = like.shape[1]
    shared = torch.arange(dim - structure.size, device=like.device)
    frame = _frame(pairs, own, like, generator)
    free = frame[own:]
    count = min(_FRAMES, _FRAME_ENTRIES // len(free) ** 2 + 1, structure.patch_count)
    count, rows = count if len(shared) else min(count, _FEW_FRAMES), structure.depths
    rows = rows if len(shared) else rows + structure.patches // count
    frames = (rotations((count, len(free)), like, generator) @ free).flatten(0, 1)
    local = frames[structure.patches % count * len(free) + rows % len(free)]
    half = torch.cat([local, frame[shared % pairs]])
    return (half * signs((dim, 1), like, generator))[structure.position].T


def _frame(size: int, own: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Random orthonormal rows, of which the first ``own`` have about the normal law's kurtosis.

    The locals' errors in that cancel. A vague log scale's would be most of a step's noise.
    """
    frame = rotations((size,), like, generator)
    for rest in (frame[index:] for index in range(own)):
        turns = normalize(randn((_CANDIDATES, len(rest)), like, generator), dim=1)
        errors = (turns @ rest).pow(4).sum(1) - 3 / (size + 2)
        # The reflection that makes the best candidate the first of the rows that are left.
        normal = normalize(turns[errors.abs().argmin()[None]] - eye(turns)[:1], dim=1)
        rest -= 2 * normal.T @ (normal @ rest)
    return frame
