"""One run: warm up, draw until the diagnostics pass, and warm up again if they never would."""

from __future__ import annotations

import math
import random
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._compile import Compiler, Mode, require_mode
from .._core.atomic import interruptible
from .._core.errors import require_count, require_field, require_positive
from .._core.limits import OutOfTime, check_time, time_limit
from .._core.memory import require_memory
from .._core.numerics import evenly, widen
from .._core.randomness import draw_seed
from .._fit.search.modes import Modes
from .._gaussian import Particles, interaction
from .._gaussian.particles import RUNAWAY
from .._target.checks import gradient_fault_within
from .._target.costs import Costs
from .._target.globals import global_entries
from .._target.target import Target
from . import angles, errors, faults, lines, shares, sizing
from .adaptation.base import Context
from .adaptation.cycle import Cycle
from .adaptation.repertoire import Repertoire
from .adaptation.starts import overdispersed
from .adaptation.warm_up import warm_up
from .collection import Collection
from .draws import Draws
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
#: No more work is counted on than this many times what has been done. Early diagnostics are noisy.
_FORESIGHT = 10
#: Lines are read for at most this many seconds' work.
_LINES = 2
_SHORTER_TAIL = "Give it a prior with a shorter tail, or write the density in a stabler form."


@dataclass(frozen=True)
class Settings:
    min_ess: int
    num_chains: int | None
    max_seconds: float | None
    progress: bool
    compile: Mode = "auto"
    began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if isinstance(self.min_ess, float) and self.min_ess % 1 == 0:
            object.__setattr__(self, "min_ess", int(self.min_ess))
        require_mode(self.compile)
        require_field(self, "min_ess", require_count)
        if self.num_chains is not None:
            require_field(self, "num_chains", require_count, 2)
        if self.max_seconds is not None:
            require_field(self, "max_seconds", require_positive)


class _RanAway(Exception):
    pass


