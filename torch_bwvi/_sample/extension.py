"""How long a run that has passed all else goes on, for the errors of its standard deviations."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .._target.costs import Costs
from . import sizing

#: It may cost this many seconds more, or as much again as it has, for up to this many draws for
#: each that was asked for. A Dirichlet's empty category needs a third of those.
_MORE_SECONDS, _MOST_DRAWS = 40, 1500
#: A site whose forecast is over this many times those limits is given up.
_HOPELESS = 3
#: It grows by the first of these factors that is needed and can be afforded.
_GROWTHS = (2.5, 1.8, 1.4, 1.15)


class Extent(NamedTuple):
    """Of a run."""

    chains: int
    iterations: int


class Extension:
    def __init__(self, min_ess: int, costs: Costs, dim: int, choices: Sequence[int]) -> None:
        """``choices`` are the numbers of chains that it may change to."""
        self._min_ess, self._costs, self._dim, self._choices = min_ess, costs, dim, choices
        self._most_spent = math.inf

    def plan(
        self, shortfalls: Iterable[float], now: Extent, ess: float, cost: float, spent: float
    ) -> Extent:
        """The size to go on to, which is ``now`` if no site both falls short and is within reach. A
        run that must be far longer starts afresh with more chains, which share each call.

        Args:
            shortfalls: By site, how many times as long the run must be.
            ess: The least so far.
            cost: Of an iteration.
        """
        self._most_spent = min(
            self._most_spent, spent + max(spent, _MORE_SECONDS * self._costs.second)
        )
        costs, left = self._costs, max(self._most_spent - spent, 1.0)

        def chains(growth: float) -> int:
            return sizing.count_for(self._choices, growth * ess, costs, now.chains, self._dim)

        def share(growth: float, count: int) -> float:
            """Of the limits."""
            draws = growth * now.chains * now.iterations
            iterations = draws / count - now.iterations * (count == now.chains)
            work = iterations * cost * costs.call(count) / costs.call(now.chains)
            return max(work / left, draws / (_MOST_DRAWS * self._min_ess))

        needs = sorted({x for x in shortfalls if x > 1}, reverse=True)
        need = next((x for x in needs if share(x, chains(x)) < _HOPELESS), None)
        if need is None:
            return now
        if (count := chains(need)) != now.chains:
            return Extent(count, now.iterations)
        growths = (min(x, max(1.1 * need, _GROWTHS[-1])) for x in _GROWTHS)
        growth = next((x for x in growths if share(x, count) <= 1), 1.0)
        return Extent(count, int(growth * now.iterations))
