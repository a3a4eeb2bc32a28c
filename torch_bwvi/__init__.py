"""Variational inference by Bures-Wasserstein gradient flows, for PyTorch and Pyro."""

import importlib
from types import ModuleType

from . import geometry, methods, optim, quadrature
from ._diagnostics import Diagnostics
from ._errors import ConvergenceWarning
from ._fit import fit
from ._laplace import laplace
from ._result import FitResult
from .pyro_plugin.elbo import BuresWassersteinELBO
from .pyro_plugin.gaussian import BuresWassersteinGuide
from .pyro_plugin.mixture import GaussianParticleMixtureGuide
from .pyro_plugin.optim import BuresWassersteinOptim

__version__ = "0.1.0"

__all__ = [
    "BuresWassersteinELBO",
    "BuresWassersteinGuide",
    "BuresWassersteinOptim",
    "ConvergenceWarning",
    "Diagnostics",
    "FitResult",
    "GaussianParticleMixtureGuide",
    "fit",
    "geometry",
    "laplace",
    "methods",
    "optim",
    "quadrature",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plots":  # on demand, because matplotlib is an extra
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
