"""One run: warm up, draw until the diagnostics pass, and warm up again if they never would."""

from __future__ import annotations

import math
import random
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

from tqdm.auto import tqdm

from .._core.atomic import interruptible
from .._core.limits import OutOfTime, time_limit
from .._core.numerics import widen
from .._core.randomness import draw_seed
from .._gaussian.particles import RUNAWAY
from .._target.checks import gradient_fault_within
from . import angles, errors, faults, shares, sizing
from .adaptation.base import Context, RecentDraws
from .adaptation.cycle import Cycle
from .adaptation.warm_up import still_serves, warm_up
from .draws import Draws
from .earlier import Earlier
from .ensemble import FORESIGHT, Ensemble, Job
from .evaluations import Evaluations
from .extension import Extension, Extent
from .faults import Fault
from .kernels.state import ChainState
from .monitor import ROUGH_R_HAT, WATCHED, Worst
from .probes import Probes
from .sampled import Sampled
from .verdict import explain, partly_nan

#: Iterations before the first look at the diagnostics, which are too noisy on fewer.
_FIRST_LOOK = 50
#: Branches make this many effective draws for each chain before that, as one slow entry needs.
_FIRST_BRANCHES = 130
#: Between looks, a run grows by a factor between these. The least rises with the share of the work
#: that a look takes, for this much work on each number that it reads.
_LEAST_GROWTH, _MOST_GROWTH, _LOOK_WORK = 1.15, 1.6, 200
#: It warms up again if it would have to go on for this many times all that it has cost so far.
#: That factor doubles each time, since later warm-ups gain less.
_TOO_SLOW, _MAX_WARM_UPS = 2.5, 4
#: All that it has cost counts as at least this many gradients, which trying all moves may take.
_WARM_UP_GRADIENTS = 3500
#: Without max_seconds, it may cost this many gradients of all chains for each effective draw that
#: is asked for. Hard models that do converge take a quarter.
_GRADIENTS_A_DRAW = 150
#: Chains that have their effective size and agree may take this many times that, for their R-hat.
_FINISHING = 4
#: After this share of that budget, it gives up if it would need over twice the whole.
_PATIENCE = 0.1


class _RanAway(Exception):
    pass


