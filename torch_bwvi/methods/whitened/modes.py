"""Search for modes from fresh starts, and move idle components to where they are needed."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._core.numerics import eye, spectrum
from ...families import Particles, interaction
from ...families.particles import RUNAWAY
from .._base import Problem
from .._gradient import Probe, mean_energy
from .approach import Approach, advance, renew
from .sampler import Sampler

#: A component with less than this share of an equal weight is idle.
_LIGHT = 1e-2
#: A mode with less log mass than this, relative to the mixture, is not worth a component.
_NEGLIGIBLE = -7.0
#: The search ends when this many starts for each known mode have found nothing new.
_STARTS_PER_MODE = 30
#: Starts in one batch, or fewer if they would hold more means than the second number.
_STARTS_PER_ROUND, _MAX_ENTRIES = 16, 2**17
#: The search's steps over all rounds. A network has new modes without end.
_MAX_STEPS = 1000
#: Candidates for a component's new place come from the components, and from them widened by these
#: factors.
_WIDENINGS = (1.5, 2.5)
_CANDIDATES = 1024
#: One Gaussian tries other starts up to this dimension, this many of each kind, for so many steps.
_MAX_RESTART_DIM, _RESTARTS, _RESTART_STEPS = 100, 4, 30
#: It does so if its log ratios to the target vary by this many nats, and the target is a mixture
#: or has a saddle at the mean. It moves if that gains the second number.
_SUSPECT, _RESTART_GAIN = 0.3, 0.5
#: Curvature at the mean is measured over this many standard deviations.
_SADDLE_STEP = 0.2


def _duplicate_gap(q: Particles) -> float:
    """Below this symmetrised KL, two components do one job."""
    return min(0.2 * q.dim, 1.0)


def _mode_gap(q: Particles) -> float:
    """Above this, they lie on different modes."""
    return 2 + 2 * q.dim**0.5


def search(
    problem: Problem, sampler: Sampler, q: Particles, elbo: float, patience: int
) -> Particles:
    """Fit lone Gaussians from fresh starts, and give each new mode a component of ``q``."""
    fruitless, modes, budget = 0, _count_modes(q), _MAX_STEPS
    count = max(2, min(_STARTS_PER_ROUND, _MAX_ENTRIES // q.dim))
    while budget > 0:
        starts = _fresh_starts(problem, q, count)
        fits, energy, steps = _fit_alone(problem, sampler, starts, min(patience, budget))
        budget -= steps + 1
        fruitless += count
        for index in energy.argsort()[:, None]:
            found, mass = fits.take(index), -float(energy[index]) - elbo
            if mass > _NEGLIGIBLE and _is_uncovered(q, found, mass):
                q, elbo, placed = _admit(q, elbo, found, mass)
                if placed:
                    fruitless, modes = 0, _count_modes(q)
        if fruitless >= (_STARTS_PER_MODE * modes if modes > 1 else count):
            break
    return q


def leave_saddle(
    problem: Problem, sampler: Sampler, q: Particles, found: Probe
) -> Particles | None:
    """A better Gaussian, if ``q`` lies across modes that a symmetry of the model makes.

    A start near zero treats the clusters of a mixture alike, and the flow keeps them so. Narrow
    Gaussians at draws from ``q``, and from the prior, break the symmetry.
    """
    if q.dim > _MAX_RESTART_DIM or problem.target.density.is_noisy:
        return None
    excess = q.own_log_density(found.nodes.z) - found.values
    if not (excess.std() > _SUSPECT and (problem.target.has_mixture or _is_saddle(problem, q))):
        return None
    points = q.loc.lerp(q.sample(_RESTARTS, problem.generator)[0], 1.5)
    starts = Particles.of(points, q.covariance.like(0.1 * q.scales.expand_as(points)))
    starts = starts.joined(_fresh_starts(problem, q, _RESTARTS))
    fits = q.joined(_fit_alone(problem, sampler, starts, _RESTART_STEPS)[0])
    # On the same nodes, most of the noise in their difference cancels.
    nodes = sampler.nodes(problem, q, 2)
    z = nodes.z.expand(fits.count, -1, -1)
    energies = mean_energy(nodes, fits.own_log_density(z) - problem.target.values(fits.place(z)))
    if not energies.min() < energies[0] - _RESTART_GAIN:
        return None
    return fits.take(energies.argmin()[None]).reweighted(q.log_weights)


def _is_saddle(problem: Problem, q: Particles) -> bool:
    """Whether the target, at the mean, curves upwards in some direction."""
    steps = _SADDLE_STEP * eye(q.loc)[None]
    grads = problem.target.values_and_grads(q.place(torch.cat([-steps, steps], 1)))[1]
    behind, ahead = q.covariance.whiten_gradient(grads).chunk(2, 1)
    return bool(spectrum((behind - ahead) / (2 * _SADDLE_STEP))[0].min() < 0)


def _fresh_starts(problem: Problem, q: Particles, count: int) -> Particles:
    assert problem.draw_starts is not None
    points, scales = problem.draw_starts(count, problem.generator)
    return Particles.of(points, q.covariance.like(scales))


def _fit_alone(
    problem: Problem, sampler: Sampler, starts: Particles, patience: int
) -> tuple[Particles, Tensor, int]:
    """Lone Gaussians after about ``patience`` steps at most, their negative ELBOs, the steps."""
    state = Approach.at(starts)
    done: list[Approach] = []
    steps = 0
    while True:
        state = renew(problem, sampler, state, interacting=False)
        ran_away = state.q.covariance.scale_guess.amax(-1) > RUNAWAY
        finished = state.arrived | ran_away | (steps >= patience)
        if finished.any():
            done.append(state.take(finished.nonzero()[:, 0]))
            if finished.all():
                break
            state = state.take((~finished).nonzero()[:, 0])
        while state.plan is not None:
            state, _ = advance(problem, sampler, state, interacting=False)
            steps += 1
    fits = done[0].q
    for part in done[1:]:
        fits = fits.joined(part.q)
    energy = torch.cat([part.energy.where(part.arrived, torch.inf) for part in done])
    return fits.canonical(), energy, steps


def _is_uncovered(q: Particles, found: Particles, mass: float) -> bool:
    """Whether the target, as a lone fit sees it, is many times the mixture at that fit's mean."""
    alone = interaction.log_density(replace(found, log_weights=0 * found.log_det), found.loc)
    return bool(alone + mass > interaction.log_density(q, found.loc) + _mode_gap(q))


