"""Steps from ``.grad`` on the globals and a minibatch of their groups.

The batch's groups take Newton's step given the globals. The globals take the batch's share of
theirs, so that they move once in an epoch, as the groups do, and never outrun them. After a few
epochs that share falls like ``1 / t``, which averages the batches.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...families import Particles, Sparse
from .._base import LossInfo
from .._gradient import Gradient

#: Epochs at the full step size. It must be large enough that the decay still lets a group scale,
#: whose curvature is a fraction of what the step assumes, arrive.
_EPOCHS = 4.0
#: From single draws the step is this share of Newton's: a group is seen too seldom for less.
_DRAWN_STEP = 0.3
#: No mean moves by more than this many of its standard deviations, from all nodes and from draws.
#: Nothing tests the step, and Newton's can overshoot where the curvature changes.
_MAX_SHIFT, _MAX_DRAWN_SHIFT = 5.0, 2.0
#: The globals are far narrower than their way is long, so they may go this many in an epoch.
_MAX_GLOBAL_SHIFT = 200.0
#: Or this many times their recent speed, which remembers steps at the second rate.
_SPEED_UP, _FASTEST_RATE = 2.0, 0.1
#: Epochs are counted back while the globals drift: while the running mean of their steps, over so
#: many epochs, has a square this many times what noise would give.
_MEMORY, _SIGNAL = 2.0, 4.0
#: From draws, the globals' covariance takes this many steps in an epoch, however many it has.
_GLOBAL_PACE = 5.0
#: A batch without a finite gradient shrinks by this.
_SHRINK = 0.8


def step(
    q: Particles,
    gradient: Gradient,
    loss: LossInfo,
    lr: float,
    share: float,
    memory: dict[str, Tensor],
) -> tuple[Particles, dict[str, Tensor]]:
    entries, zero = q.covariance.global_entries, torch.zeros_like(q.log_weights)
    memory = memory or {
        **dict.fromkeys(("epochs", "noise"), zero),
        **dict.fromkeys(("trend", "speed"), 0 * q.loc[:, entries]),
    }
    is_drifting = memory["trend"].square().sum(-1) > _SIGNAL * memory["noise"]
    epochs = (memory["epochs"] + share * torch.where(is_drifting, -2.0, 1.0)).clamp(min=share)
    decay = (_EPOCHS / epochs).clamp(max=1).sqrt()
    full = math.isinf(loss.draws)
    h = lr * decay * (1.0 if full else min(1.0, _DRAWN_STEP * math.sqrt(loss.draws)))
    mean, tangent = (x * (share / loss.scale) for x in gradient[:2])
    least = q.least_factor(loss.eps) if full else None
    proposal = q.covariance.descend(mean, tangent, h, least, loss.eps)
    limit = _MAX_SHIFT if full else _MAX_DRAWN_SHIFT
    shift = proposal.shift.clamp(-limit, limit)
    reach = (_SPEED_UP * memory["speed"].abs()).clamp(min=max(_MAX_GLOBAL_SHIFT * share, 1.0))
    shift[:, entries] = moves = (decay * proposal.shift[:, entries]).clamp(-reach, reach)
    moved = q.moved(shift, proposal.covariance)
    if not full and len(entries):
        assert isinstance(q.covariance, Sparse) and isinstance(moved.covariance, Sparse)
        root = q.covariance.globals_.root.lerp(
            moved.covariance.globals_.root, min(1.0, _GLOBAL_PACE * share)
        )
        moved = replace(moved, covariance=moved.covariance.with_globals(root))
    rate, travel = min(share, _FASTEST_RATE) / _MEMORY, moves / (h * decay)
    memory = {
        "epochs": epochs,
        "trend": memory["trend"].lerp(travel, rate),
        "noise": (1 - rate) ** 2 * memory["noise"] + rate**2 * travel.square().sum(-1),
        "speed": memory["speed"].lerp(moves, _FASTEST_RATE),
    }
    return q.scaled(_SHRINK).where(gradient.missing > 0, moved), memory
