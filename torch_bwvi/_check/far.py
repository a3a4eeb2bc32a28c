"""The errors that come of mass far from the fit's scale, found as the chains find it."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from .._fit.base import Problem
from .._gaussian import Particles, interaction
from .._sample import lines
from .._sample.probes import Probes
from .budget import Budget
from .comparison import END, SMALL, Error, Errors

#: Lines are read for at most this many seconds of work.
_SECONDS = 0.5


@torch.no_grad()
def far_errors(problem: Problem, q: Particles, budget: Budget) -> Errors:
    """By site, where a spike or a wide tail by itself puts a fit past the limits."""
    target, lead, space = problem.target, q.heaviest(), problem.target.space
    probes = Probes.of(lead, space, problem.generator)
    suspects = lines.suspects(target, target.values_and_grads, lead, probes)
    most = _SECONDS * budget.costs.second / budget.costs.per_point
    seen = lines.read(target.values, lead, suspects, most)
    seen = seen.rows(seen.is_far)
    own = lines.along(partial(interaction.log_density, q), lead.loc[0], seen.entries, seen.grid)
    (mean, variance), (own_mean, own_variance) = (
        seen.moments(),
        seen._replace(heights=own).moments(),
    )
    whole = q.moments()[1][seen.entries].square()
    true_sd = (whole + variance - own_variance).sqrt()
    errors = (own_mean - mean) / true_sd, whole.sqrt() / true_sd - 1
    found = [*zip(map(space.site_of, seen.entries.tolist()), *errors, strict=True)]
    if q.count == 1 and (ray := lines.ray(target.values, q, problem.generator)) is not None:
        ratio = ((ray.masses * (2 * ray.grid).exp()).sum() / q.dim).sqrt()
        found += [(name, 0 * ratio, 1 / ratio - 1) for name in space.slices.keys() - space.circular]
    worst: dict[str, Error] = {}
    for name, mean, sd in found:
        error = _error(mean, sd, is_constrained=name in space.constrained)
        if error.excess(SMALL) > (worst[name].excess(SMALL) if name in worst else 1):
            worst[name] = error
    return worst


def _error(mean: Tensor, sd: Tensor, is_constrained: bool) -> Error:
    """Only an interval means the same on the unconstrained scale as on the site's own."""
    moments = (0.0, 0.0) if is_constrained else (float(mean), float(sd))
    estimate = *moments, float(mean.abs() + END * sd.abs())
    return Error(estimate, tuple(map(abs, estimate)))
