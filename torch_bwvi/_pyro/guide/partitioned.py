"""A fit in which each process holds its own groups, and only Gaussians over the globals are sent.

This is partitioned variational inference (Bui et al., 2018), whose fixed point is the one-process
fit. A rank fits the globals and its groups to its own part of the density, times a Gaussian factor
that stands for the other ranks. Between such rounds the globals' mean takes Newton's step, with
each rank's curvature from linear response: plain message passing would creep.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._check.finished import Finished
from ..._check.response import Response, respond
from ..._core.errors import ConvergenceWarning, Refusal, warn
from ..._core.numerics import eye, from_spectrum, narrow, spectrum
from ..._fit.base import Problem
from ..._fit.driver import Driver, Options
from ..._fit.record import AT_REST
from ..._gaussian import Particles
from ..._gaussian.distribution import LOG_SQRT_2PI
from ..._gaussian.sparse import groups
from ..._report.result import FitResult
from ..._target.shards import Ranks
from ..._target.source import Source
from ..model.density import ModelDensity
from ..model.messages import Message
from ..model.shares import find_shares

#: Rounds end when no rank's Gaussian over the globals is more nats than this, for each global, from
#: the common one. The ranks' own fits are no more exact.
_AGREEMENT = 0.01
#: Newton's method takes three to six.
_MAX_ROUNDS = 60
#: Steps in a round. Alone, a rank's data may leave a global all but free, and its fit would creep.
_ROUND_STEPS = 30
#: A round moves the globals' mean by at most this many of their corrected standard deviations.
_MAX_MOVE = 30.0


class _Cavity(NamedTuple):
    """``exp(slope (x - centre) - (x - centre) precision (x - centre) / 2)`` over the globals."""

    centre: Tensor
    slope: Tensor
    precision: Tensor

    def log(self, entries: Tensor, point: Tensor) -> Tensor:
        offset = point[..., entries.to(point.device)] - narrow(self.centre, point)
        pull = narrow(self.slope, point) - offset @ narrow(self.precision, point) / 2
        return (pull * offset).sum(-1)

    def gradient(self, mean: Tensor) -> Tensor:
        return self.slope - self.precision @ (mean - self.centre)

    def expected(self, mean: Tensor, covariance: Tensor) -> Tensor:
        spread = (self.precision * covariance).sum() / 2
        return (self.slope + self.gradient(mean)) @ (mean - self.centre) / 2 - spread


def fit_own_groups(
    ranks: Ranks, density: ModelDensity, problem: Problem, q: Particles, options: Options
) -> FitResult:
    """The fit of this rank's groups and of the globals, which all ranks then agree on."""
    entries = q.covariance.global_entries
    _require_partition(ranks, density, len(entries))
    (mean,) = ranks.from_first([q.loc[0, entries]])
    q = _with_globals(q, mean, _covariance(q))
    density.share = partial(
        _part, find_shares(density, narrow(q.loc[0], density.like), ranks), ranks.size
    )
    cavity = _Cavity(mean, 0 * mean, torch.diag(0 * mean))
    history: list[float] = []
    for _ in range(_MAX_ROUNDS):
        left = math.inf if options.max_steps is None else options.max_steps - len(history)
        density.extra = partial(cavity.log, entries)
        run = Driver(problem, q, replace(options, max_steps=int(min(left, _ROUND_STEPS))), False)
        record = run.finish(quiet=True)  # a failure is said at the end, by every rank
        q, problem, history = run.q, replace(problem, is_cold=False), history + record.history
        mean, covariance = q.loc[0, entries], _covariance(q)
        entropy = torch.logdet(covariance) / 2 + len(entries) * (0.5 + LOG_SQRT_2PI)
        own = record.elbo - cavity.expected(mean, covariance) - entropy * (1 - 1 / ranks.size)
        (elbo,) = ranks.sum([own])
        is_paused = record.reason == "max_steps" and left > _ROUND_STEPS
        own_reason = "converged" if is_paused or record.reason in AT_REST else record.reason
        outcomes = ranks.gather((own_reason, record.message))
        reason, message = next((x for x in outcomes if x[0] != "converged"), outcomes[0])
        response = None
        if record.reason in AT_REST:
            response = respond(problem, q, entries, lambda: not options.is_late())
        q, cavity, total, gap = _exchange(ranks, q, cavity, response)
        if reason != "converged" or not ranks.anywhere(
            is_paused or gap > _AGREEMENT * len(entries)
        ):
            break
    else:
        reason = "noise"
        message = "The fit stopped without converging: the ranks do not agree on the globals."
    if reason not in ("converged", "callback"):
        warn(message, ConvergenceWarning)
    density.extra = partial(cavity.log, entries)
    message = f"Converged after {len(history)} steps." if reason == "converged" else message
    record = record._replace(elbo=float(elbo), reason=reason, message=message, history=history)
    whole = Response.none(q, entries)
    if response is not None and not len(response.failed):
        whole = replace(response, q=q).with_globals_spread(total)  # as all the ranks allow
    source = Source.of(density, q, problem.target, math.inf)
    return FitResult(Finished(record._replace(q=q), source, whole))


