"""Put idle components to work: on modes that scouts find, then where the target exceeds q."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .. import _interaction
from .._families import RUNAWAY, Particles
from ._approach import Approach, Sampler, advance, renew
from ._base import Problem

#: A component with less than this share of an equal weight is dead.
_DEAD = 1e-2
#: A mode with less log mass than this, relative to the mixture, is not worth a component.
_NEGLIGIBLE = -7.0
#: The search ends when this many scouts for each known mode have found nothing new.
_SCOUTS_PER_MODE = 30
_SCOUTS_PER_ROUND = 16
#: The scouts' steps over all rounds. A network has new modes without end.
_MAX_STEPS = 1000
#: Candidates for a rebirth come from the components, and from them widened by these factors.
_WIDENINGS = (1.5, 2.5)
_CANDIDATES = 1024


def _duplicate_gap(q: Particles) -> float:
    """Below this symmetrised KL, two components do one job."""
    return min(0.2 * q.dim, 1.0)


def _mode_gap(q: Particles) -> float:
    """Above this, they lie on different modes."""
    return 2 + 2 * q.dim**0.5


def explore(
    problem: Problem, sampler: Sampler, q: Particles, elbo: float, patience: int
) -> Particles:
    """Fit lone Gaussians from fresh starts, and give each new mode a component of ``q``."""
    fruitless, modes, budget = 0, _count_modes(q), _MAX_STEPS
    while budget > 0:
        scouts, energy, steps = _scout(problem, sampler, min(patience, budget))
        budget -= steps + 1
        fruitless += _SCOUTS_PER_ROUND
        for index in energy.argsort()[:, None]:
            scout, mass = scouts.take(index), -float(energy[index]) - elbo
            if mass > _NEGLIGIBLE and _is_uncovered(q, scout, mass):
                q, elbo, placed = _admit(q, elbo, scout, mass)
                if placed:
                    fruitless, modes = 0, _count_modes(q)
        if fruitless >= (_SCOUTS_PER_MODE * modes if modes > 1 else _SCOUTS_PER_ROUND):
            break
    return q


def _scout(problem: Problem, sampler: Sampler, patience: int) -> tuple[Particles, Tensor, int]:
    """Lone Gaussians after about ``patience`` steps at most, their negative ELBOs, the steps."""
    state = Approach.at(problem.draw_starts(_SCOUTS_PER_ROUND, problem.generator))
    done: list[Approach] = []
    steps = 0
    while True:
        state = renew(problem, sampler, state, interacting=False)
        finished = state.arrived | (state.q.scales.amax(-1) > RUNAWAY) | (steps >= patience)
        done.append(state.take(finished.nonzero()[:, 0]))
        if finished.all():
            break
        state = state.take((~finished).nonzero()[:, 0])
        while state.found is not None:
            state, _ = advance(problem, sampler, state, interacting=False)
            steps += 1
    scouts = done[0].q
    for part in done[1:]:
        scouts = scouts.joined(part.q)
    energy = torch.cat([part.energy.where(part.arrived, torch.inf) for part in done])
    return scouts.triangular(), energy, steps


def _is_uncovered(q: Particles, scout: Particles, mass: float) -> bool:
    """Whether the target, as the scout sees it, is many times the mixture at the scout's mean."""
    alone = _interaction.log_density(replace(scout, log_weights=0 * scout.log_det), scout.loc)
    return bool(alone + mass > _interaction.log_density(q, scout.loc) + _mode_gap(q))


def _admit(
    q: Particles, elbo: float, scout: Particles, mass: float
) -> tuple[Particles, float, bool]:
    """Swap the scout for the component that is missed least, if that is a gain."""
    gaps, partners = _nearest(q)
    loss = q.weights * -torch.expm1(-gaps / _mode_gap(q))
    index = loss.argmin()
    if loss[index].log() > mass:
        return q, elbo, False
    weights = q.weights.clone()
    if gaps[index] < _mode_gap(q):
        weights[partners[index]] += weights[index]
    logits = weights.log().index_fill(0, index, mass)
    slots = torch.arange(q.count, device=logits.device)
    q = q.joined(scout).take(slots.index_fill(0, index, q.count))
    return q.reweighted(logits), elbo + float(logits.logsumexp(0)), True


