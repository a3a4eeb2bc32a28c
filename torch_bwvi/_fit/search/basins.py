"""The optima that climbs have led to, and how often."""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from ..._gaussian import Particles, interaction
from ..._gaussian.particles import RUNAWAY
from ..._target.globals import SMALL_MODEL
from ..assessment import score
from ..base import Problem
from ..forms.conversion import convert_like
from . import lone, ridges
from .climbs import Climbs, Landscape
from .relabelling import is_relabelled
from .settings import BASINS, BUDGET, SHARES


@dataclass(eq=False)
class Basin:
    q: Particles
    elbo: float
    #: Whether the fit was a full one, or a rough one; and whether it came to rest.
    is_full: bool
    is_at_rest: bool = True
    #: How many climbs have ended in it.
    hits: int = 0
    #: The basin that it has turned out to be, perhaps relabelled.
    same_as: Basin | None = None
    is_relabelled: bool = False
    #: Whether a ridge from it to a better one has been looked for.
    is_tested: bool = False

    @property
    def original(self) -> Basin:
        return self.same_as.original if self.same_as else self


class Basins:
    """The first is that of ``lead``. ``spare`` gives how many more points may be evaluated."""

    def __init__(self, problem: Problem, lead: Particles, spare: Callable[[], int]) -> None:
        self._problem, self._lead, self._spare = problem, lead, spare
        self.all = [self._basin(lead, score(problem, lead).elbo, True)]

    @property
    def distinct(self) -> list[Basin]:
        return [x for x in self.all if x.same_as is None and x.elbo > -math.inf]

    @property
    def heavy(self) -> list[Basin]:
        """Those that may hold mass, the best first."""
        ranked = sorted(self.distinct, key=lambda x: -x.elbo)
        return [x for x in ranked if x.elbo > ranked[0].elbo - self._depth]

    @property
    def _depth(self) -> float:
        return BASINS.slack - math.log(SHARES.least_if_far)

    def joined(self, basins: list[Basin]) -> Particles:
        """Weighted by their ELBOs."""
        q = reduce(Particles.joined, (convert_like(x.q, self._lead) for x in basins))
        return q.reweighted(q.loc.new_tensor([x.elbo for x in basins]))

    def unseen_share(self, newly: Container[Basin] = ()) -> float:
        """Of the mass, in modes that no climb has found. A mode that was hit so often would have
        been missed with about the probability exp(-hits), and so would others like it. For one that
        is ``newly`` found, there may be another as heavy."""
        heavy = self.heavy
        masses = [math.exp(x.elbo - heavy[0].elbo) for x in heavy]
        missed = [1 if x in newly else math.exp(-x.hits) for x in heavy]
        return sum(a * b for a, b in zip(masses, missed, strict=True)) / (sum(masses) or 1)

    def take_in(self, landscape: Landscape, climbs: Climbs, parents: list[Basin | None]) -> None:
        """Climbs that have ended. One that has only gone back to its parent is no new hit."""
        left = climbs.heights.isfinite().nonzero()[:, 0]
        for number in range(BASINS.batches):
            homes = self._homes(landscape, climbs.take(left)) if len(left) else []
            for index, home in zip(left.tolist(), homes, strict=True):
                if home and home is not (parents[index] and parents[index].original):
                    home.hits += 1
            left = left[left.new_tensor([x is None for x in homes], dtype=torch.bool)]
            if not len(left) or (number and self._spare() <= 0):
                break
            turns = left[self._in_turn(climbs.heights[left])]
            chosen, left = turns.tensor_split([self._batch_size()])
            before = self.heavy
            self._fit(landscape, landscape.points(climbs.best[chosen]))
            self._join_ridges(landscape)
            if self.heavy == before or self.are_countless:
                break

    def refine(self, landscape: Landscape) -> None:
        """Give a full fit to each that may hold mass. While it is open whether there are several,
        give one also to the best that has not come to rest."""
        creeping = [x for x in self.distinct if not x.is_at_rest and not self.are_several]
        best = sorted(creeping, key=lambda x: -x.elbo)[:1]
        while basin := next((x for x in self.heavy + best if not (x.is_full or x.same_as)), None):
            if self._spare() <= 0 or (better := self._in_full(self._problem, basin.q)) is None:
                break
            better.hits, basin.same_as = basin.hits, better
            self._merge(better, [x for x in self.distinct if x.is_full])
            self.all.append(better)
        self._join_ridges(landscape)

    @property
    def are_several(self) -> bool:
        """Whether a second optimum is known, however light."""
        found = sum(x.is_at_rest for x in self.distinct)
        is_far_worse = self.all[0].elbo < max(x.elbo for x in self.all) - self._depth
        return found > 1 or any(x.is_relabelled for x in self.all) or is_far_worse

    @property
    def is_rugged(self) -> bool:
        """Whether several may hold mass and most fits only creep, as in a network. It is then
        little known where a climb would end."""
        creeping = sum(not x.is_at_rest for x in self.distinct)
        return len(self.heavy) > 1 and 2 * creeping > len(self.distinct)

    @property
    def are_countless(self) -> bool:
        """Whether more climbs could not show that all are known, and the fit's is as good as any.
        Otherwise they may yet find one that outweighs the rest."""
        heavy = self.heavy
        is_many = self.is_rugged and len(heavy) >= BUDGET.many_basins
        return is_many and self.all[0].elbo > heavy[0].elbo - BASINS.slack

    def _batch_size(self) -> int:
        if self._lead.dim > SMALL_MODEL:
            return 1
        each = BASINS.batches * BASINS.rough_steps * self._lead.dim  # half the steps, on 2 d nodes
        return max(BASINS.at_once[0], min(self._spare() // each, BASINS.at_once[1]))

    def _homes(self, landscape: Landscape, climbs: Climbs) -> list[Basin | None]:
        known = [x for x in self.all if x.original.elbo > -math.inf] or self.all[:1]
        q, points = self.joined(known), landscape.points(climbs.best)
        nearest = interaction.likeliest(q.reweighted(torch.zeros_like(q.log_weights)), points)
        tops = landscape.heights(q.loc)[nearest]
        flags = landscape.is_apart(climbs, q.loc[nearest], tops).tolist()
        pairs = zip(nearest.tolist(), flags, strict=True)
        return [None if is_apart else known[k].original for k, is_apart in pairs]

    def _in_turn(self, heights: Tensor) -> Tensor:
        """An order in which to fit. Ends of one height are mostly one peak or its relabellings, so
        each height gets one turn before any gets a second. Every fourth turn is in the order of the
        climbs, which favours a low basin that is wide."""
        values, order = (-heights.cpu() / BASINS.one_height).floor().sort(stable=True)
        repeats = torch.arange(len(values), device="cpu") - torch.searchsorted(values, values)
        turns = order[repeats.argsort(stable=True)].argsort()
        by_chance = 3 * torch.arange(1, len(values) + 1, device="cpu")
        return turns.minimum(by_chance).argsort(stable=True).to(heights.device)

    def _fit(self, landscape: Landscape, points: Tensor) -> None:
        problem = self._problem
        starts = lone.placed(problem, self._lead, points)[0]
        if self._lead.dim > SMALL_MODEL:
            found = [*filter(None, [self._from_climb(landscape, starts)])]
        else:
            least = max(x.elbo for x in self.all) - self._depth
            q, elbos, arrived = lone.rough(problem, starts, least)
            elbos = elbos.masked_fill(lone.is_rounding(problem.target, self._lead, q), -math.inf)
            found = [
                self._basin(q.take(k), float(elbos[k]), False, bool(arrived[k]))
                for k in (-elbos).argsort()[:, None]
            ]
        for basin in found:
            basin.hits = 1
            if basin.elbo > -math.inf and self._merge(basin, self.distinct):
                self.all.append(basin)

    def _from_climb(self, landscape: Landscape, q: Particles) -> Basin | None:
        """A large model's climb may be stuck in a bend of a known basin. Its fit soon leaves that,
        and then counts as a climb that has returned."""

        def has_returned(q: Particles) -> bool:
            (home,) = self._homes(landscape, Climbs.at(landscape, q.loc, 0.0).after(landscape, 1))
            if home:
                home.hits += 1
            return home is not None

        return self._in_full(replace(self._problem, is_cold=True), q, has_returned)

    def _in_full(
        self, problem: Problem, q: Particles, is_moot: Callable[[Particles], bool] = lambda _: False
    ) -> Basin | None:
        """One that reaches a known basin ends there. None if it turns out to be moot; or if the
        work is spent before it ends, unless it is already the best by far."""
        known = [x for x in self.distinct if x.is_full]

        is_dropped = False

        def may_stop(q: Particles, elbo: float) -> bool:
            nonlocal is_dropped
            alike = (x for x in known if abs(elbo - x.elbo) < BASINS.slack)
            is_known = any(lone.overlaps(x.q, self._in_first_turn(q)) for x in alike)
            return is_known or (is_dropped := is_moot(q)) or self._spare() <= 0

        q, has_ended = lone.full(problem, q, may_stop)
        if is_dropped:
            return None
        elbo = score(problem, q).elbo
        is_sound = math.isfinite(elbo) and q.extent().max() < RUNAWAY
        if not is_sound or lone.is_rounding(problem.target, self._lead, q):
            return Basin(q, -math.inf, True)
        is_best = all(elbo > x.elbo + BASINS.slack for x in known)
        is_cut = not (has_ended or is_best) and self._spare() <= 0
        return None if is_cut else self._basin(q, elbo, True)

    def _basin(self, q: Particles, elbo: float, is_full: bool, is_at_rest: bool = True) -> Basin:
        """An angle's entropy counts only up to that of a whole turn."""
        space = self._problem.target.space
        scales = q.covariance.scale_guess[0, space.entries(space.circular)]
        excess = (scales * math.sqrt(math.e / (2 * math.pi))).log().clamp(min=0).sum()
        return Basin(self._in_first_turn(q), elbo - float(excess), is_full, is_at_rest)

    def _in_first_turn(self, q: Particles) -> Particles:
        centre = self._lead.loc
        return replace(q, loc=centre + self._problem.target.space.wrapped(q.loc - centre))

    def _merge(self, basin: Basin, known: list[Basin]) -> bool:
        """Count it towards any of those that it is. False if it adds not even a labelling."""
        known = [x for x in self.all if x.original in known and (x.is_relabelled or not x.same_as)]
        if not known or basin.elbo == -math.inf:
            return True
        flags = lone.overlaps(basin.q, self.joined(known))[0].tolist()
        twins = [x.original for x, flag in zip(known, flags, strict=True) if flag]
        # A Gaussian that lies across two modes overlaps both, and is far worse than either.
        for worse in (x for x in twins if basin.is_full and basin.elbo > x.elbo + BASINS.slack):
            worse.same_as, basin.hits = basin, basin.hits + worse.hits
        twin = next((x for x in twins if basin.elbo <= x.elbo + BASINS.slack), None)
        if twin is None and basin.elbo > max(x.elbo for x in known) - self._depth:
            twin = next((x for x in known if self._is_relabelled(x, basin)), None)
            basin.is_relabelled = twin is not None
        if twin is not None:
            basin.same_as = twin
            twin.hits += basin.hits
        return twin is None or basin.is_relabelled

    def _join_ridges(self, landscape: Landscape) -> None:
        """Count each new basin towards the nearest better one, if a ridge joins them. Light ones
        matter only while it is open whether there are several."""
        first = self.all[0]
        ranked = sorted(self.distinct, key=lambda x: -x.elbo - BASINS.slack / 2 * (x is first))
        heavy, is_open = self.heavy, sum(x.is_tested and x.is_at_rest for x in ranked) < 2
        new = [x for x in ranked[1:] if not x.is_tested and (is_open or x in heavy)]
        for basin in new + ranked[:1]:
            basin.is_tested = True
        if not (new := new[: BASINS.at_once[1]]):
            return
        members = [x for x in self.all if x.original in ranked and not x.is_relabelled]
        q, own = self.joined(members), self.joined(new)

        def may_take(member: Basin, basin: Basin) -> bool:
            """One that lies in a valley has a way up to the modes on both sides."""
            is_better = ranked.index(member.original) < ranked.index(basin)
            return is_better and member.elbo > basin.elbo - BASINS.slack

        is_better = [[may_take(x, y) for y in new] for x in members]
        distances = lone.distances(q, own).nan_to_num(1e300, 1e300)
        nearest = distances.where(q.loc.new_tensor(is_better) > 0, math.inf).argmin(0)
        flags = ridges.are_joined(landscape.by_latent(), own, q.take(nearest)).tolist()
        for basin, index, is_joined in zip(new, nearest.tolist(), flags, strict=True):
            if is_joined:
                basin.same_as = members[index].original
                basin.same_as.hits += basin.hits

    def _is_relabelled(self, known: Basin, new: Basin) -> bool:
        if known.same_as or abs(known.elbo - new.elbo) > BASINS.slack:
            return False
        return is_relabelled(self._problem, self.joined([known]), self.joined([new]))
