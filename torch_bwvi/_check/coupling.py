"""Short Markov chains, each coupled to draws from the fit, which measure how far that is off.

Hamiltonian dynamics turn a standard normal by a quarter in the time pi / 2, so a trajectory of that
length ends at its own first momentum. On the posterior it ends nearby, and the gap is the fit's
error with little noise (Piponi, Hoffman and Sountsov, 2020).

A scale of many latents moves too slowly for that. It is held, at draws from its corrected Gaussian,
while the others move. They give the slope of its marginal log density, by Fisher's identity, and
that slope says where the draws belong.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.numerics import median, spectrum
from .._core.randomness import randn
from .._fit.base import Problem
from .._gaussian import Particles
from .._sample.kernels import hmc
from .._sample.kernels.state import ChainState, metropolis, uniform
from .._target.globals import SMALL_MODEL
from .._target.target import Target
from .budget import Budget
from .comparison import SMALL, Error, Errors, compare
from .response import Response
from .tails import tail_variances

#: Leapfrog steps in the quarter turn. They are stable up to 40 times the fit's curvature.
_STEPS = 5
#: Iterations that only leave the start, and bounds on those that are kept.
_BURN_IN, _FEWEST_ITERATIONS, _MOST_ITERATIONS = 2, 4, 16
#: Bounds on the number of chains. The most bring the noise of a rough fit's errors below 0.05.
_FEWEST_CHAINS, _MOST_CHAINS = 12, 128
#: The share of a diagnosis's work that one run takes, and the most entries that its draws may have.
SHARE, _MAX_ENTRIES = 0.2, 2**23
#: With this many draws, a direction is measured more exactly when it moves,
_MANY_DRAWS = 500
#: so only those whose variance grows by this factor are held.
_VERY_SLOW_RATIO = 2.5
#: Chains have come to rest after this many times the iterations that they take to relax.
_RELAXATIONS = 2.5
#: In a large model, the Metropolis test forgives this many times the median error in the energy.
#: That grows with the number of latents, while each one's bias stays a small share of its error.
_FORGIVEN = 5.0
#: The median counts as at least this, times sqrt(d). Where it is tiny, ordinary errors would else
#: be refused, and one refusal parts a chain from its twin in every latent.
_LEAST_ENERGY_ERROR = 0.002
#: The chains do not follow the posterior if they refuse more trajectories than this share.
_MAX_REFUSED = 0.25
#: Nor if they forgive a median error of more than this, times sqrt(d).
_MAX_ENERGY_ERROR = 0.1
#: A held direction's marginal is far from Gaussian if its slope misses the Gaussian's by this root
#: mean square, beyond a constant. One step along that slope then does not reach it.
_MAX_MISFIT = 0.7
#: The mean is then unknown of each global that has more than this share of its variance there.
_MAX_SHARE = 0.05
#: Derivatives along the linear response are differences over this many standard deviations.
_DIFFERENCE = 1e-3
#: A direction is left out of the fit if the chains part from their twins along it by this mean
#: square, in the fit's variances. Where the posterior is twice as wide, they part by more.
_MAX_PARTING = 1.5


class Evidence(NamedTuple):
    """The errors of the fit's draws, and of the corrected ones if there are any."""

    fit: Errors
    corrected: Errors | None = None
    #: If not, the posterior is too far from the fit to be reached, and the errors may be larger.
    is_reliable: bool = True
    #: Whether no direction can have escaped the check.
    is_complete: bool = True

    def vouches_for(self, errors: Errors) -> bool:
        """Whether a report with these errors, which are among its own, is right."""
        is_small = all(error.is_within(SMALL) for error in errors.values())
        return self.is_reliable and self.is_complete and is_small

    def saved(self) -> dict[str, Any]:
        both = self.fit, self.corrected
        fit, corrected = (None if x is None else {k: [*e] for k, e in x.items()} for x in both)
        return {**self._asdict(), "fit": fit, "corrected": corrected}

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> Evidence:
        both = saved["fit"], saved["corrected"]
        fit, corrected = (x and {name: Error(*error) for name, error in x.items()} for x in both)
        return cls(fit, corrected, saved["is_reliable"], saved["is_complete"])


