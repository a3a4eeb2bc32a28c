"""Variational inference by Bures-Wasserstein gradient flows, for PyTorch and Pyro."""

import importlib
from types import ModuleType

from . import _compat, geometry, methods, optim, quadrature
from ._core.errors import ConvergenceWarning
from ._fitting.fit import fit
from ._fitting.laplace import laplace
from ._results.chains import Chains
from ._results.diagnostics import Diagnostics
from ._results.result import FitResult
from .pyro_plugin.elbo import BuresWassersteinELBO
from .pyro_plugin.gaussian import BuresWassersteinGuide
from .pyro_plugin.mixture import GaussianParticleMixtureGuide
from .pyro_plugin.optim import BuresWassersteinOptim

__version__ = "0.2.0"

_compat.register_old_paths()

__all__ = [
    "BuresWassersteinELBO",
    "BuresWassersteinGuide",
    "BuresWassersteinOptim",
    "Chains",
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
