"""Results and chains of formats 1 and 2, which hold every private object that they referred to."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import MixtureSameFamily, constraints

from .._check.finished import Finished
from .._check.response import Response
from .._core.randomness import private_rng
from .._fit.record import Record
from .._fit.search.modes import Modes
from .._gaussian import Dense, Particles
from .._pyro.model.density import ModelDensity
from .._pyro.model.fitted import FittedParameters
from .._report.chains import Chains
from .._report.result import FitResult
from .._sample.draws import Draws, Row, Thinned
from .._sample.sampled import Sampled
from .._target.density import Density, FunctionDensity
from .._target.source import Source
from .._target.space import Space


class Old:
    """Stands for a class that is gone. It has the attributes that were saved, or a named tuple's
    ``fields``."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> Old:
        (old := super().__new__(cls)).fields = fields
        return old

    def __getattr__(self, name: str) -> Any:
        if name in ("evaluating", "log"):  # methods, which were pickled bound
            return Old
        raise AttributeError(name)


def becomes(kind: type, upgraded: Callable[[dict[str, Any]], Any]) -> type:
    """Stands for a class whose attributes have changed, and turns into it once it has them."""

    class Becoming:
        def __setstate__(self, old: dict[str, Any]) -> None:
            vars(self).update(vars(upgraded(old)))
            self.__class__ = kind

    return Becoming


def _result_of_version_1(old: dict[str, Any]) -> FitResult:
    q, *path = (
        Particles(x.loc, Dense(x.root, x.log_det, structure=x.is_triangular), x.log_weights)
        for x in (old["_q"], *old["_path"])
    )
    record = Record(
        q, isinstance(old["posterior"], MixtureSameFamily), old["elbo"], old["reason"],
        old["message"], q.covariance.describe(), old["history"], path, old["route"],
        f"by {old['route']}", old["num_evaluations"], old["num_steps"],
    )  # fmt: skip
    old["_target"].density.given = {}  # which held the last minibatch of its sweep
    density = _density(old["_target"].density)
    if isinstance(density, ModelDensity):
        density._fitted = FittedParameters((), density.parameters)
        density._fitted.entries = _store_of_version_1(density)
    return FitResult(Finished(record, Source(density, q)))


def _store_of_version_1(density: ModelDensity) -> dict[str, Any]:
    """It holds the leaves in the order of their names. The model says what their constraints are,
    or else the store must."""
    store, names = pyro.get_param_store(), density.layout.parameter_names
    if not names or len(names) != len(density.parameters):
        return {}
    known = dict(store._constraints)
    with store.scope(), private_rng(density.like.device), poutine.block(), suppress(KeyError):
        density.call()
        known.update(store._constraints)
    pairs = zip(names, density.parameters, strict=True)
    return {name: (leaf, known[name]) for name, leaf in pairs if name in known}


def _result_of_version_2(old: dict[str, Any]) -> FitResult:
    """Its corrections are dropped, since their check has changed."""
    q, (elbo, reason, message, form, history, path) = old["_q"], old["_record"].fields
    record = Record(
        q, old["_is_mixture"], elbo, reason, message, form, history, path, old["route"],
        f"by {old['route']}", old["num_evaluations"], old["_num_calls"], "auto", old["_progress"],
    )  # fmt: skip
    density, likelihood = _density(old["_target"].density), old["_source"].fields[1]
    if isinstance(density, ModelDensity):  # it has the values of the leaves, and then of the store
        leaves, values = likelihood.leaves, likelihood._fitted
        density._fitted = fitted = FittedParameters((), ())
        fitted.values = list(zip(leaves, values, strict=False))
        stored = zip(density.layout.parameter_names, values[len(leaves) :], strict=False)
        fitted.entries = {name: (value, constraints.real) for name, value in stored}
    source = Source(density, q)
    source.lacks_peers, source.trusts_hessians = density.is_shard, old["_target"].trusts_hessians
    return FitResult(Finished(record, source, old["_respond"] and _split(*old["_respond"].args)))


def _split(q: Particles, own: Any, total: Tensor) -> Response:
    if own is None or len(own.failed):
        return Response.none(q, q.covariance.global_entries)
    return Response.of(q, own.entries, own.columns, own.failed).with_globals_spread(total)


def _density(old: Any) -> Density:
    saved = vars(old)
    if "_function" in saved:
        density: Density = FunctionDensity(old._function, old.like)
    else:
        density = ModelDensity(old.call, old.layout, old.given)
        vars(density).update((name, saved[name]) for name in ("outer", "weight") if name in saved)
        density.space = replace(density.space, circular=frozenset(saved.get("circular", ())))
    density.parameters, density.draws_randomly = old.parameters, old.draws_randomly
    return density


class DrawsOfVersion2(NamedTuple):
    sites: Thinned
    points: Thinned
    moments: dict[str, Any]
    stats: tuple[Row, ...]
    pending: tuple[Any, ...]

    def migrated(self) -> Draws:
        stats = {name: torch.stack([row[name] for row in self.stats]) for name in self.stats[0]}
        return Draws(self.sites, self.points, self.moments, stats, len(self.stats), self.pending)


def _chains_of_version_2(old: dict[str, Any]) -> Chains:
    draws, reason = old["_draws"].migrated(), "converged" if old["converged"] else "slow"
    space = Space(
        old["slices"], tuple(draws.moments), frozenset(old["_constrained"]), plates=old["_plates"]
    )
    sampled = Sampled(draws, reason, old["message"], old["_moves"], "", old.get("_mixing"))
    return Chains(sampled, old["_q"], Modes.of_fit(old["_q"]), space, None)


RESULT_OF_VERSION_1 = becomes(FitResult, _result_of_version_1)
RESULT_OF_VERSION_2 = becomes(FitResult, _result_of_version_2)
CHAINS_OF_VERSION_2 = becomes(Chains, _chains_of_version_2)
