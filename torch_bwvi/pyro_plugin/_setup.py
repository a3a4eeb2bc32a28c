"""How a guide learns its model, and keeps what it has learned through moves and saves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from torch import Tensor

from .._errors import Refusal
from .._families import Particles, require_memory
from .._formats import FORMAT_VERSION, require_format
from .._numerics import draw_seed, new_generator, private_rng, widen
from .._targets.checks import open_target
from .._targets.density import name_entry
from .._targets.target import Target
from . import _initialization
from ._execution import Call
from ._initialization import InitScale
from ._layout import Layout, map_tensors
from ._model import ModelDensity
from ._parameters import ParticleParameters
from ._portable import Portable
from ._prototype import Prototype, make_prototype
from ._tracing import InitFn


class GuideSetup(ParticleParameters, AutoContinuous):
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

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> GuideSetup:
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
