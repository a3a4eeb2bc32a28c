"""Each block's modes, from climbs that all blocks take together.

The fit's search sees the product of the blocks, whose modes are all combinations of theirs. It
cannot find a second mode in one block among hundreds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import choose, diagonal, eye, matvec, solve, solve_triangular, symmetric
from ..._core.randomness import randn
from ..._gaussian import Diagonal, Particles
from ..._gaussian.nodes import signs
from ..._target.target import Evaluate
from ..kernels.state import uniform
from .evaluations import BlockEvaluations
from .frame import ByBlock

#: A round has this many climbs from the prior, and half as many from the fit, each way.
_CLIMBS = 6
#: Rounds follow, up to this many, if any block has shown a second peak.
_ROUNDS = 8
#: The fit is widened by up to this factor for its starts.
_WIDEST = 100.0
#: Rprop's steps, and the factors on one after the slope has kept its sign or changed it. They go
#: a million times as far as the first.
_STEPS, _LONGER, _SHORTER = 40, 1.5, 0.4
#: Newton's steps that follow. Their differences are over this many standard deviations.
_NEWTON_STEPS, _DIFFERENCE = 2, 0.05
#: An end is a peak if Newton's step would gain less than this, which rules out a funnel's neck.
_AT_PEAK = 0.5
#: Differences span at least this many units in the last place, however narrow the fit is.
_RESOLVED = 100
#: Peaks are one within this many standard deviations. One belongs to the fit if the way there dips
#: by less than this many nats, at these shares of it.
_NEAR, _VALLEY, _ON_THE_WAY = 2.0, 0.5, (0.0, 0.25, 0.5, 0.75, 1.0)
#: A block keeps this many modes, of those with at most this many nats less mass than its best.
_SLOTS, _LIGHT = 6, 10.0
#: It has too many if one that is left out for lack of room has at most this many less.
_MISSED = 5.0
#: Labellings of one mode have heights within this many nats.
_SAME_HEIGHT = 0.02


class Peaks(NamedTuple):
    """A Gaussian for each mode of each block, ``[modes, blocks, ...]``."""

    loc: Tensor
    root: Tensor
    #: Up to a constant. It is minus infinity where a block has no more modes.
    log_mass: Tensor
    #: Where the density is highest, which for the fit is not its mean; and how high.
    top: Tensor
    height: Tensor

    def as_diagonal(self, frame: ByBlock) -> Particles:
        """The heaviest of each block, with each latent's width given all others."""
        units = solve(self.root[0], eye(self.root).expand_as(self.root[0])).norm(dim=1).reciprocal()
        return Particles.of(
            frame.joined(self.loc[:1]), Diagonal.independent(frame.joined(units[None]))
        )

    def where(self, keep: Tensor, other: Peaks) -> Peaks:
        return Peaks(*(choose(keep, a, b) for a, b in zip(self, other, strict=True)))


