"""The commonest log densities, in forms whose derivatives take fewer passes over the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions.utils import clamp_probs

from ..._core.numerics import unexpanded
from ..._gaussian.distribution import LOG_SQRT_2PI

#: Below this many entries, an operation costs its call and not its arithmetic.
_MANY = 2000
#: From this size on, a covariance's arithmetic outweighs the Python of a function of our own.
_LARGE_MATRIX = 48
#: The kinks of this many entries can be rounded off over a whole scale. Their variance grows with
#: the cube of that width.
_ROUNDED_ENTRIES = 0.7


def log_prob(fn: Any, value: Tensor) -> Tensor:
    """``fn.log_prob(value)``. A subclass may compute something else, so classes match exactly."""
    if type(fn) is dist.Independent:
        return sum_rightmost(log_prob(fn.base_dist, value), fn.reinterpreted_batch_ndims)
    quicker = _QUICKER.get(type(fn))
    return fn.log_prob(value) if quicker is None else quicker(fn, value)


def smoothed(fn: Any, value: Tensor, exact: Tensor) -> Tensor:
    """``exact``, which is ``fn.log_prob(value)``. For a Laplace, with the gradient of a density
    whose kink is rounded off, so far that all its entries together differ by a quarter of a nat."""
    if type(fn) is dist.Independent:
        return smoothed(fn.base_dist, value, exact)
    if type(fn) is not dist.Laplace:
        return exact
    size = ((value - fn.loc) / fn.scale).abs()
    width = min((_ROUNDED_ENTRIES / size.numel()) ** (1 / 3), 1.0)
    added = (width - size).clamp(min=0).square() / (2 * width)
    return exact - sum_rightmost(added - added.detach(), size.dim() - exact.dim())


def _shared(x: Tensor) -> Tensor:
    """One copy of a parameter that a plate has expanded. Torch would work on every copy."""
    return x if x.numel() < _MANY else unexpanded(x)


def _normal(fn: dist.Normal, value: Tensor) -> Tensor:
    scale = _shared(fn.scale)
    z = (fn.loc - value) * (math.sqrt(0.5) / scale)
    return (-LOG_SQRT_2PI - scale.log()) - z * z


def _multivariate_normal(fn: dist.MultivariateNormal, value: Tensor) -> Tensor:
    covariance = vars(fn).get("covariance_matrix")
    if covariance is None or fn.batch_shape or value.dim() > 1 or len(value) < _LARGE_MATRIX:
        return fn.log_prob(value)
    return _Gaussian.apply(covariance, fn.scale_tril, value - fn.loc)


class _Gaussian(torch.autograd.Function):
    """Its gradient in the covariance is in closed form, for a third of the work of going back
    through the Cholesky factor. Second derivatives do go through that."""

    generate_vmap_rule = True

    @staticmethod
    def forward(covariance: Tensor, tril: Tensor, offset: Tensor) -> Tensor:
        z = torch.linalg.solve_triangular(tril, offset[:, None], upper=False)
        return -z.square().sum() / 2 - tril.diagonal().log().sum() - len(z) * LOG_SQRT_2PI

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, Tensor]:
        (tril, offset), by_covariance = ctx.saved_tensors, None
        z = torch.linalg.solve_triangular(tril, offset[:, None], upper=False)
        pull = torch.linalg.solve_triangular(tril.mT, z, upper=True)
        if ctx.needs_input_grad[0]:
            by_covariance = (pull * pull.mT - torch.cholesky_inverse(tril).mT) * (grad / 2)
        return by_covariance, None, -grad * pull[:, 0]


def _student(fn: dist.StudentT, value: Tensor) -> Tensor:
    df, scale = _shared(fn.df), _shared(fn.scale)
    power, unit = (df + 1) / 2, scale * df.sqrt()
    z = (fn.loc - value) * (1 / unit)
    constant = power.lgamma() - (df / 2).lgamma() - math.log(math.pi) / 2 - unit.log()
    return constant - power * (z * z).log1p()


def _poisson(fn: dist.Poisson, value: Tensor) -> Tensor:
    """The derivatives of torch's ``xlogy`` are full of masks. A rate of zero still suits a zero."""
    return value * (fn.rate + (value == 0)).log() - (fn.rate + (value + 1).lgamma())


def _bernoulli(fn: dist.Bernoulli, value: Tensor) -> Tensor:
    """Under vmap, torch's cross entropy falls apart into a dozen operations, with a kink at 0."""
    return torch.nn.functional.logsigmoid(fn.logits) + (value - 1) * fn.logits


def _binomial(fn: dist.Binomial, value: Tensor) -> Tensor:
    """Torch's is full of masks too, and has the same kink."""
    if fn.approx_log_prob_tol:
        return fn.log_prob(value)
    count = _shared(fn.total_count)
    choices = (count + 1).lgamma() - (value + 1).lgamma() - (count - value + 1).lgamma()
    # This way round, no large terms cancel where successes are rare.
    return value * fn.logits + count * torch.nn.functional.logsigmoid(-fn.logits) + choices


def _ordinal(fn: dist.OrderedLogistic, value: Tensor) -> Tensor:
    """From the two cutpoints around each value. Pyro would differentiate every category."""
    cuts, value, last = _shared(fn.cutpoints), value.long(), fn.cutpoints.shape[-1]
    rows = torch.arange(0, cuts.numel(), last, device=cuts.device).view(cuts.shape[:-1])

    def share_below(index: Tensor, beyond: Tensor) -> Tensor:
        places = rows + index.clamp(0, last - 1)
        cut = cuts.flatten().gather(0, places.flatten()).view(places.shape)
        return (cut + beyond - fn.predictor).sigmoid()

    zero = torch.zeros_like(value, dtype=cuts.dtype)
    below = share_below(value - 1, zero.masked_fill(value == 0, -math.inf))
    above = share_below(value, zero.masked_fill(value == last, math.inf))
    return clamp_probs(above - below).log()


def _multinomial(fn: dist.Multinomial, value: Tensor) -> Tensor:
    """Torch would take the factorials again for each point, and vmap cannot follow its mask."""
    arrangements = (value.sum(-1) + 1).lgamma() - (value + 1).lgamma().sum(-1)
    return arrangements + (fn.logits.where(value != 0, 0.0) * value).sum(-1)


_QUICKER: dict[type, Callable[[Any, Tensor], Tensor]] = {
    dist.Normal: _normal,
    dist.MultivariateNormal: _multivariate_normal,
    dist.StudentT: _student,
    dist.Poisson: _poisson,
    dist.Bernoulli: _bernoulli,
    dist.Binomial: _binomial,
    dist.OrderedLogistic: _ordinal,
    dist.Multinomial: _multinomial,
}
