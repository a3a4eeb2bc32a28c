"""Where climbs start."""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import evenly
from ..._core.randomness import randn
from ..._gaussian import Particles, interaction
from ..._target.globals import SMALL_MODEL, global_entries
from ..base import Problem
from .settings import CLIMBS, STARTS


def first(problem: Problem, lead: Particles, count: int) -> tuple[Tensor, Tensor]:
    """From the prior; and a few from the fit widened, since a flat prior knows no scale. With
    them, bounds that keep constrained latents from where the model would overflow."""
    space, wide = problem.target.space, count // STARTS.one_wide_in
    drawn = _from_prior(problem, max(count, STARTS.fewest_drawn))
    reach = STARTS.margin + 3 * lead.covariance.scale_guess[0]
    ends = torch.stack([drawn.amin(0).minimum(lead.loc[0]), drawn.amax(0).maximum(lead.loc[0])])
    reach = reach.where(space.mask(space.constrained, reach), torch.inf)
    bounds = ends + torch.stack([-reach, reach])

    z = randn((1, wide, lead.dim), lead.loc, problem.generator)
    factors = STARTS.widest ** _uniform(problem, (wide, 1), z)
    points = torch.cat([drawn[: count - wide], lead.place(factors * z)[0]])
    entries = global_entries(space, lead.covariance)
    if lead.dim <= SMALL_MODEL or not len(entries):
        return points, bounds
    # A large model has few starts, so they are spread evenly over each global's prior. The locals
    # of every other one stay at the fit, since many modes differ only in the globals.
    spread = drawn[:, entries].sort(0).values[evenly(2 * count, len(drawn), drawn.device)[1::2]]
    order = _uniform(problem, spread.shape, spread).argsort(0)
    points[::2] = lead.loc
    return points.index_copy(1, entries, spread.gather(0, order)), bounds


def reflections(problem: Problem, lead: Particles, least: float) -> Tensor:
    """Mirror images of the fit, in which one real site, two or all have the other sign, if the log
    density there is at most ``least`` below the fit's. The few climbs of a large model seldom turn
    thousands of locals round."""
    target, space = problem.target, problem.target.space
    names = [x for x in space.slices if x not in space.constrained][: STARTS.reflections]
    sets = [tuple(names), *combinations(names, 1), *combinations(names, 2)]
    flips = [space.mask(x, lead.loc) for x in [*dict.fromkeys(sets)][: STARTS.reflections]]
    points = torch.cat([lead.loc, *(lead.loc.where(~x, -lead.loc) for x in flips)])
    values = target.values(points)
    return points[1:][values[1:] > values[0] - least]


class Starts(NamedTuple):
    points: Tensor
    bounds: Tensor
    #: The length of each one's first step, ``[n, 1]``.
    steps: Tensor
    #: For each, any mode that it was made from.
    parents: list[int | None]


def later(problem: Problem, known: Particles, count: int) -> Starts:
    """With some modes ``known``, and weighted by their shares.

    A third are as at first. A third are those of many at which the target most exceeds the modes,
    as it does in the basin of one that they lack, which may hold one start in a thousand. The rest
    are the modes with a few latents drawn anew or swapped, for modes that differ in one choice.
    """
    part = count // 3 if known.dim <= SMALL_MODEL else 0
    plain, bounds = first(problem, known.heaviest(), count - 2 * part)
    steps = CLIMBS.first_step * CLIMBS.shortest ** _uniform(problem, (count, 1), plain)
    parents: list[int | None] = [None] * (count - part)
    if not part:
        return Starts(plain, bounds, steps, parents)
    many = _from_prior(problem, STARTS.screened * part)
    excess = problem.target.values(many) - interaction.log_density(known, many)
    best = excess.nan_to_num(-torch.inf, -torch.inf, -torch.inf).topk(part).indices
    chosen = torch.multinomial(known.weights.sqrt(), part, True, generator=problem.generator)
    levels = _uniform(problem, (part, known.dim), many)
    is_new = levels <= levels.amin(-1, keepdim=True).clamp(min=STARTS.redrawn / known.dim)
    varied = many[:part].where(is_new, known.loc[chosen])

    swapped, sources = (x[: part // 2] for x in _swapped(problem, known, len(many)))
    varied[: len(swapped)], chosen[: len(swapped)] = swapped, sources
    steps[count - part :][: len(swapped)] = STARTS.swapped_step
    return Starts(torch.cat([plain, many[best], varied]), bounds, steps, parents + chosen.tolist())


def _swapped(problem: Problem, known: Particles, most: int) -> tuple[Tensor, Tensor]:
    """Modes in which two latents have traded values, perhaps with the other sign, as those of two
    like predictors may; and which modes they were. Of the ``most`` that are tried, these are where
    the target is high and the modes are not, the highest first."""
    device = known.loc.device
    pairs = torch.triu_indices(known.dim, known.dim, device=device)
    shape = known.count, 2, pairs.shape[1]
    tried = torch.randperm(math.prod(shape), generator=problem.generator, device=device)[:most]
    sources, is_negated, pair = torch.unravel_index(tried, shape)
    points, entries = known.loc[sources], pairs.T[pair]
    values = points.gather(1, entries.flip(1)) * (1 - 2 * is_negated.unsqueeze(-1))
    points = torch.cat([known.heaviest().loc, points.scatter(1, entries, values)])
    own, expected = (
        x[0] - x[1:]
        for x in (problem.target.values(points), interaction.log_density(known, points))
    )
    found = ((own < STARTS.swapped_depth) & (expected > own + STARTS.swapped_excess)).nonzero()[
        :, 0
    ]
    found = found[own[found].argsort()]
    return points[1:][found], sources[found]


def _from_prior(problem: Problem, count: int) -> Tensor:
    assert problem.draw_starts is not None
    return problem.draw_starts(count, problem.generator)


def _uniform(problem: Problem, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return like.new_empty(shape).uniform_(generator=problem.generator)