class _ResponseMetric:
    """The root of the corrected covariance, without the directions that are held."""

    def __init__(self, response: Response) -> None:
        self._response, self._family = response, response.q.covariance
        self.rank = response.q.dim
        self._change = response.after - response.before
        self._change[: response.num_slow] = -response.before[: response.num_slow]

    def unwhiten(self, z: Tensor) -> Tensor:
        offsets = self._family.unwhiten(z[None])[0]
        return offsets.addmm(self._response.coordinates(offsets), self._change)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        response = self._response
        grads = grads.index_add(1, response.entries, grads @ self._change.T @ response.basis)
        return self._family.whiten_gradient(grads[None])[0]


class _Coupled(NamedTuple):
    """Each is ``[iterations, chains, ...]``."""

    points: Tensor
    #: The fit's draws from the same random numbers.
    twins: Tensor
    #: Of the log marginal density in each held coordinate, less that of its corrected Gaussian.
    slopes: Tensor
    is_sound: bool


def measure(
    problem: Problem, response: Response, budget: Budget, tick: Callable[[], object] = lambda: None
) -> Evidence:
    """Run chains from the draws of ``response``, which may correct nothing."""
    q, entries = response.q, response.entries
    count, iterations = _size(problem.target, budget, q)
    if count * iterations >= _MANY_DRAWS:
        slowest = int((response.ratios > _VERY_SLOW_RATIO).sum())
        response = replace(response, steps=response.steps[:slowest])
    points, twins, slopes, is_sound = _run(problem, response, count, iterations, tick)
    is_complete = q.covariance.is_complete or _parting(response, points, twins) < _MAX_PARTING
    lost = problem.target.space.sites_of(_move_held(response, points, slopes.mean(0)))
    reports = [twins, *([response.widen(twins)] if len(entries) else [])]
    found = compare(problem.target, points, reports, tail_variances(problem, q))
    # Where the posterior has n times the variance of their metric, chains relax in n iterations.
    narrowest = 1 + min(error.estimate[1] for error in found[-1].values())
    is_reliable = is_sound and iterations * narrowest**2 > _RELAXATIONS
    fit, *corrected = ({**x, **{name: x[name].without_mean() for name in lost}} for x in found)
    return Evidence(fit, corrected[0] if corrected else None, is_reliable, is_complete)


def _run(
    problem: Problem, response: Response, count: int, iterations: int, tick: Callable[[], object]
) -> _Coupled:
    q, generator, evaluate = response.q, problem.generator, problem.target.values_and_grads
    metric, slow = _ResponseMetric(response), slice(response.num_slow)
    held = _stratified(count, response.num_slow, q.loc, generator)
    sizes = q.loc.new_full((count,), math.pi / 2 / _STEPS)

    def twin(momentum: Tensor) -> Tensor:
        offsets = q.covariance.unwhiten(momentum[None])[0]
        moves = held - response.coordinates(offsets)[:, slow]
        return q.loc + offsets.addmm(moves, response.before[slow])

    state = ChainState.at(evaluate, response.widen(twin(randn((count, q.dim), q.loc, generator))))
    slope, rows = _MarginalSlope(response), []
    for number in range(_BURN_IN + iterations):
        momentum = randn((count, q.dim), q.loc, generator)
        end, kinetic, diverged = hmc.trajectory(evaluate, state, metric, momentum, sizes, _STEPS)
        errors = (end.log_density - state.log_density + kinetic).abs().nan_to_num(math.inf)
        typical = median(errors.masked_fill(diverged, math.inf), 0)
        typical = typical.clamp(min=_LEAST_ENERGY_ERROR * math.sqrt(q.dim))
        typical = typical if q.dim > SMALL_MODEL else torch.zeros_like(typical)
        level = uniform(sizes, generator)
        state, info = metropolis(state, end, kinetic + _FORGIVEN * typical, diverged, level)
        if number >= _BURN_IN:
            rows.append((state.points, twin(momentum), slope(state), ~info.accepted, typical))
        tick()
    points, twins, slopes, refused, typical = (torch.stack(x) for x in zip(*rows, strict=True))
    is_sound = refused.double().mean() < _MAX_REFUSED
    is_sound &= typical.mean() < _MAX_ENERGY_ERROR * math.sqrt(q.dim)
    return _Coupled(points, twins, slopes + held, bool(is_sound))


