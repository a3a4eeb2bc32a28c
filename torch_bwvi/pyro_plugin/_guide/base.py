"""What both guides are: a Pyro autoguide that fits, samples, summarises and saves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoContinuous, AutoGuide
from torch import Tensor

from ..._core.errors import Refusal, warn
from ..._core.formats import FORMAT_VERSION, require_format
from ..._core.numerics import diagonal, narrow
from ..._fitting.driver import Options, Step
from ..._fitting.forms import Request
from ..._results.result import FitResult
from ..._targets.precision import is_autocasting
from ...families import Particles
from ...methods import Whitened
from ...methods._base import Method
from .._model.density import ModelDensity
from .._model.execution import Call, require_same_size
from .._model.layout import Layout, map_tensors
from .._model.prototype import Prototype
from .._model.tracing import InitFn
from . import meeting, posterior
from . import quantiles as _quantiles
from .backward_log import BackwardLog
from .epochs import Epochs
from .fitting import fit_guide
from .initialization import InitScale, Start, require_scale
from .latent import Constrained, Latent
from .meeting import Arguments, Watch
from .parameters import GuideParameters
from .portable import Portable
from .saved import PATTERN, Form
from .setup import Setup


class ParticleGuide(AutoContinuous):
    """The module and its public methods. :mod:`meeting` says when it looks at its model,
    :class:`Setup` does that, and :class:`GuideParameters` reads and writes the state."""

    num_components: int
    learn_weights: bool | None
    _is_mixture: bool
    # Guides of format 1 were pickled without these.
    _request, _form, _plate_maker = Request(), Form(), Portable(None)
    _tried_float64 = False
    #: The parameters that our loss last saw in the whole model.
    _seen_names: tuple[str, ...] = ()
    #: None while the state, which was set from outside, has not been brought into the guide's form.
    _watch: Watch | None = None
    #: Weak references to the means that were replaced, with their versions.
    _retired: Sequence[tuple[Any, int]] = ()

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: InitFn | None,
        init_scale: InitScale,
        init_from: AutoGuide | None,
        request: Request,
        create_plates: Callable[..., Any] | None,
    ) -> None:
        functions = {"init_loc_fn": init_loc_fn, "create_plates": create_plates}
        for name, function in {
            "model": model,
            **{k: v for k, v in functions.items() if v is not None},
        }.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, but got {type(function).__name__}.")
        require_scale(init_scale)
        # Not AutoContinuous's own, which would wrap the model so that it starts its latents anew.
        AutoGuide.__init__(self, None)
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device="cpu"))
        self._model, self._plate_maker = Portable(model), Portable(create_plates)
        self._init_loc_fn, self._init_from = Portable(init_loc_fn), Portable(init_from)
        self._init_scale, self._request = init_scale, request
        self._tally = BackwardLog()
        self._store: object = None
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
        max_seconds: float | None = None,
        progress: bool = True,
        callback: Callable[[Step], Any] | None = None,
        process_group: torch.distributed.ProcessGroup | None = None,
    ) -> FitResult:
        """Fit the guide, and the model's own parameters, from where they are now.

        However it stops, the default method leaves the guide in the best state that it saw.

        Args:
            *args: The model's positional arguments.
            model_kwargs: The model's keyword arguments.
            method: One of ``torch_bwvi.methods``. The default is ``Whitened()``.
            max_steps: A limit for ``Whitened``, and the exact count for the other methods. Left
                out, the fit runs until it converges, for 5,000 steps at most.
            max_seconds: Stop after this much time. A step that takes over half a second more is
                given up.
            progress: Whether to show a progress bar.
            callback: Called after each step with an object that has ``number``, ``elbo`` and
                ``posterior``. It stops the fit by returning True.
            process_group: Fit together with the other ranks of this ``torch.distributed`` group.
                Each passes its shard of the data, in a plate that has the size of all the data.

        Warns:
            ConvergenceWarning: If the fit stops without converging.
        """
        method = Whitened() if method is None else method
        options = Options(method, self._request, max_steps, max_seconds, progress, callback)
        call, setup = self._call(args, model_kwargs or {}), self._setup(method)
        return fit_guide(setup, call, self._latent_name, options, process_group)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site, and return the draws by name."""
        layout = meeting.before_draw(self, arguments := Arguments(args, kwargs))
        if torch.is_grad_enabled() and is_autocasting(layout.start.device):
            warn(
                "Under autocast, Pyro's losses round the model's products to a few digits, which "
                "can move the posterior by many standard deviations. Call the loss outside "
                "autocast, or use BuresWassersteinELBO, which turns it off."
            )
        plates = self._create_plates(*args, **kwargs)
        rows = self._rows(layout, plates)
        latent = self._sample_flat(rows)
        meeting.after_draw(self, latent, arguments, rows)
        layout = layout if rows is None else layout.batch(len(rows))
        result = {}
        for site, value, log_jacobian in self._constrained(layout, latent, args, kwargs):
            fn = Constrained(value, log_density=-log_jacobian, event_dim=site.event_dim)
            with ExitStack() as stack:
                for frame in site.frames:
                    stack.enter_context(plates[frame.name])
                result[site.name] = pyro.sample(site.name, fn)
        return result

    def sample_latent(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._sample_flat(None)

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The point, by site, at which every unconstrained coordinate has its median.

        For real, positive and interval sites these are the marginal medians.
        """
        layout = self._ready(args, kwargs)
        self._view.sync()
        return _quantiles.median(self._view.read(), layout, self._constrainer(layout, args, kwargs))

    @torch.no_grad()
    def quantiles(
        self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """Marginal quantiles by site, each of shape ``[len(quantiles), *site shape]``.

        They are exact for real, positive and interval sites, and from 10,000 draws for the rest.
        """
        layout = self._ready(args, kwargs)
        self._view.sync()
        constrain = self._constrainer(layout, args, kwargs)
        return _quantiles.quantiles(self._view.read(), layout, constrain, quantiles)

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        given = self._snapshot(args, kwargs)
        q = posterior.widened(given)
        loc, scale = (q.loc[0], q.scales[0]) if q.count == 1 else q.moments()
        return narrow(loc, given.loc), narrow(scale, given.loc)

    def _snapshot(
        self, args: tuple[Any, ...] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Particles:
        """Differentiable particles that later steps do not change."""
        if not self._view.leaves():
            self._ready(args, kwargs or {})
        with poutine.block():
            q = self._view.differentiable()[0]
        return Particles(q.loc.clone(), q.covariance.map(Tensor.clone), q.log_weights)

    def __getattr__(self, name: str) -> Any:
        own = vars(self).get("_pyro_params")
        if name in ("scale", "scale_tril") and own and name not in own:
            # What a dense guide has as parameters, built for programs that read them.
            tril = posterior.components(self._snapshot(), self._is_mixture).scale_tril
            return diagonal(tril) if name == "scale" else tril / diagonal(tril).unsqueeze(-1)
        return super().__getattr__(name)

    # Learning the model

    @property
    def _view(self) -> GuideParameters:
        return GuideParameters(self)

    @property
    def _latent_name(self) -> str:
        return f"_{self._pyro_name}_latent"

    def _call(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Call:
        owner = self.master and self.master()
        return Call(
            self.model, args, kwargs, owner.create_plates if owner else self._plate_maker.value
        )

    def _setup(self, method: Method | None = None) -> Setup:
        start = Start(
            self._init_loc_fn.value,
            self._init_scale,
            self._init_from.value,
            self.num_components,
            self.learn_weights,
        )
        request = self._request if method is None else self._request.for_method(method)
        return Setup(self._view, start, request, self._adopt)

    def _ready(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Layout:
        return meeting.ready(self, Arguments(args, kwargs))

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        self._ready(args, kwargs)

    def _adopt(self, prototype: Prototype, has_form: bool) -> None:
        layout, self._watch = prototype.layout, Watch(has_met=True) if has_form else None
        for leaf in self._view.leaves():
            if leaf.dtype != layout.start.dtype:  # in place, for the optimizers that hold it
                leaf.grad, leaf.data = None, leaf.data.to(layout.start.dtype)
        self._init_from = Portable(None)
        self._arguments = Portable(prototype.call[1:3] if layout.has_moving_latents else None)
        self._set_layout(layout)
        if self.master is not None and layout.groups is None:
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
                self.plates = self._other_plates({}, subsample=False)

    # From the flat vector to sites

    def _create_plates(self, *args: Any, **kwargs: Any) -> dict[str, pyro.plate]:
        if self.master is not None:
            return super()._create_plates(*args, **kwargs)
        made = () if self._plate_maker.value is None else self._plate_maker.value(*args, **kwargs)
        made = [made] if isinstance(made, pyro.plate) else made
        if made is None or not all(isinstance(plate, pyro.plate) for plate in made):
            raise Refusal("create_plates must return a pyro.plate, or a list of them.")
        self.plates = self._other_plates({plate.name: plate for plate in made}, subsample=True)
        return self.plates

    def _other_plates(self, made: dict[str, pyro.plate], subsample: bool) -> dict[str, pyro.plate]:
        assert self._layout is not None
        groups = self._layout.groups
        for name, frame in self._prototype_frames.items():
            if name in made:
                continue
            if (own := self._layout.own_groups) is not None and name == own.plate:
                made[name] = pyro.plate(name, own.size, subsample=own.rows, dim=frame.dim)
                continue
            device = self._layout.device_of(name)
            size, batch_size = None if frame.size == -1 else frame.size, None
            if groups is not None and name == groups.plate:
                size, batch_size = groups.size, groups.batch_size if subsample else None
                if subsample and torch.is_grad_enabled() and not torch.jit.is_tracing():
                    rows = vars(self).setdefault("_epochs", Epochs()).draw(groups, device)
                    made[name] = pyro.plate(name, size, subsample=rows, dim=frame.dim)
                    continue
            made[name] = pyro.plate(name, size, batch_size, dim=frame.dim, device=device)  # type: ignore[arg-type]
        return made

    @property
    def _chooses_rows(self) -> bool:
        has_groups = self._layout is not None and self._layout.groups is not None
        return has_groups or self._plate_maker.value is not None

    @staticmethod
    def _rows(layout: Layout, plates: Mapping[str, pyro.plate]) -> Tensor | None:
        """The groups of the subsampled plate in this call, if it holds latents."""
        if layout.groups is None:
            return None
        plate = plates[layout.groups.plate]
        require_same_size(plate.name, layout.groups.size, plate.size)
        return plate.indices

    def _unpack_latent(self, latent: Tensor) -> Iterator[tuple[Any, Tensor]]:
        """For ``NeuTraReparam``. Pyro expects the entries that the flat vector leaves out, too."""
        assert self._layout is not None
        parts = [free.reshape(*latent.shape[:-1], -1) for _, free in self._layout.unpack(latent)]
        return super()._unpack_latent(torch.cat(parts, -1))

    def _sample_flat(self, rows: Tensor | None) -> Tensor:
        q, baseline = self._view.differentiable(rows)
        multiples = None
        if rows is not None:
            assert self._layout is not None and self._layout.groups is not None
            multiples = torch.full_like(q.loc[0], self._layout.groups.size / len(rows))
            multiples[q.covariance.global_entries] = 1
        latent = Latent(q, baseline, self._tally, multiples)
        return pyro.sample(self._latent_name, latent, infer={"is_auxiliary": True})

    def _constrained(
        self, layout: Layout, latent: Tensor, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> Iterator[tuple[Any, Tensor, Tensor]]:
        """Each site with its value and log Jacobian, with the latent's batch shape broadcast in."""
        live = None
        if layout.has_moving_latents:
            live = self._live(layout, args, kwargs).constrain(latent.reshape(-1, layout.dim))
        for site, free in layout.unpack(latent):
            if live is None or site.name not in layout.moving:
                transform = site.transform
                value = transform(free)
                log_jacobian = site.log_jacobian(transform, free, value)
            else:
                value, log_jacobian = live[0][site.name], live[1][site.name]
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
        def constrain(points: Tensor) -> dict[str, Tensor]:
            found = {site.name: site.transform(free) for site, free in layout.unpack(points)}
            if layout.has_moving_latents:
                found.update(self._live(layout, args, kwargs).constrain(points)[0])
            return found

        return constrain

    # Moving and saving

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> ParticleGuide:
        self._view.sync()
        self._watch = None
        super()._apply(fn, *args, **kwargs)
        if self._layout is not None:
            self._set_layout(map_tensors(self._layout, fn))
            self._arguments = Portable(map_tensors(self._arguments.value, fn))
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if not torch.jit.is_tracing():
            self._view.sync()
        super()._save_to_state_dict(destination, prefix, *args, **kwargs)
        if self._form.saved is not None and not torch.jit.is_tracing():
            destination[prefix + PATTERN] = self._form.saved.clone()

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        saved = {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
        if saved:
            self._view.load(saved)
            state_dict.pop(prefix + PATTERN, None)
            state_dict[prefix + "format_version"] = torch.full_like(
                self.format_version, FORMAT_VERSION
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """Unlike AutoGuide's, this leaves the live guide its model."""
        self._view.sync()
        for leaf in self._view.leaves():
            vars(leaf).pop("unconstrained", None)  # a weak reference, which Pyro sets again
        left_out = {"master": None, "_store": None, "_watch": None, "_retired": ()}
        return {**vars(self), **left_out, "_format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_format(state.pop("_format"), "saved guide")
        super().__setstate__(state)
        self.format_version.fill_(FORMAT_VERSION)
