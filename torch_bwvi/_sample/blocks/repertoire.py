"""The moves that suit a product of blocks."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import is_usable
from ..._core.randomness import randn
from ..._gaussian import Particles
from ..._target.space import Space
from ..._target.target import Target
from .. import lines
from ..adaptation.base import Context, Move
from ..adaptation.repertoire import Repertoire
from ..kernels.state import ChainState
from . import peaks
from .frame import ByBlock
from .leap import Leap, block_globals
from .locals import find_structure
from .moves import BlockHMC, BlockJump, BlockRedraw, Gaussians

#: Starts are this many times as wide as a block's Gaussian. One that falls this many times as far
#: as that predicts is drawn in by half, this often at most.
_WIDER, _FALL, _HALVINGS = 1.5, 10.0, 12
#: The most entries of points that are held at once.
_CHUNK_ENTRIES = 2**22


class Prepared(NamedTuple):
    repertoire: Repertoire
    #: With one in each of a block's modes, so that R-hat shows jumps that fail.
    starts: Tensor
    #: For each block: how many modes it has, and whether it has more than can be covered.
    num_modes: Tensor
    has_too_many: Tensor


def prepare(
    context: Context, frame: ByBlock, target: Target, q: Particles, draws: float
) -> Prepared:
    """``context`` and ``target`` have a value for each block, and ``q`` is one Gaussian."""
    own, generator, space = (
        replace(context, evaluate=frame, frame=(frame,)),
        context.generator,
        target.space,
    )
    sites = _sites(space, len(frame.members))

    def from_prior(count: int) -> Tensor:
        return frame.split(target.spread(count, generator))

    found, has_too_many = peaks.find(frame, frame.marginals(q), from_prior, sites, generator)
    modes = Gaussians.of(found)
    mean, root, starts = modes.loc[0], modes.root[0], _starts(own, modes)
    globals_ = block_globals(sites, [name in space.constrained for name in space.slices])
    moves: list[Move] = []
    structure = find_structure(frame, starts[0], root.norm(dim=-1), globals_, target.eps)

    def priors(points: Tensor) -> tuple[Tensor, Tensor]:
        loc, scale = frame.split(target.priors(frame.joined(points)))
        return loc, scale

    if globals_:
        moves.append(Leap(own, (mean, root), globals_, structure, priors))
    moves.append(BlockHMC(own, modes, structure is not None))
    moves += [BlockJump(own, modes)] * (len(modes.loc) > 1)
    entries = frame.members[:, globals_].flatten()
    if len((far := _far_lines(context, frame, target, q, entries)).entries):
        moves.append(BlockRedraw(own, q, far, frame))
    counts = found.log_mass.isfinite().sum(0).cpu()
    return Prepared(
        Repertoire(moves, entries, draws), frame.joined(starts), counts, has_too_many.cpu()
    )


def _sites(space: Space, blocks: int) -> list[slice]:
    """The entries of each within a block."""
    sizes = ((x.stop - x.start) // blocks for x in space.slices.values())
    return [*itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))]


def _starts(context: Context, modes: Gaussians) -> Tensor:
    like, counts = modes.loc[0], modes.log_weights.isfinite().sum(0)
    chosen = torch.arange(context.num_chains, device=like.device).unsqueeze(-1) % counts
    z = _WIDER * randn((context.num_chains, *like.shape), like, context.generator)
    lowest = context.evaluate(modes.place(0 * z, chosen))[0] - _FALL * (1 + z.square().sum(-1) / 2)
    for _ in range(_HALVINGS):
        state = ChainState.at(context.evaluate, modes.place(z, chosen))
        if (is_sound := is_usable(*state[1:]) & ~(state.log_density < lowest)).all():
            break
        z = z.where(is_sound.unsqueeze(-1), z / 2)
    return state.points


def _far_lines(
    context: Context, frame: ByBlock, target: Target, q: Particles, globals_: Tensor
) -> lines.Lines:
    """Those that need redraws, read for all blocks at once. The long tail of a global scale is left
    to its proposals."""

    def total(points: Tensor) -> tuple[Tensor, Tensor]:
        values, grads = context.evaluate(points)
        return values.nan_to_num(0.0, 0.0, 0.0).sum(-1), grads

    found, loc, size = (
        lines.suspects(target, total, q, context.probes),
        q.loc[0],
        frame.members.shape[1],
    )
    is_scale = target.space.mask(target.space.constrained, loc)[found.entries]
    is_left = is_scale & torch.isin(found.entries, globals_)
    found = lines.Suspects(*(x[~is_left] for x in found))
    grid, places = lines.grids(q, found), frame.places[found.entries]
    heights = torch.empty_like(grid)
    for column in (places % size).unique():
        rows = (places % size == column).nonzero()[:, 0]
        parts = grid[rows].T.split(max(1, _CHUNK_ENTRIES // q.dim))
        points = (loc.expand(len(x), -1).index_copy(1, found.entries[rows], x) for x in parts)
        heights[rows] = torch.cat([context.values(x)[:, places[rows] // size] for x in points]).T
    heights = lines.ended(heights.nan_to_num(*[-math.inf] * 3), grid - loc[found.entries, None])
    seen = lines.Lines(found.entries, grid, heights).rows(heights.amax(1).isfinite())
    return seen.rows(seen.needs_redraws)