def _move_held(response: Response, points: Tensor, slopes: Tensor) -> Tensor:
    """Move the points, in place, to where each chain's excess ``slopes`` say that the held
    coordinates belong. Returns the entries for which that failed: they are left as corrected.

    A constant excess is a shift of that size. One that grows with the distance changes the standard
    deviation by half its rate.
    """
    entries, axes = response.entries, response.after[: response.num_slow]
    misfit = slopes - slopes.mean(0)
    is_near = misfit.square().mean(0) < _MAX_MISFIT**2
    points += (slopes - misfit / 2).where(is_near, 0.0) @ axes
    missed = axes[~is_near][:, entries].square().sum(0)
    return entries[missed > _MAX_SHARE * response.after[:, entries].square().sum(0)]


def _size(target: Target, budget: Budget, q: Particles) -> tuple[int, int]:
    """How many chains, and how many kept iterations, the budget and the memory allow."""
    costs = budget.costs
    calls = SHARE * budget.total / target.count_batches() / (_STEPS + 1)  # one for the comparison
    count = (calls / (_BURN_IN + _FEWEST_ITERATIONS) - costs.per_call) / costs.per_point
    count = min(count / 2, _MOST_CHAINS, _MAX_ENTRIES / _FEWEST_ITERATIONS / q.dim)
    count = max(int(count), _FEWEST_CHAINS)
    iterations = min(calls / costs.call(count) - _BURN_IN, _MAX_ENTRIES / count / q.dim)
    return count, int(min(max(iterations, _FEWEST_ITERATIONS), _MOST_ITERATIONS))


def _stratified(count: int, dim: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Normal quantiles of unit variance, in a random order in each of ``dim`` columns."""
    ranks = randn((count, dim), like, generator).argsort(0)
    values = torch.special.ndtri((ranks.to(like.dtype) + 0.5) / count)
    return values / values.square().mean(0).sqrt()


class _MarginalSlope:
    """An estimate of the slope of the log marginal density in each held coordinate.

    For any vector field ``v`` that raises one coordinate at unit rate and keeps the others, that
    slope is the mean of ``v . grad log p + div v`` given the coordinates. The field that moves the
    fit along its linear response leaves the least noise.
    """

    def __init__(self, response: Response) -> None:
        self._response, self._slow = response, slice(response.num_slow)
        self._tilted = [
            [response.tilted(j, sign * _DIFFERENCE) for sign in (1, -1)]
            for j in range(response.num_slow)
        ]

    def __call__(self, state: ChainState) -> Tensor:
        response, slow, q = self._response, self._slow, self._response.q
        if not self._tilted:
            return state.points[:, :0]
        axes = response.after[slow]
        # The last rows give the field's own change in the held coordinates, which is taken out.
        offsets = torch.cat([state.points - q.loc, 0 * q.loc, axes])
        z, count, found = q.covariance.whiten(offsets[None]), len(state.points), []
        for j, (ahead, behind) in enumerate(self._tilted):
            field = (ahead.place(z) - behind.place(z))[0] / (2 * _DIFFERENCE)
            spreading = (ahead.covariance.log_det - behind.covariance.log_det) / (2 * _DIFFERENCE)
            rates = response.coordinates(field)[:, slow] / response.ratios[slow].sqrt()
            spreading = spreading - (rates[count + 1 :] - rates[count]).trace()
            field = field[:count] - rates[:count] @ axes + axes[j]
            found.append((field * state.grads).sum(-1) + spreading)
        return torch.stack(found, -1)


def _parting(response: Response, points: Tensor, twins: Tensor) -> float:
    """The largest mean square of the chains' last gaps from their twins, in any direction that the
    response does not cover."""
    gaps = (points - response.widen(twins)).flatten(0, 1)[-2 * _MOST_CHAINS :]
    gaps = gaps - response.coordinates(gaps) / response.ratios.sqrt() @ response.after
    z = response.q.covariance.whiten(gaps[None])[0]
    return float(spectrum(z @ z.T)[0][-1]) / len(z)
