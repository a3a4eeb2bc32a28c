"""Search for modes from fresh starts."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ..._core.numerics import eye, spectrum
from ..._gaussian import Particles, interaction
from ..._gaussian.particles import RUNAWAY
from ..base import Problem
from ..gradient import mean_energy
from ..objective import Objective
from ..settings import MODES, NEWTON
from . import sample_average
from .line_search import Iterate
from .relocation import admit, count_modes, is_uncovered


def search(objective: Objective, q: Particles, elbo: float, patience: int) -> Particles:
    """Fit lone Gaussians from fresh starts, and give each new mode a component of ``q``."""
    fruitless, modes, budget = 0, count_modes(q), MODES.max_steps
    count = max(2, min(MODES.starts_at_once, MODES.max_entries // q.dim))
    starts = _fresh_starts(objective.problem, q, count)
    while budget > 0:
        fits, energy, steps = _fit_alone(objective, starts, min(patience, budget))
        budget -= steps + 1
        fruitless += count
        for index in energy.argsort()[:, None]:
            fit, mass = fits.take(index), -float(energy[index]) - elbo
            if mass > MODES.negligible and is_uncovered(q, fit, mass):
                q, elbo, placed = admit(q, elbo, fit, mass)
                if placed:
                    fruitless, modes = 0, count_modes(q)
        if fruitless >= (MODES.starts_per_mode * modes if modes > 1 else count):
            break
        # Components that share a mode are each narrower than it, and a lone fit is not.
        known = q.joined(fits.take(energy.isfinite().nonzero()[:, 0]))
        starts = _screened_starts(objective.problem, known, count)
    return q


def leave_saddle(objective: Objective, iterate: Iterate) -> Particles | None:
    """A better Gaussian, if this one lies across modes that a symmetry of the model makes.

    A start near zero treats the clusters of a mixture alike, and the flow keeps them so. Narrow
    Gaussians at draws from it, and from the prior, break the symmetry.
    """
    problem, q, probe = objective.problem, iterate.q, iterate.probe
    if q.dim > MODES.saddle_dim or problem.target.is_noisy:
        return None
    is_poor = (q.own_log_density(probe.nodes.z) - probe.values).std() > MODES.poor
    if not (is_poor and (problem.target.has_mixture or _is_saddle(problem, q))):
        return None
    points = q.loc.lerp(q.sample(MODES.saddle_starts, problem.generator)[0], 1.5)
    starts = Particles.of(points, q.covariance.like(0.1 * q.scales.expand_as(points)))
    starts = starts.joined(_fresh_starts(problem, q, MODES.saddle_starts))
    fits = q.joined(_fit_alone(objective, starts, MODES.steps)[0])
    # On the same nodes, most of the noise in their difference cancels.
    nodes = objective.nodes(q, 2)
    z = nodes.z.expand(fits.count, -1, -1)
    energies = mean_energy(nodes, fits.own_log_density(z) - problem.target.values(fits.place(z)))
    if not energies.min() < energies[0] - NEWTON.near:
        return None
    return fits.take(energies.argmin()[None]).reweighted(q.log_weights)


def _is_saddle(problem: Problem, q: Particles) -> bool:
    """Whether the target rises on both sides of the mean, where it curves upwards most. It does not
    across a funnel or a bent valley, which also curve upwards."""
    steps = MODES.difference * eye(q.loc)[None]
    grads = problem.target.values_and_grads(q.place(torch.cat([-steps, steps], 1)))[1]
    behind, ahead = q.covariance.whiten_gradient(grads).chunk(2, 1)
    across = spectrum(behind - ahead)[1][..., :1].mT
    values = problem.target.values(q.place(torch.cat([0 * across, across, -across], 1)))[0]
    return bool(values[1:].min() > values[0])


def _fresh_starts(problem: Problem, q: Particles, count: int) -> Particles:
    assert problem.draw_starts is not None
    points, scales = problem.draw_starts(count, problem.generator)
    return Particles.of(points, q.covariance.like(scales))


def _screened_starts(problem: Problem, q: Particles, count: int) -> Particles:
    """Half are those of many at which the target most exceeds ``q``, as it does in the basin of a
    mode that ``q`` lacks. Such a basin may hold one start in a thousand."""
    many = _fresh_starts(problem, q, MODES.screened * count)
    excess = problem.target.values(many.loc) - interaction.log_density(q, many.loc)
    best = excess.nan_to_num(-torch.inf, -torch.inf, -torch.inf).topk(count // 2).indices
    return many.take(best).joined(_fresh_starts(problem, q, count - count // 2))


def _fit_alone(
    objective: Objective, starts: Particles, patience: int
) -> tuple[Particles, Tensor, int]:
    """Lone Gaussians after about ``patience`` steps at most, their negative ELBOs, the steps."""
    objective = replace(objective, interacting=False)
    round_, steps, fits, energies = sample_average.first(objective, starts, NEWTON.near), 0, [], []
    while True:
        round_, steps = sample_average.advance(objective, round_), steps + 1
        if not round_.is_over:
            continue
        round_ = sample_average.following(objective, round_, round_.iterate.q)
        q, energy = round_.iterate.q, round_.iterate.gradient.energy
        ran_away = q.covariance.scale_guess.amax(-1) > RUNAWAY
        finished = round_.arrived | ran_away | (steps >= patience)
        if finished.any():
            fits.append(q.take(finished.nonzero()[:, 0]))
            energies.append(energy.where(round_.arrived, torch.inf)[finished])
            if finished.all():
                return reduce(Particles.joined, fits).canonical(), torch.cat(energies), steps
            round_ = round_.take(objective, (~finished).nonzero()[:, 0])
