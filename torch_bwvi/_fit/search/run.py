"""One search: a few short climbs, and many long ones if those show a second basin."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..._target.costs import Costs
from ..._target.globals import SMALL_MODEL
from ..base import Problem
from . import lone, shares, starts
from .basins import Basin, Basins
from .climbs import Climbs, Landscape
from .modes import Modes
from .scouts import scout
from .settings import BASINS, BUDGET, CLIMBS, SCOUTS, SHARES


class ModeSearch:
    """For the modes of a target that has just been fitted by ``q``. Of its calls and evaluations,
    those ``searched`` were not the fit's."""

    def __init__(self, problem: Problem, q: Particles, searched: tuple[int, int]) -> None:
        self._problem = Problem(problem.target, problem.generator, draw_starts=problem.draw_starts)
        self._q, self._target, self._costs = q, problem.target, Costs.of(problem.target, q.dim)
        self._lead = Modes.of_fit(q.settled()).q
        self._fit_work = self._work() - self._price(*searched)
        self._batches = self._target.count_batches()
        self._is_large, self._limit = q.dim > SMALL_MODEL, 0.0
        self._is_complete = True

    def run(self, has_several: bool, is_rough: bool) -> tuple[Modes, bool]:
        """The modes, and whether ``q`` lies in the first.

        Args:
            has_several: Whether a second basin has been seen before.
            is_rough: Whether noise ends the fits, so that a large model's cannot be told apart.
        """
        if (basins := self._first_basins(BUDGET.scouts[self._is_large], has_several)) is None:
            return Modes(self._lead), True
        # A small model is worth a round if any fit has ended elsewhere, be it on a ridge.
        is_in_doubt = len(basins.all) > 1 and not self._is_large
        if basins.are_countless or (is_rough and self._is_large and basins.are_several):
            self._is_complete = False
        elif has_several or basins.are_several or is_in_doubt:
            self._explore(basins)
        return self._conclude(basins)

    def better(self) -> tuple[Particles | None, bool]:
        """For a Gaussian that is still on its way: one that is much better, if any is found; and
        whether there are several basins."""
        if (basins := self._first_basins(BUDGET.early_scouts, False)) is None:
            return None, False
        if basins.are_several and not basins.is_rugged:
            self._allow(*BUDGET.several)
            self._round(basins, 0)
        best = max(basins.all, key=lambda x: x.elbo)
        is_better = best.elbo > basins.all[0].elbo + BASINS.slack
        return Modes.of_fit(best.q).q if is_better else None, basins.are_several

    def _first_basins(self, scouts: tuple[int, int], in_any_case: bool) -> Basins | None:
        """Otherwise None, if all scouts enter the fit's own."""
        problem, lead, q = self._problem, self._lead, self._q
        work = BUDGET.scouting * self._fit_work / SCOUTS.steps
        count = self._affordable(work + BUDGET.free_calls * self._costs.per_call)
        components = q.loc if q.count > 1 else q.loc[:0]
        found = scout(problem, lead, max(scouts[0], min(count, scouts[1])), components)
        if not (len(found.climbs.best) or in_any_case):
            return None
        if q.count > 1:  # components that share a mode are each narrower than it
            lead = lone.full(problem, lead, lambda *_: False)[0]
        self._allow(*BUDGET.doubt)
        basins = Basins(problem, lead, self._spare)
        basins.all[0].hits = found.returned
        basins.take_in(found.landscape, found.climbs, [None] * len(found.climbs.best))
        basins.refine(found.landscape)
        return basins

    def _explore(self, basins: Basins) -> None:
        self._allow(*BUDGET.several)
        may_extend = not self._is_large
        for number in range(BUDGET.rounds):
            old = basins.heavy
            landscape = self._round(basins, number)
            if len(basins.heavy) < BUDGET.many_basins or basins.unseen_share() < BUDGET.too_much:
                basins.refine(landscape)
            kept = {x.original for x in old}
            unseen = basins.unseen_share(newly=[x for x in basins.heavy if x not in kept])
            are_few = len(basins.distinct) < BUDGET.many_basins
            is_rugged = basins.is_rugged
            limit = BUDGET.unseen if is_rugged else BUDGET.too_much
            self._is_complete = are_few or unseen < limit
            most = BUDGET.many_basins if self._is_large else BUDGET.most_modes
            is_hopeless = number > 0 and len(basins.heavy) > most and not self._is_complete
            if may_extend and not (self._is_complete or is_rugged) and self._spare() <= 0:
                self._allow(*BUDGET.unsettled)
                may_extend = False
            if unseen < BUDGET.unseen or is_hopeless or self._spare() <= 0:
                break
        if self._is_complete:
            self._allow(*BUDGET.doubt)
            basins.refine(landscape)

    def _round(self, basins: Basins, number: int) -> Landscape:
        problem, heavy = self._problem, basins.heavy or basins.all[:1]
        count = self._affordable(BUDGET.round_share * (self._limit - self._work()) / CLIMBS.steps)
        count = max(BUDGET.fewest_climbs[self._is_large], min(count, BUDGET.most_climbs))
        known = basins.joined(heavy)
        points, bounds, steps, parents = starts.later(problem, known, count)
        landscape = Landscape.around(problem, known.heaviest(), bounds)
        if number % 2 == 0:  # since other modes may slant otherwise
            landscape = landscape.by_latent()
        climbs = Climbs.at(landscape, points, steps)
        made_from = [None if k is None else heavy[k] for k in parents]
        basins.take_in(landscape, climbs.after(landscape, CLIMBS.steps), made_from)
        return landscape

    def _conclude(self, basins: Basins) -> tuple[Modes, bool]:
        heavy, own = basins.heavy, basins.all[0]
        if heavy == [own] or not heavy:
            return Modes(own.q, any(x.is_relabelled for x in basins.all), self._is_complete), True
        q = basins.joined([self._aligned(basins, x, heavy[0]) for x in heavy])
        masses = shares.log_masses(self._problem, q) if self._is_complete else q.log_weights
        # Between mirror images, noise is no reason to move the fit.
        index = heavy.index(own) if own in heavy else None
        stays = index is not None and bool(masses[index] > masses.max() - SHARES.tie)
        ranks = masses
        if stays:
            masses = masses.minimum(masses[index])
            ranks = masses + (torch.arange(q.count, device=masses.device) == index)
        order = ranks.argsort(descending=True)
        order = order[shares.is_worth_listing(q.reweighted(masses))[order]]
        is_complete = self._is_complete and len(order) <= BUDGET.most_modes
        order = order[: BUDGET.most_modes]
        listed = [heavy[k] for k in order.tolist()]
        is_relabelled = any(x.is_relabelled and x.original in listed for x in basins.all)
        return Modes(q.take(order).reweighted(masses[order]), is_relabelled, is_complete), stays

    @staticmethod
    def _aligned(basins: Basins, basin: Basin, best: Basin) -> Basin:
        """Of a mode's labellings, the nearest to the best mode."""

        def distance(other: Basin) -> Tensor:
            return ((other.q.loc - best.q.loc) / best.q.covariance.scale_guess).abs().sum()

        copies = [x for x in basins.all if x.is_relabelled and x.original is basin]
        return replace(min([basin, *copies], key=distance), elbo=basin.elbo)

    def _affordable(self, work: float) -> int:
        """How many climbs take a step for this much work."""
        each = self._costs.per_point * (1 + self._lead.covariance.has_pattern) * self._batches
        return self._target.common(int(work / each))

    def _allow(self, fits: float, seconds: float) -> None:
        self._limit = self._work() + max(fits * self._fit_work, seconds * self._costs.second)

    def _spare(self) -> int:
        """In points."""
        each = self._costs.per_point * self._batches
        return self._target.common(int((self._limit - self._work()) / each))

    def _work(self) -> float:
        return self._price(self._target.num_calls, self._target.num_evaluations)

    def _price(self, calls: int, points: int) -> float:
        work = BUDGET.plain_call * calls * self._costs.per_call + points * self._costs.per_point
        return self._target.common(int(work))
