"""The import paths that pickles of format 1 name, kept so that those files still open."""

import importlib
import sys
from types import ModuleType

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


def register_old_paths() -> None:
    for old, classes in _MOVED.items():
        module = ModuleType(f"{__package__}.{old}")
        for name, path in classes.items():
            home, _, current = path.rpartition(".")
            setattr(
                module, name, getattr(importlib.import_module(f".{home}", __package__), current)
            )
        sys.modules[module.__name__] = module
