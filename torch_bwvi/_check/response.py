"""Linear response: the covariance that the fitted mean's sensitivity implies.

Add ``t x_i`` to the log density, and the rate at which the posterior mean moves with ``t`` is
column ``i`` of the posterior covariance. The best Gaussian's mean is far more accurate than its
covariance, and so is that rate (Giordano, Broderick and Jordan, 2018). It solves one linear system,
whose matrix is the derivative of Newton's step on fixed nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.numerics import diagonal, eye, solve, spectrum, symmetric
from .._fit.base import Problem
from .._fit.objective import Objective
from .._fit.refit import displaced, linearised
from .._gaussian import Dense, Particles
from .._gaussian.diagonal import Diagonal
from .._gaussian.nodes import signs
from .._target.globals import SMALL_MODEL

#: A cheap model gets up to this many nodes, since a small, skewed posterior's response is noisy,
_NODES = 4096
#: while they take no more intermediate entries than this.
_WORK = 1e6
#: A model that needs a loop pays for each node as for a call.
_LOOP_NODES = 32
#: A column is solved when this share of it is left. The variance's error is about the square.
_TOLERANCE = 0.03
#: More columns than this, of a large model, are screened. Fewer cost no more one by one.
_MANY_ENTRIES = 12
#: A sum of columns is solved to this share, since each is a small part of it.
_SUM_TOLERANCE = 0.01
#: The screen ends when so many sums have shown no mispredicted row,
_PASSES = 2
#: which is one whose errors add up to this, in variances.
_MAX_ERROR = 0.15
#: The most products for each column,
_PRODUCTS_EACH = 6
#: and so many more for the slow directions that all share.
_MORE_PRODUCTS = 30
#: The response of a converged fit is never much narrower than the fit. Below this ratio of
#: variances, its curvature was not positive.
_MIN_RATIO = 0.5
#: In a large model, directions whose variance grows by this factor are slow: Markov chains take
#: many steps to cross them. At most this many are treated so.
_SLOW_RATIO, _MAX_SLOW = 1.3, 16


@dataclass(frozen=True)
class Response:
    """A Gaussian ``q``, widened so that its ``entries`` have the covariance ``columns`` with all
    latents. Each row of ``basis`` gives a coordinate that is standard normal under ``q``. They stay
    independent when widened, and the one that widens most comes first."""

    q: Particles
    entries: Tensor  # [G]
    columns: Tensor  # [G, d]
    #: Entries that were asked for, and whose response is not to be trusted.
    failed: Tensor
    basis: Tensor  # [G, G]
    #: Each coordinate's variance, when widened.
    ratios: Tensor
    #: How all latents move with one standard deviation of each coordinate, ``[G, d]``.
    before: Tensor
    after: Tensor
    #: For each slow coordinate, the step of ``q`` that raises it by a standard deviation.
    steps: Tensor

    @classmethod
    def of(cls, q: Particles, entries: Tensor, columns: Tensor, failed: Tensor) -> Response:
        old = q.covariance.columns(entries)[0] if len(entries) else columns
        lower = torch.linalg.cholesky(old[:, entries])
        inverse = torch.linalg.solve_triangular(lower, eye(lower), upper=False)
        ratios, vectors = spectrum(inverse @ columns[:, entries] @ inverse.T)
        ratios, basis = ratios.flip(0), vectors.flip(1).T @ inverse
        loadings = basis @ old, basis @ columns / ratios.sqrt().unsqueeze(-1)
        return cls(q, entries, columns, failed, basis, ratios, *loadings, columns[:0])

    @classmethod
    def none(cls, q: Particles, failed: Tensor | None = None) -> Response:
        """One that changes nothing."""
        entries = q.loc.new_zeros(0, dtype=torch.long)
        return cls.of(q, entries, q.loc[:0], entries if failed is None else failed)

    def saved(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("entries", "columns", "failed", "steps")}

    @classmethod
    def load(cls, saved: Mapping[str, Any], q: Particles) -> Response:
        found = cls.of(q, saved["entries"], saved["columns"], saved["failed"])
        return replace(found, steps=saved["steps"])

    def with_globals_spread(self, covariance: Tensor) -> Response:
        """The others follow its entries as before, and those have this ``covariance``."""
        slopes = solve(self.columns[:, self.entries], self.columns)
        return Response.of(self.q, self.entries, covariance @ slopes, self.failed)

    @property
    def num_slow(self) -> int:
        return len(self.steps)

    def coordinates(self, offsets: Tensor) -> Tensor:
        return offsets[..., self.entries] @ self.basis.T

    def widen(self, points: Tensor) -> Tensor:
        """Give draws from ``q`` the response's covariance, by a linear map."""
        return points + self.coordinates(points - self.q.loc) @ (self.after - self.before)

    def tilted(self, coordinate: int, distance: float) -> Particles:
        """The best Gaussian when a slow coordinate is pulled a short distance."""
        return displaced(self.q, distance * self.steps[coordinate])

    @cached_property
    def marginals(self) -> Particles:
        """Independent latents with the widened standard deviations."""
        rest = (self.q.scales.square() - self.before.square().sum(0)).clamp(min=0)
        scales = (rest + self.after.square().sum(0)).sqrt()
        return Particles.of(self.q.loc, Diagonal.independent(scales))

    def marginal(self, entries: Tensor) -> Particles:
        """The widened Gaussian over a few latents."""
        before, after = self.before[:, entries], self.after[:, entries]
        old = self.q.covariance.columns(entries)[0][:, entries]
        lower = torch.linalg.cholesky_ex(old - before.T @ before + after.T @ after).L
        return Particles.of(self.q.loc[:, entries], Dense.from_tril(lower[None]))


