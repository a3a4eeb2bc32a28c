"""Directions of the locals that the scales stretch one by one, where the locals' own axes are not.

A Hessian ``A + f(scale) B`` is diagonal at every scale in the basis that makes both matrices so.
That holds for a random walk seen through noise, for a dense regression with a shrinking prior, and
for groups about a common mean. Where such locals are not centred, it holds once they have been.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from ..._core.numerics import diagonal, eye, lower_factor, spectrum, symmetric
from ..._core.randomness import randn
from ..._fit.refit import Regression
from ..._gaussian import Particles
from ..._target.space import Space
from ..kernels.chart import Bend, Chart
from ..kernels.coordinates import Basis
from ..kernels.scaling import Table, nonzero
from ..probes import Probes
from .base import Context

#: A basis is sought up to this many latents, if its Hessians take no more than this many gradients.
_MAX_DIM, _MAX_GRADIENTS = 300, 200
#: They are taken at the fit's mean, and this many of its standard deviations out along each scale.
_REACH = 2.0
#: Simpler coordinates are kept unless others leave this share of their misfit, in squared norm,
#: less the second number.
_BETTER, _SLIGHT = 0.25, 0.005
#: The locals count as at least this share as curved as the fit has them, in any direction.
_LEAST_CURVATURE = 0.01
#: The table reads its curvatures from this many mirrored draws.
_DRAWS = 32
#: Each scale's change counts this much less than the last, so that their sum keeps them apart.
_DECAY = 0.7


def find(context: Context, q: Particles, scales: Tensor) -> tuple[Context, Particles] | None:
    """The context and the one Gaussian ``q`` in the best basis, where the scales stay as they are.
    None if the locals' axes do about as well, or they are too many."""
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
    if not misfit + _SLIGHT < _BETTER * centred.square().sum():
        return None
    found = Basis(eye(q.loc), eye(q.loc))
    found.rows[locals_[:, None], locals_] = (root @ vectors).T
    found.inverse[locals_[:, None], locals_] = inverse.T @ vectors
    context = context.within(centring, *centring.work) if centring else context
    return _view(context.within(found, 2, int(costs.dense(2 * q.dim**2))), q, found)


def _view(context: Context, q: Particles, basis: Basis) -> tuple[Context, Particles]:
    root = lower_factor(basis.inverse.T @ q.covariance.scale_tril()[0])
    q = Particles.from_distribution(
        MultivariateNormal(q.loc[0] @ basis.inverse, None, None, root, False)
    )
    probes = Probes.of(q, Space({"": slice(0, q.dim)}), context.generator)
    # Here the Hessian is nearly diagonal, so all latents can move at once, as in a draw.
    probes = probes._replace(colours=randn((_DRAWS, q.dim), q.loc, context.generator))
    return replace(context, probes=probes), q


def _diagonalised(changes: Tensor) -> tuple[Tensor, Tensor]:
    """What their best basis leaves off the diagonals of these matrices; and that basis."""
    above, below = changes.chunk(2)
    ranks = (above - below).square().sum((1, 2)).argsort(descending=True).argsort()
    vectors = spectrum(torch.tensordot(_DECAY ** ranks.to(above), above - below, 1))[1]
    rotated = vectors.T @ changes @ vectors
    return rotated.square().sum() - diagonal(rotated).square().sum(), vectors


def _centring(q: Particles, scales: Tensor, rates: Tensor, slopes: Tensor) -> Chart:
    """With one piece for each scale, of these ``rates``, that agrees with ``q`` at its mean."""
    rates, origin = nonzero(rates), q.loc[0, scales]
    pieces = torch.stack([-rates * origin[:, None], rates, -slopes / rates, slopes / rates], 1)
    table = Table(
        scales, q.loc, rates[:, :0], torch.arange(len(scales), device=scales.device), pieces
    )
    return Chart(table, Bend(origin, one := torch.ones_like(origin), 0 * one, one), slopes)
