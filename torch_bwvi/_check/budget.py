"""Limits on the checks of a fit, by work and not by the clock, so that a busy machine changes no
answer. The unit is that of :class:`Costs`."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._gaussian import Particles
from .._target.costs import Costs
from .._target.target import Target

#: A call of the model outside the chains costs this many of theirs: a step's algebra comes
#: with it, and many are not replayed.
_PLAIN_CALL = 4
#: Each point is multiplied by the covariance's root about this often.
_PRODUCTS = 3


@dataclass(frozen=True)
class Budget:
    """Prices for evaluating a target, and the work that a default diagnosis may take."""

    costs: Costs
    total: float = 0.0

    @classmethod
    def after_fit(cls, target: Target, q: Particles, calls: int, evaluations: int) -> Budget:
        """Three times the work of a fit that made these, or a second's."""
        costs = Costs.of(target, q.dim)
        each = costs.product(q.covariance, 2) - costs.product(q.covariance, 1)
        # The model also makes deterministic sites that its density does not read.
        more = _PRODUCTS * each + target.site_entries(q.loc[0])
        prices = cls(replace(costs, per_point=costs.per_point + more))
        total = max(3 * prices._price(calls, evaluations), costs.second)
        return replace(prices, total=target.common(int(total)))

    def meter(self, target: Target) -> float:
        """All work on ``target`` so far, as the first of its processes counts it."""
        return target.common(int(self._price(target.num_calls, target.num_evaluations)))

    def _price(self, calls: int, evaluations: int) -> float:
        return _PLAIN_CALL * calls * self.costs.per_call + evaluations * self.costs.per_point
