"""The guide of interacting Gaussian particles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from .._core.errors import require_count
from .._fit.forms.choice import Request
from .guide import posterior
from .guide.base import ParticleGuide
from .guide.initialization import DEFAULT_SCALE, InitScale
from .guide.sites import constrainer
from .model.tracing import InitFn


class GaussianParticleMixtureGuide(ParticleGuide):
    """A mixture of full-covariance Gaussians, for skewed and multimodal posteriors.

    :meth:`fit` searches for modes and puts idle components to new use. Under SVI the components
    only flow from where they start.

    Args:
        model: A Pyro model.
        init_loc_fn: One of Pyro's strategies, called once for each component. If it gives one
            value, they start around it. Left out, they start spread over the prior.
        init_scale: Each component's first standard deviation in the unconstrained space: a number,
            or a dict of numbers or tensors by site.
        num_components: How many Gaussians.
        learn_weights: False keeps the weights equal, as in the paper. Left out, they are learned,
            except by the fixed-step methods.
        init_from: A fitted autoguide with the same latent sites, to start from instead.
        covariance: The form of each component's covariance, as for :class:`BuresWassersteinGuide`.
        rank: Likewise.
        create_plates: Likewise. The latents must lie outside subsampled plates.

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
        covariance: str = "auto",
        rank: int | None = None,
        create_plates: Callable[..., Any] | None = None,
    ) -> None:
        num_components = require_count("num_components", num_components)
        request = Request(covariance, rank)
        super().__init__(model, init_loc_fn, init_scale, init_from, request, create_plates)
        self.num_components = num_components
        self.learn_weights = None if learn_weights is None else bool(learn_weights)

    @property
    def weights(self) -> Tensor:
        """The components' weights, ``[K]``."""
        return self._snapshot().weights.detach()

    @property
    def components(self) -> dist.MultivariateNormal:
        """The components over the flat unconstrained vector, with batch shape ``[K]``."""
        with torch.no_grad():
            return posterior.components(self._snapshot(), batched=True)

    @torch.no_grad()
    def component_medians(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each component's centre in the constrained space, by site: ``[K, *site shape]``."""
        layout = self._ready(args, kwargs)
        return constrainer(self, layout, args, kwargs)(self._snapshot().loc)

    def get_posterior(self, *args: Any, **kwargs: Any) -> torch.distributions.MixtureSameFamily:
        """The mixture over the flat unconstrained vector."""
        q = self._snapshot(args, kwargs)
        return dist.MixtureSameFamily(
            dist.Categorical(logits=q.log_weights), posterior.components(q, batched=True)
        )

    def get_transform(self, *args: Any, **kwargs: Any) -> NoReturn:
        # Not a NotImplementedError, which NeuTraReparam would replace with a misleading message.
        raise ValueError(
            "A mixture is no invertible map of one base distribution, so "
            "GaussianParticleMixtureGuide cannot serve NeuTraReparam. Use BuresWassersteinGuide."
        )

    def get_base_dist(self) -> NoReturn:
        self.get_transform()
