"""Directions of the locals that the scales stretch one by one, where the locals' own axes are not.

A Hessian ``A + f(scale) B`` is diagonal at every scale in the basis that makes both matrices so.
That holds for a random walk seen through noise, for a dense regression with a shrinking prior, and
for groups about a common mean. Where such locals are not centred, it holds once they have been.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._compile import Bundle
from ..._core.numerics import diagonal, eye, lower_factor, spectrum, symmetric
from ..._core.randomness import randn
from ..._fit.refit import Regression
from ..._gaussian import Particles
from ..._target.space import Space
from ..._target.target import Evaluate
from ..kernels.chart import Bend, Chart, Within, back
from ..kernels.scaling import Table, nonzero
from ..kernels.state import ChainState, Info
from ..probes import Probes
from .base import Context, Move, RecentDraws

#: A basis is sought up to this many latents, if its Hessians take no more than this many gradients.
_MAX_DIM, _MAX_GRADIENTS = 300, 200
#: They are taken at the fit's mean, and this many of its standard deviations out along each scale.
_REACH = 2.0
#: Simpler coordinates are kept unless others leave this share of their misfit, in squared norm,
#: less the second number.
_BETTER, _SLIGHT = 0.25, 0.005
#: The locals count as at least this share as curved as the fit has them, in any direction.
_LEAST_CURVATURE = 0.01
#: The way there and back takes this many operations.
_OPERATIONS = 150
#: The table reads its curvatures from this many mirrored draws.
_DRAWS = 32
#: Each scale's change counts this much less than the last, so that their sum keeps them apart.
_DECAY = 0.7


@dataclass(frozen=True)
class Basis(Bundle):
    """``coordinates @ rows`` are the latents, or their coordinates in a ``centring`` chart. The
    scales are their own coordinates."""

    rows: Tensor
    inverse: Tensor
    centring: Chart | None

    def into(self, state: ChainState) -> ChainState:
        state = self.centring.into(state) if self.centring else state
        return ChainState(state.points @ self.inverse, state.log_density, state.grads @ self.rows.T)

    def out_of(self, state: ChainState) -> ChainState:
        state = ChainState(
            state.points @ self.rows, state.log_density, state.grads @ self.inverse.T
        )
        return self.centring.out_of(state) if self.centring else state

    def evaluated(self, evaluate: Evaluate, points: Tensor) -> tuple[Tensor, Tensor]:
        flat, chart = points.flatten(0, -2) @ self.rows, self.centring
        values, grads = chart.evaluated(evaluate, flat) if chart else evaluate(flat)
        return values.view(points.shape[:-1]), (grads @ self.rows.T).view_as(points)

    def view(self, context: Context, q: Particles) -> tuple[Context, Particles]:
        """Both, in these coordinates."""
        root = lower_factor(self.inverse.T @ q.covariance.scale_tril()[0])
        given = torch.distributions.MultivariateNormal(
            q.loc[0] @ self.inverse, None, None, root, False
        )
        q = Particles.from_distribution(given)
        # Here the Hessian is nearly diagonal, so all can move at once, as in a draw.
        probes = Probes.of(q, Space({"": slice(0, q.dim)}), context.generator)
        probes = probes._replace(colours=randn((_DRAWS, q.dim), q.loc, context.generator))
        return replace(context, evaluate=Within(context.evaluate, self), probes=probes), q


class Rotated(Move):
    """A move that was made for the coordinates of a basis."""

    def __init__(self, context: Context, move: Move, basis: Basis) -> None:
        super().__init__(context)
        self._move, self._basis = move, basis
        self.counts, self.is_gradual, self.locals_ = move.counts, move.is_gradual, move.locals_
        self.leaps, self.needs_leaps = move.leaps, move.needs_leaps
        self._last: tuple[ChainState, ChainState] | None = None

    @property
    def cost(self) -> float:
        return self._move.cost + _OPERATIONS * self._context.costs.operation

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        run, basis = self._context.run, self._basis
        # The way there and back would round the scales, by which a placement is remembered.
        is_known = self._last is not None and self._last[0] is state
        start = self._last[1] if self._last and is_known else run(Basis.into, basis, state)
        end, info = self._move.step(start, tuning)
        self._last = run(back, basis, end, state, info.accepted), end
        return self._last[0], info

    def own(self, jumps: Tensor) -> Tensor:
        return self._move.own(jumps)

    def diverges_anyway(self, state: ChainState) -> Tensor:
        return self._move.diverges_anyway(self._basis.into(state))

    def refit(self, window: RecentDraws) -> None:
        found = self._basis.into(ChainState(window.points, window.points[:, 0], window.grads))
        self._move.refit(RecentDraws(found.points, found.grads))

    def promote(self) -> None:
        self._move.promote()

    def take_care(self) -> None:
        self._move.take_care()

    def describe(self) -> str:
        return self._move.describe()


def find(context: Context, q: Particles, scales: Tensor) -> Basis | None:
    """For the one Gaussian ``q``: the best basis. None if its axes do about as well, or it is too large."""
    costs, count = context.costs, len(scales)
    work = costs.call((4 * count + 2) * q.dim) / costs.call(context.num_chains)
    if q.dim > _MAX_DIM or work > _MAX_GRADIENTS:
        return None
    locals_ = torch.ones_like(q.loc[0]).index_fill(0, scales, 0.0).nonzero()[:, 0]
    whole = lower_factor(q.covariance.scale_tril()[0][torch.cat([scales, locals_])])
    root, slopes = whole[count:, count:], Regression(q, scales).slopes  # given the scales
    steps = q.loc.new_zeros(len(root), q.dim).index_copy(1, locals_, root.T)
    reaches = _REACH * whole[:count].norm(dim=1, keepdim=True)
    centres = (q.loc + torch.cat([0 * q.loc, reaches * slopes, -reaches * slopes])).unsqueeze(1)
    behind, ahead = context.evaluate(torch.stack([centres - steps, centres + steps]))[1]
    whitened = symmetric((behind - ahead) @ steps.T / 2)
    values, vectors = spectrum(whitened[0])
    whitening = vectors * values.clamp(min=_LEAST_CURVATURE).rsqrt()
    root = root @ whitening
    inverse = torch.linalg.inv_ex(root).inverse
    changes = whitening.T @ (whitened[1:] - whitened[0]) @ whitening
    # On the axes, each local's stretch follows its own curvature.
    hessians = inverse.T @ (changes + eye(root)) @ inverse
    above, below = diagonal(hessians).log().chunk(2)
    logs = ((below - above) / 4).nan_to_num(0.0, 0.0, 0.0)
    stretched = torch.cat([logs, -logs]).exp().unsqueeze(-1) * root
    centred = stretched.mT @ hessians @ stretched - eye(root)
    rates = torch.zeros_like(slopes).index_copy(1, locals_, logs / reaches)
    (misfit, vectors), other, centring = _diagonalised(changes), _diagonalised(centred), None
    if other[0] + _SLIGHT < _BETTER * misfit:
        (misfit, vectors), centring = other, _centring(q, scales, rates, slopes)
    rows, inverses = eye(q.loc), eye(q.loc)
    rows[locals_[:, None], locals_] = (root @ vectors).T
    inverses[locals_[:, None], locals_] = inverse.T @ vectors
    is_better = misfit + _SLIGHT < _BETTER * centred.square().sum()
    return Basis(rows, inverses, centring) if is_better else None


def _diagonalised(changes: Tensor) -> tuple[Tensor, Tensor]:
    """What is left off the diagonals of these matrices, in the basis that suits them best; and it."""
    above, below = changes.chunk(2)
    ranks = (above - below).square().sum((1, 2)).argsort(descending=True).argsort()
    vectors = spectrum(torch.tensordot(_DECAY ** ranks.to(above), above - below, 1))[1]
    rotated = vectors.T @ changes @ vectors
    return rotated.square().sum() - diagonal(rotated).square().sum(), vectors


def _centring(q: Particles, scales: Tensor, rates: Tensor, slopes: Tensor) -> Chart:
    """With one piece for each scale, which has these ``rates`` and agrees with ``q`` at its mean."""
    rates, origin = nonzero(rates), q.loc[0, scales]
    pieces = torch.stack([-rates * origin[:, None], rates, -slopes / rates, slopes / rates], 1)
    table = Table(scales, q.loc, rates[:, :0], torch.arange(len(scales)).to(scales), pieces)
    return Chart(table, Bend(origin, one := torch.ones_like(origin), 0 * one, one), slopes)
