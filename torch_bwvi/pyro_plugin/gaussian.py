"""The full-covariance Gaussian guide."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from ._guide import ParticleGuide
from ._initialization import DEFAULT_SCALE, InitScale
from ._tracing import InitFn


class BuresWassersteinGuide(ParticleGuide):
    """One Gaussian over all unconstrained latents, in place of ``AutoMultivariateNormal``.

    Fit it with :meth:`fit`, or train it under SVI with any optimizer and ELBO.

    Args:
        model: A Pyro model.
        init_loc_fn: One of Pyro's strategies, such as ``init_to_value(values=...)``. Left out, a
            site starts near zero in the unconstrained space if its prior finds that plausible,
            and else at the prior's median.
        init_scale: The first standard deviation in the unconstrained space: a number, or a dict of
            numbers or tensors by site.
        init_from: A fitted autoguide with the same latent sites, to start from instead.

    >>> guide = BuresWassersteinGuide(model)
    >>> guide.fit(y, progress=False).converged
    True
    >>> guide.quantiles([0.05, 0.5, 0.95])
    {'mu': tensor([0.6776, 1.5000, 2.3224])}
    """

    _is_mixture = False
    num_components = 1
    learn_weights = False

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: InitFn | None = None,
        init_scale: InitScale = DEFAULT_SCALE,
        *,
        init_from: AutoGuide | None = None,
    ) -> None:
        super().__init__(model, init_loc_fn, init_scale, init_from)

    def get_posterior(self, *args: Any, **kwargs: Any) -> dist.MultivariateNormal:
        """The Gaussian over the flat unconstrained vector."""
        loc, tril = self._loc_tril(*args, **kwargs)
        return dist.MultivariateNormal(loc, scale_tril=tril)

    def get_base_dist(self) -> dist.Distribution:
        """The standard normal that :meth:`get_transform` maps to the posterior."""
        loc, _ = self._loc_tril()
        return dist.Normal(torch.zeros_like(loc), torch.ones_like(loc)).to_event(1)

    def get_transform(self, *args: Any, **kwargs: Any) -> dist.transforms.LowerCholeskyAffine:
        """The map ``z -> loc + L z``, as ``NeuTraReparam`` uses it."""
        return dist.transforms.LowerCholeskyAffine(*self._loc_tril(*args, **kwargs))

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        loc, tril = self._loc_tril(*args, **kwargs)
        return loc, torch.linalg.vector_norm(tril, dim=-1)

    def _loc_tril(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        loc, tril, _ = self._snapshot(*args, **kwargs)
        return loc[0], tril[0]
