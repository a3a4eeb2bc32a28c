"""Move a mixture's components from where they do nothing to where they are needed."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._gaussian import Particles, interaction
from ..base import Problem
from ..settings import RELOCATION


def _duplicate_gap(q: Particles) -> float:
    """Below this symmetrised KL, two components do one job."""
    return min(0.2 * q.dim, 1.0)


def _mode_gap(q: Particles) -> float:
    """Above this, they lie on different modes."""
    return 2 + 2 * q.dim**0.5


def _separations(q: Particles) -> Tensor:
    divergences = interaction.divergences(q).nan_to_num(torch.inf)
    return (divergences + divergences.T) / 2


def _nearest(q: Particles) -> tuple[Tensor, Tensor]:
    """For each component, the nearest heavier one and the distance to it."""
    rank = q.log_weights.argsort(stable=True).argsort()
    return _separations(q).where(rank > rank[:, None], torch.inf).min(-1)


def of_idle(problem: Problem, q: Particles) -> Particles | None:
    """Move the components that have little weight or a duplicate. None if all are of use."""
    gaps, partners = _nearest(q)
    light = q.weights < RELOCATION.light * q.weights.max()
    # A light component that has a mode to itself holds that mode's true, small weight.
    spare = (gaps < _duplicate_gap(q)) | (light & (gaps < _mode_gap(q)))
    idle = spare | (light & (q.log_weights < RELOCATION.negligible))
    if not idle.any():
        return None
    heir = partners.where(spare, torch.arange(q.count, device=idle.device))
    for _ in range(q.count.bit_length()):  # follow chains of spare ones to their ends
        heir = heir[heir]
    weights = torch.zeros_like(q.weights).index_add(0, heir, q.weights)
    kept = q.reweighted(weights.where(~idle, 0.0).log())
    weights = kept.weights.where(~idle, 0.1 / q.count)
    return _relocate(problem, kept, idle).reweighted(weights.log())


def of_stranded(problem: Problem, q: Particles, energy: Tensor) -> Particles:
    """With fixed weights, relocate the components that are stranded where there is no mass."""
    stranded = energy > energy.min() - RELOCATION.negligible + q.dim
    if not stranded.any():
        return q
    moved = _relocate(problem, q.reweighted(q.log_weights.where(~stranded, -torch.inf)), stranded)
    return replace(moved, log_weights=q.log_weights)


def _relocate(problem: Problem, q: Particles, idle: Tensor) -> Particles:
    """Move idle components to draws from the part of the target that ``q`` lacks.

    Each takes a narrowed covariance from the component that proposed its place.
    """
    wide, count = q, max(min(RELOCATION.candidates, RELOCATION.max_entries // q.dim), 2 * q.count)
    for factor in RELOCATION.widenings:
        wide = wide.joined(q.scaled(factor ** min(1, 3 / q.dim**0.5)))
    wide = wide.reweighted(wide.log_weights)
    points, parents = wide.sample(count, problem.generator)
    log_target = problem.target.values(points).nan_to_num(-1e300, -1e300, -1e300)
    log_proposal = interaction.log_density(wide, points)
    ratio = (log_target - log_proposal).softmax(0)
    lacking = (ratio - (interaction.log_density(q, points) - log_proposal).softmax(0)).clamp(0)
    odds = (lacking + 1e-12 * ratio).nan_to_num(0.0) + 1e-300
    chosen = torch.multinomial(odds, q.count, generator=problem.generator)
    placed = replace(q.take(parents[chosen] % q.count), loc=points[chosen])
    return q.where(~idle, placed.scaled(0.5 ** (1 / q.dim)))


def of_weightless(q: Particles) -> Particles:
    """Turn components without any weight into copies of the heaviest, where they do no harm."""
    slots = torch.arange(q.count, device=q.loc.device)
    source = slots.where(q.log_weights > 3 * RELOCATION.negligible, q.log_weights.argmax())
    return replace(q.take(source), log_weights=q.log_weights)
