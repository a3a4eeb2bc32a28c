"""Where a latent site starts when the user has not said."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..._core.numerics import median
from .layout import Site, bijection, tensors_in
from .messages import Message, innermost

#: Draws that stand in for a prior's median and spread. An odd number has a middle one.
PRIOR_DRAWS = 31
#: The start's distance from zero, as a share of the prior's spread or of one.
_JITTER = 0.2


def init_near_prior(site: Message, device: torch.device | None) -> Tensor:
    """Near zero in the unconstrained space if the prior finds that plausible, else its median.

    The median of a few draws from a vague prior lies far out, where models overflow.
    """
    fn = site["fn"]
    transform = bijection(fn.support)
    draws = free_draws(fn, PRIOR_DRAWS)
    if draws is None:
        like = next(iter(tensors_in(fn)), torch.empty(0, device=device))
        shape = transform.inverse_shape(fn.batch_shape + fn.event_shape)
        dtype = like.dtype if like.is_floating_point() else None
        return transform(torch.zeros(shape, dtype=dtype, device=like.device))
    middle = median(draws, 0)
    # Not zero itself: exchangeable entries, such as a network's, would start on a saddle.
    near_zero = torch.randn_like(middle) * _JITTER * median((draws - middle).abs(), 0).clamp(max=1)
    free = torch.stack([near_zero, middle])
    values = transform(free)
    plausibility = fn.log_prob(values).reshape(2, -1).sum(-1)
    plausibility += transform.log_abs_det_jacobian(free, values).reshape(2, -1).sum(-1)
    at_zero, at_median = plausibility.tolist()
    return values[
        int(math.isfinite(at_median) and not at_zero >= at_median - 1 - middle.numel() / 2)
    ]


def _is_flat(fn: Distribution) -> bool:
    while hasattr(fn, "_mask") or isinstance(fn, Independent):
        if getattr(fn, "_mask", None) is False:
            return True
        fn = fn.base_dist  # type: ignore[attr-defined]
    return False


def free_draws(fn: Distribution, count: int) -> Tensor | None:
    """Draws from a prior in the unconstrained space, or None if it is flat or cannot be drawn."""
    if _is_flat(fn):
        return None
    try:
        return bijection(fn.support).inv(fn.sample(torch.Size([count]))).nan_to_num(0.0, 0.0, 0.0)
    except (NotImplementedError, RuntimeError, ValueError, AssertionError):
        return None


def component_centres(site: Site) -> list[Tensor]:
    """If its prior is a mixture of numbers: each component's mean, as the site's flat entries."""
    parts = getattr(innermost(site.prior), "component_distribution", None)
    if parts is None or parts.event_shape or not site.is_elementwise:
        return []
    try:
        means = parts.mean.detach()
    except NotImplementedError:
        return []
    return [site.pack(site.transform.inv(x.expand(site.shape))) for x in means.unbind(-1)]


def location_and_scale(site: Site, prior: Distribution, like: Tensor) -> Tensor:
    """``[2, entries]``, of a prior that has those in the unconstrained space; or NaN."""
    prior, found = innermost(prior), [like.new_full((), torch.nan)] * 2
    if site.is_real or isinstance(prior, torch.distributions.LogNormal):
        given = [getattr(prior, name, None) for name in ("loc", "scale")]
        if all(isinstance(x, Tensor) and x.dim() <= len(site.free_shape) for x in given):
            found = given  # type: ignore[assignment]
    return torch.stack([x.to(like).expand(site.free_shape).flatten() for x in found])
