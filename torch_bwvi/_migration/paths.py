"""Each class that an earlier release's pickles name, and what now stands for it."""

from __future__ import annotations

from typing import Any

import torch

from .. import methods
from .._check.diagnostics import Diagnostics, SiteError
from .._core.packing import packed
from .._fit.forms.choice import Request
from .._fit.stepping import Stepper
from .._gaussian import Dense, Diagonal, LowRank, Particles, Sparse
from .._gaussian.distribution import StructuredNormal
from .._gaussian.low_rank import Rank
from .._gaussian.sparse import Structure
from .._pyro.elbo import BuresWassersteinELBO
from .._pyro.gaussian import BuresWassersteinGuide
from .._pyro.guide.backward_log import BackwardLog
from .._pyro.guide.epochs import Epochs
from .._pyro.guide.portable import Portable
from .._pyro.guide.posterior import PyroStructuredNormal, _Unwhitening
from .._pyro.guide.saved import Form
from .._pyro.guide.store import Label
from .._pyro.mixture import GaussianParticleMixtureGuide
from .._pyro.model.execution import Call
from .._pyro.model.handlers import OuterHandlers
from .._pyro.model.layout import Layout, Minibatch, OwnGroups, Site
from .._pyro.optim import BuresWassersteinOptim
from .._report.summary import Summary
from .._sample.convergence import Mixing
from .._sample.draws import Thinned
from . import results
from .results import Old, becomes


class _Minibatch:
    def __new__(cls, *fields: Any) -> Any:
        return Minibatch(*fields[:4], *fields[5:])  # less one that was never read


def _portable(value: None, pickled: bytes | None) -> Portable:
    return Portable(None, packed(pickled, []) if pickled else None)


def _layout_of_version_1(old: dict[str, Any]) -> Layout:
    plate, _ = old.pop("minibatch"), old.pop("data_share")
    return Layout(**old, minibatches=(plate,) if plate else ())


# It names its old place, since torch's list of safe classes goes by that.
_Label = becomes(Label, lambda old: Label(**old))
_Label.__module__ = "torch_bwvi.pyro_plugin._guide.store"
_Label.__name__ = _Label.__qualname__ = "Label"
torch.serialization.add_safe_globals([_Label])

_BOTH: dict[str, list[Any]] = {
    "pyro_plugin.elbo": [BuresWassersteinELBO],
    "pyro_plugin.gaussian": [BuresWassersteinGuide],
    "pyro_plugin.mixture": [GaussianParticleMixtureGuide],
    "pyro_plugin.optim": [BuresWassersteinOptim],
}
#: A class keeps its name, a pair gives the old name of one, and a name alone is only read by
#: :mod:`results`.
_VERSION_1: dict[str, list[Any]] = {
    "_diagnostics": [("Diagnostics", becomes(Diagnostics, lambda old: Diagnostics(**old)))],
    "_families": ["Particles"],
    "_result": [("FitResult", results.RESULT_OF_VERSION_1)],
    "_stepping": [Stepper],
    "_summary": [Summary],
    "_targets.routes": ["Route"],
    "methods._forward_backward": [methods.ForwardBackward],
    "methods._jko": [methods.JKO],
    "methods._runge_kutta": [methods.RungeKutta],
    "methods._sgd": [methods.SGD],
    "methods._whitened": [methods.Whitened],
    "pyro_plugin._execution": [Call],
    "pyro_plugin._latent": [("Tally", BackwardLog)],
    "pyro_plugin._layout": [("Layout", becomes(Layout, _layout_of_version_1)), Minibatch, Site],
    "pyro_plugin._model": ["ModelDensity"],
    "pyro_plugin._portable": [("Portable", _portable)],
}
_VERSION_2: dict[str, list[Any]] = {
    "_fitting.forms": [Request],
    "_fitting.stepping": [Stepper],
    "_mcmc.convergence": [Mixing],
    "_mcmc.costs": ["Costs"],
    "_mcmc.draws": [("Draws", results.DrawsOfVersion2), Thinned],
    "_results.budget": ["Budget"],
    "_results.chains": [("Chains", results.CHAINS_OF_VERSION_2)],
    "_results.comparison": ["Error"],
    "_results.correction": ["Correction"],
    "_results.coupling": ["Evidence"],
    "_results.diagnostics": [Diagnostics, SiteError],
    "_results.pointwise": ["Source"],
    "_results.response": ["Response"],
    "_results.result": [("FitResult", results.RESULT_OF_VERSION_2), "Record"],
    "_results.summary": [Summary],
    "_targets.batching": ["Batching"],
    "_targets.density": ["FunctionDensity"],
    "_targets.second_order": ["SecondOrder"],
    "_targets.target": ["Target"],
    "families.dense": [Dense],
    "families.diagonal": [Diagonal],
    "families.distribution": [StructuredNormal],
    "families.low_rank": [LowRank, Rank],
    "families.particles": [Particles],
    "families.sparse.family": [Sparse],
    "families.sparse.structure": [Structure],
    "methods.fixed_step.forward_backward": [methods.ForwardBackward],
    "methods.fixed_step.jko": [methods.JKO],
    "methods.fixed_step.runge_kutta": [methods.RungeKutta],
    "methods.fixed_step.sgd": [methods.SGD],
    "methods.whitened.method": [methods.Whitened],
    "pyro_plugin._guide.backward_log": [BackwardLog],
    "pyro_plugin._guide.epochs": [Epochs],
    "pyro_plugin._guide.parameters": [Form],
    "pyro_plugin._guide.partitioned": ["_Cavity", "_part", "_whole_response"],
    "pyro_plugin._guide.portable": [("Portable", _portable)],
    "pyro_plugin._guide.posterior": [PyroStructuredNormal, _Unwhitening],
    "pyro_plugin._guide.saved": [Form],
    "pyro_plugin._guide.store": [_Label],
    "pyro_plugin._model.density": ["ModelDensity"],
    "pyro_plugin._model.execution": [Call],
    "pyro_plugin._model.handlers": [OuterHandlers],
    "pyro_plugin._model.layout": [Layout, ("Minibatch", _Minibatch), OwnGroups, Site],
    "pyro_plugin._model.likelihood": ["ModelLikelihood"],
    "pyro_plugin._model.shares": ["_share"],
}


def _named(entry: Any) -> tuple[str, Any]:
    if isinstance(entry, str):
        return entry, Old
    return entry if isinstance(entry, tuple) else (entry.__name__, entry)


OLD_PATHS = {
    f"{module}.{name}": found
    for version in (_BOTH, _VERSION_1, _VERSION_2)
    for module, entries in version.items()
    for name, found in map(_named, entries)
}
