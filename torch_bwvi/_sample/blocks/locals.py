"""The Gaussian of each block's locals given its globals, on which alone it depends.

Each has a row for every block of every chain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import torch
from torch import Tensor

from ..._compile import Bundle
from ..._core.numerics import eye
from ..._gaussian.conditional.local_root import Conditional, LocalRoot, colour_masks
from ..._gaussian.sparse import Pattern, Structure
from ..._target.target import Evaluate
from ..adaptation.base import RecentDraws

#: Locals are linked if one's step changes the other's slope by more than this many roundings.
_ROUNDING = 100
#: Given the globals, a local is at most this many times as wide as it is in all.
_WIDEST = 10.0
#: The Hessian is read in up to this many rounds: until the next would change this share of the
#: Gaussians by less than this squared length, in standard deviations.
_MOST_ROUNDS, _SHARE, _SETTLED = 3, 0.95, 1.0

#: At points, the location and the scale of each entry's prior; or NaN.
Priors = Callable[[Tensor], tuple[Tensor, Tensor]]


def find_structure(
    evaluate: Evaluate, point: Tensor, sd: Tensor, globals_: list[int], eps: float
) -> Structure | None:
    """Of the locals' Hessian in any block, if there are both locals and globals."""
    if not 0 < len(globals_) < (size := sd.shape[1]):
        return None
    slopes = evaluate(point + torch.cat([0 * sd[:1], eye(sd)]).unsqueeze(1) * sd)[1] * sd
    is_linked = (slopes[1:] - slopes[0]).abs() > _ROUNDING * eps * (1 + slopes[0].abs())
    pattern = Pattern.of(size, np.array(globals_), *np.nonzero(is_linked.any(1).cpu().numpy()))
    return Structure.of(pattern, sd.device) if len(pattern.first) else _unlinked(pattern, sd.device)


def _unlinked(pattern: Pattern, device: torch.device) -> Structure:
    """In one level, with no dense core."""
    pattern = Pattern.of(pattern.dim, pattern.globals_, pattern.first[:0], pattern.first[:0])
    return Structure(pattern, pattern.locals_, [len(pattern.locals_)], device)


@dataclass(frozen=True)
class ByHessian(Bundle):
    """Newton's steps, each from gradients a standard deviation either way. The first is exact for
    normal locals."""

    evaluate: Evaluate
    structure: Structure
    #: The locals of each colour.
    colours: Tensor
    sd: Tensor
    rounds: int

    @classmethod
    def of(cls, evaluate: Evaluate, structure: Structure, sd: Tensor, rounds: int) -> ByHessian:
        return cls(evaluate, structure, colour_masks(structure).to(sd), sd, rounds)

    @property
    def calls(self) -> int:
        """How many times it evaluates the model on each chain."""
        return 2 * self.rounds * len(self.colours)

    def __call__(self, starts: Tensor) -> Conditional:
        return next(islice(self._steps(starts), self.rounds - 1, None))

    def rounds_needed(self, starts: Tensor) -> int | None:
        """None if the steps do not settle, as under a prior with heavy tails or a kink."""
        pairs = pairwise(islice(self._steps(starts), _MOST_ROUNDS + 1))
        for rounds, (last, found) in enumerate(pairs, 1):
            changes = found.whiten(last.mean).hypot((found.root.scale / last.root.scale).log())
            if (changes.square().sum(1) < _SETTLED).double().mean() >= _SHARE:
                return rounds
        return None

    def _steps(self, starts: Tensor) -> Iterator[Conditional]:
        structure, probes = self.structure, torch.stack([-self.colours, self.colours]).unsqueeze(-2)
        mean, steps = starts.flatten(0, 1), self.sd.expand_as(starts).flatten(0, 1)
        floor = (_WIDEST * steps[:, (own := structure.order[: structure.size])]) ** -2
        while True:
            points = mean.addcmul(probes, steps).unflatten(2, starts.shape[:2])
            behind, ahead = self.evaluate(points)[1].flatten(2, 3)
            root = LocalRoot.read(structure, ((behind - ahead) / 2).transpose(0, 1), steps, floor)
            found = Conditional(root, mean)
            mean = found.place(found.whiten_gradient((behind + ahead).mean(0) / 2))
            yield Conditional(root, mean)
            steps = steps.index_copy(1, own, root.scale)


@dataclass(frozen=True)
class ByPrior(Bundle):
    """Each local's prior, as a normal of its location and scale, times one for its data.
    In a neck that is the form that is not centred, whatever the prior's shape."""

    priors: Priors
    structure: Structure
    #: Of the second normal: its precision, and that times its mean's offset from the start.
    precision: Tensor
    pull: Tensor
    calls = 1

    @classmethod
    def fitted(cls, priors: Priors, linked: Structure, window: RecentDraws) -> ByPrior:
        """By regression of the gradients that the first normal leaves, mostly outside the neck."""
        (loc, scale), offsets = priors(window.points), window.points - window.points.mean(0)
        rest = window.grads + ((window.points - loc) / scale.square()).nan_to_num(0.0)
        weights = scale.square().minimum(offsets.var(0)).nan_to_num(1.0)
        x, y, xx, xy = (
            (weights * z).sum(0) / weights.sum(0)
            for z in (offsets, rest, offsets**2, offsets * rest)
        )
        least = (_WIDEST**2 * offsets.var(0)).reciprocal()
        precision = ((x * y - xy) / (xx - x * x)).fmax(least)
        return cls(priors, _unlinked(linked.pattern, linked.device), precision, y + precision * x)

    def __call__(self, starts: Tensor) -> Conditional:
        (loc, scale), own = self.priors(starts), self.structure.order[: self.structure.size]
        firmness = scale.pow(-2).nan_to_num(0.0)
        precision = self.precision + firmness
        shifts = (self.pull + firmness * (loc - starts).nan_to_num(0.0)) / precision
        shifts, precision = (x.flatten(0, 1)[:, own] for x in (shifts, precision))
        root = LocalRoot(self.structure, precision.rsqrt(), precision[:, :0])
        return Conditional(root, starts.flatten(0, 1).index_add(1, own, shifts))
