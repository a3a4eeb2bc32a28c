"""Find the latents that have mass far from the fit's scale: a spike, or a wide tail.

Neither draws from the fit nor HMC reach such mass. A few gradients screen all latents for it, and
the density is then read along the axis of each suspect. The chains and the diagnosis share this.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import median
from .._gaussian import Particles
from .._target.target import Evaluate, Target
from .probes import Probes

#: A tail is suspect if, this many standard deviations out, it falls less steeply than this share of
#: the fit's. A Student t of ten degrees just does.
_FAR, SHALLOW = 6.0, 0.25
#: A spike is sought at these many standard deviations from a landmark, down to a millionth.
_RUNGS = tuple(0.2 / 2**i for i in range(19))
#: It shows as a fall of this many nats over such a distance. A pole as the horseshoe's has less.
_PEAKED = 0.5
#: A line is read at the sinh of multiples of this, in standard deviations: out to 80,000 of them.
_SPACING, _POINTS = 0.3, 40
#: And at this many points more on either side of a spike, in units of its width.
_SPIKE_POINTS = 12
#: It ends where the density has fallen by this many nats. Past that lie other modes, and overflow.
_DEPTH = 30.0
#: Mass is far if a line's standard deviation is this many times the width that HMC's steps must
#: resolve. That is 1 for any Gaussian, 1.4 for a Laplace, and 1.6 for the log of a half-normal.
_CONDITION = 2.0
#: A shelf falls less steeply than this share of the slope further in, and has this share of the
#: variance. A Student t of four degrees has none.
_SHELF_SLOPE, _SHELF_SHARE = 0.2, 0.04
#: Suspects are read in batches that double from this many, for as long as each finds far mass.
_FIRST_BATCH = 4
#: The distance from the mean is read along this many rays, at these multiples of its usual size.
_RAYS, _STRETCHES = 3, (1.0, 4.0, 6.0, 9.0, 14.0, 20.0, 30.0, 50.0)
#: If the density is anywhere within this many nats of the first, it is read at this many points.
_RAY_DEPTH, _RAY_POINTS = 7.0, 100
#: The most entries of points that are held at once.
_CHUNK_ENTRIES = 2**22


class Suspects(NamedTuple):
    """The worst come first."""

    entries: Tensor
    units: Tensor
    #: Of the spike of each that has one, and otherwise of the fit.
    centres: Tensor
    widths: Tensor


class Lines(NamedTuple):
    """The log density along the axes of some ``entries``, through the fit's mean."""

    entries: Tensor
    grid: Tensor  # [entries, points], rising
    heights: Tensor

    def rows(self, index: Tensor) -> Lines:
        return Lines(*(x[index] for x in self))

    @property
    def masses(self) -> Tensor:
        """The share of each point."""
        return (self.heights + torch.gradient(self.grid, dim=1)[0].log()).softmax(1)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The means and the variances."""
        masses = self.masses
        mean = (masses * self.grid).sum(1)
        return mean, (masses * (self.grid - mean.unsqueeze(-1)).square()).sum(1)

    @property
    def is_far(self) -> Tensor:
        roots = (self.masses / torch.gradient(self.grid, dim=1)[0]).sqrt()
        information = 4 * (roots.diff().square() / self.grid.diff()).nan_to_num(0.0).sum(1)
        return information * self.moments()[1] > _CONDITION**2

    @property
    def has_shelf(self) -> Tensor:
        """Whether some of the variance lies where the density has all but ceased to fall, as in the
        slab around a spike. Little mass may lie there, but HMC comes seldom and stays long."""
        slopes = (self.heights.diff() / self.grid.diff()).nan_to_num(0.0, 0.0, 0.0)
        cells = torch.arange(slopes.shape[1], device=slopes.device)
        is_right = cells >= self.heights.argmax(1, keepdim=True)
        right, left = -slopes * is_right, (slopes * ~is_right).flip(1)
        right, left = (x < _SHELF_SLOPE * x.cummax(1).values for x in (right, left))
        mean, variance = self.moments()
        parts = (self.masses * (self.grid - mean.unsqueeze(-1)).square())[:, 1:]
        return (parts * right.where(is_right, left.flip(1))).sum(1) > _SHELF_SHARE * variance

    @property
    def needs_redraws(self) -> Tensor:
        return self.is_far | self.has_shelf


def steepness(evaluate: Evaluate, q: Particles, probes: Probes) -> Tensor:
    """How steeply each latent's shallower tail falls, as a share of the one Gaussian ``q``'s."""
    rest, found = evaluate(q.loc)[1], torch.full_like(probes.units, math.inf)
    for masks in probes.colours.split(max(1, _CHUNK_ENTRIES // (2 * q.dim))):
        steps = torch.cat([masks * probes.signed, masks * -probes.signed])
        values, grads = evaluate(q.loc + _FAR * steps)
        is_read = values.isfinite().unsqueeze(-1) & (steps != 0) & grads.isfinite()
        found = found.fmin(((rest - grads) * steps / _FAR).where(is_read, math.inf).amin(0))
    return found


def suspects(target: Target, evaluate: Evaluate, q: Particles, probes: Probes) -> Suspects:
    """Of the one Gaussian ``q``. Angles, whose density repeats, are none."""
    loc, (units, signed, _), space = q.loc[0], probes, target.space
    may_move, scores = ~space.mask(space.circular, loc), steepness(evaluate, q, probes)
    size = max(1, _CHUNK_ENTRIES // (2 * q.dim))
    centres, widths, peaks = loc + units / 10, units / 2, torch.full_like(loc, _PEAKED)
    for marks in target.landmarks().to(loc):
        if (is_near := (marks - loc).abs() < _FAR * units).any():
            for rungs in loc.new_tensor(_RUNGS).split(size):
                steps, base = rungs[:, None] * signed * is_near, marks.where(is_near, loc)
                behind, ahead = evaluate(torch.stack([base - steps, base + steps]))[1]
                falls, index = ((behind - ahead) * steps / 2).nan_to_num(0.0, 0.0).max(0)
                is_higher, own = falls > peaks, rungs[index] * units / falls.sqrt()
                centres, widths = marks.where(is_higher, centres), own.where(is_higher, widths)
                peaks = peaks.maximum(falls)
    scores = (scores.clamp(min=0).where(peaks <= _PEAKED, -peaks)).where(may_move, math.inf)
    entries = scores.argsort(stable=True)[: int((scores < SHALLOW).sum())]
    return Suspects(entries, units[entries], centres[entries], widths[entries])


def grids(q: Particles, found: Suspects) -> Tensor:
    """Where the suspects' lines are read."""
    multiples = _SPACING * torch.arange(
        -_POINTS, _POINTS + 1, dtype=q.loc.dtype, device=q.loc.device
    )
    wide = q.loc[0, found.entries, None] + found.units[:, None] * multiples.sinh()
    inner = multiples[_POINTS - _SPIKE_POINTS : _POINTS + _SPIKE_POINTS + 1].sinh()
    return (
        torch.cat([wide, found.centres[:, None] + found.widths[:, None] * inner], 1).sort().values
    )


