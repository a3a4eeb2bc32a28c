"""What both guides are: a Pyro autoguide that fits, samples and summarises."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NoReturn

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from ..._compile import Mode
from ..._core.atomic import interruptible
from ..._core.errors import warn
from ..._core.formats import FORMAT_VERSION
from ..._core.numerics import diagonal, narrow
from ..._fit.base import Method
from ..._fit.driver import Options, Step
from ..._fit.forms.choice import Request
from ..._gaussian import Particles
from ..._report.result import FitResult
from ..._report.summary import Levels
from ..._target.precision import is_autocasting
from ...methods import Whitened
from ..model.execution import Call
from ..model.handlers import PYRO_LOCK, restoring
from ..model.layout import Layout
from ..model.prototype import Prototype
from ..model.tracing import InitFn
from . import meeting, posterior, sites
from . import quantiles as _quantiles
from .backward_log import BackwardLog
from .fitting import fit_guide
from .initialization import InitScale, Start, require_scale
from .latent import Constrained, Latent
from .meeting import Arguments, Watch
from .module import GuideModule
from .plates import own_plates, rows_of
from .portable import Portable
from .setup import Setup


class ParticleGuide(GuideModule):
    """The public methods. :mod:`meeting` says when it looks at its model,
    :class:`Setup` does that, and :class:`GuideParameters` reads and writes the state."""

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
        self._store = None
        self._layout = None
        self._arguments = Portable(None)  # kept only where supports need the model to be run

    @interruptible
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
        compile: Mode = "auto",
        search: bool = True,
        **unknown: NoReturn,
    ) -> FitResult:
        """Fit the guide, and the model's own parameters, from where they are now.

        However it stops, the default method leaves the guide in the best state that it saw.

        Args:
            *args: The model's positional arguments.
            model_kwargs: The model's keyword arguments.
            method: One of ``torch_bwvi.methods``. The default is ``Whitened()``.
            max_steps: A limit for ``Whitened``, and the exact count for the other methods. Left
                out, the fit runs until it converges, for 5,000 steps at most.
            max_seconds: Return after this much time, to within a tenth or one evaluation.
            progress: Whether to show a progress bar.
            callback: Called after each step with an object that has ``number``, ``elbo`` and
                ``posterior``. It stops the fit by returning True.
            process_group: Fit together with the other ranks of this ``torch.distributed`` group.
                Each passes its shard of the data, in a plate that has the size of all the data.
            compile: "auto" records what is evaluated often, and compiles it once the work that is
                left would repay that. True compiles at once, which takes a C++ compiler and many
                seconds. False runs the model's own Python at every call.
            search: Whether to look for other modes once the fit has come to rest, and to move to
                the heaviest. A guide that has searched on the same data does not search again.

        Warns:
            ConvergenceWarning: If the fit stops without converging.
        """
        if unknown:
            given = ", ".join(f'"{name}": ...' for name in unknown)
            raise TypeError(
                f"fit has no argument {next(iter(unknown))!r}. Pass the model's keyword arguments "
                f"as model_kwargs={{{given}}}."
            )
        method = Whitened() if method is None else method
        options = Options(
            method, self._request, max_steps, max_seconds, progress, callback, compile, search
        )
        call, setup = self._call(args, model_kwargs or {}), self._setup(method)
        with PYRO_LOCK:
            fitting = setup, call, self._latent_name, options, process_group, self
            return restoring(lambda: fit_guide(*fitting), self)

    @interruptible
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
        rows = rows_of(layout, plates)
        latent = self._sample_flat(rows)
        meeting.after_draw(self, latent, arguments, rows)
        layout = layout if rows is None else layout.batch(len(rows))
        result = {}
        for site, value, log_jacobian in sites.constrained(self, layout, latent, args, kwargs):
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
        return _quantiles.median(
            self._view.read(), layout, sites.constrainer(self, layout, args, kwargs)
        )

    @torch.no_grad()
    def quantiles(self, quantiles: Levels, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Marginal quantiles by site, each of shape ``[len(quantiles), *site shape]``.

        They are exact for real, positive and interval sites, and from 10,000 draws for the rest.
        """
        layout = self._ready(args, kwargs)
        self._view.sync()
        constrain = sites.constrainer(self, layout, args, kwargs)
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
        q = restoring(poutine.block(self._view.differentiable), self)[0]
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

    # From the flat vector to sites

    def _create_plates(self, *args: Any, **kwargs: Any) -> dict[str, pyro.plate]:
        if self.master is not None:
            return super()._create_plates(*args, **kwargs)
        self.plates = own_plates(self, args, kwargs)
        return self.plates

    @property
    def _chooses_rows(self) -> bool:
        has_groups = self._layout is not None and self._layout.groups is not None
        return has_groups or self._plate_maker.value is not None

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
