"""The stopping rule: average noisy steps in growing windows, and compare each with the last.

All lengths are in the Fisher metric, where half a squared distance is a KL divergence in nats,
so no rule here depends on the scale of the latents.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ...families import Particles
from .._model_parameters import ParameterStep

#: Each window is this many times as long as the last, so the first ones soon count for little.
_GROWTH = 1.5
#: The iterates may scatter this many tolerances from the optimum. Their average is then off by
#: about the square of that.
_MAX_SCATTER = 10.0
#: A steady drift goes on until a window gains less than this share of the tolerance.
_DRIFT_SHARE = 0.02
#: A random walk of n steps travels less than this many times n squared lengths between the
#: centres of two windows. In windows of a step or two, a straight line travels the second times n.
_WALK, _LINE = 1.5, 0.6
#: A mixture's components go on trading places long after that has stopped paying. It is done when
#: it gains less than the tolerance in this many steps.
_MIXTURE_STEPS = 50
#: Past this flow time, a gain that has kept this share of its size is noise in a slow direction.
_WANDERING_TIME, _WANDERING_SHARE = 8, 0.6
#: Noise cuts the step size by this. A drift doubles it, up to the second number times the stable
#: one: more momentum than that overshoots.
_SHORTER, _LONGEST_STEP = 0.7, 4.0
#: A global creeps if its moves in two windows in a row, in standard deviations, multiply to this.
_CREEP = 1.0
#: The ELBO itself is judged in windows of at least this many steps, and by its 10% trimmed mean.
_PLATEAU_STEPS, _TRIM = 24, 0.1
#: It is on a plateau when, in two windows in a row, it gains less than its own standard error or
#: than this many tolerances.
_PLATEAU_GAIN, _PLATEAU_WINDOWS = 20, 2
#: Or than this many of the looser tolerance that noise has brought.
_NOISY_PLATEAU_GAIN = 4
#: A tolerance loosens until the noise of this many steps on the fewest nodes meets it. Steps are
#: that noisy only where the posterior is far from any Gaussian, and more digits would mean nothing.
_ENOUGH_STEPS = 100
#: That is convergence if the average's noise is below this many nats for each latent, or about 0.3
#: standard deviations. If not, windows grow to the second length before the fit gives up.
_PLATEAU_NOISE, _LAST_WINDOW = 0.05, 250


class Tolerance(NamedTuple):
    """In nats. Noise may loosen it from ``least`` to ``most``."""

    least: float
    most: float


class Level(NamedTuple):
    """The ELBO over one window."""

    mean: float
    error: float


@dataclass(frozen=True)
class Window:
    """Running sums over the steps of one window."""

    size: int
    step_size: float
    stable_size: float = 1.0  # the longest step without momentum
    elbos: tuple[float, ...] = ()
    sums: tuple[Tensor, ...] = ()  # of the means, the weights and the family's tensors
    path: float = 0.0  # the sum of squared step lengths
    time: float = 0.0  # how long the flow has run, in full Newton steps
    parameters: tuple[Tensor, ...] = ()  # the sums of the model parameters' changes and gradients
    before: Particles | None = None  # the average of the window before
    lag: tuple[int, float] = (0, 0.0)  # its steps and time
    last_gain: float = math.inf
    last_level: Level | None = None
    flat_windows: int = 0
    last_drift: Tensor | None = None  # of the globals

    @property
    def steps(self) -> int:
        return len(self.elbos)

    def add(
        self,
        q: Particles,
        elbo: float,
        length: float,
        coverage: float,
        parameters: ParameterStep | None,
    ) -> Window:
        """Count a step of squared ``length`` that followed ``coverage`` of the gradient."""
        moves = self.parameters
        if parameters is not None:
            length += 2 * parameters.gain * self.step_size**2
            moves = _add(moves, (parameters.change, self.step_size * parameters.gradient))
        return replace(
            self,
            elbos=(*self.elbos, elbo),
            sums=_add(self.sums, (q.loc, q.weights, *q.covariance.tensors)),
            path=self.path + length,
            time=self.time + self.step_size * coverage,
            parameters=moves,
        )

    def emptied(self) -> Window:
        return replace(self, elbos=(), sums=(), path=0.0, time=0.0, parameters=())

    def average(self, last: Particles) -> Particles:
        loc, weights, *rest = self.sums
        covariance = last.covariance.mean_of(rest, self.steps)
        return Particles.of(loc / self.steps, covariance, weights.log())

    def level(self) -> Level:
        cut = int(_TRIM * self.steps)
        kept = [max(x, -1e100) for x in sorted(self.elbos)[cut : self.steps - cut]]
        # Trimming narrows the spread by about a third.
        return Level(statistics.fmean(kept), 1.5 * statistics.pstdev(kept) / math.sqrt(len(kept)))


class Verdict(NamedTuple):
    stop: str | None
    drifting: bool  # the steps go one way, and not to and fro
    too_long: bool  # only a shorter step, or more nodes, will end the fit
    noisy: bool  # an average is better than an iterate
    gain: float  # nats, from the window before to this one
    scatter: float  # nats by which noise keeps one iterate from the optimum
    flat_windows: int = 0
    drift: Tensor | None = None


def judge(window: Window, average: Particles, wanted: Tolerance, effort: int) -> Verdict:
    """Converged means that neither noise nor slow progress is worth the tolerance."""
    h, steps = window.step_size, window.steps
    length = window.path / steps
    scatter, noise = length / (4 * h), length / (2 * h * h * steps)
    tolerance = min(max(wanted.least, noise * steps * effort / _ENOUGH_STEPS), wanted.most)
    noisy = scatter > tolerance / 4
    if window.before is None:
        return Verdict(None, False, scatter > _MAX_SCATTER * tolerance, noisy, math.inf, scatter)
    squared = window.before.squared_distance(average)
    if window.parameters:
        squared = squared + (window.parameters[0] @ window.parameters[1]).abs()
    travel = float(squared)
    span, time = (steps + window.lag[0]) / 2, (window.time + window.lag[1]) / 2
    # Travel, squared and over time, is the ELBO gained. It shows a drift too slow for one step to.
    gain = travel / time
    drifting = travel > min(_WALK, _LINE * span) * span * length
    # The noise of many locals hides the drift of a few globals.
    entries = average.covariance.global_entries
    drift = ((average.loc - window.before.loc) / average.covariance.scale_guess)[:, entries]
    creeping = window.last_drift is not None and bool((drift * window.last_drift > _CREEP).any())
    creeping &= steps < _LAST_WINDOW
    drifting |= creeping
    if average.count > 1:
        settled = gain < tolerance * max(1.0, span / _MIXTURE_STEPS)
    else:
        settled = gain < tolerance * (_DRIFT_SHARE if drifting else 1.0)
    quiet = noise < tolerance and scatter < _MAX_SCATTER * tolerance
    # Averaging removes the noise of quick directions. That of slow ones goes only with the step.
    wandering = (
        not settled
        and time > _WANDERING_TIME
        and gain > _WANDERING_SHARE * window.last_gain
        and noisy
    )
    too_long = scatter > _MAX_SCATTER * tolerance or wandering

    least_gain = max(_PLATEAU_GAIN * wanted.least, _NOISY_PLATEAU_GAIN * tolerance)
    flat_windows = (window.flat_windows + 1) * (_is_flat(window, least_gain) and not creeping)
    stop = "converged" if settled and quiet else None
    if stop is None and flat_windows >= _PLATEAU_WINDOWS:
        calm = max(noise, scatter / 10) < _PLATEAU_NOISE * average.dim
        stop = "plateau" if calm else "noise" if steps >= _LAST_WINDOW else None
    return Verdict(
        stop, drifting, too_long, noisy and not drifting, gain, scatter, flat_windows, drift
    )


def _is_flat(window: Window, least_gain: float) -> bool:
    if window.last_level is None or window.steps < _PLATEAU_STEPS:
        return False
    before, now = window.last_level, window.level()
    return now.mean - before.mean < max(least_gain, math.hypot(now.error, before.error))


def following(window: Window, average: Particles, verdict: Verdict) -> Window:
    """The next window, with a longer step on a drift and a shorter in noise."""
    step_size, stable = window.step_size, window.stable_size
    if verdict.drifting:
        step_size = min(stable * (_LONGEST_STEP if window.steps > 2 else 1.0), 2 * step_size)
    elif verdict.too_long or (step_size > stable and verdict.gain < 4 * verdict.scatter):
        step_size *= _SHORTER
    return Window(
        math.ceil(_GROWTH * window.size),
        step_size,
        stable,
        before=average,
        lag=(window.steps, window.time),
        last_gain=verdict.gain,
        last_level=window.level(),
        flat_windows=verdict.flat_windows,
        last_drift=verdict.drift,
    )


def _add(totals: tuple[Tensor, ...], terms: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(a + b for a, b in zip(totals, terms, strict=True)) if totals else terms