def read(values: Callable[[Tensor], Tensor], q: Particles, found: Suspects, most: float) -> Lines:
    """The lines of the worst suspects, from about ``most`` points."""
    entries, loc, grid = found.entries, q.loc[0], grids(q, found)
    parts, done = [Lines(entries[:0], grid[:0], grid[:0])], 0
    while done < len(entries):
        span = slice(
            done, min(2 * done + _FIRST_BATCH, max(int(most / grid.shape[1]), _FIRST_BATCH))
        )
        if span.stop <= done:
            break
        heights = along(values, loc, entries[span], grid[span])
        parts.append(
            Lines(entries[span], grid[span], ended(heights, grid[span] - loc[entries[span], None]))
        )
        done = span.stop if parts[-1].needs_redraws.any() else len(entries)
    return Lines(*map(torch.cat, zip(*parts, strict=True)))


def ray(
    values: Callable[[Tensor], Tensor], q: Particles, generator: torch.Generator
) -> Lines | None:
    """The density of the log distance from the mean of ``q``, if much of it is far out. A tail that
    all latents share has next to none of its mass along any one axis."""
    offsets, logs = q.sample(_RAYS, generator)[0] - q.loc, q.loc.new_tensor(_STRETCHES).log()
    radii = q.covariance.whiten(offsets[None])[0].norm(dim=1, keepdim=True)
    offsets = offsets * q.dim**0.5 / radii

    def heights(logs: Tensor) -> Tensor:
        found = [values(q.loc + x.exp()[:, None, None] * offsets) for x in logs.split(size)]
        return median(torch.cat(found).nan_to_num(*[-math.inf] * 3), 1) + q.dim * logs

    size = max(1, _CHUNK_ENTRIES // offsets.numel())
    found = heights(logs)
    if q.dim < 2 or not found[1:].max() > found[0] - _RAY_DEPTH:
        return None
    logs = torch.linspace(-1.5, math.log(4 * _STRETCHES[-1]), _RAY_POINTS, device="cpu").to(q.loc)[
        None
    ]
    return Lines(logs.new_zeros(1).long(), logs + math.log(q.dim) / 2, heights(logs[0])[None])


def along(values: Callable[[Tensor], Tensor], loc: Tensor, entries: Tensor, grid: Tensor) -> Tensor:
    """A function of points, where one of the ``entries`` at a time takes its row of ``grid``."""
    found = [values(points) for points in _points(loc, entries, grid)]
    return torch.cat([grid.flatten()[:0], *found]).view_as(grid).nan_to_num(*[-math.inf] * 3)


def _points(loc: Tensor, entries: Tensor, grid: Tensor) -> Iterator[Tensor]:
    size, columns = max(1, _CHUNK_ENTRIES // len(loc)), entries[:, None].expand_as(grid).flatten()
    for index, own in zip(columns.split(size), grid.flatten().split(size), strict=True):
        if len(own):
            yield loc.expand(len(own), -1).scatter(1, index[:, None], own[:, None])


def beyond(flags: Tensor, offsets: Tensor) -> Tensor:
    """The points of each line that lie at or past a flagged one, as seen from an offset of zero."""
    low = offsets.where(flags & (offsets < 0), -math.inf).amax(1, keepdim=True)
    high = offsets.where(flags & (offsets > 0), math.inf).amin(1, keepdim=True)
    return (offsets <= low) | (offsets >= high)


def ended(heights: Tensor, offsets: Tensor) -> Tensor:
    centre = heights.gather(1, offsets.abs().argmin(1, keepdim=True))
    return heights.masked_fill(beyond(heights < centre - _DEPTH, offsets), -math.inf)