def respond(problem: Problem, q: Particles, entries: Tensor, go_on: Callable[[], bool]) -> Response:
    """``go_on`` is called before each product, and may end the solve early."""
    target, family, objective = problem.target, q.covariance, Objective(problem)
    fewest = objective.nodes(q)
    most = _LOOP_NODES if target.is_slow else _NODES // target.count_batches()
    most = min(most, int(_WORK / (target.work + target.site_entries(q.loc[0]))))
    multiple = most // fewest.z.shape[1]
    product = linearised(objective, q, objective.nodes(q, multiple) if multiple > 1 else fewest)
    target.refresh(problem.generator)

    units = q.loc.new_zeros(1, len(entries), q.dim)
    units[0, torch.arange(len(entries), device=entries.device), entries] = 1
    tilts = family.whiten_gradient(units)[0]
    budget = _MORE_PRODUCTS + _PRODUCTS_EACH * len(entries)
    solver = _Krylov(product, q.dim + family.stretch_size, budget, go_on)
    if len(entries) > _MANY_ENTRIES and q.dim > SMALL_MODEL:
        solved = _screen(solver, torch.linalg.qr(tilts.T).Q.T, problem.generator)
    else:
        solved = [solver.extend(tilt) for tilt in tilts]
    # Later columns have widened the space, so all are read from it at the end.
    means = torch.stack([solver.solve(tilt)[: q.dim] for tilt in tilts])
    columns = family.unwhiten(means[None])[0]
    columns[:, entries] = symmetric(columns[:, entries])
    ratios = diagonal(columns[:, entries]) / tilts.square().sum(-1)
    good = torch.tensor(solved, dtype=torch.bool, device=entries.device) & (ratios > _MIN_RATIO)
    good &= columns.isfinite().all(-1)
    while info := int(torch.linalg.cholesky_ex(columns[good][:, entries[good]]).info):
        good[good.nonzero()[info - 1]] = False
    found = Response.of(q, entries[good], columns[good], entries[~good])
    slow = min(int((found.ratios > _SLOW_RATIO).sum()), _MAX_SLOW) if q.dim > SMALL_MODEL else 0
    slow_tilts = (found.basis / found.ratios.sqrt().unsqueeze(-1))[:slow] @ tilts[good]
    steps = torch.stack(list(map(solver.solve, slow_tilts))) if slow else found.steps
    return replace(found, steps=steps)


def _screen(solver: _Krylov, basis: Tensor, generator: torch.Generator | None) -> list[bool]:
    """Which of the orthonormal rows of ``basis`` the solver has been made to serve.

    Most of many globals are coefficients, whose response follows from the few slow directions. So
    random sums of all rows are solved, and only a row that they show to be mispredicted is solved
    on its own.
    """
    solved: dict[int, bool] = {}
    passed, is_first = 0, True
    while passed < _PASSES and len(solved) < len(basis):
        wanted = signs((len(basis),), basis, generator) @ basis
        predicted = solver.solve(wanted)
        if not solver.extend(wanted, _SUM_TOLERANCE):
            return [solved[i] if i in solved else solver.extend(x) for i, x in enumerate(basis)]
        errors = (basis @ (solver.solve(wanted) - predicted)[: len(wanted)]).abs()
        wrong = [i for i, x in enumerate(errors.tolist()) if not x < _MAX_ERROR and i not in solved]
        passed += not wrong
        if not is_first:  # the first sum has brought the slow directions in
            solved.update({i: solver.extend(basis[i]) for i in wrong})
        is_first = False
    return [solved.get(i, True) for i in range(len(basis))]


class _Krylov:
    """Minimal residuals (GCR) in one growing space, which all right-hand sides share: they have the
    same few slow directions. The matrix is near the identity in all others. A right-hand side may
    leave out its last zeros."""

    def __init__(
        self, product: Callable[[Tensor], Tensor], size: int, budget: int, go_on: Callable[[], bool]
    ) -> None:
        self._product, self._size, self._budget, self._go_on = product, size, budget, go_on
        self._pairs: list[tuple[Tensor, Tensor]] = []  # directions, and their orthonormal images

    def extend(self, wanted: Tensor, tolerance: float = _TOLERANCE) -> bool:
        """Widen the space until it solves for ``wanted``. False if it could not."""
        residual, goal = self._split(wanted)[1], tolerance * wanted.norm()
        while not residual.norm() <= goal:
            if len(self._pairs) >= self._budget or not self._go_on():
                return False
            direction = residual / residual.norm()
            known, image = self._split(self._product(direction))
            length = image.norm()
            if not 1e-6 < length < math.inf:
                return False
            self._pairs.append(((direction - known) / length, image / length))
            residual = residual - (self._pairs[-1][1] @ residual) * self._pairs[-1][1]
        return True

    def solve(self, wanted: Tensor) -> Tensor:
        solution, residual = self._split(wanted)
        return solution + residual

    def _split(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        residual = torch.cat([wanted, wanted.new_zeros(self._size - len(wanted))])
        solution = torch.zeros_like(residual)
        for direction, image in self._pairs:
            weight = image @ residual
            solution.addcmul_(direction, weight)
            residual.addcmul_(image, weight, value=-1)
        return solution, residual
