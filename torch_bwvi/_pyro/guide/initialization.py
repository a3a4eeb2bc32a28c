"""Where a guide starts: its location, its scale, and the spread of a mixture's components."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MixtureSameFamily, MultivariateNormal

from ..._core.errors import Refusal
from ..._core.numerics import choose, lower_factor, widen
from ..._core.randomness import draw_seed, new_generator, private_rng, randn
from ..._gaussian import Dense, Diagonal, Particles
from ..._target.growth import Growth, Places
from ..._target.target import Target
from ..model.layout import Layout, Site, bijection, map_tensors
from ..model.prototype import Prototype, make_prototype
from ..model.spread import spread_over_prior
from ..model.tracing import InitFn

InitScale = float | Tensor | Mapping[str, float | Tensor]

DEFAULT_SCALE = 0.1
#: A component starts no more than this many nats below the first. If it does, it goes this share of
#: the way there, up to so many times.
_MAX_DEPTH, _DRAW_IN_SHARE, _DRAW_IN_TRIES = 1e6, 0.6, 20


class Start(NamedTuple):
    """A user's choices of where a guide's components start."""

    init_fn: InitFn | None
    init_scale: InitScale
    init_from: Any
    components: int
    learn_weights: bool | None

    def particles(self, prototype: Prototype) -> Particles:
        layout = prototype.layout
        with private_rng(layout.start.device):
            generator = new_generator(widen(layout.start), draw_seed())
            if self.init_from is not None:
                q = from_guide(self.init_from, layout, self.components, generator)
                return q if self.learn_weights is not False else q.reweighted(0 * q.log_weights)
            scales, points = initial_scales(layout, self.init_scale), widen(layout.start)[None]
            if self.components > 1 and self.init_fn is None:
                others = spread_over_prior(layout, self.components - 1, generator)
                points = torch.cat([points, others])
            elif self.components > 1:
                points = self._from_strategy(prototype, scales, generator)
        for site in layout.sites.values():
            if site.unused_entries is not None:  # these are standard normal, and start so
                unused = site.pack(site.unused_entries).to(scales.device)
                points, scales = points.clone(), scales.clone()
                points[:, site.span][:, unused], scales[site.span][unused] = 0, 1
        return at_points(points, scales)

    def _from_strategy(
        self, prototype: Prototype, scales: Tensor, generator: torch.Generator
    ) -> Tensor:
        start = prototype.layout.start
        starts = [start]
        for _ in range(self.components - 1):
            with private_rng(start.device, draw_seed(generator)):
                starts.append(make_prototype(prototype.call, self.init_fn, start).layout.start)
        points = widen(torch.stack(starts))
        if not (points[1:] == points[0]).all(-1).any():
            return points
        # Components that coincide would move as one for ever. Mirrored pairs stay centred.
        half = scales * randn((self.components // 2, len(start)), points, generator)
        return points + torch.cat([torch.zeros_like(points[: self.components % 2]), half, -half])


def draw_in(target: Target, q: Particles) -> Particles:
    """Move components that start where the density all but vanishes towards the first."""
    for _ in range(_DRAW_IN_TRIES if q.count > 1 else 0):
        values = target.values(q.loc).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        deep = values < values[0] - _MAX_DEPTH - values[0].abs()
        if not deep.any():
            break
        q = replace(q, loc=choose(deep, q.loc.lerp(q.loc[:1], _DRAW_IN_SHARE), q.loc))
    return q


def require_scale(init_scale: Any) -> None:
    for name, scale in (
        init_scale.items() if isinstance(init_scale, Mapping) else [("", init_scale)]
    ):
        numeric = isinstance(scale, Real | Tensor) and not isinstance(scale, bool)
        if not numeric or not all(0 < x < math.inf for x in _numbers(scale)):
            where = f" for site '{name}'" if name else ""
            raise Refusal(
                f"init_scale{where} must be a positive, finite number or tensor, or a dict of "
                f"those by site, but got {scale!r}."
            )


def _numbers(scale: Any) -> list[float]:
    return scale.flatten().tolist() if isinstance(scale, Tensor) else [float(scale)]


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
        site.pack(
            spread(init_scale.get(name, DEFAULT_SCALE), site.free_shape, f" for site '{name}'")
        )
        for name, site in layout.sites.items()
    ]
    return torch.cat(parts)


def at_points(points: Tensor, scales: Tensor) -> Particles:
    """Equally weighted components with diagonal covariances."""
    return Particles.of(points, Diagonal.independent(scales.expand_as(points)))


def from_guide(other: Any, layout: Layout, count: int, generator: torch.Generator) -> Particles:
    """The posterior of another fitted guide, as ``count`` components."""
    trace = getattr(other, "prototype_trace", None)
    if trace is None:
        raise Refusal("init_from must be a Pyro autoguide that has been fitted, or called once.")
    theirs = {name: site["value"].shape for name, site in trace.iter_stochastic_nodes()}
    if layout.groups is not None:  # a prototype has the shapes of one batch
        theirs = {name: x.shape for name, x in other.median().items()}
    own = getattr(other, "_layout", None)
    places = own.places if own else _places(theirs, layout)
    growth = Growth.between(places, layout.places, widen(layout.start).device)
    q = _grown(_posterior_of(other, layout, places), growth, layout)
    if q.count == count:
        return q
    if count == 1:
        return q.heaviest().reweighted(q.log_weights.new_zeros(1))
    points, source = q.sample(count, generator)
    parents = q.take(source)
    return Particles.of(parents.loc.lerp(points, 0.5), parents.scaled(0.75**0.5).covariance)


def _places(shapes: Mapping[str, torch.Size], layout: Layout) -> Places:
    """Of one of Pyro's guides, whose sites have these ``shapes``."""
    places, first = {}, 0
    for name, shape in shapes.items():
        site = layout.sites.get(name)
        if site and len(shape) == len(site.shape):
            shape = shape[: len(shape) - site.event_dim] + _free_event(site, shape)
        places[name] = first + torch.arange(shape.numel(), device="cpu").view(shape)
        first += shape.numel()
    return places


