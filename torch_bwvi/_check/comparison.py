"""The errors of a report, from its draws paired with draws from the posterior.

The two of a pair share their random numbers, so most of the noise cancels in the differences.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import widen
from .._target.space import Space
from .._target.target import Target

#: The normal quantile at the ends of a 90% interval, and how far a skewness of one moves them, by
#: the expansion of Cornish and Fisher.
END = 1.645
_END_BY_SKEW = (END**2 - 1) / 6
#: An error is ruled out this many standard errors above its estimate: 97.5%, with 12 series.
_CONFIDENCE = 2.2
#: An estimate within its noise says nothing if its standard error is above this.
_TOO_NOISY = 0.25
#: What the far tails add to a standard deviation is known to about this share.
_TAIL_NOISE = 0.25
#: The most entries that are worked on at once, over all draws.
_BLOCK_ENTRIES = 2**20
#: The most that are kept of a deterministic site.
_SITE_ENTRIES = 2**21


class Limits(NamedTuple):
    """On the errors of a mean, of a standard deviation and of the ends of a 90% interval. The
    second is a share, and the others are in posterior standard deviations."""

    mean: float
    sd: float
    interval: float


#: The limits on a right report: below 0.2 and 20%, since short chains fall short of the truth.
#: Both together move the end of an interval by about the third.
SMALL = Limits(mean=0.16, sd=0.15, interval=0.45)
#: Errors that leave a rough picture right. At them, a 90% interval still covers about 75%.
MODERATE = Limits(mean=0.45, sd=0.25, interval=0.9)
#: Errors are within limits only if their noise rules out so many times as much. A standard
#: deviation gets the least room: where it is noisy, it rests on a tail that was seldom reached.
_MARGINS = Limits(mean=1.8, sd=1.35, interval=1.5)


class Error(NamedTuple):
    """Of the worst entry of a site, for each field of :class:`Limits`."""

    #: Signed, and less what noise alone would give the largest of so many entries.
    estimate: tuple[float, ...]
    #: What the noise leaves possible.
    bound: tuple[float, ...]

    def excess(self, limits: Limits) -> float:
        """Above one if an error was found to pass its limit."""
        return max(abs(x) / limit for x, limit in zip(self.estimate, limits, strict=True))

    def is_within(self, limits: Limits) -> bool:
        rows = zip(self.bound, limits, _MARGINS, strict=True)
        return self.excess(limits) <= 1 and all(x <= margin * limit for x, limit, margin in rows)

    def is_precise(self, limits: Limits) -> bool:
        """Whether the noise alone is within the limits."""
        rows = zip(self.estimate, self.bound, limits, strict=True)
        return all(bound - abs(x) <= limit for x, bound, limit in rows)

    def or_worse(self, other: Error) -> Error:
        """Each figure of whichever has it larger."""
        estimate = (max(pair, key=abs) for pair in zip(self.estimate, other.estimate, strict=True))
        return Error(tuple(estimate), tuple(map(max, self.bound, other.bound)))

    def without_mean(self) -> Error:
        """For a site whose mean, and so whose interval, was not measured."""
        return Error((0.0, self.estimate[1], 0.0), (math.inf, self.bound[1], math.inf))

    def known(self) -> tuple[float, ...]:
        """The estimates, with NaN for those that are lost in their noise."""
        return tuple(
            x if bound - abs(x) < max(_CONFIDENCE * _TOO_NOISY, abs(x)) else math.nan
            for x, bound in zip(self.estimate, self.bound, strict=True)
        )


Errors = Mapping[str, Error]


def compare(
    target: Target,
    truth: Tensor,
    reports: list[Tensor],
    tails: Mapping[str, Tensor],
    weights: Tensor | None = None,
) -> list[Errors]:
    """The errors of each report, at every site. All draws are ``[n, series, d]``, where the series
    are independent. ``truth`` has ``weights [n, series]``, and lacks the variances ``tails``.

    Means and standard deviations are those of the sites' values. An interval means the same on any
    scale, so it is judged on the unconstrained one, where it is nearly symmetric.
    """
    space = target.space
    weights = torch.ones_like(truth[..., 0]) if weights is None else weights / weights.mean()
    true_sites, found = _sites(target, truth), list[Errors]()
    for points in reports:
        errors = {}
        for name, values in (true_sites if points is truth else _sites(target, points)).items():
            unseen = _thinned(tails[name], name, space, weights) if name in tails else None
            error = ends = _error(values, true_sites[name], weights, unseen)
            if name in space.constrained:
                span = space.slices[name]
                ends = _error(points[..., span], truth[..., span], weights)
            elif name not in space.slices:  # it may be discrete, or have no third moment
                ends = Error((0.0,) * 3, (0.0,) * 3)
            errors[name] = Error(*((*x[:2], y[2]) for x, y in zip(error, ends, strict=True)))
        found.append(errors)
    return found


def _sites(target: Target, points: Tensor) -> dict[str, Tensor]:
    """``[n, series, entries]`` for each site that has any."""
    space, draws, parts = target.space, points[..., 0], defaultdict(list)
    most = max(1, _BLOCK_ENTRIES // target.site_entries(points[0, 0]))
    size = min(target.common(target.chunk_size()), most)
    for chunk in points.flatten(0, 1).split(size):
        for name, values in target.sites(chunk).items():
            if values.numel():
                flat = values.reshape(len(chunk), -1)
                parts[name].append(_thinned(flat, name, space, draws).clone())
    return {name: torch.cat(x).unflatten(0, draws.shape) for name, x in parts.items()}


def _thinned(values: Tensor, name: str, space: Space, draws: Tensor) -> Tensor:
    """Evenly spaced entries of a deterministic site that is too large to keep for all ``draws``."""
    stride = math.ceil(draws.numel() * values.shape[-1] / _SITE_ENTRIES)
    return values if name in space.slices else values[..., ::stride]


def _error(own: Tensor, true: Tensor, weights: Tensor, tails: Tensor | None = None) -> Error:
    """Of one site. The bound allows for noise less than the estimate does, by a standard error."""
    width = max(1, _BLOCK_ENTRIES // weights.numel())
    tails = weights.new_zeros(own.shape[-1]) if tails is None else tails
    blocks = zip(*(x.split(width, -1) for x in (own, true, tails)), strict=True)
    parts = [_differences(widen(x), widen(y), weights.unsqueeze(-1), z) for x, y, z in blocks]
    values, noise, unseen = (torch.cat(x, -1) for x in zip(*parts, strict=True))
    largest = math.sqrt(2 * math.log(values.shape[-1]))  # of so many standard normals
    sizes = (values.abs() - largest * noise).clamp(min=0).nan_to_num(0.0, math.inf)
    estimate = (sizes * values.sign().nan_to_num(0.0)).gather(1, sizes.argmax(1, keepdim=True))
    possible = (values.abs() - max(largest - 1, 0) * noise).clamp(min=0) + _CONFIDENCE * noise
    bound = possible.nan_to_num(math.inf, math.inf).amax(1)
    # A tail is read from the density, so it is no chance among many entries.
    tail = float(unseen.max()) if len(unseen) > 1 else 0.0
    found = Error(tuple(estimate[:, 0].tolist()), tuple(bound.tolist()))
    return found.or_worse(Error((0.0, -tail, 0.0), (0.0, tail, 0.0)))


def _differences(
    own: Tensor, true: Tensor, weights: Tensor, tails: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The errors ``[3, entries]``; their standard errors, by the influence of each series; and the
    part of a standard deviation's that comes of the ``tails``."""
    mean, sd, skew, influence = _shape(own, torch.ones_like(weights))
    true_mean, true_sd, true_skew, true_influence = _shape(true, weights)
    ratio = sd / true_sd
    values = torch.stack([(mean - true_mean) / true_sd, ratio - 1, skew - true_skew])
    changes = influence - true_influence
    changes[0] += (ratio - 1) * influence[0]
    changes[1] *= ratio
    ends = own.new_tensor([[1, -END, _END_BY_SKEW], [1, END, _END_BY_SKEW]])
    values = torch.cat([values[:2], ends @ values])
    changes = torch.cat([changes[:2], torch.tensordot(ends, changes, 1)])
    noise = changes.std(1) / math.sqrt(own.shape[1])
    unseen = (ratio - sd / (true_sd.square() + tails).sqrt()).nan_to_num(0.0)
    values[1] -= unseen
    noise[1] = noise[1].hypot(_TAIL_NOISE * unseen)
    both = torch.stack([values, noise])
    worse = both[:, 2].where(values[2].abs() > values[3].abs(), both[:, 3])
    is_same = ((own == true) | (own.isnan() & true.isnan())).flatten(0, 1).all(0)
    is_fixed = is_same & ~(sd > 0)  # a constant, or a gap in the data
    values, noise = torch.cat([both[:, :2], worse[:, None]], 1).masked_fill(is_fixed, 0.0)
    return values, noise, unseen


def _shape(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mean, standard deviation and skewness; and each series' influence on them, ``[3, series,
    entries]``, in units of the standard deviation."""
    mean = x[0, 0] + (weights * (x - x[0, 0])).mean((0, 1))
    offsets = x - mean
    first = weights * offsets
    second = first * offsets
    first, second, third = first.mean(0), second.mean(0), (second * offsets).mean(0)
    sd = second.mean(0).sqrt()
    first, second, third, share = first / sd, second / sd**2, third / sd**3, weights.mean(0)
    skew, spread = third.mean(0), (second - share) / 2
    influence = [first, spread, third - skew * share - 3 * first - 3 * skew * spread]
    return mean, sd, skew, torch.stack(influence)
