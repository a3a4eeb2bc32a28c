"""The posterior's mass in each mode."""

from __future__ import annotations

import math

from torch import Tensor

from ..._core.randomness import randn
from ..._gaussian import Particles, interaction
from ..._target.costs import Costs
from ..._target.globals import SMALL_MODEL
from ..base import Problem
from ..gradient import worst_where_missing
from .settings import SHARES


def log_masses(problem: Problem, q: Particles) -> Tensor:
    """By importance sampling from the Gaussians ``q``, each of which takes its part of a draw's
    weight where they overlap. In a large model, or if the weights are too uneven, it is by their
    ELBOs."""
    target, costs = problem.target, Costs.of(problem.target, q.dim)
    most = SHARES.seconds * costs.second / (costs.per_point * q.count * target.count_batches())
    pairs = max(SHARES.fewest_pairs, min(target.common(int(most / 2)), SHARES.most_pairs))
    half = randn((1, pairs, q.dim), q.loc, problem.generator)
    z = (half * half.new_tensor([1, -1])[:, None, None]).flatten(0, 1).expand(q.count, -1, -1)
    points = q.place(z)
    values = target.values(points).nan_to_num(-math.inf, -math.inf, -math.inf)
    ratios = -worst_where_missing(q.own_log_density(z) - values)
    if q.dim > SMALL_MODEL or not ratios.std(-1).max() < SHARES.spread:
        return ratios.mean(-1).nan_to_num(-math.inf)
    q = q.reweighted(ratios.mean(-1))
    offsets = points - q.loc.unsqueeze(1)
    is_in_turn = (target.space.wrapped(offsets) == offsets).all(-1)
    weights = values.where(is_in_turn, -math.inf) - interaction.log_density(q, points)
    return q.log_weights + weights.logsumexp(-1) - math.log(2 * pairs)


def is_worth_listing(q: Particles) -> Tensor:
    """Of modes that are weighted by their shares. A light one may lie so far off that it still
    widens a standard deviation."""
    mean, sd = q.moments()
    added = q.weights * ((q.loc - mean) / sd).square().amax(-1)
    is_felt = (q.weights > SHARES.least_if_far) & (added > SHARES.added_variance)
    return (q.weights > SHARES.least) | is_felt
