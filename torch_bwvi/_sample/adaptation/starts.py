"""Starts that are wider than the fit, so that R-hat can tell chains that have not mixed."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.numerics import is_usable
from ..._core.randomness import randn
from ..._gaussian import Particles
from ..._target.target import Evaluate
from ..kernels.state import ChainState

#: Starts are this many times as wide as the fit in the globals, and in all of a small model.
_WIDER = 2.0
#: Beyond this many latents the others widen less, so that a start is a few standard deviations of
#: the log density below a typical draw. Any lower, it would drag the scales far away.
_SMALL = 16
#: A start may fall this many times as far below the mean as the fit predicts, and this many nats
#: more. One that lies lower is on a wall, and its offset is halved, this often at most.
_FALL, _SLACK, _HALVINGS = 4.0, 20.0, 12


def overdispersed(
    evaluate: Evaluate,
    q: Particles,
    globals_: Tensor,
    count: int,
    generator: torch.Generator,
    one_in_each: bool = False,
) -> ChainState:
    """``count`` states, shared among the components in proportion to their weights."""
    first = torch.arange(min(count, q.count) * one_in_each, device=q.loc.device)
    levels = (torch.arange(rest := count - len(first), device=q.loc.device) + 0.5) / rest
    limits = q.weights.cpu().cumsum(0).to(levels.device)  # CUDA's sum is not deterministic
    sources = torch.cat([first, torch.searchsorted(limits, levels).clamp(max=q.count - 1)])
    widths = torch.full_like(q.loc[0], 1 + (_WIDER - 1) * min(1, _SMALL / q.dim) ** 0.5)
    z = widths.index_fill(0, globals_, _WIDER) * randn((count, q.dim), q.loc, generator)
    offsets = q.covariance.unwhiten(z.expand(q.count, -1, -1))
    offsets = offsets.take_along_dim(sources[None, :, None], 0)[0]
    tops = evaluate(q.loc)[0][sources].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    lowest = tops - _FALL * z.square().sum(-1) / 2 - _SLACK
    for _ in range(_HALVINGS):
        state = ChainState.at(evaluate, q.loc[sources] + offsets)
        usable = is_usable(state.log_density, state.grads)
        if (sound := usable & (state.log_density > lowest)).all():
            break
        offsets = offsets.where(sound.unsqueeze(-1), offsets / 2)
    if not usable.any():
        raise Refusal(
            "The log density or its gradient is not finite anywhere near the fit, so chains "
            "cannot start. Mend the fault that the fit's message names, and fit again."
        )
    return state.where(usable, ChainState(*(x[usable][:1] for x in state)))