def _admit(
    q: Particles, elbo: float, found: Particles, mass: float
) -> tuple[Particles, float, bool]:
    """Swap a lone fit for the component that is missed least, if that is a gain."""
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
    q = q.joined(found).take(slots.index_fill(0, index, q.count))
    return q.reweighted(logits), elbo + float(logits.logsumexp(0)), True


def _separations(q: Particles) -> Tensor:
    divergences = interaction.divergences(q).nan_to_num(torch.inf)
    return (divergences + divergences.T) / 2


def _nearest(q: Particles) -> tuple[Tensor, Tensor]:
    """For each component, the nearest heavier one and the distance to it."""
    rank = q.log_weights.argsort(stable=True).argsort()
    return _separations(q).where(rank > rank[:, None], torch.inf).min(-1)


def _is_light(q: Particles) -> Tensor:
    return q.weights < _LIGHT / q.count


def _count_modes(q: Particles) -> int:
    return int(((_nearest(q)[0] > _mode_gap(q)) & (q.log_weights > _NEGLIGIBLE)).sum())


def relocate_idle(problem: Problem, q: Particles) -> Particles | None:
    """Move the components that have no weight or a duplicate. None if all are of use."""
    gaps, partners = _nearest(q)
    twins = gaps < _duplicate_gap(q)
    # A light component that has a mode to itself holds that mode's true, small weight.
    idle = twins | (_is_light(q) & ((gaps < _mode_gap(q)) | (q.log_weights < _NEGLIGIBLE)))
    if not idle.any():
        return None
    heir = partners.where(twins, torch.arange(q.count, device=idle.device))
    for _ in range(q.count.bit_length()):  # follow chains of duplicates to their ends
        heir = heir[heir]
    weights = torch.zeros_like(q.weights).index_add(0, heir, q.weights)
    kept = q.reweighted(weights.where(~idle, 0.0).log())
    weights = kept.weights.where(~idle, 0.1 / q.count)
    return _relocate(problem, kept, idle).reweighted(weights.log())


def relocate_stranded(problem: Problem, q: Particles, energy: Tensor) -> Particles:
    """With fixed weights, relocate the components that are stranded where there is no mass."""
    stranded = energy > energy.min() - _NEGLIGIBLE + q.dim
    if not stranded.any():
        return q
    moved = _relocate(problem, q.reweighted(q.log_weights.where(~stranded, -torch.inf)), stranded)
    return replace(moved, log_weights=q.log_weights)


def _relocate(problem: Problem, q: Particles, idle: Tensor) -> Particles:
    """Move idle components to draws from the part of the target that ``q`` lacks.

    Each takes a narrowed covariance from the component that proposed its place.
    """
    wide, count = q, max(min(_CANDIDATES, 32 * _MAX_ENTRIES // q.dim), 2 * q.count)
    for factor in _WIDENINGS:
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


def park_weightless(q: Particles) -> Particles:
    """Turn components without any weight into copies of the heaviest, where they do no harm."""
    slots = torch.arange(q.count, device=q.loc.device)
    source = slots.where(q.log_weights > 3 * _NEGLIGIBLE, q.log_weights.argmax())
    return replace(q.take(source), log_weights=q.log_weights)
