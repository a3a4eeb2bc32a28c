"""What both guides do: fit, sample and summarise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from .._driver import Options, Step
from .._result import FitResult
from ..methods import Whitened
from ..methods._base import Method
from . import _quantiles
from ._execution import Call
from ._fitting import fit_guide
from ._latent import Latent
from ._layout import Layout
from ._model import ModelDensity
from ._setup import GuideSetup


class ParticleGuide(GuideSetup):
    def fit(
        self,
        *args: Any,
        model_kwargs: Mapping[str, Any] | None = None,
        method: Method | None = None,
        max_steps: int | None = None,
        progress: bool = True,
        callback: Callable[[Step], Any] | None = None,
        process_group: torch.distributed.ProcessGroup | None = None,
    ) -> FitResult:
        """Fit the guide, and the model's own parameters, from where they are now.

        Args:
            *args: The model's positional arguments.
            model_kwargs: The model's keyword arguments.
            method: One of ``torch_bwvi.methods``. The default is ``Whitened()``.
            max_steps: A limit for ``Whitened``, and the exact count for the other methods. Left
                out, the fit runs until it converges, for 5,000 steps at most.
            progress: Whether to show a progress bar.
            callback: Called after each step with an object that has ``number``, ``elbo`` and
                ``posterior``. It stops the fit by returning True.
            process_group: Fit together with the other ranks of this ``torch.distributed`` group.
                Each passes its shard of the data, in a plate that has the size of all the data.

        Warns:
            ConvergenceWarning: If the fit stops without converging.
        """
        options = Options(Whitened() if method is None else method, max_steps, progress, callback)
        return fit_guide(self, Call(self.model, args, model_kwargs or {}), options, process_group)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site, and return the draws by name."""
        layout = self._ready(*args, **kwargs)
        latent = self.sample_latent()
        plates = self._create_plates(*args, **kwargs)
        result = {}
        for site, value, log_jacobian in self._constrained(layout, latent, args, kwargs):
            delta = dist.Delta(value, log_density=-log_jacobian, event_dim=site.event_dim)
            with ExitStack() as stack:
                for frame in site.frames:
                    stack.enter_context(plates[frame.name])
                result[site.name] = pyro.sample(site.name, delta)
        return result

    def sample_latent(self, *args: Any, **kwargs: Any) -> Tensor:
        latent = Latent(*self._factors(), self._tally)
        return pyro.sample(f"_{self._pyro_name}_latent", latent, infer={"is_auxiliary": True})

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The point, by site, at which every unconstrained coordinate has its median.

        For real, positive and interval sites these are the marginal medians.
        """
        layout = self._ready(*args, **kwargs)
        self._sync()
        return _quantiles.median(self._read(), layout, self._constrainer(layout, args, kwargs))

    @torch.no_grad()
    def quantiles(
        self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """Marginal quantiles by site, each of shape ``[len(quantiles), *site shape]``.

        They are exact for real, positive and interval sites, and from 10,000 draws for the rest.
        """
        layout = self._ready(*args, **kwargs)
        self._sync()
        constrain = self._constrainer(layout, args, kwargs)
        return _quantiles.quantiles(self._read(), layout, constrain, quantiles)

    def _snapshot(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Differentiable means, Cholesky factors and log weights that later steps do not change."""
        if not self._leaves():
            self._ready(*args, **kwargs)
        with poutine.block():
            loc, tril, log_weights, _ = self._factors()
        return loc.clone(), tril, log_weights

    # From the flat vector to sites

    def _constrained(
        self, layout: Layout, latent: Tensor, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> Iterator[tuple[Any, Tensor, Tensor]]:
        """Each site with its value and log Jacobian, with the latent's batch shape broadcast in."""
        live = None
        if layout.has_moving_latents:
            live = self._live(layout, args, kwargs).constrain(latent.reshape(-1, layout.dim))
        for site, free in layout.unpack(latent):
            if live is None:
                transform = site.transform
                value = transform(free)
                log_jacobian = site.log_jacobian(transform, free, value)
            else:
                value = live[0][site.name]
                nothing = latent.new_zeros(latent.shape[:-1] + site.prior.batch_shape)
                log_jacobian = live[1].get(site.name, nothing)  # a real site has none
            # Particle plates leave singleton dimensions for the site's own.
            outer, own = latent.shape[:-1], site.prior.batch_shape
            batch = outer[: max(0, len(outer) - len(own))] + own
            yield site, value.reshape(batch + site.prior.event_shape), log_jacobian.reshape(batch)

    def _live(
        self, layout: Layout, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> ModelDensity:
        if not (args or kwargs):
            args, kwargs = self._arguments.value or ((), {})
        return ModelDensity(Call(self.model, args, kwargs), layout)

    def _constrainer(
        self, layout: Layout, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> _quantiles.Constrain:
        if layout.has_moving_latents:
            return lambda points: self._live(layout, args, kwargs).constrain(points)[0]
        return lambda points: {site.name: site.transform(x) for site, x in layout.unpack(points)}
