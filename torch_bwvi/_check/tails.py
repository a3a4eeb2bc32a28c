"""The variance in a posterior's far tails, which neither the fit's draws nor short chains reach.

A Student t of three degrees has a fifth of its variance beyond one draw in 500. So the density is
read far out along a line for each global latent, on which the others follow as the fit predicts.
A few gradients screen every local, and those with the heaviest tails are read too.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.numerics import widen
from .._fit.base import Problem
from .._gaussian import Particles, interaction
from .._sample import lines
from .._sample.probes import Probes
from .._target.globals import global_entries

#: The tails are cut into cells at these many standard deviations, and read in the middle of each.
_EDGES = (4.0, 5.0, 6.5, 9.0, 13.0, 20.0)
#: Near the centre, the density is read at three Gauss-Hermite nodes, with these weights.
_NODE, _WEIGHTS = math.sqrt(3), (1 / 6, 2 / 3, 1 / 6)
#: Of the locals whose tails are shallow, this many of the shallowest are read.
_LOCALS = 12
#: The most entries of sites that are evaluated at once.
_CHUNK_ENTRIES = 2**21


@torch.no_grad()
def tail_variances(problem: Problem, q: Particles) -> dict[str, Tensor]:
    """For each flattened site, the most that any line's tails add to those of ``q``."""
    target, lead = problem.target, q.heaviest()
    entries, space = global_entries(target.space, q.covariance), target.space
    falls = lines.steepness(
        target.values_and_grads, lead, Probes.of(lead, space, problem.generator)
    )
    falls, locals_ = falls.index_fill(0, entries, math.inf).topk(min(_LOCALS, q.dim), largest=False)
    entries = torch.cat([entries, locals_[falls < lines.SHALLOW]])
    entries = entries[~space.mask(space.circular, q.loc[0])[entries]]  # their density repeats
    edges = q.loc.new_tensor(_EDGES)
    middles = (edges[1:] * edges[:-1]).sqrt()
    far, widths = torch.cat([-middles, middles]), edges.diff().repeat(2)
    near, weights = q.loc.new_tensor([-_NODE, 0, _NODE]), q.loc.new_tensor(_WEIGHTS)
    # A draw, and not the mean: at its locals' mean, a scale looks free to fall to zero.
    base, (mean, sd) = lead.sample(1, problem.generator)[0][0], q.moments()
    size = min(target.common(target.chunk_size()), _CHUNK_ENTRIES // target.site_entries(base))
    size //= len(near) + len(far)
    found: dict[str, Tensor] = {}
    for some in entries.split(max(1, size)) if len(entries) else ():
        columns = lead.covariance.columns(some)[0]
        centre, scale = lead.loc[0, some, None], columns.gather(1, some[:, None]).sqrt()
        stretch = sd[some, None] / scale  # of a mixture over its heaviest component
        t = torch.cat(
            [near.expand(len(some), -1), (mean[some, None] - centre) / scale + stretch * far], 1
        )
        steps = t - (base[some, None] - centre) / scale
        points = base + steps.unsqueeze(-1) * (columns / scale).unsqueeze(1)
        log_q = interaction.log_density(q, points.flatten(0, 1)).view(t.shape)
        ratios = target.values(points) - log_q
        # The ratio's level and slope belong to this one draw of the other latents.
        slope = (ratios[:, 2:3] - ratios[:, :1]) / (2 * _NODE)
        ratios = ratios - (ratios[:, :3] @ weights).unsqueeze(-1) - slope * t
        log_q = log_q - log_q[:, 1:2] + q.log_weights.max() - math.log(2 * math.pi) / 2
        excess = ((log_q + ratios).exp() - log_q.exp())[:, 3:].nan_to_num(0.0) * widths * stretch
        sites = target.sites(points.flatten(0, 1))
        for name, values in sites.items():
            values = widen(values).reshape(*t.shape, values[0].numel())
            squares = (values[:, 3:] - values[:, 1:2]).square()
            added = (excess.unsqueeze(-1) * squares).nan_to_num(0.0).sum(1).amax(0)
            found[name] = added.maximum(found.get(name, torch.zeros_like(added)))
    return found
