"""The moves that suit a product of blocks."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._core.numerics import is_usable
from ..._core.randomness import randn
from ..._target.target import Target
from ..adaptation.base import Context, Move
from ..adaptation.repertoire import Repertoire
from ..kernels.state import ChainState
from ..lines import Lines
from .frame import ByBlock, block_globals
from .leap import Leap
from .locals import find_structure
from .moves import BlockHMC, BlockJump, BlockRedraw, Gaussians
from .peaks import Peaks

#: Starts are this many times as wide as a block's Gaussian. One that falls this many times as far
#: as that predicts is drawn in by half, this often at most.
_WIDER, _FALL, _HALVINGS = 1.5, 10.0, 12


def prepare(
    context: Context, frame: ByBlock, target: Target, found: Peaks, seen: Lines, draws: float
) -> tuple[Repertoire, Tensor]:
    """With starts in each of a block's modes, so that R-hat shows jumps that fail.

    ``context`` and ``target`` have a value for each block, and ``seen`` has the suspects' lines.
    """
    own, space = replace(context, evaluate=frame, frame=(frame,)), target.space
    modes, q = Gaussians.of(found), found.as_diagonal(frame)
    mean, root, starts = modes.loc[0], modes.root[0], _starts(own, modes)
    globals_ = block_globals(space, len(mean))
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
    # The long tail of a global scale is left to its proposals.
    is_scale = space.mask(space.constrained, q.loc[0])[seen.entries] & torch.isin(
        seen.entries, entries
    )
    if len((far := seen.rows(seen.needs_redraws & ~is_scale)).entries):
        moves.append(BlockRedraw(own, q, far, frame))
    return Repertoire(moves, entries, draws), frame.joined(starts)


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
