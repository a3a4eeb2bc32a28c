"""One run: warm up, draw until the diagnostics pass, and warm up again if they never would."""

from __future__ import annotations

import math
import random
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from tqdm.auto import tqdm

from .._compile import Compiler, Mode, require_mode
from .._core.atomic import interruptible
from .._core.errors import require_count, require_field, require_positive
from .._core.limits import OutOfTime, check_time, time_limit
from .._core.memory import require_memory
from .._core.numerics import has_float64
from .._core.randomness import draw_seed
from .._gaussian import Particles
from .._gaussian.particles import RUNAWAY
from .._target.batching import attempt
from .._target.checks import gradient_fault_within
from .._target.globals import global_entries
from .._target.target import Target
from . import angles, sizing
from .adaptation.base import Context
from .adaptation.cycle import Cycle
from .adaptation.scales import carrying_structure
from .adaptation.starts import overdispersed
from .adaptation.warm_up import warm_up
from .collection import Collection
from .costs import Costs
from .draws import Draws
from .kernels.state import ChainState
from .sampled import Sampled
from .verdict import ROUGH_R_HAT, Worst, explain, fault, inflated, partly_nan, shows_a_neck

#: Iterations before the first look at the diagnostics, which are too noisy on fewer.
_FIRST_LOOK = 50
#: Where HMC finds the posterior hard, a run takes at least this many gradients. Such a posterior
#: has tails that chains seldom enter, and no diagnostic sees those before a chain has. It takes
#: twice as many where divergences show a neck.
_HARD_GRADIENTS = 8000
#: Between looks, a run grows by a factor between these.
_LEAST_GROWTH, _MOST_GROWTH = 1.12, 1.5
#: It warms up again if it would have to go on for this many times all that it has cost so far.
#: That factor doubles each time, since later warm-ups gain less.
_TOO_SLOW, _MAX_WARM_UPS = 2.5, 4
#: Without max_seconds, it may cost this many gradients of all chains for each effective draw that
#: is asked for. Hard models that do converge take a quarter.
_GRADIENTS_A_DRAW = 150
#: Chains that have their effective size and agree may take this many times that, for their R-hat.
_FINISHING = 4
#: After this share of that budget, it gives up if it would need over twice the whole.
_PATIENCE = 0.1
#: No more work is counted on than this many times what has been done. Early diagnostics are noisy.
_FORESIGHT = 10
#: Where float32 rounds the log density by more nats than this, the model is run in float64. Less
#: only lowers the acceptance by a few percent.
_MAX_ROUNDING = 0.1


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
    """Chains on ``target``, from the fit ``q``."""

    def __init__(
        self,
        target: Target,
        q: Particles,
        generator: torch.Generator,
        settings: Settings,
    ) -> None:
        self._target, self._space, self._like = target, target.space, target.like
        self._compiler = Compiler(settings.compile)
        self._q = angles.in_first_turn(q, self._space)
        self._globals, self._generator = global_entries(target.space, q.covariance), generator
        self._settings, self._costs = settings, Costs.of(target, q.dim)
        self._count = settings.num_chains or sizing.best_count(self._costs, settings.min_ess, q.dim)
        self._fewest_kept = sizing.fewest_kept(self._count, settings.min_ess, q.dim)
        require_memory(
            2 * self._fewest_kept * self._count * q.dim * self._like.element_size(),
            self._like.device,
            f"The draws of {q.dim:,} latents",
            "Lower min_ess or num_chains if they are above their defaults. R-hat needs the rest, "
            "so otherwise report the fit, or take a machine with more memory",
        )
        self._spent, self._spent_before, self._lapses = 0.0, 0.0, 0
        self._moves, self._inflated, self._was_doubled = "none", "", False
        #: The iterations that a hard posterior needs, whatever the diagnostics say.
        self._fewest = 0

    def finish(self) -> Sampled:
        with self._target.compiling(self._compiler):
            self._start()
            return self._finish()

    def _finish(self) -> Sampled:
        settings, trouble, worst, lacks = self._settings, "", None, list[str]()
        deadline = settings.began + (settings.max_seconds or math.inf)
        try:
            with (
                tqdm(desc="Sampling", unit=" iterations", disable=not settings.progress) as bar,
                time_limit(deadline, self._target.can_stop_alone),
            ):
                self._bar: tqdm[Any] = bar
                self._compiler.report_to(bar)
                reason, worst = self._loop()
        except (OutOfTime, KeyboardInterrupt, _RanAway) as error:
            if isinstance(error, KeyboardInterrupt) and not self._target.can_stop_alone:
                raise
            reason = {OutOfTime: "max_seconds", _RanAway: "runaway"}.get(type(error), "interrupted")
            trouble = str(error) if isinstance(error, _RanAway) else ""
        if worst is None:
            worst, lacks = self._cut_short()
            trouble = trouble or fault(self._draws)
            if worst.shortfall(settings.min_ess) <= 1 and not (trouble or lacks):
                reason, self._inflated = "converged", self._find_inflated()
        trouble, mend = trouble or fault(self._draws), ""
        if reason in ("fault", "slow") and trouble:
            mend = gradient_fault_within(self._target, self._q)
        remarks = [explain(reason, worst, trouble, settings.min_ess, lacks, mend)]
        if self._inflated and reason == "converged":
            remarks.append(
                f"One chain holds much of the variance of {self._inflated}, which has a heavy "
                "tail: report its quantiles, and not its standard deviation."
            )
        remarks += partly_nan(self._draws)
        remarks += ["These draws are from the warm-up."] * (not self._kept.is_warm)
        message, route = " ".join(remarks) + self._compiler.advice, self._target.describe()
        return Sampled(self._draws, reason, message, self._moves, route, self._kept.monitor.whole)

    def _cut_short(self) -> tuple[Worst, list[str]]:
        """Settle on the draws that there are. Gives their figures, and what else they lack."""
        worst = self._kept.last_look()
        if not self._kept.is_warm:
            return worst, ["the end of its warm-up"]
        if (missing := self._needed() - self._draws.length) > 0:
            return worst, [f"{missing:,} more iterations, to reach a hard posterior's tails"]
        is_whole = self._kept.monitor.whole and self._target.can_stop_alone
        is_checked = is_whole and self._compiler.lapses == self._lapses
        passes = worst.shortfall(self._settings.min_ess) <= 1
        return worst, ["its last check, of all entries"] * (passes and not is_checked)

    @property
    def _draws(self) -> Draws:
        return self._kept.draws

    def _needed(self) -> int:
        return self._fewest * (1 + shows_a_neck(self._draws))

    def _start(self) -> None:
        target, q = self._target, self._q
        self._evaluate = angles.windowed(target.values_and_grads, q, self._space)
        self._state = overdispersed(self._evaluate, q, self._globals, self._count, self._generator)
        lp = self._state.log_density
        never = torch.zeros_like(lp, dtype=torch.bool)
        stats = {"lp": lp, "acceptance_rate": torch.ones_like(lp), "energy": -lp}
        stats.update(diverging=never, moved=~never)
        sizes = self._fewest_kept, self._settings.min_ess, self._generator.initial_seed()
        self._kept = Collection(target, self._state.points, stats, *sizes)

    def _widen_if_rounded(self) -> None:
        like, state = self._like, self._state
        if like.dtype == torch.float32 and has_float64(like.device):
            wide = self._target.in_float64()
            evaluate = angles.windowed(wide.values_and_grads, self._q, self._space)

            def widen() -> bool:
                exact = ChainState.at(evaluate, state.points)
                if (exact.log_density - state.log_density).std() > _MAX_ROUNDING:
                    self._target, self._evaluate, self._state = wide, evaluate, exact
                return True

            attempt(widen)

    @interruptible
    def _loop(self) -> tuple[str, Worst]:
        self._widen_if_rounded()
        target, q, generator, settings = self._target, self._q, self._generator, self._settings
        target.expect(self._count)
        host = random.Random(draw_seed(generator))
        shared = generator, host, self._costs, self._count, q.dim
        context = Context(self._evaluate, target.run, *shared)
        structure = carrying_structure(target, q.heaviest(), self._globals, generator)
        cycle = Cycle(context, q, self._globals, structure, target.like.dtype)
        gradient = self._costs.call(self._count)
        budget = _GRADIENTS_A_DRAW * max(settings.min_ess, 400) * gradient
        budget = budget if settings.max_seconds is None else math.inf
        for number in range(_MAX_WARM_UPS):
            self._bar.set_postfix_str("warming up", refresh=False)
            warm_up(cycle, partial(self._advance, cycle, tuning=True), number, gradient)
            self._kept.begin_phase(is_warm=True)
            self._bar.set_postfix_str("", refresh=False)
            self._moves = cycle.describe()
            length = max(_FIRST_LOOK, settings.min_ess // self._count)
            self._fewest = fewest = int(cycle.hardness * _HARD_GRADIENTS * gradient / cycle.cost)
            self._expect(max(length, fewest) * cycle.cost)
            while True:
                self._advance(cycle, length - self._draws.length, tuning=False)
                if self._was_misled():
                    continue
                worst, shortfall, rough = self._look()
                is_faulty = target.anywhere(bool(fault(self._draws)))
                if shortfall <= 1 and not is_faulty:
                    needed = self._needed()
                    if length >= needed and not self._is_doubled_for_a_tail():
                        return "converged", worst
                    length = needed if length < needed else 2 * length
                    self._expect((length - self._draws.length) * cycle.cost)
                    continue
                # Another warm-up would not shorten what R-hat asks of chains that mix well.
                ahead = (rough - 1) * length * cycle.cost
                share = _PATIENCE if ahead > 2 * budget else 1 if rough > 1 else _FINISHING
                if self._spent > share * budget:
                    return "slow", worst
                is_too_slow = ahead > _TOO_SLOW * 2**number * self._spent
                if number + 1 < _MAX_WARM_UPS and (is_faulty or is_too_slow):
                    break
                if is_faulty and rough <= 1:
                    return "fault", worst
                self._expect(max((shortfall - 1) * length, fewest - length) * cycle.cost)
                length = int(length * min(max(1.05 * shortfall, _LEAST_GROWTH), _MOST_GROWTH))
            cycle.reconsider(length * rough * self._count * cycle.cost / settings.min_ess)
            self._kept.begin_phase(is_warm=False)
            self._expect(self._spent)
        raise AssertionError("the last warm-up is followed by no other")

    def _expect(self, ahead: float) -> None:
        """Tell the compiler how much work is left."""
        ahead = min(ahead, _FORESIGHT * self._spent)
        self._compiler.expect(ahead / max(self._spent - self._spent_before, 1.0))
        self._spent_before = self._spent

    def _was_misled(self) -> bool:
        """Whether compiled code has failed a late check. Its draws are then dropped."""
        known, self._lapses = self._lapses, self._compiler.lapses
        if is_new := self._target.anywhere(self._lapses > known):
            self._state = ChainState.at(self._evaluate, self._state.points)
            self._kept.drop_phase()
        return is_new

    def _is_doubled_for_a_tail(self) -> bool:
        """Once, and if there is time, since a tail may be too heavy for any length."""
        settings, anywhere = self._settings, self._target.anywhere
        self._inflated = self._find_inflated()
        if self._was_doubled:
            return False
        is_late = 3 * (time.monotonic() - settings.began) > (settings.max_seconds or math.inf)
        self._was_doubled = anywhere(bool(self._inflated)) and not anywhere(is_late)
        return self._was_doubled

    def _find_inflated(self) -> str:
        return inflated(self._draws.sites, self._space.circular)

    def _advance(self, cycle: Cycle, count: int, tuning: bool) -> None:
        for _ in range(count):
            check_time()
            limit = self._settings.max_seconds
            if limit and not self._kept.has_time(limit) and self._target.can_stop_alone:
                raise OutOfTime
            self._state, stats = cycle.step(self._state, tuning)
            self._spent += cycle.cost
            self._kept.add(self._state.points, stats)
            self._bar.update()
        extent = self._state.points.abs().amax(0)
        if extent.max() > RUNAWAY / 100:
            raise _RanAway(f"site {self._space.name_entry(int(extent.argmax()))} runs away")

    def _look(self) -> tuple[Worst, float, float]:
        """The worst diagnostics; and how many times as long the run must be in all processes, to
        converge and to mix roughly."""
        worst = self._kept.look()
        self._bar.set_postfix_str(f"least ESS {worst.ess:,.0f}, worst R-hat {worst.r_hat:.3f}")

        def common(shortfall: float) -> float:
            percent = math.ceil(100 * min(shortfall, 1e6))
            is_short = self._target.anywhere(percent > 100)  # a rank may have sites of its own
            return max(self._target.common(percent), 101 * is_short) / 100

        size = self._settings.min_ess
        return worst, common(worst.shortfall(size)), common(worst.shortfall(size, ROUGH_R_HAT - 1))
