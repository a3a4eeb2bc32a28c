"""Importance weights of a fit, with Pareto smoothing (Vehtari et al., 2024)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto  # plain numerics: no model or handler is involved
from torch import Tensor

from .._fit.base import Problem
from .._gaussian import Particles, interaction
from .diagnostics import EVEN_SHARE

#: Pareto smoothing is unreliable above this shape.
MAX_PARETO_K = 0.7
#: Importance sampling uses this many draws, and a tenth of them on a model that needs a loop.
_DRAWS = 20_000
#: They come in batches that double from this many, while the budget allows.
_FIRST_DRAWS = 125
#: A fifth of them is enough if the log weights have no larger a standard deviation than this.
_PILOT_SUFFICES = 0.2
#: Above this one, no number of draws would be.
_HOPELESS = 6.0
#: Below this standard deviation of the log weights, their tail is too slight to matter.
_FLAT = 0.05
#: A pool for resampling is cut, though never below the draws asked for, to this many entries.
_POOL_ENTRIES = 2e8
#: Draws are kept until their sites have this many entries, and they are this many.
_KEPT_ENTRIES, _FEWEST_KEPT = 2**23, 50

Widen = Callable[[Tensor], Tensor]


class Weighted(NamedTuple):
    points: Tensor  # the first draws, [m, d]
    log_ratios: Tensor  # [n], log target - log q
    log_weights: Tensor  # [n], the same with a smoothed tail
    pareto_k: float

    @property
    def ess(self) -> float:
        return _ess(self.log_weights)


def _ess(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())


def _most_draws(problem: Problem) -> int:
    return _DRAWS // 10 if problem.target.is_slow else _DRAWS


def _ratios(
    problem: Problem, q: Particles, count: int, move: Widen | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    """Draws and their log ratios, a chunk at a time. A linear ``move`` adds only a constant."""
    for drawn, _ in q.draws(count, problem.generator):
        points = move(drawn) if move else drawn
        values = problem.target.values(points).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        yield points, values - interaction.log_density(q, drawn)


def _smoothed(log_ratios: Tensor) -> tuple[Tensor, float]:
    with torch.device("cpu"):  # Pyro's fit makes tensors on the default device
        smoothed, pareto_k = _smooth(log_ratios.cpu())
    return smoothed.to(log_ratios.device), pareto_k


def weighted_draws(
    problem: Problem, q: Particles, count: int | None, go_on: Callable[[], bool]
) -> Weighted:
    """``count`` draws, or as many as are of use while ``go_on()``."""
    most, kept, parts = count or _most_draws(problem), list[Tensor](), []
    most_kept = max(_KEPT_ENTRIES // problem.target.site_entries(q.loc[0]), _FEWEST_KEPT)
    wanted, done = count or _FIRST_DRAWS, 0
    while wanted:
        for points, ratios in _ratios(problem, q, wanted):
            if (room := most_kept - sum(map(len, kept))) > 0:
                kept.append(points[:room])
            parts.append(ratios)
        log_ratios = torch.cat(parts)
        done, spread = done + wanted, float(log_ratios.std())
        enough = spread > _HOPELESS or (spread < _PILOT_SUFFICES and 5 * done >= most)
        wanted = 0 if enough or not go_on() else min(done, most - done)
    return Weighted(torch.cat(kept), log_ratios, *_smoothed(log_ratios))


def resampled(
    problem: Problem, q: Particles, n: int, move: Widen | None
) -> Iterator[Tensor] | None:
    """``n`` draws in chunks; or None if the weights' tail is too heavy to choose them by.

    The pool is never held: it is drawn a second time, from the same random numbers.
    """
    most, generator = _most_draws(problem), problem.generator
    count = max(min(max(most, 10 * min(n, most)), int(_POOL_ENTRIES / q.dim)), n, _FIRST_DRAWS)
    state = generator.get_state()
    log_weights, pareto_k = _smoothed(torch.cat([x for _, x in _ratios(problem, q, count, move)]))
    if not pareto_k <= MAX_PARETO_K and _ess(log_weights) < EVEN_SHARE * count:
        return None
    chosen = torch.multinomial(log_weights.softmax(0), n, replacement=True, generator=generator)
    generator.set_state(state)
    found, done = (
        torch.empty(n, q.dim, dtype=problem.target.like.dtype, device=q.loc.device),
        0,
    )
    for drawn, _ in q.draws(count, generator):
        here = (chosen >= done) & (chosen < done + len(drawn))
        points = drawn[chosen[here] - done]
        found[here], done = (move(points) if move else points).to(found), done + len(drawn)
    return iter(found.split(max(1, 2**22 // q.dim)))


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
