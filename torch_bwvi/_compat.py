"""The import paths that older pickles name, kept so that those files still open."""

import importlib
import sys
from types import ModuleType
from typing import Any

from torch.distributions import constraints

from ._results import correction, pointwise
from ._results.source import Source
from .pyro_plugin._model.fitted import FittedParameters

#: For each old module, where each of its pickled classes lives now.
_MOVED = {
    "_diagnostics": {"Diagnostics": "_results.diagnostics.Diagnostics"},
    "_stepping": {"Stepper": "_fitting.stepping.Stepper"},
    "_summary": {"Summary": "_results.summary.Summary"},
    "methods._forward_backward": {"ForwardBackward": "methods.ForwardBackward"},
    "methods._jko": {"JKO": "methods.JKO"},
    "methods._runge_kutta": {"RungeKutta": "methods.RungeKutta"},
    "methods._sgd": {"SGD": "methods.SGD"},
    "methods._whitened": {"Whitened": "methods.Whitened"},
    "pyro_plugin._latent": {"Tally": "pyro_plugin._guide.backward_log.BackwardLog"},
    "pyro_plugin._layout": {
        name: f"pyro_plugin._model.layout.{name}" for name in ("Layout", "Minibatch", "Site")
    },
    "pyro_plugin._portable": {"Portable": "pyro_plugin._guide.portable.Portable"},
}


class _Source:
    """What a result of format 2 held of its model. It has no fingerprint of the data."""

    def __new__(cls, target: Any, likelihood: Any) -> Any:
        if likelihood is not None:  # which has the values of the leaves, and then of the store
            leaves, values = likelihood.leaves, likelihood._fitted
            target.density._fitted = fitted = FittedParameters((), ())
            fitted.values = list(zip(leaves, values, strict=False))
            stored = zip(likelihood.layout.parameter_names, values[len(leaves) :], strict=False)
            fitted.entries = {name: (value, constraints.real) for name, value in stored}
        return Source(target)


class _Correction:
    """Of format 2. Its check was of draws that were also skewed, and no longer holds."""

    def __new__(cls, response: Any, evidence: Any, work: float, is_cut_short: bool) -> Any:
        return correction.CheckedResponse(response, None, work)


def register_old_paths() -> None:
    vars(pointwise)["Source"], vars(correction)["Correction"] = _Source, _Correction
    for old, classes in _MOVED.items():
        module = ModuleType(f"{__package__}.{old}")
        for name, path in classes.items():
            home, _, current = path.rpartition(".")
            setattr(
                module, name, getattr(importlib.import_module(f".{home}", __package__), current)
            )
        sys.modules[module.__name__] = module
