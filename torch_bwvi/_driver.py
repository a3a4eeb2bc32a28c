"""The one loop that runs every method, and says why it stopped."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ._assessment import final_elbo, remaining_gain
from ._errors import ConvergenceWarning, Refusal, require_count, step_too_large, warn
from ._families import RUNAWAY, Particles, Posterior
from ._numerics import diagonal
from ._result import FitResult
from ._targets.checks import check_gradient
from ._targets.density import name_entry
from .methods._base import Method, Problem, Report, require_method
from .methods._flow import Flow

_DEFAULT_MAX_STEPS = 5000
#: Trajectories are kept, for plots, up to this dimension.
_MAX_PLOTTED_DIM = 2
#: A fit in which more than this share of recent nodes was not finite has not converged.
_MAX_MISSING = 0.01
#: Nor has one whose dtype rounds a latent by more than this many standard deviations.
_MAX_BLUR = 0.5
#: A method that cannot judge itself has converged if a full step would gain less than this many
#: nats, times sqrt(d).
_GAIN_TOLERANCE = 0.02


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
    max_steps: int | None
    progress: bool
    callback: Callable[[Step], Any] | None

    def __post_init__(self) -> None:
        require_method(self.method)
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps, minimum=0)
        if self.callback is not None and not callable(self.callback):
            raise Refusal(f"callback must be a function of one step, but got {self.callback!r}.")


class Run:
    """One fit. ``q`` is always its last good state, also after an error."""

    def __init__(self, problem: Problem, q: Particles, options: Options, mixture: bool) -> None:
        self._problem, self._options, self._mixture = problem, options, mixture
        self._start = q
        self._state = options.method._start(problem, q)
        self._history: list[float] = []
        self._path = [q] if q.dim <= _MAX_PLOTTED_DIM else []
        self._missing = [0.0]
        self._landmarks = deque([q.extent()], maxlen=4)  # at steps that are powers of two

    @property
    def q(self) -> Particles:
        return self._state.q

    def finish(self) -> FitResult:
        """Step until there is a reason to stop, and warn unless it is convergence."""
        target = self._problem.target
        try:
            # A callback could change what the model reads, which a captured graph would miss.
            with nullcontext() if self._options.callback else target.capturing():
                reason = self._loop()
        except KeyboardInterrupt:
            if not target.can_stop_alone:
                raise
            reason = "interrupted"
        if reason == "interrupted":
            elbo = self._history[-1] if self._history else float("nan")
        else:
            reason, elbo = self._examine(reason)
        message = self._explain(reason)
        if reason == "diverged":
            self._state = self._options.method._start(self._problem, self._start)
        if reason not in ("converged", "callback"):
            warn(message, ConvergenceWarning)
        return FitResult(
            self.q, target, self._mixture, elbo, reason, message, self._history, self._path
        )

    def _loop(self) -> str:
        method, limit = self._options.method, self._options.max_steps
        stops_early = method._adaptive or limit is None
        total = None if stops_early else limit
        with tqdm(
            total=total, desc="Fitting", unit=" steps", disable=not self._options.progress
        ) as bar:
            for number in range(1, 1 + (_DEFAULT_MAX_STEPS if limit is None else limit)):
                self._state, report = method._step(self._problem, self._state)
                self._record(number, report)
                bar.set_postfix_str(f"ELBO {report.elbo:.6g}", refresh=False)
                bar.update()
                stop = self._call_back(number, report)
                if number % 4 == 0 and not self.q.extent().max() < RUNAWAY:
                    return "diverged"
                if report.converged and stops_early:
                    return "converged"
                if stop:
                    return "callback"
        return "max_steps"

    def _record(self, number: int, report: Report) -> None:
        self._history.append(report.elbo)
        self._missing.append(report.missing)
        if self._path:
            self._path.append(self.q)
        if number & (number - 1) == 0:
            self._landmarks.append(self.q.extent())

    def _call_back(self, number: int, report: Report) -> bool:
        target, callback = self._problem.target, self._options.callback
        stop = False
        if callback is not None:
            q, like = self.q, target.density.like
            step = Step(number, report.elbo, lambda: q.to_distribution(like, self._mixture))
            stop = callback(step) is True
        return target.anywhere(stop)

    def _examine(self, reason: str) -> tuple[str, float]:
        """Look at the end state on fresh nodes, and correct the reason by what they show."""
        problem, method = self._problem, self._options.method
        problem.target.use_all_data()
        if reason == "diverged":
            return reason, final_elbo(problem, self._start)
        check_gradient(problem.target, self.q)
        elbo = final_elbo(problem, self.q)
        if reason == "callback":
            return reason, elbo
        recent = self._missing[-1 - len(self._history) // 5 :]
        if sum(recent) / len(recent) > _MAX_MISSING:
            return "not_finite", elbo
        if self._blur().max() > _MAX_BLUR:
            return "rounding", elbo
        if method._adaptive and (method._is_unbiased or reason != "converged"):
            return reason, elbo
        gain = remaining_gain(problem, self.q)
        if gain < _GAIN_TOLERANCE * self.q.dim**0.5:
            return "converged", elbo
        fell = gain > 10 * self.q.dim and elbo < final_elbo(problem, self._start) - gain / 2
        if fell and isinstance(method, Flow):
            raise step_too_large(method.step_size, "the ELBO fell")
        return "biased" if reason == "converged" else reason, elbo

    def _blur(self) -> Tensor:
        """Each coordinate's rounding error, in conditional standard deviations."""
        q = self.q.triangular()
        return q.weights @ (self._problem.target.eps * q.loc.abs() / diagonal(q.root))

    def _explain(self, reason: str) -> str:
        steps = len(self._history)
        stopped = f"The fit stopped after {steps} steps without converging"
        growth = (self.q.extent() / self._landmarks[0]).nan_to_num(torch.inf)
        if reason == "diverged":
            growth = self.q.extent().nan_to_num(torch.inf)
        culprit = (self._blur() if reason == "rounding" else growth).argmax()
        site = name_entry(self._problem.target.density.slices, int(culprit))
        improper = (
            f"Site {site} runs away, so the posterior may be improper. Give it a proper prior, "
            "or data that bound it."
        )
        hint = f" {improper}" if steps >= 32 and growth.max() > 2 else ""
        return {
            "converged": f"Converged after {steps} steps.",
            "callback": f"The callback stopped the fit after {steps} steps.",
            "interrupted": f"{stopped}: it was interrupted. Call fit again to go on.",
            "max_steps": f"{stopped}: it reached max_steps. Call fit again to go on.{hint}",
            "diverged": f"{stopped}, and is back at its start. {improper}",
            "biased": f"{stopped}: it is at rest, but its estimates are biased on this target. Use "
            'quadrature=SphericalRadial() and curvature="stein", or the default method.',
            "rounding": f"{stopped}: site {site} is narrower than its dtype can resolve at its "
            "size. Use float64, or centre the site and the data.",
            "not_finite": f"{stopped}: the log density is not finite on part of the fitted "
            "Gaussian. Express hard limits as the support of a prior, or as a change of "
            f"variables, and look for overflow.{hint}",
        }[reason]
