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

from ..._gaussian import Particles
from ..model_parameters import ParameterStep
from ..settings import STOPPING
from .state import Tolerance


class Estimate(NamedTuple):
    """The ELBO over some steps, with its standard error."""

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
    last_sums: tuple[Tensor, ...] = ()
    last_level: Estimate | None = None
    last_rise: float = math.inf  # what this window must exceed to be climbing
    flat_windows: int = 0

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

    def average(self, last: Particles, is_pooled: bool = False) -> Particles:
        """Of this window's iterates, or pooled with those of the one before."""
        loc, weights, *rest = _add(self.last_sums if is_pooled else (), self.sums)
        steps = self.steps + is_pooled * self.lag[0]
        return Particles.of(loc / steps, last.covariance.mean_of(rest, steps), weights.log())

    def level(self) -> Estimate:
        """As a 10% trimmed mean."""
        cut = int(0.1 * self.steps)
        kept = [max(x, -1e100) for x in sorted(self.elbos)[cut : self.steps - cut]]
        # Trimming narrows the spread by about a third.
        return Estimate(
            statistics.fmean(kept), 1.5 * statistics.pstdev(kept) / math.sqrt(len(kept))
        )

    def rise(self) -> Estimate:
        """Over the window before."""
        before, now = self.last_level or Estimate(-math.inf, 0.0), self.level()
        return Estimate(now.mean - before.mean, math.hypot(now.error, before.error))


class Verdict(NamedTuple):
    stop: str | None
    drifting: bool  # the steps go one way, and not to and fro
    too_long: bool  # only a shorter step, or more nodes, will end the fit
    noisy: bool  # an average is better than an iterate
    gain: float  # nats, from the window before to this one
    scatter: float  # nats by which noise keeps one iterate from the optimum
    flat_windows: int = 0
    is_pooled: bool = False  # whether the answer includes the window before


def judge(window: Window, average: Particles, bounds: Tolerance, node_multiple: int) -> Verdict:
    """Converged means that neither noise nor slow progress is worth the tolerance."""
    h, steps = window.step_size, window.steps
    length = window.path / steps
    scatter, noise = length / (4 * h), length / (2 * h * h * steps)
    affordable = noise * steps * node_multiple / STOPPING.enough_steps
    tolerance = min(max(bounds.wanted, affordable), bounds.loosest)
    noisy, too_long = scatter > tolerance / 4, scatter > STOPPING.max_scatter * tolerance
    if window.before is None:
        return Verdict(None, False, too_long, noisy, math.inf, scatter)
    squared = window.before.squared_distance(average)
    if window.parameters:
        squared = squared + (window.parameters[0] @ window.parameters[1]).abs()
    travel = float(squared)
    span, time = (steps + window.lag[0]) / 2, (window.time + window.lag[1]) / 2
    # Travel, squared and over time, is the ELBO gained. It shows a drift too slow for one step to.
    gain = travel / time
    drifting = travel > min(STOPPING.walk, STOPPING.line * span) * span * length
    drifting = drifting or _is_climbing(window)
    # Without a drift, the window before is as good as this one, and both together have less noise.
    is_pooled = average.count == 1 and not drifting
    share = steps / (steps + is_pooled * window.lag[0])
    if average.count > 1:
        settled = gain < tolerance * max(1.0, span / STOPPING.mixture_steps)
    else:
        settled = gain < tolerance / share

    min_gain = max(STOPPING.plateau_gain * bounds.wanted, STOPPING.noisy_plateau_gain * tolerance)
    flat_windows = (window.flat_windows + 1) * _is_flat(window, min_gain)
    stop = "converged" if settled and share * noise < tolerance and not too_long else None
    if stop is None and flat_windows >= 2:  # one may be chance
        # However short the window, its average is no noisier than one iterate.
        calm = min(max(noise, scatter / 10), scatter) < STOPPING.plateau_noise * average.dim
        stop = "plateau" if calm else "noise" if steps >= STOPPING.last_window else None
    noisy, is_pooled = noisy and not drifting, is_pooled and stop == "converged"
    return Verdict(stop, drifting, too_long, noisy, gain, scatter, flat_windows, is_pooled)


def _is_flat(window: Window, min_gain: float) -> bool:
    if window.last_level is None or window.steps < STOPPING.plateau_steps:
        return False
    rise = window.rise()
    return rise.mean < max(min_gain, rise.error) and not _is_climbing(window)


def _is_climbing(window: Window) -> bool:
    """Whether the ELBO rises by more in each window, as it does far from the end of a valley. The
    steps' noise can hide that drift."""
    if window.steps < STOPPING.climbing_steps:
        return False
    rise = window.rise()
    return rise.mean > max(STOPPING.clear_rise * rise.error, window.last_rise - rise.error)


def following(window: Window, average: Particles, verdict: Verdict) -> Window:
    """The next window, with a longer step on a drift and a shorter in noise."""
    step_size, stable = window.step_size, window.stable_size
    if verdict.drifting:
        step_size = min(stable * (STOPPING.max_speed_up if window.steps > 2 else 1), 2 * step_size)
    elif verdict.too_long or (step_size > stable and verdict.gain < 4 * verdict.scatter):
        step_size *= STOPPING.shorter
    return Window(
        math.ceil(STOPPING.growth * window.size),
        step_size,
        stable,
        before=average,
        lag=(window.steps, window.time),
        last_sums=window.sums,
        last_level=window.level(),
        # A shorter step raises the level by up to about the scatter, which is no climb.
        last_rise=max(window.rise().mean, 2 * verdict.scatter * (step_size < window.step_size)),
        flat_windows=verdict.flat_windows,
    )


def _add(totals: tuple[Tensor, ...], terms: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(a + b for a, b in zip(totals, terms, strict=True)) if totals else terms