class Sampler(ABC):
    """A subclass has the moves, and knows where they start."""

    def __init__(self, job: Job) -> None:
        target, q, modes, self._generator, settings, self._earlier = job
        self._target, self._space, self._settings = target, target.space, settings
        self._q = angles.in_first_turn(q, self._space)
        self._modes = modes._replace(q=angles.in_first_turn(modes.q, self._space, self._q))
        self._chains = chains = Ensemble(job._replace(q=self._q, modes=self._modes))
        self._moves, self._last_fault, self._is_tuned = "none", Fault(), False
        self._cycle: Cycle | None = None
        #: The generator's state when the moves were built.
        self._random = job.earlier.tuning.get("random") if job.earlier else None
        #: The autocorrelation time, while the chains may branch. Otherwise zero.
        self._time = 0.0
        self._errors: tuple[Draws, dict[str, errors.MomentErrors]] | None = None
        self._extension = Extension(settings.min_ess, chains.costs, q.dim, ())
        self._gradient = chains.costs.call(chains.count)
        self._budget = _GRADIENTS_A_DRAW * max(settings.min_ess, 400) * self._gradient

    @abstractmethod
    def _fresh_starts(self, evaluate: Evaluations) -> ChainState: ...

    @abstractmethod
    def _new_cycle(self, evaluate: Evaluations) -> Cycle:
        """It may change the evaluations, and the state with them."""

    @abstractmethod
    def _window(self, earlier: Earlier) -> RecentDraws | None:
        """The draws of an earlier run that still serve, if there are enough."""

    @property
    @abstractmethod
    def _has_one_mode(self) -> bool: ...

    def _first_evaluations(self) -> Evaluations:
        return Evaluations(self._target.for_hmc(), self._q)

    def _fault(self) -> Fault:
        return Fault()

    def _loss(self) -> Fault:
        """Of mass that the chains were kept out of."""
        return Fault()

    def finish(self) -> Sampled:
        with self._target.compiling(self._chains.compiler):
            self._start()
            return self._finish()

    def _finish(self) -> Sampled:
        settings, fault, worst, lacks = self._settings, Fault(), None, list[str]()
        deadline = settings.began + (settings.max_seconds or math.inf)
        try:
            with (
                tqdm(desc="Sampling", unit=" iterations", disable=not settings.progress) as bar,
                time_limit(deadline, self._target.can_stop_alone),
            ):
                self._chains.bar = bar
                self._chains.compiler.report_to(bar)
                reason, worst, fault = self._loop()
        except (OutOfTime, KeyboardInterrupt, _RanAway) as error:
            if isinstance(error, KeyboardInterrupt) and not self._target.can_stop_alone:
                raise
            reason = {OutOfTime: "max_seconds", _RanAway: "runaway"}.get(type(error), "interrupted")
            if isinstance(error, _RanAway):
                fault = Fault(str(error), "Give it a proper prior, or data that bound it.")
        if worst is None:
            worst, lacks = self._cut_short()
            passes = worst.shortfall(settings.min_ess) <= 1 and not lacks
            if not (fault or self._chains.kept.is_vouched):  # a retry would take too long for less
                fault = self._fault() if passes else self._last_fault
            reason = "converged" if passes and not fault else reason
        if reason in ("fault", "slow") and (mend := gradient_fault_within(self._target, self._q)):
            fault = Fault(fault.trouble or "the gradient is often not finite", mend)
        if reason == "converged" and (loss := self._loss()):
            reason, fault = "fault", loss
        if not self._modes.is_complete and reason != "interrupted":
            reason, fault = "modes", shares.TOO_MANY
        return self._report(reason, worst, fault, lacks)

    def _report(self, reason: str, worst: Worst, fault: Fault, lacks: Sequence[str]) -> Sampled:
        settings, earlier = self._settings, self._earlier
        remarks, size = [explain(reason, worst, fault, settings.min_ess, lacks)], None
        if reason == "converged":
            size, share = settings.min_ess, faults.divergent(self._draws)
            mended = f"{share:.1%} of the iterations diverged, where smaller steps get through."
            remarks += [mended] * (share > faults.MAX_DIVERGENT)
            remarks.append(errors.remark(self._moment_errors(), size))
        remarks.append(shares.remark(self._draws, self._modes))
        remarks += partly_nan(self._draws)
        if self._draws.size < (settings.num_samples or 0):
            remarks.append(f"It has {self._draws.size:,} draws, which is fewer than num_samples.")
        remarks += ["These draws are from the warm-up."] * (not self._chains.kept.is_warm)
        message = " ".join(filter(None, remarks)) + self._chains.compiler.advice
        route, mixing = self._target.describe(), self._chains.kept.monitor.whole
        tuning = dict(earlier.tuning) if earlier and earlier.sampled else {}
        if self._cycle is not None:
            tuning.update(self._cycle.tuning(), is_tuned=self._is_tuned)
        tuning.update(
            is_warm=self._chains.kept.is_warm, min_ess=settings.min_ess, compile=settings.compile
        )
        tuning.update(random=self._random, time=self._time_of(worst) * (reason == "converged"))
        later = size, self._modes.q.count, tuning
        return Sampled(self._draws, reason, message, self._moves, route, mixing, *later)

    def _cut_short(self) -> tuple[Worst, list[str]]:
        """Settle on the draws that there are. Gives their figures, and what else they lack."""
        worst = self._with_shares(self._chains.kept.last_look())
        if not self._chains.kept.is_warm:
            return worst, ["the end of its warm-up"]
        is_whole = self._chains.kept.monitor.whole and self._target.can_stop_alone
        is_checked = is_whole and not self._chains.has_new_lapses
        passes = worst.shortfall(self._settings.min_ess) <= 1
        return worst, ["its last check, of all entries"] * (passes and not is_checked)

    @property
    def _draws(self) -> Draws:
        return self._chains.kept.draws

    def _start(self) -> None:
        evaluate = self._first_evaluations()
        self._chains.start(evaluate, self._starts(evaluate))
        if self._earlier and (old := self._earlier.sampled) and old.is_warm:
            self._chains.kept.take_up(old.draws)
            self._moves = old.moves
            if old.mixing:
                self._chains.kept.monitor.take_in(self._draws.sites, old.mixing)

    def _context(self, evaluate: Evaluations, probes: Probes) -> Context:
        self._chains.evaluations, target, generator = evaluate, evaluate.target, self._generator
        target.expect(self._chains.count)
        shared = (
            generator,
            random.Random(draw_seed(generator)),
            self._chains.costs,
            self._chains.count,
        )
        return Context(evaluate, evaluate.values, target.run, *shared, probes)

    @property
    def _draws_a_chain(self) -> float:
        return sizing.draws_a_chain(self._chains.count, self._settings.min_ess, self._q.dim)

    @interruptible
    def _loop(self) -> tuple[str, Worst, Fault]:
        cycle, is_ready = self._first_cycle()
        for number in range(_MAX_WARM_UPS):
            self._cycle = cycle
            if number or not is_ready:
                self._warm_up(cycle, number)
            reason, worst, fault = self._draw(cycle, number)
            if reason:
                return reason, worst, fault
            if (
                precise := self._chains.evaluations.precise_at(self._chains.state)
            ) is not self._chains.evaluations:
                (cycle := self._new_cycle(precise)).begin()
            else:
                cycle.reconsider(self._cost_of_a_draw(cycle, worst))
            self._time = 0.0
            self._chains.kept.begin_phase(is_warm=False)
            self._chains.expect(self._chains.spent)
        raise AssertionError("the last warm-up is followed by no other")

    def _first_cycle(self) -> tuple[Cycle, bool]:
        """With what an earlier run has learnt; and whether no warm-up is needed beyond that."""
        chains, earlier, generator, is_ready = self._chains, self._earlier, self._generator, False
        later = draw_seed(generator) if earlier else None
        if self._random is None or len(self._random) != len(generator.get_state()):
            self._random = generator.get_state()
        generator.set_state(self._random.cpu())  # so that the moves come out as they did before
        cycle = self._new_cycle(chains.evaluations.precise_at(chains.state))
        if earlier is None or (window := self._window(earlier)) is None:
            cycle.begin()
        else:
            is_ready = cycle.resume(earlier.tuning, window, earlier.sampled is not None)
            is_ready &= earlier.tuning.get("is_tuned", False)
            if earlier.sampled is None and self._has_one_mode:
                chains.spread_over(window.points, chains.count, cycle)
        if later is not None:
            generator.manual_seed(later)
        if earlier and is_ready and (is_ready := self._go_on_from(earlier, cycle)):
            self._end_warm_up()
        return cycle, is_ready

    def _go_on_from(self, earlier: Earlier, cycle: Cycle) -> bool:
        """False if its tuning does not serve on new data."""
        chains = self._chains
        if earlier.sampled is not None:
            chains.credit(self._draws.length * cycle.cost)
            return True
        if not still_serves(cycle, partial(self._advance, cycle, tuning=True)):
            return False
        self._time = earlier.tuning["time"] * self._may_branch
        # The fewest chains need the fewest draws for R-hat, and their branches share each call.
        is_free = self._settings.num_chains is None and self._has_one_mode and self._q.loc.is_cpu
        most = sizing.most_chains(chains.choices, chains.costs, self._q.dim)
        if self._time and is_free and most >= chains.count:
            chains.spread_over(chains.state.points, min(chains.choices), cycle)
        return True

    def _warm_up(self, cycle: Cycle, number: int) -> None:
        self._chains.bar.set_postfix_str("warming up", refresh=False)
        self._is_tuned = False
        warm_up(cycle, partial(self._advance, cycle, tuning=True), number, self._gradient)
        self._end_warm_up()

    def _end_warm_up(self) -> None:
        self._is_tuned = True
        if not self._chains.kept.is_warm:
            self._chains.kept.begin_phase(is_warm=True)
        self._chains.bar.set_postfix_str("", refresh=False)

    def _draw(self, cycle: Cycle, number: int) -> tuple[str, Worst, Fault]:
        """Until the run ends; or without a reason, until it needs another warm-up."""
        settings, may_change = self._settings, number + 1 < _MAX_WARM_UPS
        budget = self._budget if settings.max_seconds is None else math.inf
        budget += self._chains.spent * (self._draws.length > 0) / _PATIENCE
        length = max(_FIRST_LOOK, settings.min_ess // self._chains.count, self._draws.length)
        is_extension = self._draws.length > 0
        if self._time and not is_extension:
            length = int(self._time * max(length, _FIRST_BRANCHES))
        self._chains.expect(length * cycle.cost)
        while True:
            self._moves = cycle.describe()
            self._advance(cycle, length - self._draws.length, tuning=False)
            if self._chains.was_misled():
                self._warm_up(cycle, 0)
                continue
            (worst, shortfall, rough), fault = self._look(), self._fault()
            is_faulty, self._last_fault = self._target.anywhere(bool(fault)), fault
            is_sound = self._may_branch and worst.r_hat <= ROUGH_R_HAT and not is_faulty
            self._time = self._time_of(worst) * is_sound
            if shortfall <= 1 and not is_faulty:
                length = self._asked_length() or self._extended(cycle, worst)
                if length == self._draws.length:
                    return "converged", worst, fault
                self._chains.expect((length - self._draws.length) * cycle.cost)
                continue
            self._chains.kept.doubt()
            ahead = (rough - 1) * length * cycle.cost
            share = _PATIENCE if ahead > 2 * budget else 1 if rough > 1 else _FINISHING
            if (
                self._chains.spent > share * budget
            ):  # which only counts once all moves have been tried
                return "slow" * (number > 0 or is_extension or not may_change), worst, fault
            # Early on, the effective size says more than R-hat of how long that will take.
            needed = self._draws_a_chain * self._chains.count
            by_size = self._common(min(needed / max(worst.ess, 1.0), shortfall))
            ahead = max(ahead, (by_size - 1) * length * cycle.cost)
            spent = max(self._chains.spent, _WARM_UP_GRADIENTS * self._gradient)
            is_slow = ahead > _TOO_SLOW * 2**number * spent
            is_slow = is_slow and cycle.may_gain(self._cost_of_a_draw(cycle, worst))
            # An earlier run's draws are dropped only where they are of no use.
            is_slow = is_slow and not (is_extension and worst.r_hat <= ROUGH_R_HAT)
            if may_change and (is_faulty or is_slow):
                return "", worst, fault
            if is_faulty and rough <= 1:
                return "fault", worst, fault
            self._chains.expect((shortfall - 1) * length * cycle.cost)
            entries = self._q.dim if self._chains.kept.monitor.whole else min(self._q.dim, WATCHED)
            least = _LEAST_GROWTH + _LOOK_WORK * entries * self._chains.count / cycle.cost
            # Chains that agree have an effective size that can be trusted.
            most = FORESIGHT if is_extension and worst.agrees else _MOST_GROWTH
            length = int(length * min(max(1.05 * shortfall, least), most))

    def _cost_of_a_draw(self, cycle: Cycle, worst: Worst) -> float:
        """Of an effective one in each chain."""
        return cycle.cost * self._common(self._time_of(worst))

    def _time_of(self, worst: Worst) -> float:
        """The iterations that one takes."""
        return self._draws.length * self._chains.count / max(worst.ess, 1.0)

    @property
    def _may_branch(self) -> bool:
        """Only a run that follows another knows its autocorrelation. Branches cannot be cut short
        to the second."""
        is_free = self._settings.max_seconds is None and self._target.can_stop_alone
        return is_free and self._earlier is not None

    def _moment_errors(self) -> dict[str, errors.MomentErrors]:
        if self._errors is None or self._errors[0] is not self._draws:
            self._errors = self._draws, self._measure_errors()
        return self._errors[1]

    def _measure_errors(self) -> dict[str, errors.MomentErrors]:
        return errors.of_sites(self._draws.sites, self._space.circular)

    def _asked_length(self) -> int:
        """Of a run that has converged, if it must be longer. Otherwise zero."""
        settings, draws = self._settings, self._draws
        rows = math.ceil((settings.num_samples or 0) / self._chains.count)
        if len(draws.sites.rows) >= rows and not settings.uses_all_time:
            return 0
        self._chains.kept.monitor.watch_all()
        return sys.maxsize if settings.uses_all_time else rows * draws.sites.stride

    def _extended(self, cycle: Cycle, worst: Worst) -> int:
        """The length that the standard deviations ask for. That may begin a new phase."""
        now, min_ess = Extent(self._chains.count, self._draws.length), self._settings.min_ess
        shortfalls = (x.shortfall(min_ess, math.prod(now)) for x in self._moment_errors().values())
        count, length = self._extension.plan(
            shortfalls, now, worst.ess, cycle.cost, self._chains.spent
        )
        self._chains.kept.vouch()
        if count != self._chains.count:
            points = self._draws.points.stacked("points").flatten(0, 1)
            self._chains.spread_over(widen(points), count, cycle)
            self._chains.kept.begin_phase(is_warm=True)
        return self._target.common(length)

    def _advance(self, cycle: Cycle, count: int, tuning: bool) -> None:
        before = self._draws.length
        if self._time and not tuning:
            self._chains.branch_out(cycle, count, self._time)
        self._chains.advance(cycle, count - (self._draws.length - before), tuning)
        self._check_range()

    def _check_range(self) -> None:
        extent = self._chains.state.points.abs().amax(0)
        if extent.max() > RUNAWAY / 100:
            raise _RanAway(f"site {self._space.name_entry(int(extent.argmax()))} runs away")

    def _look(self, may_look_at_all: bool = True) -> tuple[Worst, float, float]:
        """The worst diagnostics; and how many times as long the run must be in all processes, to
        converge and to mix roughly."""
        worst = self._with_shares(self._chains.kept.look(may_look_at_all))
        self._chains.bar.set_postfix_str(
            f"least ESS {worst.ess:,.0f}, worst R-hat {worst.r_hat:.3f}"
        )
        size = self._settings.min_ess
        rough = worst.shortfall(size, ROUGH_R_HAT - 1)
        return worst, self._common(worst.shortfall(size)), self._common(rough)

    def _with_shares(self, worst: Worst) -> Worst:
        return shares.worst_with_shares(worst, self._draws, self._modes, self._settings.min_ess)

    def _starts(self, evaluate: Evaluations) -> ChainState:
        last = self._earlier.last if self._earlier else None
        return self._fresh_starts(evaluate) if last is None else ChainState.at(evaluate, last)

    def _common(self, shortfall: float) -> float:
        """One for all processes, of which each may have sites of its own."""
        percent = math.ceil(100 * min(shortfall, 1e6))
        return max(self._target.common(percent), 101 * self._target.anywhere(percent > 100)) / 100