def _part(share: Callable[[Message], float], ranks: int, site: Message) -> float:
    """The ranks' parts add up to the density, where their shares have it for their mean."""
    return share(site) / ranks


def _exchange(
    ranks: Ranks, q: Particles, cavity: _Cavity, response: Response | None
) -> tuple[Particles, _Cavity, Tensor, float]:
    """The state with the common globals; the next cavity; the globals' corrected covariance; and
    the nats by which this rank disagreed."""
    entries = q.covariance.global_entries
    mean, covariance = q.loc[0, entries], _covariance(q)
    # Of this rank's part alone: its curvature with the rest held still, and with it refitted.
    held = refitted = covariance.inverse() - cavity.precision
    if response is not None and not len(response.failed):
        refitted = response.columns[:, entries].inverse() - cavity.precision
    slope = -cavity.gradient(mean)
    all_held, all_refitted, centre = ranks.sum([held, refitted, mean / ranks.size])
    (ascent,) = ranks.sum([slope - refitted @ (centre - mean)])
    common = _positive_inverse(all_held, all_held)
    corrected = _positive_inverse(all_refitted, all_held)
    move = corrected @ ascent
    centre = centre + move * (_MAX_MOVE / (move @ ascent).abs().sqrt()).clamp(max=1)
    (others,) = ranks.sum([slope - refitted @ (centre - mean)])
    others = others - (slope - refitted @ (centre - mean))
    # The squared eigenvalues of a matrix that is not symmetric add up to the trace of its square.
    excess = covariance @ common.inverse() - eye(common)
    gap = (centre - mean) @ corrected.inverse() @ (centre - mean) / 2
    gap = gap + (excess * excess.T).sum() / 4
    following = _Cavity(centre, others, common.inverse() - held)
    return _with_globals(q, centre, common), following, corrected, float(gap)


def _positive_inverse(matrix: Tensor, like: Tensor) -> Tensor:
    units = like.diagonal().abs().rsqrt()
    values, vectors = spectrum(units[:, None] * matrix * units)
    return units[:, None] * from_spectrum(vectors, 1 / values.abs().clamp(min=1e-9)) * units


def _covariance(q: Particles) -> Tensor:
    root = groups.globals_of(q).root[0]
    return root @ root.T


def _with_globals(q: Particles, mean: Tensor, covariance: Tensor) -> Particles:
    moved = groups.with_globals_at(q, mean[None])
    return groups.with_globals(moved, torch.linalg.cholesky(covariance)[None])


def _require_partition(ranks: Ranks, density: ModelDensity, shared: int) -> None:
    own = density.layout.own_groups
    assert own is not None
    if density.parameters:
        raise Refusal(
            f"With the groups of plate '{own.plate}' split among ranks, fit cannot train the "
            "model's own parameters. Give them priors, so that they are global latents."
        )
    rows = own.rows.cpu().double()
    sums = [float(rows.pow(power).sum()) for power in range(3)]
    everyone = ranks.gather((own.size, shared, sums))
    n = own.size
    expected = n, n * (n - 1) / 2, n * (n - 1) * (2 * n - 1) / 6
    totals = [sum(x[2][power] for x in everyone) for power in range(3)]
    if len({x[:2] for x in everyone}) > 1 or any(
        abs(a - b) > 1e-13 * b for a, b in zip(totals, expected, strict=True)
    ):
        raise Refusal(
            f"Latents lie in the plate '{own.plate}', so each of its {n:,} groups must belong to "
            "just one rank, and all ranks need the same other sites. Pass each rank its own rows."
        )