class Sampler:
    """Chains on ``target``, from the fit ``q``, which covers any ``modes``."""

    def __init__(
        self,
        target: Target,
        q: Particles,
        generator: torch.Generator,
        settings: Settings,
        modes: Modes | None = None,
    ) -> None:
        self._target, self._space, self._like = target, target.space, target.like
        self._compiler = Compiler(settings.compile)
        self._q = angles.in_first_turn(q, self._space)
        modes = modes or Modes.of_fit(q)
        self._modes = modes._replace(q=angles.in_first_turn(modes.q, self._space, self._q))
        self._globals, self._generator = global_entries(target.space, q.covariance), generator
        self._settings, self._costs = settings, Costs.of(target, q.dim)
        choices = sizing.choices(target, q.loc[0])
        count = sizing.best_count(choices, self._costs, settings.min_ess, q.dim)
        self._count = settings.num_chains or max(count, modes.q.count)
        self._fewest_kept = sizing.fewest_kept(self._count, settings.min_ess, q.dim)
        require_memory(
            2 * self._fewest_kept * self._count * q.dim * self._like.element_size(),
            self._like.device,
            f"The draws of {q.dim:,} latents",
            "Lower min_ess or num_chains if they are above their defaults. R-hat needs the rest, "
            "so otherwise report the fit, or take a machine with more memory",
        )
        self._spent, self._spent_before, self._lapses = 0.0, 0.0, 0
        self._moves, self._last_fault = "none", Fault()
        self._cycle: Cycle | None = None
        self._errors: tuple[Draws, dict[str, errors.MomentErrors]] | None = None
        may_resize = settings.num_chains is None and target.can_stop_alone
        self._extension = Extension(
            settings.min_ess, self._costs, q.dim, choices if may_resize else ()
        )
        self._gradient = self._costs.call(self._count)

    def finish(self) -> Sampled:
        with self._target.compiling(self._compiler):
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
                self._bar: tqdm[Any] = bar
                self._compiler.report_to(bar)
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
            if not (fault or self._kept.is_vouched):  # a retry would take too long for less
                fault = self._fault() if passes else self._last_fault
            reason = "converged" if passes and not fault else reason
        if reason in ("fault", "slow") and (mend := gradient_fault_within(self._target, self._q)):
            fault = Fault(fault.trouble or "the gradient is often not finite", mend)
        if reason == "converged" and self._evaluations.loss:
            reason, fault = "fault", Fault(self._evaluations.loss, _SHORTER_TAIL)
        if not self._modes.is_complete and reason != "interrupted":
            reason, fault = "modes", shares.TOO_MANY
        remarks, size = [explain(reason, worst, fault, settings.min_ess, lacks)], None
        if reason == "converged":
            size, share = settings.min_ess, faults.divergent(self._draws)
            mended = f"{share:.1%} of the iterations diverged, where smaller steps get through."
            remarks += [mended] * (share > faults.MAX_DIVERGENT)
            remarks.append(errors.remark(self._moment_errors(), size))
        remarks.append(shares.remark(self._draws, self._modes))
        remarks += partly_nan(self._draws)
        remarks += ["These draws are from the warm-up."] * (not self._kept.is_warm)
        message = " ".join(filter(None, remarks)) + self._compiler.advice
        route, mixing = self._target.describe(), self._kept.monitor.whole
        count = self._modes.q.count
        return Sampled(self._draws, reason, message, self._moves, route, mixing, size, count)

    def _cut_short(self) -> tuple[Worst, list[str]]:
        """Settle on the draws that there are. Gives their figures, and what else they lack."""
        worst = self._with_shares(self._kept.last_look())
        if not self._kept.is_warm:
            return worst, ["the end of its warm-up"]
        is_whole = self._kept.monitor.whole and self._target.can_stop_alone
        is_checked = is_whole and self._compiler.lapses == self._lapses
        passes = worst.shortfall(self._settings.min_ess) <= 1
        return worst, ["its last check, of all entries"] * (passes and not is_checked)

    @property
    def _draws(self) -> Draws:
        return self._kept.draws

    def _start(self) -> None:
        self._evaluations = evaluate = Evaluations(self._target.for_hmc(), self._q)
        self._state = self._starts(evaluate)
        lp = self._state.log_density
        never = torch.zeros_like(lp, dtype=torch.bool)
        stats = {"lp": lp, "acceptance_rate": torch.ones_like(lp), "energy": -lp}
        stats.update(diverging=never, moved=~never)
        sizes = self._fewest_kept, self._settings.min_ess, self._generator.initial_seed()
        self._kept = Collection(self._target, self._state.points, self._with_mode(stats), *sizes)

    def _new_cycle(self, evaluate: Evaluations) -> Cycle:
        q, generator, costs = self._q, self._generator, self._costs
        probes = Probes.of(q.heaviest(), self._space, generator)
        suspects = lines.suspects(evaluate.target, evaluate, q.heaviest(), probes)
        evaluate, seen = evaluate.precise_along(suspects, _LINES * costs.second / costs.per_point)
        if evaluate is not self._evaluations:
            self._state = self._starts(evaluate)
        self._evaluations, target = evaluate, evaluate.target
        target.expect(self._count)
        shared = generator, random.Random(draw_seed(generator)), costs, self._count
        context = Context(evaluate, evaluate.values, target.run, *shared, probes)
        draws = sizing.draws_a_chain(self._count, self._settings.min_ess, q.dim)
        repertoire = Repertoire(context, target, q, self._globals, seen, draws)
        self._cycle = Cycle(context, repertoire)
        return self._cycle

    @interruptible
    def _loop(self) -> tuple[str, Worst, Fault]:
        cycle = self._new_cycle(self._evaluations.precise_at(self._state))
        for number in range(_MAX_WARM_UPS):
            self._warm_up(cycle, number)
            reason, worst, fault = self._draw(cycle, number)
            if reason:
                return reason, worst, fault
            if (precise := self._evaluations.precise_at(self._state)) is not self._evaluations:
                cycle = self._new_cycle(precise)
            else:
                cycle.reconsider(self._cost_of_a_draw(cycle, worst))
            self._kept.begin_phase(is_warm=False)
            self._expect(self._spent)
        raise AssertionError("the last warm-up is followed by no other")

    def _warm_up(self, cycle: Cycle, number: int) -> None:
        self._bar.set_postfix_str("warming up", refresh=False)
        warm_up(cycle, partial(self._advance, cycle, tuning=True), number, self._gradient)
        self._kept.begin_phase(is_warm=True)
        self._bar.set_postfix_str("", refresh=False)

    def _draw(self, cycle: Cycle, number: int) -> tuple[str, Worst, Fault]:
        """Until the run ends; or without a reason, until it needs another warm-up."""
        settings, may_change = self._settings, number + 1 < _MAX_WARM_UPS
        budget = _GRADIENTS_A_DRAW * max(settings.min_ess, 400) * self._gradient
        budget = budget if settings.max_seconds is None else math.inf
        length = max(_FIRST_LOOK, settings.min_ess // self._count)
        self._expect(length * cycle.cost)
        while True:
            self._moves = cycle.describe()
            self._advance(cycle, length - self._draws.length, tuning=False)
            if self._was_misled():
                self._warm_up(cycle, 0)
                continue
            (worst, shortfall, rough), fault = self._look(), self._fault()
            is_faulty, self._last_fault = self._target.anywhere(bool(fault)), fault
            if shortfall <= 1 and not is_faulty:
                if (length := self._extended(cycle, worst)) == self._draws.length:
                    return "converged", worst, fault
                self._expect((length - self._draws.length) * cycle.cost)
                continue
            self._kept.doubt()
            ahead = (rough - 1) * length * cycle.cost
            share = _PATIENCE if ahead > 2 * budget else 1 if rough > 1 else _FINISHING
            if self._spent > share * budget:  # which only counts once all moves have been tried
                return "slow" * (number > 0 or not may_change), worst, fault
            # Early on, the effective size says more than R-hat of how long that will take.
            needed = sizing.draws_a_chain(self._count, settings.min_ess, self._q.dim) * self._count
            by_size = self._common(min(needed / max(worst.ess, 1.0), shortfall))
            ahead = max(ahead, (by_size - 1) * length * cycle.cost)
            spent = max(self._spent, _WARM_UP_GRADIENTS * self._gradient)
            is_slow = ahead > _TOO_SLOW * 2**number * spent
            is_slow = is_slow and cycle.may_gain(self._cost_of_a_draw(cycle, worst))
            if may_change and (is_faulty or is_slow):
                return "", worst, fault
            if is_faulty and rough <= 1:
                return "fault", worst, fault
            self._expect((shortfall - 1) * length * cycle.cost)
            entries = self._q.dim if self._kept.monitor.whole else min(self._q.dim, WATCHED)
            least = _LEAST_GROWTH + _LOOK_WORK * entries * self._count / cycle.cost
            length = int(length * min(max(1.05 * shortfall, least), _MOST_GROWTH))

    def _cost_of_a_draw(self, cycle: Cycle, worst: Worst) -> float:
        """Of an effective one in each chain."""
        return cycle.cost * self._common(self._draws.length * self._count / max(worst.ess, 1.0))

    def _fault(self) -> Fault:
        def retry(points: Tensor) -> Tensor:
            assert self._cycle is not None
            return self._cycle.diverges_anyway(ChainState.at(self._evaluations, widen(points)))

        return faults.find(self._draws, self._space, retry)

    def _moment_errors(self) -> dict[str, errors.MomentErrors]:
        if self._errors is None or self._errors[0] is not self._draws:
            self._errors = self._draws, errors.of_sites(self._draws.sites, self._space.circular)
        return self._errors[1]

    def _extended(self, cycle: Cycle, worst: Worst) -> int:
        """The length that the standard deviations ask for. That may begin a new phase."""
        now, min_ess = Extent(self._count, self._draws.length), self._settings.min_ess
        shortfalls = (x.shortfall(min_ess, math.prod(now)) for x in self._moment_errors().values())
        count, length = self._extension.plan(shortfalls, now, worst.ess, cycle.cost, self._spent)
        self._kept.vouch()
        if count != self._count:
            points = self._draws.points.stacked("points").flatten(0, 1)
            starts = widen(points[evenly(count, len(points), points.device)])
            self._state, self._count = ChainState.at(self._evaluations, starts), count
            cycle.resize(count)
            self._kept.begin_phase(is_warm=True)
        return self._target.common(length)

    def _expect(self, ahead: float) -> None:
        """Tell the compiler how much work is left."""
        ahead = min(ahead, _FORESIGHT * self._spent)
        self._compiler.expect(ahead / max(self._spent - self._spent_before, 1.0))
        self._spent_before = self._spent

    def _was_misled(self) -> bool:
        """Whether compiled code has failed a late check. Its draws are then dropped."""
        known, self._lapses = self._lapses, self._compiler.lapses
        if is_new := self._target.anywhere(self._lapses > known):
            self._state = ChainState.at(self._evaluations, self._state.points)
            self._kept.drop_phase()
        return is_new

    def _advance(self, cycle: Cycle, count: int, tuning: bool) -> None:
        for _ in range(count):
            check_time()
            limit = self._settings.max_seconds
            if limit and not self._kept.has_time(limit) and self._target.can_stop_alone:
                raise OutOfTime
            self._state, stats = cycle.step(self._state, tuning)
            self._spent += cycle.cost
            self._kept.add(self._state.points, self._with_mode(stats))
            self._bar.update()
        cycle.catch_up()
        extent = self._state.points.abs().amax(0)
        if extent.max() > RUNAWAY / 100:
            raise _RanAway(f"site {self._space.name_entry(int(extent.argmax()))} runs away")

    def _look(self) -> tuple[Worst, float, float]:
        """The worst diagnostics; and how many times as long the run must be in all processes, to
        converge and to mix roughly."""
        worst = self._with_shares(self._kept.look())
        self._bar.set_postfix_str(f"least ESS {worst.ess:,.0f}, worst R-hat {worst.r_hat:.3f}")
        size = self._settings.min_ess
        rough = worst.shortfall(size, ROUGH_R_HAT - 1)
        return worst, self._common(worst.shortfall(size)), self._common(rough)

    def _with_shares(self, worst: Worst) -> Worst:
        return shares.worst_with_shares(worst, self._draws, self._modes, self._settings.min_ess)

    def _with_mode(self, stats: dict[str, Tensor]) -> dict[str, Tensor]:
        if self._modes.q.count > 1:
            stats["mode"] = interaction.likeliest(self._modes.q, self._state.points)
        return stats

    def _starts(self, evaluate: Evaluations) -> ChainState:
        """With one in each mode, however light, so that R-hat shows jumps that fail."""
        several = self._modes.q.count > 1
        given = self._modes.q if several else self._q, self._globals, self._count, self._generator
        return overdispersed(evaluate, *given, one_in_each=several)

    def _common(self, shortfall: float) -> float:
        """One for all processes, of which each may have sites of its own."""
        percent = math.ceil(100 * min(shortfall, 1e6))
        return max(self._target.common(percent), 101 * self._target.anywhere(percent > 100)) / 100
