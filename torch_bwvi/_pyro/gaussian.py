"""The full-covariance Gaussian guide."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoGuide

from .._fit.forms.choice import Request
from .guide import posterior
from .guide.base import ParticleGuide
from .guide.initialization import DEFAULT_SCALE, InitScale
from .model.tracing import InitFn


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
        init_from: A fitted autoguide to start from instead. Its sites may have grown since, as
            by new groups or days, and the model may have new ones.
        covariance: The form of the covariance. "dense" holds all of it. So does "sparse", in memory
            that grows with the model, since the best Gaussian's precision is as sparse as the
            model's Hessian. "low_rank" is a precision of diagonal plus low rank, and "diagonal" is
            the mean field. "auto" takes the quickest form that loses nothing, and warns if it has
            to take one that does.
        rank: Of a "low_rank" precision. Left out, it grows until the rest does not matter.
        create_plates: As in Pyro's guides: a function of the model's arguments that returns a
            plate or a list of them. It says which rows of a subsampled plate a step is for.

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
        covariance: str = "auto",
        rank: int | None = None,
        create_plates: Callable[..., Any] | None = None,
    ) -> None:
        request = Request(covariance, rank)
        super().__init__(model, init_loc_fn, init_scale, init_from, request, create_plates)

    def get_posterior(self, *args: Any, **kwargs: Any) -> dist.MultivariateNormal:
        """The Gaussian over the flat unconstrained vector."""
        return posterior.components(self._snapshot(args, kwargs), batched=False)

    def get_base_dist(self) -> dist.Distribution:
        """The standard normal that :meth:`get_transform` maps to the posterior."""
        loc = self._snapshot().loc[0]
        return dist.Normal(torch.zeros_like(loc), torch.ones_like(loc)).to_event(1)

    def get_transform(self, *args: Any, **kwargs: Any) -> torch.distributions.Transform:
        """The affine map from that to the posterior, as ``NeuTraReparam`` uses it."""
        return posterior.transform(self._snapshot(args, kwargs))