def _separations(q: Particles) -> Tensor:
    divergences = _interaction.divergences(q, q).nan_to_num(torch.inf)
    return (divergences + divergences.T) / 2


def _nearest(q: Particles) -> tuple[Tensor, Tensor]:
    """For each component, the nearest heavier one and the distance to it."""
    rank = q.log_weights.argsort(stable=True).argsort()
    return _separations(q).where(rank > rank[:, None], torch.inf).min(-1)


def _is_dead(q: Particles) -> Tensor:
    return q.weights < _DEAD / q.count


def _count_modes(q: Particles) -> int:
    return int(((_nearest(q)[0] > _mode_gap(q)) & (q.log_weights > _NEGLIGIBLE)).sum())


def revive(problem: Problem, q: Particles) -> Particles | None:
    """Rebirth for dead and duplicate components. None if all are of use."""
    gaps, partners = _nearest(q)
    twins = gaps < _duplicate_gap(q)
    # A dead component that has a mode to itself holds that mode's true, small weight.
    idle = twins | (_is_dead(q) & ((gaps < _mode_gap(q)) | (q.log_weights < _NEGLIGIBLE)))
    if not idle.any():
        return None
    heir = partners.where(twins, torch.arange(q.count, device=idle.device))
    for _ in range(q.count.bit_length()):  # follow chains of duplicates to their ends
        heir = heir[heir]
    weights = torch.zeros_like(q.weights).index_add(0, heir, q.weights)
    kept = q.reweighted(weights.where(~idle, 0.0).log())
    weights = kept.weights.where(~idle, 0.1 / q.count)
    return relocate(problem, kept, idle).reweighted(weights.log())


def rescue(problem: Problem, q: Particles, energy: Tensor) -> Particles:
    """With fixed weights, relocate the components that are stranded where there is no mass."""
    stranded = energy > energy.min() - _NEGLIGIBLE + q.dim
    if not stranded.any():
        return q
    moved = relocate(problem, q.reweighted(q.log_weights.where(~stranded, -torch.inf)), stranded)
    return replace(moved, log_weights=q.log_weights)


def relocate(problem: Problem, q: Particles, idle: Tensor) -> Particles:
    """Move idle components to draws from the part of the target that ``q`` lacks.

    Each takes a narrowed covariance from the component that proposed its place.
    """
    wide = q
    for factor in _WIDENINGS:
        wide = wide.joined(q.scaled(factor ** min(1, 3 / q.dim**0.5)))
    wide = wide.reweighted(wide.log_weights)
    points, parents = wide.sample(max(_CANDIDATES, 2 * q.count), problem.generator)
    log_target = problem.target.values(points).nan_to_num(-1e300, -1e300, -1e300)
    log_proposal = _interaction.log_density(wide, points)
    ratio = (log_target - log_proposal).softmax(0)
    lacking = (ratio - (_interaction.log_density(q, points) - log_proposal).softmax(0)).clamp(0)
    odds = (lacking + 1e-12 * ratio).nan_to_num(0.0) + 1e-300
    chosen = torch.multinomial(odds, q.count, generator=problem.generator)
    born = replace(q.take(parents[chosen] % q.count), loc=points[chosen])
    return q.where(~idle, born.scaled(0.5 ** (1 / q.dim)))


def bury(q: Particles) -> Particles:
    """Turn components without any weight into copies of the heaviest, where they do no harm."""
    slots = torch.arange(q.count, device=q.loc.device)
    source = slots.where(q.log_weights > 3 * _NEGLIGIBLE, q.log_weights.argmax())
    return replace(q.take(source), log_weights=q.log_weights)
