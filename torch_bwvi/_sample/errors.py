"""The Monte Carlo errors of means and standard deviations, and which of those the draws can fix.

The usual error of a standard deviation comes from the draws' fourth moment. Under a heavy tail,
that is small just when the largest values have not been drawn yet. So a power law is fitted to the
largest draws, and the error is at least the variance that it puts beyond them.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._target.space import in_one_turn
from .convergence import by_entry, effective_size
from .draws import Thinned

#: No standard deviation is shown whose usual error is more than this over the root of ``min_ess``.
#: A Gaussian's is 0.71. The second limit is for what its fitted tail would add, which is a bias.
_LIMIT, _UNSEEN_LIMIT = 2.0, 1.5
#: A run aims lower than that: at this for one entry, plus the log of a site's size over the second
#: number, since the largest of many noisy errors is too high.
_AIM, _AIM_ENTRIES = 1.0, 7.5
#: The power law is fitted to this many draws, and its index taken about a standard error higher.
_LARGEST, _MARGIN = 30, 1.15
#: It is taken lower by the log of a site's size over this, for the same reason.
_INDEX_ENTRIES = 10
#: Among this many draws, a tail of this index is no longer a light one that is yet to be seen.
_MANY_DRAWS, _NO_HOPE = 20_000, 0.85
#: Past this index of the tail, a mean cannot be estimated either (Vehtari et al., 2024).
_NO_MEAN = 0.7


class MomentErrors(NamedTuple):
    """For each entry, as shares of its standard deviation. One that never changes has NaN."""

    sd: Tensor
    #: What the fitted tail would add to it.
    unseen: Tensor
    #: Of that tail: moments exist below the order of its inverse.
    index: Tensor  # type: ignore[assignment]

    def lacks_sd(self, min_ess: int) -> Tensor:
        return (self.sd / _LIMIT).maximum(self.unseen / _UNSEEN_LIMIT) > 1 / math.sqrt(min_ess)

    def lacks_mean(self, min_ess: int) -> Tensor:
        return self.lacks_sd(min_ess) & (self.index > _NO_MEAN)

    def shortfall(self, min_ess: int, draws: int) -> float:
        """How many times as long the run should be. A tail gives no such forecast, and asks for 2.
        Zero if more draws would not help."""
        if not len(self.sd) or (draws > _MANY_DRAWS and (self.index > _NO_HOPE).any()):
            return 0.0
        aim = min(_AIM + math.log(len(self.sd)) / _AIM_ENTRIES, _LIMIT)
        is_heavy = (self.unseen > _UNSEEN_LIMIT / math.sqrt(min_ess)).any()
        return max(min_ess * float(self.sd.nan_to_num(0.0).max() / aim) ** 2, 2.0 * bool(is_heavy))


def of_sites(sites: Thinned, circular: Container[str]) -> dict[str, MomentErrors]:
    """For every entry of each flattened site."""
    found = {}
    for name, row in sites.rows[0].items():
        noise = 1 + math.log(max(row[0].numel(), 1)) / _INDEX_ENTRIES
        figures = partial(_errors, margin=_MARGIN / noise)
        parts = [
            by_entry(figures, x, len(MomentErrors._fields)) for x in _blocks(sites, name, circular)
        ]
        found[name] = MomentErrors(*torch.cat(parts, 1))
    return found


def of_means(sites: Thinned, name: str, circular: Container[str]) -> Tensor:
    def shares(x: Tensor) -> list[Tensor]:
        return [effective_size(_standardised(x)) ** -0.5]

    return torch.cat([by_entry(shares, x, 1)[0] for x in _blocks(sites, name, circular)])


def remark(found: Mapping[str, MomentErrors], min_ess: int) -> str:
    """A sentence on the sites whose standard deviations are not all shown; or nothing."""
    names = [repr(name) for name, errors in found.items() if errors.lacks_sd(min_ess).any()]
    return (
        f"These draws do not fix a standard deviation of {', '.join(names[:5])}"
        f"{' and others' * (len(names) > 5)}, whose tail is heavy. The summary has NaN there, so "
        "report the quantiles."
    ) * bool(names)


def _blocks(sites: Thinned, name: str, circular: Container[str]) -> Iterator[Tensor]:
    for x in sites.blocks(name):
        is_angle = name in circular
        yield in_one_turn(x - x.sin().mean((0, 1)).atan2(x.cos().mean((0, 1)))) if is_angle else x


def _standardised(x: Tensor) -> Tensor:
    """In float32, by the largest offset, so that no power overflows."""
    x = x - x[:, :1, :1]
    x = (x / x.abs().amax((1, 2), keepdim=True)).float()
    return x - x.mean((1, 2), keepdim=True)


def _errors(x: Tensor, margin: float) -> list[Tensor]:
    squares = _standardised(x).square_()
    flat = squares.flatten(1)
    mean, count = flat.mean(1), min(_LARGEST, max(flat.shape[1] // 10, 1))
    spread = (flat - mean[:, None]).square_().mean(1).sqrt()
    sd = spread / mean / 2 / effective_size(squares).sqrt()
    top = flat.topk(count + 1).values.double()
    least = top[:, -1:]
    # Hill's estimate, for the squares. An indicator of a rare event has no tail.
    index = margin * (top[:, :-1] / least).log().mean(1)
    index = index.masked_fill(((top == least) | (top == top[:, :1])).all(1), 0.0)
    beyond = least[:, 0] * (index * math.log(count)).exp() / (1 - index).clamp(min=0)
    return [sd, beyond / (2 * mean * flat.shape[1]), index / 2]
