"""The guide of interacting Gaussian particles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from .._errors import require_count
from .._families import Particles
from .._numerics import choose, draw_seed, private_rng, randn, widen
from .._targets.target import Target
from ._guide import ParticleGuide
from ._initialization import DEFAULT_SCALE, InitScale, at_points, initial_scales, spread_over_prior
from ._prototype import Prototype, make_prototype
from ._tracing import InitFn

#: A component starts no more than this many nats below the best one, or is drawn in towards it.
_MAX_DEPTH = 1e6


class GaussianParticleMixtureGuide(ParticleGuide):
    """A mixture of full-covariance Gaussians, for skewed and multimodal posteriors.

    :meth:`fit` searches for modes and puts idle components to new use. Under SVI the components
    only flow from where they start.

    Args:
        model: A Pyro model.
        init_loc_fn: One of Pyro's strategies, called once for each component. Left out, the
            components start spread over the prior.
        init_scale: Each component's first standard deviation in the unconstrained space: a number,
            or a dict of numbers or tensors by site.
        num_components: How many Gaussians.
        learn_weights: False keeps the weights equal, as in the paper. Left out, they are learned,
            except by the fixed-step methods.
        init_from: A fitted autoguide with the same latent sites, to start from instead.

    >>> def two_roots():
    ...     x = pyro.sample("x", dist.Normal(0.0, 3.0))
    ...     pyro.sample("square", dist.Normal(x**2, 0.5), obs=torch.tensor(9.0))
    >>> guide = GaussianParticleMixtureGuide(two_roots, num_components=4)
    >>> _ = guide.fit(progress=False)
    >>> guide.quantiles([0.25, 0.75])["x"].round()
    tensor([-3.,  3.])
    """

    _is_mixture = True

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: InitFn | None = None,
        init_scale: InitScale = DEFAULT_SCALE,
        *,
        num_components: int = 10,
        learn_weights: bool | None = None,
        init_from: AutoGuide | None = None,
    ) -> None:
        require_count("num_components", num_components)
        super().__init__(model, init_loc_fn, init_scale, init_from)
        self.num_components = num_components
        self.learn_weights = None if learn_weights is None else bool(learn_weights)

    @property
    def weights(self) -> Tensor:
        """The components' weights, ``[K]``."""
        return self._snapshot()[2].detach().exp()

    @property
    def components(self) -> dist.MultivariateNormal:
        """The components over the flat unconstrained vector, with batch shape ``[K]``."""
        loc, tril, _ = self._snapshot()
        return dist.MultivariateNormal(loc.detach(), scale_tril=tril.detach())

    @torch.no_grad()
    def component_medians(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each component's centre in the constrained space, by site: ``[K, *site shape]``."""
        layout = self._ready(*args, **kwargs)
        return self._constrainer(layout, args, kwargs)(self._snapshot()[0])

    def get_posterior(self, *args: Any, **kwargs: Any) -> torch.distributions.MixtureSameFamily:
        """The mixture over the flat unconstrained vector."""
        loc, tril, log_weights = self._snapshot(*args, **kwargs)
        components = dist.MultivariateNormal(loc, scale_tril=tril)
        return dist.MixtureSameFamily(dist.Categorical(logits=log_weights), components)

    def get_transform(self, *args: Any, **kwargs: Any) -> NoReturn:
        # Not a NotImplementedError, which NeuTraReparam would replace with a misleading message.
        raise ValueError(
            "A mixture is no invertible map of one base distribution, so "
            "GaussianParticleMixtureGuide cannot serve NeuTraReparam. Use BuresWassersteinGuide."
        )

    def get_base_dist(self) -> NoReturn:
        self.get_transform()

    def _first_components(self, prototype: Prototype, generator: torch.Generator) -> Particles:
        first = super()._first_components(prototype, generator)
        layout, others = prototype.layout, self.num_components - 1
        if not others:
            return first
        scales = initial_scales(layout, self._init_scale)
        if self._init_loc_fn.value is None:
            rest = spread_over_prior(layout, scales, others, generator)
        else:
            points = []
            for _ in range(others):
                with private_rng(layout.start.device, draw_seed(generator)):
                    again = make_prototype(prototype.call, self._init_loc_fn.value, layout.start)
                points.append(widen(again.layout.start))
            loc = torch.stack(points)
            # Components that coincide would move as one for ever.
            same = (loc == first.loc).all(-1, keepdim=True)
            rest = at_points(loc + same * scales * randn(loc.shape, loc, generator), scales)
        both = first.joined(rest)
        return both.reweighted(torch.zeros_like(both.log_det))

    def _open(self, prototype: Prototype, q: Particles) -> tuple[Target, Particles]:
        target, q = super()._open(prototype, q)
        for _ in range(0 if self._leaves() or q.count == 1 else 20):
            values = target.values(q.loc).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            deep = values < values[0] - _MAX_DEPTH - values[0].abs()
            if not deep.any():
                break
            q = replace(q, loc=choose(deep, q.loc.lerp(q.loc[:1], 0.6), q.loc))
        return target, q