def find(
    whole: BlockEvaluations,
    evaluate: ByBlock,
    q: Particles,
    sites: Sequence[slice],
    generator: torch.Generator,
) -> tuple[Peaks, Tensor]:
    """The modes, the heaviest first, and the blocks that have too many.

    Args:
        q: One Gaussian.
        sites: The entries of each within a block.
    """
    (mean, root), target = evaluate.marginals(q), whole.target
    sd = root.norm(dim=-1).maximum(_RESOLVED / _DIFFERENCE * target.eps * mean.abs())
    height = evaluate(mean)[0].nan_to_num(*[-math.inf] * 3)
    own = Peaks(mean, root, height + diagonal(root).log().sum(-1), mean, height)
    known = Peaks(*(x.expand(_SLOTS, *x.shape).clone() for x in own))
    known.log_mass[1:], lost, has_several = -math.inf, height - math.inf, False
    for _ in range(_ROUNDS):
        z = randn((_CLIMBS // 2, *mean.shape), mean, generator)
        wide = mean + sd * z * _WIDEST ** uniform(z[..., :1], generator)
        mirrored = mean * signs(z.shape, z, generator)
        mirrored[0] = -mean
        drawn = evaluate.split(target.spread(_CLIMBS, generator))
        starts = torch.cat([mean[None], mirrored, wide, drawn])
        for end in _climbed(evaluate, starts, sd.maximum((starts - mean).abs() / 10)):
            peak = _laplace(evaluate, end, sd)
            # Far out, rounding error makes peaks of any height.
            is_noise = whole.is_noisy_at(evaluate.joined(peak.top))
            peak = peak._replace(height=peak.height.masked_fill(is_noise, -math.inf))
            is_new, known = _is_new(evaluate, peak, known, sites)
            has_several |= bool((is_new & (peak.height > known.height[0] - 10 * _LIGHT)).any())
            least, slot = known.log_mass.min(0)
            lost = lost.maximum(least.minimum(peak.log_mass).where(is_new, -math.inf))
            is_slot = torch.arange(_SLOTS, device=slot.device).unsqueeze(-1) == slot
            known = Peaks(*(x[None] for x in peak)).where(
                is_slot & is_new & (peak.log_mass > least), known
            )
        if not has_several:
            break
    order, blocks = (
        known.log_mass.argsort(dim=0, descending=True, stable=True),
        torch.arange(len(mean), device=mean.device),
    )
    known = Peaks(*(x[order, blocks] for x in known))
    masses = (known.log_mass - known.log_mass[0]).nan_to_num(-math.inf, 0.0, -math.inf)
    masses[0], count = 0.0, max(int((masses > -_LIGHT).sum(0).max()), 1)
    kept = known._replace(log_mass=masses.where(masses > -_LIGHT, -math.inf))
    return Peaks(*(x[:count] for x in kept)), lost > known.log_mass[0] - _MISSED


def _climbed(evaluate: Evaluate, points: Tensor, steps: Tensor) -> Tensor:
    """By Rprop, in which no block feels another. A step that ends outside the support is undone."""
    before, last = points, torch.zeros_like(points)
    for _ in range(_STEPS):
        values, grads = evaluate(points)
        is_inside = values.isfinite().unsqueeze(-1)
        ways = grads.sign().where(is_inside, 0.0)
        turns = (ways * last).where(is_inside, -1.0)
        steps = steps * torch.where(turns < 0, _SHORTER, 1 + (_LONGER - 1) * turns)
        before, last = points.where(is_inside, before), ways.where(turns >= 0, 0.0)
        points = before.addcmul(last, steps)
    return before


def _laplace(evaluate: Evaluate, point: Tensor, sd: Tensor) -> Peaks:
    """The Gaussian at the peak that is near, if one is."""
    probes, gain = torch.cat([0 * sd[:1], eye(sd)]).unsqueeze(1), torch.zeros_like(sd[:, 0])
    for _ in range(_NEWTON_STEPS):
        steps = _DIFFERENCE * sd
        values, grads = evaluate(point + probes * steps)
        hessian = symmetric((grads[0] - grads[1:]).transpose(0, 1) / steps.unsqueeze(-1))
        lower, failed = torch.linalg.cholesky_ex(hessian)
        is_sound = (failed == 0) & values[0].isfinite()
        root = solve_triangular(choose(is_sound, lower, eye(sd)), eye(sd), upper=False).mT
        slope = matvec(root.mT, grads[0])
        gain = slope.square().sum(-1) / 2
        point = choose(is_sound, point + matvec(root, slope), point)
        sd = choose(is_sound, diagonal(hessian).rsqrt(), sd)
    height = (values[0] + gain).where(is_sound & (gain < _AT_PEAK), -math.inf)
    return Peaks(point, root, height + diagonal(root).log().sum(-1), point, height)


def _is_new(
    evaluate: Evaluate, peak: Peaks, known: Peaks, sites: Sequence[slice]
) -> tuple[Tensor, Peaks]:
    """Whether it is another mode than those ``known``; and those, where the first has learnt its
    top from it."""
    sd, is_there = peak.root.norm(dim=-1), known.log_mass.isfinite()
    is_near = ((known.top - peak.top).abs() < _NEAR * sd).all(-1)
    is_far_better = peak.log_mass > known.log_mass.amax(0) + _LIGHT
    heights = evaluate(known.loc[0].lerp(peak.top, sd.new_tensor(_ON_THE_WAY)[:, None, None]))[0]
    is_level = heights.amin(0) > heights[0].minimum(heights[-1]) - _VALLEY
    is_near[0] |= is_level
    is_alike = (known.height - peak.height).abs() < _SAME_HEIGHT
    is_near |= is_alike & _is_permuted(peak.top, known.top, sd, sites)
    is_higher = is_level & ~is_far_better & (peak.height > known.height[0])
    known.top[0], known.height[0] = (
        choose(is_higher, new, old[0]) for new, old in zip(peak[3:], known[3:], strict=True)
    )
    return peak.height.isfinite() & (is_far_better | ~(is_near & is_there).any(0)), known


def _is_permuted(point: Tensor, others: Tensor, sd: Tensor, sites: Sequence[slice]) -> Tensor:
    """Whether some site has the same values as in each of the ``others``, in another order."""
    found = torch.zeros_like(others[..., 0], dtype=torch.bool)
    for span in sites:
        (values, order), theirs = point[:, span].sort(), others[..., span]
        is_same = (values - theirs.sort().values).abs() < sd[:, span].gather(1, order) / _NEAR
        found |= is_same.all(-1) & ((point[:, span] - theirs).abs() > _NEAR * sd[:, span]).any(-1)
    return found
