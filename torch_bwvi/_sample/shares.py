"""The modes' shares of the draws, and whether a run has fixed them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._fit.search.modes import Modes
from .convergence import Mixing, mixing
from .draws import Draws
from .faults import Fault
from .monitor import Worst

#: A mode with this share of the draws must mix as a latent does. A lighter one shows in the errors
#: of the standard deviations,
_WATCHED_SHARE = 0.01
#: once the run is so long that the search's share for it would give it this many draws.
_VISITS = 20
#: A message lists this many shares.
_SHOWN = 5

TOO_MANY = Fault(
    "the posterior has too many modes to cover, as a network's has",
    "The draws may still predict well, but they say nothing sure of the latents. To report "
    "those, use priors or an order that single out one mode.",
)


def worst_with_shares(worst: Worst, draws: Draws, modes: Modes, min_ess: int) -> Worst:
    """With the figures of the indicator of each mode, where those are worse."""
    if modes.q.count == 1:
        return worst
    shares, found = _measured(draws, modes.q.count)
    expected = modes.q.weights.cpu() * draws.length * draws.num_chains
    is_watched = shares >= _WATCHED_SHARE
    sizes = found.ess_bulk.where(is_watched, math.inf).nan_to_num(math.inf, math.inf)
    ess, slowest = sizes.minimum(min_ess * expected / _VISITS).min(0)
    r_hat, apart = found.r_hat.where(is_watched, 0.0).nan_to_num(0.0, math.inf).max(0)
    if ess < worst.ess:
        worst = worst._replace(ess=float(ess), ess_entry=f"the share of mode {int(slowest)}")
    if r_hat > worst.r_hat:
        worst = worst._replace(r_hat=float(r_hat), r_hat_entry=f"the share of mode {int(apart)}")
    return worst


def remark(draws: Draws, modes: Modes) -> str:
    words = ["Swapping labels gives equal modes, and the chains start in one labelling."]
    words = words * modes.is_relabelled
    if modes.q.count > 1:
        shares, found = _measured(draws, modes.q.count)
        errors = (shares * (1 - shares) / found.ess_bulk).sqrt().nan_to_num(0.0)
        listed = [f"{x:.1%} +- {e:.1%}" for x, e in zip(shares, errors, strict=True)]
        listed = listed[:_SHOWN] + ["..."] * (len(listed) > _SHOWN)
        words.insert(0, f"The {modes.q.count} modes hold {', '.join(listed)} of the draws.")
    return " ".join(words)


def _measured(draws: Draws, count: int) -> tuple[Tensor, Mixing]:
    labels = draws.stat("mode")
    flags = (labels.unsqueeze(-1) == torch.arange(count, device=labels.device)).float()
    return flags.mean((0, 1)).cpu().double(), mixing(flags)
