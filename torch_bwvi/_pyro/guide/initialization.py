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
from ..._core.numerics import choose, median, widen
from ..._core.randomness import draw_seed, new_generator, private_rng, randn
from ..._gaussian import Diagonal, Particles
from ..._target.target import Target
from ..model.layout import Layout, Site
from ..model.prototype import Prototype, make_prototype
from ..model.start import PRIOR_DRAWS, free_draws
from ..model.tracing import InitFn

InitScale = float | Tensor | Mapping[str, float | Tensor]

DEFAULT_SCALE = 0.1
#: A flat prior is taken to spread this far,
_FLAT_SPREAD = 100.0
#: and a log or logit scale no further than this.
_LOG_SPREAD = 3.0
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


def spread_over_prior(layout: Layout, count: int, generator: torch.Generator) -> Tensor:
    """Points drawn from the prior. Under a vague prior they cover every order of distance.

    Each site is drawn given the starts of the sites before it.
    """
    centre = widen(layout.start)
    with private_rng(layout.start.device, draw_seed(generator)):
        parts = [
            _offsets(site, centre[site.span], count, generator) for site in layout.sites.values()
        ]
    offsets, spreads = (torch.cat(part, -1) for part in zip(*parts, strict=True))
    # Every other point is drawn in, to between a few units and the prior's whole spread.
    reach = torch.linspace(0, 1, count, dtype=centre.dtype, device=centre.device).unsqueeze(-1)
    reach[1::2] = reach[1::2].flip(0) if spreads.max() > 10 * _LOG_SPREAD else 1.0
    return centre + offsets * (_LOG_SPREAD / spreads).clamp(max=1) ** (1 - reach)


def _offsets(
    site: Site, centre: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    is_real = site.is_real
    draws = free_draws(site.prior, max(count, PRIOR_DRAWS))
    if draws is None:
        spread = torch.full_like(centre, _FLAT_SPREAD if is_real else _LOG_SPREAD / 2)
        return spread * randn((count, len(centre)), centre, generator), spread
    offsets = site.pack(widen(draws).to(centre.device)) - centre
    spread = 1.5 * median(offsets.abs(), 0) + 1e-300
    limit = 4 * spread if is_real else (4 * spread).clamp(max=2 * _LOG_SPREAD)
    return offsets[:count].clamp(-limit, limit), spread.minimum(limit)


def from_guide(other: Any, layout: Layout, count: int, generator: torch.Generator) -> Particles:
    """The posterior of another fitted guide, as ``count`` components."""
    trace = getattr(other, "prototype_trace", None)
    if trace is None:
        raise Refusal("init_from must be a Pyro autoguide that has been fitted, or called once.")
    theirs = {name: site["value"].shape for name, site in trace.iter_stochastic_nodes()}
    ours = {name: site.shape for name, site in layout.sites.items()}
    if layout.groups is not None:  # a prototype has the shapes of one batch
        theirs = {name: x.shape for name, x in other.median().items()}
    if list(theirs.items()) != list(ours.items()):
        raise Refusal(f"init_from has the sites {theirs}, but the model has {ours}.")
    q = _posterior_of(other, layout)
    if q.count == count:
        return q
    if count == 1:
        return q.heaviest().reweighted(q.log_weights.new_zeros(1))
    points, source = q.sample(count, generator)
    parents = q.take(source)
    return Particles.of(parents.loc.lerp(points, 0.5), parents.scaled(0.75**0.5).covariance)


def _posterior_of(other: Any, layout: Layout) -> Particles:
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
        site.pack(site.transform.inv(quantiles[name]).reshape(3, *site.free_shape))
        for name, site in layout.sites.items()
    ]
    low, middle, high = widen(torch.cat(parts, -1)).to(device)
    scales = (high - low).abs() / 2
    return at_points(middle[None], scales.where(scales > 0, DEFAULT_SCALE))