def _free_event(site: Site, shape: torch.Size) -> torch.Size:
    event = shape[len(shape) - site.event_dim :]
    return torch.Size(event if site.is_elementwise else site.transform.inverse_shape(event))


def _grown(q: Particles, growth: Growth, layout: Layout) -> Particles:
    """A new entry starts as its nearest old one, and is independent of it. Only a dense covariance
    keeps its correlations, since a pattern would have to be found anew."""
    if growth.is_none(q.dim):
        return q
    loc = growth.carried(q.loc, widen(layout.start))
    scales = growth.carried(q.covariance.conditional_scales, torch.full_like(loc, DEFAULT_SCALE))
    if not (q.covariance.is_matrix and Dense.fits(q.count, layout.dim, loc.device)):
        return Particles(loc, Diagonal.independent(scales), q.log_weights)
    rows = q.covariance.scale_tril()[:, growth.sources] * growth.is_old.unsqueeze(-1)
    own = torch.diag_embed(scales)[..., ~growth.is_old]
    return Particles(loc, Dense.from_tril(lower_factor(torch.cat([rows, own], -1))), q.log_weights)


def _posterior_of(other: Any, layout: Layout, places: Places) -> Particles:
    posterior: Any = other.get_posterior() if hasattr(other, "get_posterior") else None
    device = widen(layout.start).device
    if isinstance(posterior, MultivariateNormal | MixtureSameFamily | LowRankMultivariateNormal):
        q = Particles.from_distribution(posterior)  # type: ignore[arg-type]
        covariance = q.covariance.map(lambda x: x.to(device))
        return Particles(q.loc.to(device), covariance, q.log_weights.to(device))
    try:
        quantiles = other.quantiles([0.158655, 0.5, 0.841345])
    except (AttributeError, NotImplementedError):  # a point estimate
        quantiles = {name: x.expand(3, *x.shape) for name, x in other.median().items()}
    parts = [
        _free(layout.sites[name], quantiles[name])[:, x.flatten() >= 0]
        for name, x in places.items()
    ]
    low, middle, high = widen(torch.cat(parts, -1)).to(device)
    scales = (high - low).abs() / 2
    return at_points(middle[None], scales.where(scales > 0, DEFAULT_SCALE))


def _free(site: Site, values: Tensor) -> Tensor:
    """``[3, entries]``, from three values of a site that may have been smaller."""
    old = tuple(map(slice, values.shape[values.dim() - len(site.shape) :]))
    support = map_tensors(site.prior.support, lambda x: x.expand(site.shape)[old])
    return bijection(support).inv(values).reshape(3, -1)
