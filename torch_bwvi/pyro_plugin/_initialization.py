"""Where a guide starts: its location, its scale, and the spread of a mixture's components."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, biject_to

from .._errors import Refusal
from .._families import Particles
from .._numerics import draw_seed, private_rng, randn, widen
from ._execution import Message
from ._layout import Layout, Site, tensors_in

InitScale = float | Tensor | Mapping[str, float | Tensor]

DEFAULT_SCALE = 0.1
_PRIOR_DRAWS = 31
#: A flat prior is taken to spread this far, and a log or logit scale no further than the second.
_FLAT_SPREAD, _LOG_SPREAD = 100.0, 3.0


def init_near_prior(site: Message, device: torch.device | None) -> Tensor:
    """Near zero in the unconstrained space if the prior finds that plausible, else its median.

    The median of a few draws from a vague prior lies far out, where models overflow.
    """
    fn = site["fn"]
    transform = biject_to(fn.support)
    draws = _free_draws(fn, _PRIOR_DRAWS)
    if draws is None:
        like = next(iter(tensors_in(fn)), torch.empty(0, device=device))
        shape = transform.inverse_shape(fn.batch_shape + fn.event_shape)
        dtype = like.dtype if like.is_floating_point() else None
        return transform(torch.zeros(shape, dtype=dtype, device=like.device))
    median = draws.median(0).values
    # Not zero itself: exchangeable entries, such as a network's, would start on a saddle.
    near_zero = (
        torch.randn_like(median) * 0.2 * (draws - median).abs().median(0).values.clamp(max=1)
    )
    free = torch.stack([near_zero, median])
    values = transform(free)
    plausibility = fn.log_prob(values).reshape(2, -1).sum(-1)
    plausibility += transform.log_abs_det_jacobian(free, values).reshape(2, -1).sum(-1)
    at_zero, at_median = plausibility.tolist()
    return values[
        int(math.isfinite(at_median) and not at_zero >= at_median - 1 - median.numel() / 2)
    ]


def _is_flat(fn: Distribution) -> bool:
    while hasattr(fn, "_mask") or isinstance(fn, Independent):
        if getattr(fn, "_mask", None) is False:
            return True
        fn = fn.base_dist  # type: ignore[attr-defined]
    return False


def _free_draws(fn: Distribution, count: int) -> Tensor | None:
    """Draws from a prior in the unconstrained space, or None if it is flat or cannot be drawn."""
    if _is_flat(fn):
        return None
    try:
        return biject_to(fn.support).inv(fn.sample(torch.Size([count]))).nan_to_num(0.0, 0.0, 0.0)
    except (NotImplementedError, RuntimeError, ValueError, AssertionError):
        return None


def require_scale(init_scale: Any) -> None:
    for name, scale in (
        init_scale.items() if isinstance(init_scale, Mapping) else [("", init_scale)]
    ):
        numeric = isinstance(scale, int | float | Tensor) and not isinstance(scale, bool)
        if not numeric or not all(0 < x < math.inf for x in _numbers(scale)):
            where = f" for site '{name}'" if name else ""
            raise Refusal(
                f"init_scale{where} must be a positive, finite number or tensor, or a dict of "
                f"those by site, but got {scale!r}."
            )


def _numbers(scale: float | Tensor) -> list[float]:
    return scale.flatten().tolist() if isinstance(scale, Tensor) else [scale]


def initial_scales(layout: Layout, init_scale: InitScale) -> Tensor:
    """Standard deviations ``[d]`` in the unconstrained space."""
    like = widen(layout.start)

    def spread(scale: float | Tensor, shape: tuple[int, ...], what: str) -> Tensor:
        try:
            return (
                torch.as_tensor(scale, dtype=like.dtype, device=like.device).detach().expand(shape)
            )
        except RuntimeError as error:
            raise Refusal(f"init_scale{what} must broadcast to shape {tuple(shape)}.") from error

    if not isinstance(init_scale, Mapping):
        return spread(init_scale, like.shape, "")
    for name in init_scale.keys() - layout.sites.keys():
        raise Refusal(f"init_scale names '{name}', but the latent sites are {list(layout.sites)}.")
    parts = [
        spread(
            init_scale.get(name, DEFAULT_SCALE), site.free_shape, f" for site '{name}'"
        ).flatten()
        for name, site in layout.sites.items()
    ]
    return torch.cat(parts)


def at_points(points: Tensor, scales: Tensor) -> Particles:
    """Equally weighted components with diagonal covariances."""
    return Particles.from_tril(points, torch.diag_embed(scales.expand_as(points)))


def spread_over_prior(
    layout: Layout, scales: Tensor, count: int, generator: torch.Generator
) -> Particles:
    """Components at draws from the prior. Under a vague prior they cover every order of distance.

    Each site is drawn given the starts of the sites before it.
    """
    centre = widen(layout.start)
    with private_rng(layout.start.device, draw_seed(generator)):
        parts = [
            _offsets(site, centre[site.span], count, generator) for site in layout.sites.values()
        ]
    offsets, spreads = (torch.cat(part, -1) for part in zip(*parts, strict=True))
    # Every other component is drawn in, to between a few units and the prior's whole spread.
    reach = torch.linspace(0, 1, count, dtype=centre.dtype, device=centre.device).unsqueeze(-1)
    reach[1::2] = reach[1::2].flip(0) if spreads.max() > 10 * _LOG_SPREAD else 1.0
    return at_points(centre + offsets * (_LOG_SPREAD / spreads).clamp(max=1) ** (1 - reach), scales)


def _offsets(
    site: Site, centre: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    is_real = site.is_real
    draws = _free_draws(site.prior, max(count, _PRIOR_DRAWS))
    if draws is None:
        spread = torch.full_like(centre, _FLAT_SPREAD if is_real else _LOG_SPREAD / 2)
        return spread * randn((count, len(centre)), centre, generator), spread
    offsets = widen(draws).to(centre.device).reshape(len(draws), -1) - centre
    spread = 1.5 * offsets.abs().median(0).values + 1e-300
    limit = 4 * spread if is_real else (4 * spread).clamp(max=2 * _LOG_SPREAD)
    return offsets[:count].clamp(-limit, limit), spread.minimum(limit)


def from_guide(other: Any, layout: Layout, count: int, generator: torch.Generator) -> Particles:
    """The posterior of another fitted guide, as ``count`` components."""
    trace = getattr(other, "prototype_trace", None)
    if trace is None:
        raise Refusal("init_from must be a Pyro autoguide that has been fitted, or called once.")
    theirs = {name: site["value"].shape for name, site in trace.iter_stochastic_nodes()}
    ours = {name: site.shape for name, site in layout.sites.items()}
    if list(theirs.items()) != list(ours.items()):
        raise Refusal(f"init_from has the sites {theirs}, but the model has {ours}.")
    q = _posterior_of(other, layout)
    if q.count == count:
        return q
    if count == 1:
        return q.take(q.log_weights.argmax()[None]).reweighted(q.log_det.new_zeros(1))
    points, source = q.sample(count, generator)
    parents = q.take(source)
    return Particles.from_tril(parents.loc.lerp(points, 0.5), parents.root * 0.75**0.5)


def _posterior_of(other: Any, layout: Layout) -> Particles:
    posterior: Any = other.get_posterior() if hasattr(other, "get_posterior") else None
    device = widen(layout.start).device
    if hasattr(posterior, "scale_tril") or hasattr(posterior, "component_distribution"):
        q = Particles.from_distribution(posterior)
        return Particles.from_tril(q.loc.to(device), q.root.to(device), q.log_weights.to(device))
    try:
        quantiles = other.quantiles([0.158655, 0.5, 0.841345])
    except (AttributeError, NotImplementedError):  # a point estimate
        quantiles = {name: x.expand(3, *x.shape) for name, x in other.median().items()}
    parts = [
        site.transform.inv(quantiles[name]).reshape(3, -1) for name, site in layout.sites.items()
    ]
    low, middle, high = widen(torch.cat(parts, -1)).to(device)
    scales = (high - low).abs() / 2
    return at_points(middle[None], scales.where(scales > 0, DEFAULT_SCALE))
