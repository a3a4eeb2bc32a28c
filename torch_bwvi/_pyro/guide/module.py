"""A guide as a torch module: what it holds, and how that is moved, saved and loaded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide import AutoContinuous
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.formats import FORMAT_VERSION, require_format
from ..._fit.forms.choice import Request
from ..model.handlers import restoring
from ..model.layout import Layout, map_tensors
from .gradients import GuideGradients
from .meeting import Watch
from .plates import other_plates
from .portable import Portable
from .saved import PATTERN, Form, Shapes, shapes_of


class GuideModule(AutoContinuous):
    num_components: int
    learn_weights: bool | None
    _is_mixture: bool
    _model: Portable
    _arguments: Portable
    _layout: Layout | None
    _store: object
    _request, _form, _plate_maker = Request(), Form(), Portable(None)
    _tried_float64 = False
    _loaded_sites: Shapes | None = None
    #: The parameters that our loss last saw in the whole model.
    _seen_names: tuple[str, ...] = ()
    #: None while the state, which was set from outside, has not been brought into the guide's form.
    _watch: Watch | None = None
    #: Weak references to the means that were replaced, with their versions.
    _retired: Sequence[tuple[Any, int]] = ()

    @property
    def model(self) -> Callable[..., Any]:
        if self._model.value is None:
            raise Refusal(
                "This guide was saved without its model, which could not be pickled or is not "
                "defined here. Make a new guide for the model and call "
                "new.load_state_dict(guide.state_dict())."
            )
        return self._model.value

    @property
    def _view(self) -> GuideGradients:
        return GuideGradients(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return restoring(partial(super().__call__, *args, **kwargs), self)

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
                self.plates = other_plates(self, {}, subsample=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> GuideModule:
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
        sites = self._loaded_sites if self._layout is None else shapes_of(self._layout)
        # Beside the keys, where torch keeps each module's version.
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["sites"] = sites

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any, **kwargs: Any
    ) -> None:
        saved = {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
        if saved:
            self._view.load(saved, local_metadata.get("sites"))
            state_dict.pop(prefix + PATTERN, None)
            state_dict[prefix + "format_version"] = torch.full_like(
                self.format_version, FORMAT_VERSION
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args, **kwargs)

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
