"""Many climbs of the log density as one batch, and the test for a valley between two points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import is_usable
from ..._gaussian import Dense, Diagonal, Family, Particles
from ..._gaussian.nodes import signs
from ..._target.globals import SMALL_MODEL
from ..._target.target import Target
from ..base import Problem
from .settings import CLIMBS


@dataclass(frozen=True)
class Landscape:
    """What is climbed, in the coordinates ``asinh((x - mean) / scale)`` about one Gaussian. So a
    step far from that covers a share of the distance, and the prior's spread matters little.

    The joint density of a hierarchy peaks in a funnel's neck, which holds no mass. So the height
    may be the mean over two mirrored draws of that Gaussian, which is the ELBO of a shifted copy.
    Where the fit is sparse, it always is.
    """

    target: Target
    lead: Particles
    #: The scale: a number for each latent, or a whole root.
    family: Family
    #: ``[1, d]`` or ``[2, d]``, from a point to where the density is read.
    offsets: Tensor
    #: The lowest and the highest value of each latent, ``[2, d]``.
    bounds: Tensor

    @classmethod
    def around(cls, problem: Problem, lead: Particles, bounds: Tensor) -> Landscape:
        plain = cls(problem.target, lead, lead.covariance, 0 * lead.loc, bounds)
        # Whitened, a global would drag many locals along a line that holds in this mode alone.
        is_small = lead.dim <= SMALL_MODEL
        plain = (
            replace(plain, family=_in_blocks(lead.covariance)) if is_small else plain.by_latent()
        )
        return plain.smoothed(problem.generator) if lead.covariance.has_pattern else plain

    def by_latent(self) -> Landscape:
        """Not whitened."""
        return replace(self, family=Diagonal.independent(self.lead.covariance.conditional_scales))

    @property
    def is_smoothed(self) -> bool:
        return len(self.offsets) > 1

    def smoothed(self, generator: torch.Generator) -> Landscape:
        z = signs((1, 1, self.lead.dim), self.lead.loc, generator)
        return replace(self, offsets=self.lead.covariance.unwhiten(torch.cat([z, -z], 1))[0])

    def coordinates(self, points: Tensor) -> Tensor:
        return self.family.whiten((points.clamp(*self.bounds) - self.lead.loc)[None])[0].asinh()

    def points(self, places: Tensor) -> Tensor:
        offsets = self.family.unwhiten(places.sinh()[None])[0]
        return (self.lead.loc + self.target.space.wrapped(offsets)).clamp(*self.bounds)

    def heights(self, points: Tensor) -> Tensor:
        values = self.target.values(points.unsqueeze(-2) + self.offsets).mean(-1)
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def heights_and_signs(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """With the sign of the slope in each coordinate."""
        found = self.target.values_and_grads(self.points(places).unsqueeze(1) + self.offsets)
        values, grads = (x.mean(1) for x in found)
        grads = self.family.whiten_gradient(grads[None])[0]
        return values.where(is_usable(values, grads), -torch.inf), grads.sign()

    def is_apart(self, climbs: Climbs, centres: Tensor, tops: Tensor) -> Tensor:
        """Whether each climb may lie in another basin than its centre, whose height is in ``tops``:
        a valley crosses the line between them, or the climb is far the higher."""
        points, heights = self.points(climbs.best), climbs.heights
        way = self.target.space.wrapped(centres - points)
        inner = self.heights(points + way.new_tensor(CLIMBS.line)[:, None, None] * way)
        line = torch.cat([heights[None], inner, tops.expand_as(heights)[None]]).cpu()
        rims = line.cummax(0).values.minimum(line.flip(0).cummax(0).values.flip(0))
        depths = (rims - line - CLIMBS.rounding * self.target.eps * rims.abs()).nan_to_num(0.0)
        has_valley = (depths.amax(0) > CLIMBS.valley).to(heights.device)
        return has_valley | (heights > tops + CLIMBS.higher + CLIMBS.higher_each * self.lead.dim)


def _in_blocks(family: Family) -> Dense:
    """Without the correlations between groups of latents that are only weakly linked. Ten thousand
    standard deviations out, the least of those would throw a scale far off."""
    covariance = family.columns(torch.arange(family.dim, device=family.log_det.device))
    linked = (covariance.abs() > CLIMBS.linked * family.scales * family.scales.mT).to(covariance)
    for _ in range(family.dim.bit_length()):
        linked = (linked @ linked).clamp(max=1)
    root, failed = torch.linalg.cholesky_ex(covariance * linked)
    return Dense.from_tril(family.scale_tril() if failed else root)


class Climbs(NamedTuple):
    """Rprop (Riedmiller and Braun, 1993), which reads only the signs of the slopes and so needs no
    scale. Each tensor has a row for each climb."""

    places: Tensor
    steps: Tensor
    signs: Tensor  # of the last step
    best: Tensor  # the highest place so far
    heights: Tensor  # there

    @classmethod
    def at(cls, landscape: Landscape, points: Tensor, steps: Tensor | float) -> Climbs:
        """One whose start has no density heads for the Gaussian, until it finds some."""
        zeros = torch.zeros_like(points)
        heights = torch.full_like(points[:, 0], -torch.inf)
        return cls(landscape.coordinates(points), zeros + steps, zeros, zeros, heights)

    def after(self, landscape: Landscape, count: int) -> Climbs:
        places, steps, last, best, highest = self
        for _ in range(count):
            heights, ways = landscape.heights_and_signs(places)
            best = places.where((heights > highest).unsqueeze(-1), best)
            highest = highest.maximum(heights)
            ways = ways.where(heights.isfinite().unsqueeze(-1), (best - places).sign())
            turns = ways * last
            steps = steps.where(turns <= 0, CLIMBS.growth * steps).where(turns >= 0, steps / 2)
            steps = steps.clamp(max=CLIMBS.longest)
            places, last = places + ways * steps, ways
        return Climbs(places, steps, last, best, highest)

    def on(self, landscape: Landscape) -> Climbs:
        """To go on in another landscape with the same coordinates."""
        return Climbs.at(landscape, landscape.points(self.best), CLIMBS.first_step / 4)

    def take(self, index: Tensor) -> Climbs:
        return Climbs(*(x[index] for x in self))
