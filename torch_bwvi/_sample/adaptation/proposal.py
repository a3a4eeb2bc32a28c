"""Mixtures of Student t distributions as proposals, fitted to draws.

A chain sticks wherever the posterior is far denser than the proposal. Several components follow a
skew, a curved ridge or a funnel, and further ones cover the tails that the warm-up has not seen.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numerics import eye, lower_factor, solve_triangular
from ..kernels.students import Students

#: Steps of expectation-maximisation.
_STEPS = 10
#: In each, a component keeps its old covariance as if that came from this many draws, for each
#: dimension. So it narrows only as far as its draws bear out.
_PRIOR_DRAWS = 1.0
#: One component has this weight, and is this many times as wide as all draws.
_WIDE_WEIGHT, _WIDER = 0.08, 2.0
#: And each latent has one for its own tail, since a log scale near zero has a very long one. It is
#: this many standard deviations wide, and lies this many towards the skew.
_TAIL_WIDTH, _TAIL_SHIFT = 4.0, 3.0
#: Those share this weight by their squared skewness, to which this much is added.
_TAIL_WEIGHT, _LEAST_SKEW = 0.12, 0.03


def around(loc: Tensor, root: Tensor, widths: tuple[float, ...]) -> Students:
    """Of equal weights, at these multiples of a Gaussian's width."""
    roots = root * root.new_tensor(widths)[:, None, None]
    return Students(loc.expand(len(widths), -1), roots, loc.new_zeros(len(widths)))


def spread(values: Tensor, old: Tensor) -> Tensor:
    """The root of the covariance of ``values [n, d]``. The ``old`` one counts for one draw, so that
    the new one is not singular."""
    return lower_factor(torch.cat([(values - values.mean(0)).T, old], 1) / len(values) ** 0.5)


def fitted(values: Tensor, root: Tensor, size: int, worth: float) -> Students:
    """With ``size`` components and the tails. The draws are in no order, have the covariance of
    ``root``, and are worth so many independent ones."""
    mean, (count, dim) = values.mean(0), values.shape
    z = solve_triangular(root, (values - mean).T, upper=False).T
    z = torch.cat([z, torch.ones_like(z[:, :1])], 1)
    products = (z.unsqueeze(-1) * z.unsqueeze(1)).flatten(1)
    locs, log_weights = z[:: count // size, :dim][:size], mean.new_zeros(size)
    unit, prior = eye(root), _PRIOR_DRAWS * (dim + 1) * count / worth
    roots = unit.expand(size, -1, -1)
    for _ in range(_STEPS):
        # Gaussians, whose squared distances are one product with the draws' second moments.
        inverse = solve_triangular(roots, unit, upper=False)
        whitening = torch.cat([inverse, -inverse @ locs.unsqueeze(-1)], 2)
        squares = (whitening.mT @ whitening).flatten(1) @ products.T
        heights = log_weights - roots.diagonal(0, 1, 2).log().sum(1)
        sums = ((heights[:, None] - squares / 2).softmax(0) @ products).view(size, dim + 1, -1)
        totals, firsts = sums[:, -1:, -1:], sums[:, :dim, -1:]
        locs = (firsts[..., 0] + locs) / (totals[..., 0] + 1)
        scatter = sums[:, :dim, :dim] - firsts * firsts.mT / totals.clamp(min=1e-9)
        covariances = (scatter + prior * roots @ roots.mT) / (totals + prior)
        lower, failed = torch.linalg.cholesky_ex(covariances)
        roots = lower.where(failed[:, None, None] == 0, roots)
        log_weights = (totals.flatten() + prior).log().log_softmax(0)
    found = Students(mean + locs @ root.T, root @ roots, log_weights)
    return with_tails(found, mean, root, ((values - mean) / root.norm(dim=1)).pow(3).mean(0))


def with_tails(found: Students, mean: Tensor, root: Tensor, skew: Tensor) -> Students:
    axes, shares = torch.diag(root.norm(dim=1)), skew.square() + _LEAST_SKEW
    long = torch.cat([root.expand(len(mean), -1, -1), _TAIL_WIDTH * axes.unsqueeze(-1)], 2)
    weights = [
        (1 - _WIDE_WEIGHT - _TAIL_WEIGHT) * found.log_weights.softmax(0),
        mean.new_tensor([_WIDE_WEIGHT]),
        _TAIL_WEIGHT * shares / shares.sum(),
    ]
    return Students(
        torch.cat([found.locs, mean[None], mean + _TAIL_SHIFT * skew.sign() * axes]),
        torch.cat([found.roots, _WIDER * root[None], lower_factor(long)]),
        torch.cat(weights).log(),
    )
