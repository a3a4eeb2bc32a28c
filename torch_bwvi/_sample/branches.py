"""Go on from each chain in several branches at once, which are then put end to end.

A small model takes little longer for many points than for a few, but R-hat needs few chains or long
ones. A branch starts at a draw of its own chain, so R-hat still sees chains that differ, as in the
nested R-hat of Margossian et al. (2024). It skips as many iterations as forget that start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import evenly, widen
from .._target.costs import Costs
from . import sizing
from .draws import Draws, Row

#: In autocorrelation times: what a branch skips, and the least that it keeps.
_SKIPPED, _SHORTEST = 2, 12
#: Branches must promise to leave less than this share of the work, since they are recorded anew.
_WORTH = 0.7
#: They hold at most this many entries until they end.
_MOST_ENTRIES = 2**24

#: The points of an iteration, and its statistics.
Iteration = tuple[Tensor, Row]


class Branches(NamedTuple):
    #: Of each chain.
    number: int
    skipped: int
    #: That they make together. The last may be shorter than the others.
    iterations: int

    @property
    def length(self) -> int:
        """Of each, with what it skips."""
        return self.skipped - (-self.iterations // self.number)

    def starts(self, points: Tensor, draws: Draws) -> Tensor:
        """Where the chains are, and evenly spaced draws before that."""
        rows = [*(row["points"] for row in draws.points.rows), points]
        chosen = len(rows) - 1 - evenly(self.number, len(rows), "cpu")
        return torch.cat([widen(rows[i]) for i in chosen.tolist()])

    def end_to_end(self, made: Sequence[Iteration]) -> Iterator[Iteration]:
        pairs = product(range(self.number), made[self.skipped :])
        for branch, (points, stats) in islice(pairs, self.iterations):
            size = len(points) // self.number
            span = slice(branch * size, (branch + 1) * size)
            yield points[span].clone(), {name: x[span] for name, x in stats.items()}


def plan(
    iterations: int, chains: int, time: float, choices: Sequence[int], costs: Costs, dim: int
) -> Branches | None:
    """For up to so many ``iterations`` at this autocorrelation ``time``, if that pays."""
    iterations, time = min(iterations, _MOST_ENTRIES // (chains * dim)), max(time, 1.0)
    skipped, most = math.ceil(_SKIPPED * time), sizing.most_chains(choices, costs, dim) // chains

    def work(number: int) -> float:
        length = iterations / number + skipped * (number > 1)
        return length * sizing.step_cost(costs, number * chains, dim)

    best = min(range(1, 1 + min(most, int(iterations / (_SHORTEST * time)))), key=work, default=1)
    is_worth_it = work(best) < _WORTH * work(1)
    return Branches(best, skipped, iterations) if is_worth_it else None
