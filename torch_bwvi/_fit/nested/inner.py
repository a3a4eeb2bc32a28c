"""The inner problem: the locals' best Gaussian on five nodes, with the globals at a point."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussian.conditional.precisions import Precision
from ..._gaussian.nodes import Nodes, mirrored
from ..._gaussian.sparse.curvature import MANY_GLOBALS
from ..._target.target import Target
from .. import lbfgs
from ..base import Problem
from ..settings import INNER, LINE_SEARCH


class LocalFit(NamedTuple):
    loc: Tensor  # [d]
    precision: Precision
    offsets: Tensor  # [5, d], of the nodes
    energy: float  # the negative ELBO given the globals, less a constant
    gradient: Tensor  # [d], of that in ``loc``
    whitened: Tensor  # [n], the locals' part
    predicted_decrease: float  # by Newton's step of their means
    error: float = 0.0  # about the most by which a solve's energy may be off


@dataclass(frozen=True)
class Inner:
    target: Target
    nodes: Nodes
    held: frozenset[str]  # the sites that are all global
    is_central: bool  # whether Hessians are taken at the centre alone, as Laplace's method does
    #: A full set, on which a solve is then scored. Without one, the search is rough: a precision
    #: may leave out several nats, and the five nodes' noise stays in the slope.
    full_nodes: Nodes | None = None

    @classmethod
    def of(cls, problem: Problem, precision: Precision) -> Inner:
        shared, slices = set(precision.globals_.tolist()), problem.target.space.slices
        held = (name for name, x in slices.items() if shared.issuperset(range(x.start, x.stop)))
        nodes = mirrored(precision.columns(2, problem.generator), 1)
        return cls(
            problem.target, nodes, frozenset(held), precision.num_products >= INNER.many_products
        )

    @property
    def is_rough(self) -> bool:
        return self.full_nodes is None

    def checked(self, fit: LocalFit, allowed: float) -> Inner:
        """With Hessians on all five nodes, if the centre alone loses more nats than ``allowed``."""
        return replace(self, is_central=self.is_central and self._lost_at_centre(fit) < allowed)

    def reconsidered(self, fit: LocalFit) -> Inner:
        """Back at the centre alone, once that is all but right. A poor start is no guide."""
        if self.is_central or not self.is_rough or fit.precision.num_products < INNER.many_products:
            return self
        return replace(self, is_central=True).checked(fit, fit.precision.left_out + INNER.rough)

    def refined(self, fit: LocalFit, generator: torch.Generator) -> Inner:
        nodes = mirrored(fit.precision.columns(fit.precision.full_pairs, generator), 1)
        allowed = max(INNER.central_loss, fit.precision.left_out)
        return replace(self.checked(fit, allowed), full_nodes=nodes)

    def scored(self, fit: LocalFit) -> LocalFit:
        """With the energy and the gradient of the full set of nodes, if there is one."""
        if (nodes := self.full_nodes) is None:
            return fit
        found = self._evaluate(fit.loc, fit.precision, _offsets(nodes, fit.precision), nodes)
        energy = found.energy - found.predicted_decrease
        return fit._replace(energy=energy, gradient=found.gradient)

    def place(self, loc: Tensor, precision: Precision) -> LocalFit:
        return self._evaluate(loc, precision, _offsets(self.nodes, precision), self.nodes)

    def products(self, fit: LocalFit, vectors: Tensor) -> Tensor | None:
        """With the potential's Hessian, averaged over the nodes, or for many over one pair."""
        offsets, weights = fit.offsets, self.nodes.weights[0]
        if len(vectors) >= MANY_GLOBALS:
            half = fit.precision.unwhiten(self.nodes.z[0, :1].sign())
            offsets, weights = torch.cat([half, -half]), torch.full_like(weights[:2], 0.5)
        return self.target.hessian_products(fit.loc + offsets, -weights, vectors)

    def solve(
        self, near: LocalFit, loc: Tensor, goal: float, rate: float
    ) -> tuple[LocalFit | None, float]:
        """The fit at the globals of ``loc``, to within ``goal`` nats, or None if it is not found.

        A Hessian costs more than a gradient, so each serves several steps of the means. ``rate``
        is the share of one Hessian's gain that the next still finds, which is zero in a linear
        model. It is given as last seen, and returned likewise.

        A vague local's variance and the curvature that it meets can swing to and fro. So after the
        energy has risen, Hessians are taken on all five nodes, which move only halfway each time.
        """
        last, slack = math.inf, max(INNER.left_out * goal, INNER.rough * self.is_rough)
        start, offsets, ceiling, rises = near.precision.trimmed(slack), near.offsets, math.inf, 0
        for count in range(INNER.hessians):
            is_central = self.is_central and not rises and count < INNER.central_hessians
            products = partial(self.local_products, loc, offsets[-1:] if is_central else offsets)
            if rises > INNER.max_rises or (precision := start.measured(products, slack)) is None:
                break
            first = self.place(loc, precision)
            fit = self._with_means_fitted(first, goal)
            has_risen = not fit.energy < ceiling
            rises += has_risen
            offsets = offsets.lerp(fit.offsets, 0.5) if rises else fit.offsets
            if has_risen:
                continue
            gain = float((precision.log_scales - near.precision.log_scales).square().sum())
            gain += min(first.energy - fit.energy, first.predicted_decrease)
            rate = min(gain / last, 1.0) if 0 < last < math.inf else rate
            error = goal + 4 * self.target.eps * abs(fit.energy)
            if max(gain * rate, fit.predicted_decrease) < goal:
                return self.scored(fit._replace(error=error)), rate
            near, start, loc, last = fit, precision, fit.loc, gain
            ceiling = fit.energy + error + INNER.loosest_each * len(loc)
        return None, 1.0

    def local_products(self, loc: Tensor, offsets: Tensor, vectors: Tensor) -> Tensor | None:
        """Of the locals' Hessian, averaged over all five nodes or taken at the last, the centre."""
        weights = self.nodes.weights[0, -len(offsets) :]
        weights = -weights / weights.sum()
        return self.target.hessian_products(loc + offsets, weights, vectors, self.held)

    def _lost_at_centre(self, fit: LocalFit) -> float:
        """Roughly the nats that the Hessian at the centre loses, from one random product."""
        probe = fit.precision.unwhiten(self.nodes.z[0, :1].sign())
        ends = fit.offsets, fit.offsets[-1:]
        whole, central = (self.local_products(fit.loc, offsets, probe) for offsets in ends)
        if whole is None or central is None:
            return 0.0
        return float(fit.precision.whiten_gradient(whole - central).square().sum()) / 4

    def _with_means_fitted(self, fit: LocalFit, goal: float) -> LocalFit:
        """L-BFGS with one precision, for about as long as a new one would take."""
        left = INNER.mean_steps + fit.precision.num_products // INNER.products_a_mean_step
        history: lbfgs.History = ()
        length, failures = 1.0, 0
        for _ in range(INNER.max_mean_steps):
            if not (left and goal / 10 < fit.predicted_decrease < math.inf):
                break
            step = -length * lbfgs.direction(history, fit.whitened)
            loc = fit.loc + fit.precision.unwhiten(step[None])[0]
            tried = self._evaluate(loc, fit.precision, fit.offsets, self.nodes)
            decrease = fit.energy - tried.energy
            if not decrease > -4 * self.target.eps * abs(fit.energy):
                # Where the potential is all but flat, the step may be a million times too long.
                failures += 1
                length /= LINE_SEARCH.backtrack**failures
                if length < self.target.eps**2:
                    break
                continue
            # Where the potential flattens ahead, as an exponential does, Newton's step is short.
            if not history and decrease > LINE_SEARCH.exceeded * fit.predicted_decrease:
                length *= 2
            else:
                history = lbfgs.extended(history, step, tried.whitened - fit.whitened)
                length = min(2 * length, 1.0)
            fit, left, failures = tried, left - 1, 0
        return fit

    def _evaluate(
        self, loc: Tensor, precision: Precision, offsets: Tensor, nodes: Nodes
    ) -> LocalFit:
        values, grads = self.target.values_and_grads(loc + offsets)
        weights = -nodes.weights[0]
        gradient = weights @ grads
        whitened = precision.whiten_gradient(gradient[None])[0]
        numbers = weights @ values - precision.log_scales.sum(), whitened.square().sum() / 2
        energy, predicted, size = torch.stack([*numbers, gradient.abs().sum()]).tolist()
        if not math.isfinite(energy + predicted + size):
            energy = predicted = math.inf
        return LocalFit(loc, precision, offsets, energy, gradient, whitened, predicted)


def _offsets(nodes: Nodes, precision: Precision) -> Tensor:
    half = precision.unwhiten(nodes.z[0, : nodes.z.shape[1] // 2])
    return torch.cat([half, -half, 0 * half[:1]])
