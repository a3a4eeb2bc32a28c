"""Importance weights of a fit, with Pareto smoothing (Vehtari et al., 2024)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto  # plain numerics: no model or handler is involved
from torch import Tensor

from . import _interaction
from ._errors import Refusal
from ._families import Particles
from ._targets.target import Target

#: Below this standard deviation of the log weights, their tail is too slight to matter.
_FLAT = 0.05
_PILOT_SUFFICES = 0.2


class Weighted(NamedTuple):
    points: Tensor  # [n, d]
    log_ratios: Tensor  # [n], log target - log q
    log_weights: Tensor  # [n], the same with a smoothed tail
    pareto_k: float


def weighted_draws(
    target: Target, q: Particles, count: int, generator: torch.Generator, pilot: int | None = None
) -> Weighted:
    """``count`` draws, or only the first ``pilot`` if their weights are all but equal."""
    if target.density.draws_randomly:
        raise Refusal(
            "Importance weights need the exact density, and this one draws random numbers of its "
            "own. Subsample with one plate's subsample_size, or fit again on all the data."
        )
    target.use_all_data()

    def draw(number: int) -> tuple[Tensor, Tensor]:
        points, _ = q.sample(number, generator)
        values = target.values(points).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return points, values - _interaction.log_density(q, points)

    points, log_ratios = draw(pilot or count)
    if pilot and not log_ratios.std() < _PILOT_SUFFICES:
        more, more_ratios = draw(count - pilot)
        points, log_ratios = torch.cat([points, more]), torch.cat([log_ratios, more_ratios])
    with torch.device("cpu"):  # Pyro's fit makes tensors on the default device
        smoothed, pareto_k = _smooth(log_ratios.cpu())
    return Weighted(points, log_ratios, smoothed.to(points.device), pareto_k)


def _smooth(log_ratios: Tensor) -> tuple[Tensor, float]:
    """Replace the largest ratios by quantiles of a generalised Pareto law fitted to them."""
    count = len(log_ratios)
    if log_ratios.std() < _FLAT:
        return log_ratios, 0.0
    size = math.ceil(min(0.2 * count, 3 * math.sqrt(count)))
    largest, index = log_ratios.topk(size + 1)
    top = largest[0]
    tail = (largest.flip(0) - top).exp()
    excess = tail[1:] - tail[0]
    if not excess[size // 4 - 1] > 0:  # ties: at the top for bounded ratios, else underflow
        return log_ratios, 0.0 if tail[0] > 0.5 else math.inf
    k, sigma = fit_generalized_pareto(excess)
    levels = (torch.arange(size, dtype=tail.dtype) + 0.5) / size
    fitted = tail[0] + sigma * torch.expm1(-k * torch.log1p(-levels)) / k
    if not fitted.isfinite().all():
        return log_ratios, math.inf
    return log_ratios.index_put((index[:size].flip(0),), top + fitted.clamp(max=1).log()), k
