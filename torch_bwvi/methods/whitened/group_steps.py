"""Steps from ``.grad`` on the globals and a minibatch of their groups.

The batch's groups take Newton's step given the globals. The globals take the batch's share of
theirs, so that they move once in an epoch, as the groups do. They wait while the groups are far
from fitted: a scale would collapse onto effects that have not yet spread to their data. Later that
share falls like ``1 / t``, which averages the batches.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...families import Particles, Sparse
from .._base import LossInfo
from .._gradient import Gradient


class _Timing(NamedTuple):
    #: Epochs at the full step size. A group scale, whose curvature is a fraction of what the step
    #: assumes, must arrive in spite of the decay that follows.
    epochs: float
    #: No group's mean moves by more than this many of its standard deviations at first. Nothing
    #: tests the step, and Newton's can overshoot where the curvature changes.
    radius: float
    #: The logarithm of that radius grows by up to about this in an epoch.
    growth: float
    #: Groups that are not fitted after about so many epochs never will be.
    patience: float


_FROM_NODES, _FROM_DRAWS = _Timing(4.0, 5.0, 2.0, 8.0), _Timing(50.0, 2.0, 1.0, 40.0)
#: From single draws the step is this share of Newton's: a group is seen too seldom for less.
_DRAWN_STEP = 0.3
#: The radius grows while it holds back this share of the means, by at most the second logarithm.
_CAPPED, _MAX_GROWTH = 0.25, 12.0
#: The globals go at half their pace when each local is off by this many nats, and at no less than
#: the second number when patience has run out.
_FITTED, _LEAST_PACE = 0.2, 0.3
#: Draws around a mean that is far off say little of a covariance, which is slowed down to this.
_LEAST_COVARIANCE_PACE = 0.2
#: A global may go this many times its recent speed, which remembers steps at the second rate.
_SPEED_UP, _FASTEST_RATE = 2.0, 0.1
#: Epochs are counted back while the globals drift: while the running mean of their steps, over so
#: many epochs, has a square this many times what noise would give.
_MEMORY, _SIGNAL = 2.0, 4.0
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
    family, full = q.covariance, math.isinf(loss.draws)
    assert isinstance(family, Sparse)
    entries, timing = family.global_entries, _FROM_NODES if full else _FROM_DRAWS
    memory = {
        **dict.fromkeys(("age", "epochs", "growth", "noise"), torch.zeros_like(q.log_weights)),
        **dict.fromkeys(("trend", "speed"), 0 * q.loc[:, entries]),
        **memory,
    }
    mean, tangent = (x * (share / loss.scale) for x in gradient[:2])
    pace = 1 / (1 + (_misfit(family, mean, tangent, full) / _FITTED).square())
    pace = pace.maximum((memory["age"] / timing.patience).square().clamp(max=_LEAST_PACE))
    is_drifting = memory["trend"].square().sum(-1) > _SIGNAL * memory["noise"]
    epochs = (memory["epochs"] + share * torch.where(is_drifting, -2.0, pace)).clamp(min=share)
    decay = (timing.epochs / epochs).clamp(max=1).sqrt()
    h = lr * decay * (1.0 if full else min(1.0, _DRAWN_STEP * math.sqrt(loss.draws)))
    new = _covariance(q, mean, tangent, h, pace, share, loss)

    # Where the new Gaussian is white, each mean can be slowed alone and the step still descends.
    wanted = -h * new.whiten_gradient(family.colour_gradient(mean.unsqueeze(1)))[:, 0]
    radius = timing.radius * memory["growth"].exp()
    shift = wanted.clamp(-radius, radius)
    capped = (shift != wanted).to(shift).mean(-1)
    # The root of the number of groups, in an epoch, changes each group by about half a nat.
    reach = max(math.sqrt(family.structure.level_sizes[0] * share), 1.0)
    limit = (_SPEED_UP * memory["speed"].abs()).clamp(min=reach)
    shift[:, entries] = moves = pace * (decay * wanted[:, entries]).clamp(-limit, limit)
    moved = replace(q, covariance=new).moved(shift, new)

    rate, travel = min(share, _FASTEST_RATE) / _MEMORY, moves / (h * decay)
    growth = memory["growth"] + share * timing.growth * (capped - _CAPPED)
    memory = {
        "age": memory["age"] + share,
        "epochs": epochs,
        "growth": growth.clamp(0, _MAX_GROWTH),
        "trend": memory["trend"].lerp(travel, rate),
        "noise": (1 - rate) ** 2 * memory["noise"] + rate**2 * travel.square().sum(-1),
        "speed": memory["speed"].lerp(moves, _FASTEST_RATE),
    }
    return q.scaled(_SHRINK).where(gradient.missing > 0, moved), memory


def _misfit(family: Sparse, mean: Tensor, tangent: Tensor, full: bool) -> Tensor:
    """About the nats by which each of the batch's locals is off, given the globals."""
    size = family.structure.size
    squares = mean.square().index_fill(1, family.global_entries, 0.0).sum(-1) / size
    ratios = 1 + math.sqrt(2) * tangent[:, :size]  # of the curvatures, to the guide's
    if not full:  # less the noise of one draw
        ratios, squares = ratios.mean(-1, keepdim=True), (squares - 1).clamp(min=0)
    return ratios.clamp(min=1e-3).log().square().mean(-1) / 4 + squares / 2


def _covariance(
    q: Particles,
    mean: Tensor,
    tangent: Tensor,
    h: Tensor,
    pace: Tensor,
    share: float,
    loss: LossInfo,
) -> Sparse:
    """The covariance after the step. Globals that wait may narrow, but not widen."""
    family = q.covariance
    assert isinstance(family, Sparse)
    shared, least, rate = len(family.global_entries), None, share
    if math.isinf(loss.draws):  # the loss has already given the globals the batch's share
        least, rate = q.least_factor(loss.eps), 1.0
    else:  # a draw's noise grows with the latents that each one is coupled to
        coupled = max(len(family.structure.levels) + shared - 1, 1)
        h = h * pace.clamp(min=_LEAST_COVARIANCE_PACE) / coupled
    new = family.descend(mean, tangent, h, least, loss.eps).covariance
    assert isinstance(new, Sparse)
    if not shared:
        return new
    before, after = family.globals_, new.globals_
    weight = rate * pace.where(after.log_det > before.log_det, 1.0)
    return new.with_globals(before.root.lerp(after.root, weight))
