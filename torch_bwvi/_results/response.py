"""Linear response: the covariance that the fitted mean's sensitivity implies.

Add ``t x_i`` to the log density, and the rate at which the posterior mean moves with ``t`` is
column ``i`` of the posterior covariance. The best Gaussian's mean is far more accurate than its
covariance, and so is that rate (Giordano, Broderick and Jordan, 2018). It solves one linear system,
whose matrix is the derivative of Newton's step on fixed nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.numerics import diagonal, symmetric
from ..families import Dense, Particles
from ..families.nodes import signs
from ..methods._base import Problem
from ..methods._gradient import estimate, probe
from ..methods.whitened.sampler import Sampler
from .selection import SMALL_MODEL

#: A cheap model gets up to this many nodes, while they take no more intermediate entries than the
#: second number. The response of a small, skewed posterior is noisy on fewer.
_NODES, _WORK = 4096, 1e6
#: A column is solved when this share of it is left. The variance's error is about the square.
_TOLERANCE = 0.03
#: More columns than this, of a large model, are screened. Fewer cost no more one by one.
_MANY_ENTRIES = 12
#: A sum of columns is solved to this share, since each is a small part of it. The screen ends when
#: so many sums have shown no row whose errors add up to the third number, in variances.
_SUM_TOLERANCE, _PASSES, _MAX_ERROR = 0.01, 2, 0.15
#: The most products for all columns: so many each, and the second number more.
_PRODUCTS_EACH, _MORE_PRODUCTS = 6, 30
#: Differences are over this length in the Fisher metric, times sqrt(d), within the second pair.
#: Longer ones see the third derivative, and shorter ones float32's rounding.
_STEP, _STEP_RANGE = 0.01, (0.05, 0.5)
#: The response of a converged fit is never much narrower than the fit. Below this ratio of
#: variances, its curvature was not positive.
_MIN_RATIO = 0.5


@dataclass(frozen=True)
class Response:
    """A Gaussian ``q`` whose ``entries`` have the covariance ``columns`` with all latents."""

    q: Particles
    entries: Tensor  # [G]
    columns: Tensor  # [G, d]
    #: How far the entries' means would move at the ELBO's optimum on the nodes used.
    shifts: Tensor  # [G]
    #: Entries that were asked for, and whose response is not to be trusted.
    failed: Tensor

    @cached_property
    def _loadings(self) -> tuple[Tensor, Tensor, Tensor]:
        """The old factor of the entries; and each latent's regression on the whitened entries,
        before and after."""
        old = self.q.covariance.columns(self.entries)[0]
        lower, new_lower = (torch.linalg.cholesky(x[:, self.entries]) for x in (old, self.columns))
        before = torch.linalg.solve_triangular(lower, old, upper=False)
        return lower, before, torch.linalg.solve_triangular(new_lower, self.columns, upper=False)

    def apply(self, points: Tensor) -> Tensor:
        """Turn draws from ``q`` into corrected ones, by a linear map."""
        lower, before, after = self._loadings
        offsets = (points - self.q.loc)[:, self.entries]
        return points + torch.linalg.solve_triangular(lower, offsets.T, upper=False).T @ (
            after - before
        )

    @cached_property
    def scales(self) -> Tensor:
        """The corrected standard deviations, ``[d]``."""
        _, before, after = self._loadings
        rest = (self.q.scales[0].square() - before.square().sum(0)).clamp(min=0)
        return (rest + after.square().sum(0)).sqrt()

    def marginal(self, entries: Tensor) -> Particles:
        before, after = (x[:, entries] for x in self._loadings[1:])
        old = self.q.covariance.columns(entries)[0][:, entries]
        lower = torch.linalg.cholesky_ex(old - before.T @ before + after.T @ after).L
        return Particles.of(self.q.loc[:, entries], Dense.from_tril(lower[None]))


def respond(problem: Problem, q: Particles, entries: Tensor, go_on: Callable[[], bool]) -> Response:
    """``go_on`` is called before each product, and may end the solve early."""
    target, family = problem.target, q.covariance
    fewest = Sampler().nodes(problem, q)
    effort = min(_NODES, int(_WORK / (target.work + q.dim))) // fewest.z.shape[1]
    nodes = Sampler().nodes(problem, q, effort) if effort > 1 else fewest
    target.density.refresh(problem.generator)
    one = torch.ones_like(q.log_weights)

    def step_at(vector: Tensor) -> Tensor:
        shift, stretch = vector[None].to(q.loc).tensor_split([q.dim], 1)
        moved = q.moved(shift, family.exp(stretch))
        gradient = estimate(target, moved, probe(target, moved, moved.covariance.follow(nodes)))
        step = moved.covariance.newton(gradient.mean, gradient.curvature, one, None, target.eps)
        return torch.cat([-gradient.mean[0], step.stretch[0]])

    size = min(max(_STEP * math.sqrt(q.dim), _STEP_RANGE[0]), _STEP_RANGE[1])
    rest: list[Tensor] = []

    def product(direction: Tensor) -> Tensor:
        behind, ahead = step_at(-size * direction), step_at(size * direction)
        rest[:] = rest or [(behind + ahead) / 2]
        return (behind - ahead) / (2 * size)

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
    means, shifts = tilts.clone(), tilts.new_zeros(len(tilts))
    for row, tilt in enumerate(tilts if rest else ()):
        solution = solver.solve(tilt)
        means[row], shifts[row] = solution[: q.dim], solution @ rest[0]
    columns = family.colour(means[None])[0]
    columns[:, entries] = symmetric(columns[:, entries])
    ratios = diagonal(columns[:, entries]) / tilts.square().sum(-1)
    good = torch.tensor(solved, dtype=torch.bool, device=entries.device) & (ratios > _MIN_RATIO)
    good &= columns.isfinite().all(-1)
    while info := int(torch.linalg.cholesky_ex(columns[good][:, entries[good]]).info):
        good[good.nonzero()[info - 1]] = False
    return Response(q, entries[good], columns[good], shifts[good], entries[~good])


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
