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
from ..methods._base import Problem
from ..methods._gradient import estimate, probe
from ..methods.whitened.sampler import Sampler

#: A cheap model gets up to this many nodes, while they take no more intermediate entries than the
#: second number. The response of a small, skewed posterior is noisy on fewer.
_NODES, _WORK = 4096, 1e6
#: A column is solved when this share of it is left. The variance's error is about the square.
_TOLERANCE = 0.03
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
    solver = _Krylov(product, _MORE_PRODUCTS + _PRODUCTS_EACH * len(entries), go_on)
    padding = (0, family.stretch_size)
    solved = [solver.extend(torch.nn.functional.pad(tilt, padding)) for tilt in tilts]
    # Later columns have widened the space, so all are read from it at the end.
    means, shifts = tilts.clone(), tilts.new_zeros(len(tilts))
    for row, tilt in enumerate(tilts if rest else ()):
        solution = solver.solve(torch.nn.functional.pad(tilt, padding))
        means[row], shifts[row] = solution[: q.dim], solution @ rest[0]
    columns = family.colour(means[None])[0]
    columns[:, entries] = symmetric(columns[:, entries])
    ratios = diagonal(columns[:, entries]) / tilts.square().sum(-1)
    good = torch.tensor(solved, dtype=torch.bool, device=entries.device) & (ratios > _MIN_RATIO)
    good &= columns.isfinite().all(-1)
    while info := int(torch.linalg.cholesky_ex(columns[good][:, entries[good]]).info):
        good[good.nonzero()[info - 1]] = False
    return Response(q, entries[good], columns[good], shifts[good], entries[~good])


class _Krylov:
    """Minimal residuals (GCR) in one growing space, which all right-hand sides share: they have the
    same few slow directions. The matrix is near the identity in all others."""

    def __init__(
        self, product: Callable[[Tensor], Tensor], budget: int, go_on: Callable[[], bool]
    ) -> None:
        self._product, self._budget, self._go_on = product, budget, go_on
        self._pairs: list[tuple[Tensor, Tensor]] = []  # directions, and their orthonormal images

    def extend(self, wanted: Tensor) -> bool:
        """Widen the space until it solves for ``wanted``. False if it could not."""
        residual, goal = self._split(wanted)[1], _TOLERANCE * wanted.norm()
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
        solution, residual = torch.zeros_like(wanted), wanted.clone()
        for direction, image in self._pairs:
            weight = image @ residual
            solution.addcmul_(direction, weight)
            residual.addcmul_(image, weight, value=-1)
        return solution, residual
