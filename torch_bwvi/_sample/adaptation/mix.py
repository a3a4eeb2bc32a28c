"""Which moves make one iteration, and how often: by what each achieves for its cost.

A window of the warm-up is too short to show an effective size, so the mix goes by the moves'
squared jumps. Once a move has had a run, those count only as far as its effective size bore them
out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from .base import Context, Move

#: The Python and the noise around any move take as long as this many operations.
_MOVE_OPERATIONS = 200
#: Keeping an iteration's draws and diagnosing them takes this many operations, and passes over the
#: latents.
_KEEPING_OPERATIONS, _KEEPING_PASSES = 40, 300
#: A mix that leaps counts as this many times as good. HMC's jumps look as long in a funnel whose
#: neck it never enters.
_LEAPING_BONUS = 2.0
#: One move is taken to leave at least this autocorrelation, since the tails mix no faster.
_LEAST_CORRELATION = 0.2
#: The mix is chosen for the globals, and this many of the slowest latents of each move.
_SLOWEST = 50

#: How often an iteration makes each move, on average.
Counts = Mapping[Move, float]
#: For each move, the log of the autocorrelation that it leaves in some latents.
Correlations = Mapping[Move, Tensor]


def cost(counts: Counts, context: Context) -> float:
    """Of an iteration."""
    operation, resuming = context.costs.operation, [move.resuming for move in counts]
    changes = len({id(move.context.frame) for move in counts if move.context.frame})
    operations = _KEEPING_OPERATIONS + _MOVE_OPERATIONS * (sum(counts.values()) + changes)
    keeping = _KEEPING_PASSES * len(context.probes.units) * context.num_chains
    moves = sum(n * move.cost for move, n in counts.items()) + max(resuming) * (not all(resuming))
    return moves + operations * operation + keeping


def correlations(
    jumps: Mapping[Move, Tensor], sd: Tensor, globals_: Tensor, draws: int
) -> Correlations:
    """From the mean squared ``jumps`` of so many draws. A move multiplies the autocorrelation by
    one less that, in units of twice the variance."""
    # The least of many noisy estimates is too low, by about this factor.
    noise = math.exp(math.sqrt(4 * math.log(len(sd)) / draws))
    unit = 2 * sd.square() / torch.full_like(sd, noise).index_fill(0, globals_, 1)
    found = torch.stack([move.own(x / unit) for move, x in jumps.items()])
    logs = (1 - found.nan_to_num(0.0)).clamp(min=_LEAST_CORRELATION).log()
    slowest = torch.cat([logs, logs.sum(0, keepdim=True)]).topk(min(_SLOWEST, len(sd))).indices
    return dict(
        zip(jumps, logs[:, torch.cat([slowest.flatten(), globals_]).unique()].cpu(), strict=True)
    )


def efficiencies(mixes: Iterable[Counts], found: Correlations) -> list[float]:
    """Effective draws of the slowest latent in an iteration."""
    logs = torch.stack([*found.values()])
    rows = logs.new_tensor([[counts.get(move, 0) for move in found] for counts in mixes])
    return (-(rows @ logs).amax(1) / 2).tanh().tolist()


def best(found: Correlations, context: Context) -> tuple[Counts, float]:
    """The mix with the cheapest effective draw in each chain, and the cost of that."""
    rows = itertools.product(*(move.counts for move in found))
    mixes = ({move: n for move, n in zip(found, row, strict=True) if n} for row in rows)
    sound = [*filter(_is_sound, mixes)]
    trusted = {move: logs / move.doubt for move, logs in found.items()}
    pairs = zip(sound, efficiencies(sound, trusted), strict=True)
    priced = [(counts, cost(counts, context) / max(x, 1e-6)) for counts, x in pairs]
    return min(priced, key=lambda x: x[1] / _LEAPING_BONUS ** any(move.leaps for move in x[0]))


def _is_sound(counts: Counts) -> bool:
    """Some move must follow the density. That may be seldom, where independent ones do the work."""
    return (
        any(x.is_gradual for x in counts)
        and (min(counts.values()) >= 1 or any(x.is_independent for x in counts))
        and any(x.leaps for x in counts) >= any(x.needs_leaps for x in counts)
    )
