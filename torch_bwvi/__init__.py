"""Variational inference by Bures-Wasserstein gradient flows, for PyTorch and Pyro."""

import importlib
from types import ModuleType

from . import _migration, geometry, methods, optim, quadrature
from ._check.diagnostics import Diagnostics
from ._core.errors import ConvergenceWarning
from ._plain.fit import fit
from ._plain.laplace import laplace
from ._pyro.elbo import BuresWassersteinELBO
from ._pyro.gaussian import BuresWassersteinGuide
from ._pyro.mixture import GaussianParticleMixtureGuide
from ._pyro.optim import BuresWassersteinOptim
from ._report.chains import Chains
from ._report.result import FitResult

__version__ = "0.2.0"

_migration.register_old_paths()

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
