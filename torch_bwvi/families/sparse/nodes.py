"""A few nodes that have the right covariance wherever a sparse model reads it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..nodes import Nodes, Rule, mirrored, rotations, signs
from .structure import Structure

#: Pairs of nodes for the gradient, besides one for each global. With fewer, the fourth moments are
#: noisy.
_MIN_PAIRS = 6
#: Latents this many levels apart share a pair, and are by then all but uncorrelated.
MAX_PAIRS = 10
#: More globals than this share their pairs. Each is then narrow, so its third derivatives, which
#: sharing turns into noise, are small.
GLOBAL_PAIRS = 48
#: Pairs of nodes for the Hessian, each of which costs a product for every colour and global.
_HESSIAN_PAIRS = 2
#: Patches take their nodes from this many random frames, so that their errors do not add up.
_FRAMES = 4096
#: The frames hold at most this many entries in all.
_FRAME_ENTRIES = 2**19


def draw_nodes(
    structure: Structure, like: Tensor, rule: Rule, generator: torch.Generator | None, multiple: int
) -> Nodes:
    """For a family whose log scales are ``like [K, d]``. ``extra`` holds the Hessian's nodes."""
    count, dim = like.shape
    own = min(dim - structure.size, GLOBAL_PAIRS)
    pairs = multiple * local_pairs(structure) + own
    few = multiple * _HESSIAN_PAIRS
    for_hessian = mirrored(columns(structure, like, few, own * (few > own + 1), generator), 1)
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
    frame = rotations((pairs,), like, generator)
    free = frame[own:]
    count = min(_FRAMES, _FRAME_ENTRIES // len(free) ** 2 + 1, structure.patch_count)
    frames = (rotations((count, len(free)), like, generator) @ free).flatten(0, 1)
    local = frames[structure.patches % count * len(free) + structure.depths % len(free)]
    half = torch.cat([local, frame[shared % min(pairs, GLOBAL_PAIRS)]])
    return (half * signs((dim, 1), like, generator))[structure.position].T
