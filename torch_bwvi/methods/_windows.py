"""Near the optimum: average the noisy steps in growing windows, and decide when to stop.

All lengths are in the Fisher metric, where half a squared distance is a KL divergence in nats,
so no rule here depends on the scale of the latents.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._families import Particles
from .._numerics import eye
from ._parameters import ParameterStep

#: The iterates may scatter this many tolerances from the optimum. Their average is then off by
#: about the square of that.
_MAX_SCATTER = 10.0
#: A steady drift goes on until a window gains less than this share of the tolerance.
_DRIFT_SHARE = 0.02
#: A mixture's components go on trading places long after that has stopped paying. It is done when
#: it gains less than the tolerance in this many steps.
_MIXTURE_STEPS = 50


@dataclass(frozen=True)
class Window:
    """Running sums over the steps of one window."""

    size: int
    step_size: float
    steps: int = 0
    sums: tuple[Tensor, ...] = ()  # of loc, root and weights
    path: float = 0.0  # the sum of squared step lengths
    time: float = 0.0  # how long the flow has run, in full Newton steps
    parameters: tuple[Tensor, ...] = ()  # the sums of the model parameters' changes and slopes
    before: Particles | None = None  # the average of the window before
    lag: tuple[int, float] = (0, 0.0)  # its steps and time
    last_gain: float = math.inf

    def add(
        self, q: Particles, length: float, coverage: float, parameters: ParameterStep | None
    ) -> Window:
        """Count a step of squared ``length`` that followed ``coverage`` of the gradient."""
        moves = self.parameters
        if parameters is not None:
            length += 2 * parameters.gain * self.step_size**2
            moves = _add(moves, (parameters.change, self.step_size * parameters.slope))
        return replace(
            self,
            steps=self.steps + 1,
            sums=_add(self.sums, (q.loc, q.root, q.weights)),
            path=self.path + length,
            time=self.time + self.step_size * coverage,
            parameters=moves,
        )

    def average(self, triangular: bool) -> Particles:
        loc, root, weights = (total / self.steps for total in self.sums)
        if triangular:
            return Particles.from_tril(loc, root, weights.log())
        return Particles(loc, root, weights.log(), torch.linalg.slogdet(root)[1])


class Verdict(NamedTuple):
    converged: bool
    drifting: bool  # the steps go one way, and not to and fro
    too_long: bool  # only a shorter step, or more nodes, will end the fit
    gain: float  # nats, from the window before to this one
    scatter: float  # nats by which noise keeps one iterate from the optimum


def judge(window: Window, average: Particles, tolerance: float) -> Verdict:
    """Converged means that neither noise nor slow progress is worth ``tolerance`` nats."""
    h, steps = window.step_size, window.steps
    length = window.path / steps
    scatter, noise = length / (4 * h), length / (2 * h * h * steps)
    if window.before is None:
        return Verdict(False, False, scatter > _MAX_SCATTER * tolerance, math.inf, scatter)
    travel = _squared_distance(window.before, average)
    if window.parameters:
        travel = travel + (window.parameters[0] @ window.parameters[1]).abs()
    span, time = (steps + window.lag[0]) / 2, (window.time + window.lag[1]) / 2
    # Travel, squared and over time, is the ELBO gained. It shows a drift too slow for one step to.
    gain = float(travel) / time
    drifting = float(travel) > min(1.5, 0.6 * span) * span * length  # a random walk goes less far
    if average.count > 1:
        settled = gain < tolerance * max(1.0, span / _MIXTURE_STEPS)
    else:
        settled = gain < tolerance * (_DRIFT_SHARE if drifting else 1.0)
    quiet = noise < tolerance and scatter < _MAX_SCATTER * tolerance
    # Averaging removes the noise of quick directions. That of slow ones goes only with the step.
    wandering = (
        not settled and time > 8 and gain > 0.6 * window.last_gain and scatter > tolerance / 4
    )
    too_long = scatter > _MAX_SCATTER * tolerance or wandering
    return Verdict(settled and quiet, drifting, too_long, gain, scatter)


def following(window: Window, average: Particles, verdict: Verdict, longest: float) -> Window:
    """The next window: half as long again, with a longer step on a drift and a shorter in noise."""
    step_size = window.step_size
    if verdict.drifting:
        step_size = min(longest if window.steps > 2 else 1.0, 2 * step_size)
    elif verdict.too_long or (step_size > 1 and verdict.gain < 4 * verdict.scatter):
        step_size *= 0.7
    size = math.ceil(1.5 * window.size)
    return Window(
        size, step_size, before=average, lag=(window.steps, window.time), last_gain=verdict.gain
    )


def _add(totals: tuple[Tensor, ...], terms: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(a + b for a, b in zip(totals, terms, strict=True)) if totals else terms


def _squared_distance(p: Particles, q: Particles) -> Tensor:
    offset = torch.cat([(q.loc - p.loc).unsqueeze(-1), q.root], -1)
    if p.is_triangular:
        whitened = torch.linalg.solve_triangular(p.root, offset, upper=False)
    else:
        whitened = torch.linalg.solve_ex(p.root, offset).result
    shift, stretch = whitened[..., 0], whitened[..., 1:]
    each = shift.square().sum(-1) + (stretch @ stretch.mT - eye(stretch)).square().sum((1, 2)) / 2
    return q.weights @ each + 4 * (q.weights.sqrt() - p.weights.sqrt()).square().sum()
