"""The one loop that runs every method, and keeps the best state that it has seen."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from .._compile import Compiler, Mode, require_mode
from .._core.atomic import interruptible
from .._core.errors import (
    ConvergenceWarning,
    Refusal,
    require_count,
    require_field,
    require_positive,
    warn,
)
from .._core.limits import OutOfTime, time_limit
from .._core.numerics import HOST
from .._core.randomness import new_generator
from .._gaussian import Particles, Posterior
from .._gaussian.particles import RUNAWAY
from .._target.placement import users_default_device
from .assessment import Score, left_out, score
from .base import Method, Problem, Report, require_method
from .forms.choice import Chooser, Request
from .model_parameters import assign_parameters, read_parameters
from .outcome import SMOOTH, Outcome, examine, explain, improper, wide_angle
from .record import AT_REST, Record
from .search.modes import Modes
from .search.steering import Steering

_MAX_STEPS = 5000
#: A fit that has not come to rest by this step, as most small ones have, looks for a better place.
_SLOW_STEPS = 40
#: Up to this many means and parameters, the host does the algebra and a GPU only evaluates the
#: model. Each small operation would take three times as long there, and many would wait for it.
_MAX_ON_HOST = 1200
#: Trajectories are kept, for plots, up to this dimension.
_MAX_PLOTTED_DIM = 2
#: A runaway is looked for this often, since looking makes the host wait.
_RUNAWAY_STEPS = 4
#: Earlier states that are scored again at the end: the best of each doubling of the step count.
_CANDIDATES = 3
#: An earlier state replaces the last if it is better by this many standard errors and this many
#: nats. Less is noise.
_ERRORS, _MARGIN = 3.0, 0.5
#: An approximate form that was not asked for warns if it leaves out more nats than this.
_MAX_LEFT_OUT = 1.0
#: Shares of max_seconds. No step begins after the first, and one that has begun is given up at the
#: second. The closing checks are given up at the third, which leaves time to build the result.
_LAST_STEP, _STEP_END, _CLOSING_END = 0.95, 1.0, 1.05
#: A fit that has stopped for one of these reasons is followed by a search.
_SEARCHED = (*AT_REST, "noise")
_REPORTED_AS = {"nan_gradient": "not_finite", "unstable": "diverged", "cut_short": "max_seconds"}


@dataclass(frozen=True)
class Step:
    """What a callback receives. ``posterior`` is built only if it is read."""

    number: int
    elbo: float
    _build: Callable[[], Posterior] = field(repr=False)

    @cached_property
    def posterior(self) -> Posterior:
        return self._build()


@dataclass(frozen=True)
class Options:
    method: Method
    request: Request
    max_steps: int | None
    max_seconds: float | None
    progress: bool
    callback: Callable[[Step], Any] | None
    compile: Mode = "auto"
    search: bool = True
    began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        require_method(self.method)
        require_mode(self.compile)
        self.request.for_method(self.method)
        if self.max_steps is not None:
            require_field(self, "max_steps", require_count, 0)
        if self.max_seconds is not None:
            require_field(self, "max_seconds", require_positive)
        if self.callback is not None and not callable(self.callback):
            raise Refusal(f"callback must be a function of one step, but got {self.callback!r}.")

    def is_late(self) -> bool:
        return time.monotonic() > self.deadline(_LAST_STEP)

    def deadline(self, share: float) -> float:
        """When this share of max_seconds has passed, on the monotonic clock."""
        return self.began + share * (self.max_seconds or math.inf)


class _Scored(NamedTuple):
    elbo: float
    q: Particles
    parameters: Tensor


class Driver:
    """One fit. ``q`` is always its last good state, also after an error."""

    def __init__(
        self,
        problem: Problem,
        q: Particles,
        options: Options,
        mixture: bool,
        has_form: bool = False,
    ) -> None:
        self._device = q.loc.device
        if q.loc.numel() + sum(x.numel() for x in problem.target.parameters) <= _MAX_ON_HOST:
            problem, q = problem.on_host(), q.on(HOST)
        self._problem, self._options, self._mixture = problem, options, mixture
        self.target = problem.target
        self._q = self._start = q
        #: Whether ``q`` is in the form that was chosen for it, and not still the bare start.
        self.has_form = has_form
        #: By when the result should have been built.
        self.deadline = options.deadline(_CLOSING_END)
        self._compiler = Compiler(options.compile)
        self._history: list[float] = []
        self._path: list[Particles] = []
        self._missing = [0.0]
        self._steering = Steering()
        self._searches = options.search and problem.draw_starts is not None
        self._best: dict[int, _Scored] = {}
        self._last = Score(-math.inf, 0.0, math.inf)
        self._first_parameters = read_parameters(problem.target)

    @property
    def q(self) -> Particles:
        return self._q.on(self._device)

    @property
    def has_stepped(self) -> bool:
        return bool(self._history)

    def iterate(self) -> str:
        """Step until there is a reason to stop, and give that."""
        options = self._options
        total = None if options.method._adaptive else options.max_steps
        with tqdm(total=total, desc="Fitting", unit=" steps", disable=not options.progress) as bar:
            self._compiler.report_to(bar)
            try:
                with time_limit(options.deadline(_STEP_END), self.target.can_stop_alone):
                    return self._loop(bar)
            except OutOfTime:
                return "cut_short"

    def finish(self, quiet: bool = False) -> Record:
        """:meth:`iterate`, check the result, and warn unless it has converged."""
        with self.target.compiling(self._compiler):
            return self._finish(quiet)

    def _finish(self, quiet: bool) -> Record:
        options, target = self._options, self.target
        nats = 0.0
        try:
            reason = self.iterate()
            self._q = self._q.settled()
            with time_limit(self.deadline, target.can_stop_alone):
                outcome, elbo = self._conclude(reason)
                if self._history:
                    nats = left_out(self._problem, self._q, reason == "converged")
        except OutOfTime:
            outcome, elbo = Outcome("cut_short"), self._best_so_far()
        except KeyboardInterrupt:
            if not target.can_stop_alone:
                raise
            outcome, elbo = Outcome("interrupted"), self._best_so_far()
            self.deadline = -math.inf
        message = explain(outcome, len(self._history)) + self._compiler.advice
        reason = _REPORTED_AS.get(outcome.reason, outcome.reason)
        if reason not in (*AT_REST, "callback") and not quiet:
            warn(message, ConvergenceWarning)
        form = self._q.covariance.describe(nats > _MAX_LEFT_OUT)
        if nats > _MAX_LEFT_OUT:
            form = f"{form}; a rough bound on what is left out is {nats:,.0f} nats"
            if options.request.covariance == "auto":
                warn(
                    f'covariance="auto" took an approximate form, a {form}. Pass '
                    'covariance="low_rank" to accept that, or "dense" to hold every correlation.'
                )
        path, modes = [q.on(self._device) for q in self._path], self._steering.modes
        if modes and modes.q.count == 1:  # which is the fit itself
            modes = modes._replace(q=Modes.of_fit(self._q).q)
        return Record(
            self.q, self._mixture, elbo, reason, message, form, self._history, path,
            target.batching.name, target.describe(), target.num_evaluations, target.num_calls,
            options.compile, options.progress, modes and modes.on(self._device),
            self._steering.work,
        )  # fmt: skip

    def _choose_form(self, bar: tqdm[Any]) -> Problem:
        """Gives the problem with the check that the form still suits."""
        problem, options, products = self._problem, self._options, 0

        def tick(count: int) -> None:
            nonlocal products
            products += count
            bar.set_postfix_str(f"probing sparsity: {products:,} products", refresh=False)
            bar.update(0)

        request = options.request.for_method(options.method)
        chooser = Chooser(request, problem.target, problem.generator, tick)
        self._q = self._start = chooser.choose(self._q)
        self.has_form = True
        return replace(problem, recheck=chooser.recheck, may_be_dense=request.may_be_dense(self._q))

    @interruptible
    def _loop(self, bar: tqdm[Any]) -> str:
        problem = self._problem if self.has_form else self._choose_form(bar)
        self._path = [self._q] if self._q.dim <= _MAX_PLOTTED_DIM else []
        reason = self._descend(problem, bar)
        if reason in _SEARCHED and self._searches:
            bar.set_description("Searching for modes")
            better = self._steering.at_rest(problem, self._q, reason != "converged")
            bar.set_description("Fitting")
            if better:
                self._q, self._best = better, {}
                reason = self._descend(replace(problem, is_cold=False), bar)
        return reason

    def _descend(self, problem: Problem, bar: tqdm[Any]) -> str:
        options, method, limit = self._options, self._options.method, self._options.max_steps
        state, last = method._start(problem, self._q), _MAX_STEPS if limit is None else limit
        for number in range(len(self._history) + 1, last + 1):
            is_slow = number == _SLOW_STEPS and self._searches and method._adaptive
            if is_slow and (better := self._steering.on_the_way(problem, self._q)):
                self._best, state = {}, method._start(replace(problem, is_cold=False), better)
            parameters = read_parameters(problem.target) if problem.target.parameters else None
            state, report = method._step(problem, state)
            self._q = state.q
            self._record(number, report, parameters)
            bar.set_postfix_str(f"ELBO {report.elbo:.6g}", refresh=False)
            bar.update()
            stop = self._call_back(number, report)
            if number % _RUNAWAY_STEPS == 0 and not self._q.extent().max() < RUNAWAY:
                return "diverged"
            if report.stop and (method._adaptive or limit is None):
                return report.stop
            if stop:
                return "callback"
            if options.max_seconds is not None and problem.target.anywhere(options.is_late()):
                return "max_seconds"
        return "max_steps"

    def _record(self, number: int, report: Report, parameters: Tensor | None) -> None:
        self._history.append(report.elbo)
        self._missing.append(report.missing)
        if self._path:
            self._path.append(self._q)
        if report.scored is None:
            return
        era, self._last = number.bit_length(), Score(report.elbo, 0.0, report.spread)
        if not report.missing and report.elbo > self._best.get(era, (-float("inf"),))[0]:
            values = self._first_parameters if parameters is None else parameters
            self._best[era] = _Scored(report.elbo, report.scored, values)
            if len(self._best) > _CANDIDATES:
                del self._best[min(self._best, key=lambda key: self._best[key].elbo)]

    def _call_back(self, number: int, report: Report) -> bool:
        target, callback = self.target, self._options.callback
        stop = False
        if callback is not None:
            q, like = self._q, target.like
            step = Step(number, report.elbo, lambda: q.to_distribution(like, self._mixture))
            with time_limit(math.inf), users_default_device():
                answer = callback(step)
            self._compiler.doubt()
            stop = isinstance(answer, bool | np.bool_) and bool(answer)
        return target.anywhere(stop)

    def _adopt(self, q: Particles, parameters: Tensor) -> None:
        self._q = q.settled()
        assign_parameters(self.target, parameters)

    def _best_so_far(self) -> float:
        """Take the best state and return its ELBO. The user is waiting, so the estimates that there
        are must do."""
        self._q = self._q.settled()
        elbo = self._history[-1] if self._history else float("nan")
        best = max(self._best.values(), key=lambda seen: seen.elbo, default=None)
        if best is not None and best.elbo > self._last.elbo + 10 + self._q.dim**0.5:
            self._adopt(best.q, best.parameters)
            elbo = best.elbo
        return elbo

    @interruptible
    def _conclude(self, reason: str) -> tuple[Outcome, float]:
        problem = self._problem
        problem.target.use_all_data()
        if reason == "diverged":
            angle, hint = wide_angle(problem, self._q), improper(problem, self._start, self._q)
            self._adopt(self._start, self._first_parameters)
            if angle or hint:
                outcome = Outcome("circular", angle) if angle else Outcome(reason, hint)
                return outcome, self._score().elbo
            return Outcome("unstable"), self._take_best(self._score()).elbo
        last = self._last if self._last.spread < SMOOTH and reason == "converged" else self._score()
        found = self._take_best(last)
        if found is not last and reason in AT_REST:
            reason = "noise"
        # Where the steps met no density says nothing of an earlier state.
        recent = self._missing[-1 - len(self._history) // 5 :] if found is last else [0.0]
        outcome = examine(
            problem, self._options.method, self._start, self._q, found, reason, recent
        )
        if outcome.reason == "diverged":
            self._adopt(self._start, self._first_parameters)
            found = self._score()
        return outcome, found.elbo

    def _score(self) -> Score:
        """Always on the same random numbers, so that most noise cancels in a comparison."""
        generator = new_generator(self._q.loc, self._problem.generator.initial_seed() + 1)
        return score(replace(self._problem, generator=generator), self._q)

    def _take_best(self, found: Score) -> Score:
        """Go back to an earlier state if fresh nodes confirm that it was better."""
        for seen in sorted(self._best.values(), key=lambda seen: -seen.elbo):
            if seen.elbo < found.elbo + _MARGIN + min(_ERRORS * found.error, self._q.dim):
                break
            q, parameters = self._q, read_parameters(self.target)
            is_better = False
            try:
                self._adopt(seen.q, seen.parameters)
                other = self._score()
                # One draw on a wall makes the error as large as the loss, and must not excuse it.
                error = min(found.error, 10 * other.error) + other.error
                if is_better := other.elbo > found.elbo + _MARGIN + _ERRORS * error:
                    found = other
            finally:
                if not is_better:
                    self._adopt(q, parameters)
        return found
