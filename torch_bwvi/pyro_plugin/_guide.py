"""What both guides share: set-up, sampling, summaries and fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from torch import Tensor

from .._driver import Options, Step
from .._errors import Refusal
from .._families import Particles, require_memory
from .._formats import FORMAT_VERSION, require_format
from .._numerics import draw_seed, new_generator, private_rng, widen
from .._result import FitResult
from .._targets.checks import open_target
from .._targets.density import name_entry
from .._targets.target import Target
from ..methods import Whitened
from ..methods._base import Method
from . import _initialization, _quantiles
from ._execution import Call
from ._fitting import fit_guide
from ._initialization import InitScale
from ._latent import Latent
from ._layout import Layout, map_tensors
from ._model import ModelDensity
from ._parameters import ParticleParameters
from ._portable import Portable
from ._prototype import Prototype, make_prototype
from ._tracing import InitFn


class ParticleGuide(ParticleParameters, AutoContinuous):
    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: InitFn | None,
        init_scale: InitScale,
        init_from: AutoGuide | None,
    ) -> None:
        for name, function in (("model", model), ("init_loc_fn", init_loc_fn or model)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, but got {type(function).__name__}.")
        _initialization.require_scale(init_scale)
        # Not AutoContinuous's own, which would wrap the model so that it starts its latents anew.
        AutoGuide.__init__(self, None)
        self._declare_parameters()
        self._model = Portable(model)
        self._init_loc_fn, self._init_from = Portable(init_loc_fn), Portable(init_from)
        self._init_scale = init_scale
        self._layout: Layout | None = None
        self._arguments = Portable(None)  # kept only where supports need the model to be run

    @property
    def model(self) -> Callable[..., Any]:
        if self._model.value is None:
            raise Refusal(
                "This guide was saved without its model, which could not be pickled or is not "
                "defined here. Make a new guide for the model and call "
                "new.load_state_dict(guide.state_dict())."
            )
        return self._model.value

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

    # Setting up

    def _ready(self, *args: Any, **kwargs: Any) -> Layout:
        if self._layout is None:
            try:
                self._setup_prototype(*args, **kwargs)
            except TypeError as error:
                if args or kwargs:
                    raise
                raise Refusal(
                    "The guide has not seen the model yet. Call guide.fit(...), or pass the "
                    "model's arguments to this call."
                ) from error
        assert self._layout is not None
        return self._layout

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        with torch.inference_mode(False), poutine.block():
            prototype = self._prototype(Call(self.model, args, kwargs))
            q = self._starting_point(prototype)
            if not prototype.hidden:
                _, q = self._open(prototype, q)
            self._adopt(prototype, q)

    def _prototype(self, call: Call) -> Prototype:
        """Look at the model anew. The guide is not changed."""
        self._sync()
        like = next(iter(self._leaves()), None)
        prototype = make_prototype(call, self._init_loc_fn.value, like)
        layout = prototype.layout
        require_memory(layout.dim, self.num_components, layout.start.device)
        if self._layout is not None:
            before, now = (
                {n: tuple(s.shape) for n, s in x.sites.items()} for x in (self._layout, layout)
            )
            for name in [*before, *now] if list(before.items()) != list(now.items()) else ():
                if before.get(name) != now.get(name) or before == now:
                    raise Refusal(
                        f"Latent site '{name}' has changed in shape or order since the guide was "
                        f"set up, from {before.get(name)} to {now.get(name)}. Make a new guide."
                    )
        if like is not None:
            self._require_shapes(self._parameters, layout.dim, "what was loaded")
        return prototype

    def _starting_point(self, prototype: Prototype) -> Particles:
        if self._leaves():
            return self._read()
        layout = prototype.layout
        with private_rng(layout.start.device):
            generator = new_generator(widen(layout.start), draw_seed())
            if self._init_from.value is not None:
                other = self._init_from.value
                q = _initialization.from_guide(other, layout, self.num_components, generator)
                return q if self.learn_weights is not False else q.reweighted(0 * q.log_det)
            return self._first_components(prototype, generator)

    def _first_components(self, prototype: Prototype, generator: torch.Generator) -> Particles:
        scales = _initialization.initial_scales(prototype.layout, self._init_scale)
        return _initialization.at_points(widen(prototype.layout.start)[None], scales)

    def _open(self, prototype: Prototype, q: Particles) -> tuple[Target, Particles]:
        density = ModelDensity(prototype.call, prototype.layout)
        density.parameters = prototype.parameters
        return open_target(density, q)

    def _adopt(self, prototype: Prototype, q: Particles) -> None:
        """Take on a checked prototype. A new guide starts at ``q``, or at what the store holds."""
        layout = prototype.layout
        if not self._leaves():
            self._create(q, layout.start)
        self._init_from = Portable(None)
        self._arguments = Portable(prototype.call[1:] if layout.has_moving_latents else None)
        self._set_layout(layout)
        if self.master is not None:
            self.master()._check_prototype(self.prototype_trace)

    def _set_layout(self, layout: Layout) -> None:
        """Keep the layout, and the same in the attributes that Pyro reads."""
        self._layout, self.latent_dim = layout, layout.dim
        self.prototype_trace = poutine.Trace()
        for site, free in layout.unpack(layout.start):
            node = {
                "fn": site.prior,
                "value": site.transform(free),
                "cond_indep_stack": site.frames,
            }
            self.prototype_trace.add_node(
                site.name, name=site.name, type="sample", is_observed=False, infer={}, **node
            )
        self._unconstrained_shapes = {name: site.free_shape for name, site in layout.sites.items()}
        self._prototype_frames = {f.name: f for site in layout.sites.values() for f in site.frames}
        if self.master is None:
            with poutine.block():
                self._create_plates()

    def _create_plates(self, *args: Any, **kwargs: Any) -> dict[str, pyro.plate]:
        if self.master is not None:
            return super()._create_plates(*args, **kwargs)
        device = self._leaves()[0].device
        self.plates = {
            name: pyro.plate(name, None if f.size == -1 else f.size, dim=f.dim, device=device)  # type: ignore[arg-type]
            for name, f in self._prototype_frames.items()
        }
        return self.plates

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

    # For the optimizers

    def _model_parameters(self) -> list[Tensor]:
        model, store = self._model.value, pyro.get_param_store()._params
        names = self._layout.parameter_names if self._layout else ()
        in_module = model.parameters() if isinstance(model, torch.nn.Module) else ()
        return [*in_module, *(store[name] for name in names if name in store)]

    def _site_of(self, index: int) -> str:
        sites = self._layout.sites if self._layout else {}
        return name_entry({name: site.span for name, site in sites.items()}, index)

    # Moving and saving

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> ParticleGuide:
        self._sync()
        super()._apply(fn, *args, **kwargs)
        if self._layout is not None:
            self._set_layout(map_tensors(self._layout, fn))
            self._arguments = Portable(map_tensors(self._arguments.value, fn))
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Unlike AutoGuide's, this leaves the live guide its model."""
        self._sync()
        for leaf in self._leaves():
            vars(leaf).pop("unconstrained", None)  # a weak reference, which Pyro sets again
        return {**vars(self), "master": None, "_store": None, "_format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state.pop("_format"), "saved guide")
        super().__setstate__(state)
