"""The few short climbs that every fit pays for. Mostly they all enter its own basin."""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._target.globals import SMALL_MODEL
from ..base import Problem
from . import lone, starts
from .climbs import Climbs, Landscape
from .settings import CLIMBS, SCOUTS


class Scouted(NamedTuple):
    landscape: Landscape
    #: Those that may have found another basin,
    climbs: Climbs
    #: and how many have entered the fit's.
    returned: int


def scout(problem: Problem, lead: Particles, count: int, also: Tensor) -> Scouted:
    """From ``count`` starts, and ``also`` from these points."""
    points, bounds = starts.first(problem, lead, count)
    if lead.dim > SMALL_MODEL:
        also = torch.cat([also, starts.reflections(problem, lead, _depth(lead))])
    landscape = Landscape.around(problem, lead, bounds)
    climbs = Climbs.at(landscape, torch.cat([points, also]), CLIMBS.first_step)
    if landscape.is_smoothed:
        climbs, is_apart, has_returned = _followed(landscape, climbs, SCOUTS.looks)
        return Scouted(landscape, climbs.take(is_apart), int(has_returned.sum()))

    climbs, is_apart, has_returned = _followed(landscape, climbs, 1)
    climbs, returned = climbs.take(is_apart), int(has_returned.sum())
    if len(climbs.best):  # most of which have only found a funnel's neck
        smoothed = landscape.smoothed(problem.generator)
        ends, stays, has_returned = _followed(smoothed, climbs.on(smoothed), SCOUTS.looks)
        is_lost = ~(stays | has_returned)
        if is_lost.sum() > SCOUTS.lost * count:
            stays[_highest(ends.heights.masked_fill(~is_lost, -torch.inf))] = True
        stays[_surely_heavy(problem, landscape, climbs)] = True
        climbs, returned = climbs.take(stays), returned + int((has_returned & ~stays).sum())
    if len(climbs.best):
        climbs = climbs.after(landscape, CLIMBS.steps - SCOUTS.steps)
    return Scouted(landscape, climbs, returned)


def _followed(landscape: Landscape, climbs: Climbs, looks: int) -> tuple[Climbs, Tensor, Tensor]:
    """Where the climbs end, which are apart from the fit, and which have entered its basin. The
    others only creep, far below it, as they do along a thin ridge."""
    lead, ends = landscape.lead, Climbs(*map(Tensor.clone, climbs))
    top, left = landscape.heights(lead.loc), torch.arange(len(ends.best), device=lead.loc.device)
    has_returned = torch.zeros_like(left, dtype=torch.bool)
    for look in range(looks):
        with nullcontext() if look else landscape.target.briefly():
            before = (climbs := climbs.after(landscape, SCOUTS.steps // 2)).heights
            gains = (climbs := climbs.after(landscape, SCOUTS.steps // 2)).heights - before
        for whole, part in zip(ends, climbs, strict=True):
            whole[left] = part
        stays = climbs.heights + SCOUTS.foresight * gains > top - _depth(lead)
        if not lead.covariance.has_pattern:
            stays |= (gains < SCOUTS.resting) | (look < SCOUTS.patience)
        if stays.any():
            is_apart = landscape.is_apart(climbs.take(stays), lead.loc, top)
            has_returned[left[stays][~is_apart]] = True
            stays[stays.clone()] = is_apart
        left, climbs = left[stays], climbs.take(stays)
        if 2 * (gains[stays] > SCOUTS.resting).sum() < max(len(left), 1):
            break
    return ends, torch.zeros_like(has_returned).index_fill(0, left, True), has_returned


def _surely_heavy(problem: Problem, landscape: Landscape, climbs: Climbs) -> Tensor:
    """Of the highest climbs, those where a Gaussian's ELBO shows mass beside the fit's. Smoothing
    hides them if the fit is far wider, as it is in a cluster that it has left empty."""
    index, lead = _highest(climbs.heights), landscape.lead
    points = torch.cat([lead.loc, landscape.points(climbs.best[index])])
    elbos = lone.placed(problem, lead, points)[1]
    return index[elbos[1:] > elbos[0] - SCOUTS.heavy]


def _highest(heights: Tensor) -> Tensor:
    return heights.topk(min(SCOUTS.followed, len(heights))).indices


def _depth(lead: Particles) -> float:
    return SCOUTS.depth + SCOUTS.depth_each * lead.dim
