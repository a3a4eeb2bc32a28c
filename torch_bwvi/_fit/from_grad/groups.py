"""The schedule of steps on the globals and a minibatch of their groups.

The batch's groups take Newton's step given the globals. The globals take the batch's share of
theirs, so that they move once in an epoch, as the groups do. They wait while the groups are far
from fitted: a scale would collapse onto effects that have not yet spread to their data. Later that
share falls like ``1 / t``, which averages the batches.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._gaussian import Family, Particles
from ..._gaussian.sparse.groups import globals_of, with_globals
from ..base import LossInfo
from ..gradient import Gradient
from ..settings import GROUPS
from . import trend


def step(
    q: Particles, gradient: Gradient, loss: LossInfo, lr: float, memory: dict[str, Tensor]
) -> tuple[Particles, dict[str, Tensor]]:
    family, full, share = q.covariance, math.isinf(loss.draws), loss.share or 1.0
    entries, timing = family.global_entries, GROUPS.from_nodes if full else GROUPS.from_draws
    memory = {
        **dict.fromkeys(("age", "epochs", "growth", "noise"), torch.zeros_like(q.log_weights)),
        **dict.fromkeys(("trend", "speed"), 0 * q.loc[:, entries]),
        **memory,
    }
    mean, tangent = gradient[:2]
    pace = 1 / (1 + (_misfit(family, mean, tangent, full) / GROUPS.fitted).square())
    pace = pace.maximum((memory["age"] / timing.patience).square().clamp(max=GROUPS.min_pace))
    is_drifting = trend.signal_to_noise(memory["trend"], memory["noise"]) > GROUPS.signal
    epochs = (memory["epochs"] + share * torch.where(is_drifting, -2.0, pace)).clamp(min=share)
    decay = (timing.epochs / epochs).clamp(max=1).sqrt()
    h = lr * decay * (1.0 if full else min(1.0, GROUPS.drawn_step * math.sqrt(loss.draws)))
    new = _covariance(q, mean, tangent, h, pace, share, loss)

    # Where the new Gaussian is white, each mean can be slowed alone and the step still descends.
    wanted = -h * new.whiten_gradient(family.unwhiten_gradient(mean.unsqueeze(1)))[:, 0]
    radius = timing.radius * memory["growth"].exp()
    shift = wanted.clamp(-radius, radius)
    capped = (shift != wanted).to(shift).mean(-1)
    # The root of the number of groups, in an epoch, changes each group by about half a nat.
    reach = max(math.sqrt(family.structure.level_sizes[0] * share), 1.0)
    limit = (GROUPS.speed_up * memory["speed"].abs()).clamp(min=reach)
    shift[:, entries] = moves = pace * (decay * wanted[:, entries]).clamp(-limit, limit)
    moved = replace(q, covariance=new).moved(shift, new)

    rate = torch.full_like(h, min(share, GROUPS.speed_rate) / GROUPS.memory)
    drift, noise = trend.updated(memory["trend"], memory["noise"], moves / (h * decay), rate)
    growth = memory["growth"] + share * timing.growth * (capped - GROUPS.capped)
    memory = {
        "age": memory["age"] + share,
        "epochs": epochs,
        "growth": growth.clamp(0, GROUPS.max_growth),
        "trend": drift,
        "noise": noise,
        "speed": memory["speed"].lerp(moves, GROUPS.speed_rate),
    }
    return q.where(gradient.missing > 0, moved), memory


def _misfit(family: Family, mean: Tensor, tangent: Tensor, full: bool) -> Tensor:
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
) -> Family:
    """The covariance after the step. Globals that wait may narrow, but not widen."""
    family = q.covariance
    shared, min_factor, rate = len(family.global_entries), None, share
    if math.isinf(loss.draws):  # the loss has already given the globals the batch's share
        min_factor, rate = q.min_factor(loss.eps), 1.0
    else:  # a draw's noise grows with the latents that each one is coupled to
        coupled = max(len(family.structure.levels) + shared - 1, 1)
        h = h * pace.clamp(min=GROUPS.min_covariance_pace) / coupled
    new = family.descend(mean, tangent, h, min_factor, loss.eps).covariance
    if not shared:
        return new
    moved = replace(q, covariance=new)
    before, after = globals_of(q), globals_of(moved)
    weight = rate * pace.where(after.log_det > before.log_det, 1.0)
    return with_globals(moved, before.root.lerp(after.root, weight)).covariance
