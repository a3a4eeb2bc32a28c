"""The targets of BuresWassersteinELBO. Each call gets its own, from what calls like it have
shown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..._core.errors import Refusal
from ..._core.numerics import narrow
from ..._core.randomness import new_generator, private_rng
from ..._fit.forms import growth
from ..._fit.forms.choice import Chooser
from ..._fit.gradient import Gradient
from ..._fit.settings import TOLERANCE
from ..._gaussian import Particles
from ..._gaussian.distribution import log_density
from ..._gaussian.sparse import groups
from ..._target.checks import open_target
from ..._target.precision import rounding_switches
from ..._target.target import Target
from ..model.density import ModelDensity
from ..model.execution import Call
from ..model.groups import require_same_rows
from ..model.handlers import OuterHandlers
from ..model.layout import Layout
from ..model.prototype import layout_within
from .base import ParticleGuide
from .meeting import Arguments, is_scheduled

#: Kinds of call that are remembered: a training batch, a short last one, validation and so on.
_REMEMBERED = 16
#: A rank is reviewed this often, which adds little to the steps between.
_REVIEW_CALLS = 10


@dataclass
class _Known:
    model: Any
    guide_layout: Layout
    density: ModelDensity
    target: Target
    #: Fingerprints of the data that were last checked, and that the pattern last was checked on.
    data: list[Any] | None = None
    trained_on: list[Any] | None = None


class LossTargets:
    def __init__(self) -> None:
        self._known: dict[Any, _Known] = {}
        self._calls = 0

    def prepare(
        self,
        guide: ParticleGuide,
        call: Call,
        given: dict[str, Tensor],
        outer: OuterHandlers,
        weight: float,
    ) -> tuple[Target, Particles, Tensor | None, float]:
        """A target and the state on it. For a minibatch of groups also their rows, and the factor
        that takes the batch's ELBO to an estimate of the whole."""
        view, whole = guide._view, guide._ready(call.args, call.kwargs)
        rows = None if whole.groups is None else given[whole.groups.plate]
        q = view.read(rows)
        layout = whole if rows is None else whole.batch(len(rows))
        known = self._recall(call, layout, given, q)
        data = Arguments(call.args, call.kwargs).fingerprint()
        guide._seen_names = known.density.layout.parameter_names

        def bound() -> ModelDensity:
            density = known.density.rebound(call, given)
            density.outer, density.weight = outer, 1 / weight
            return density

        # A twin, since a loss that awaits its backward pass keeps its own.
        target, multiple = known.target.with_density(density := bound()), 1.0
        if data != known.data:
            point = narrow(q.heaviest().loc[0], layout.start)
            with private_rng(layout.start.device):
                if fault := density.explain(point, finite=True):
                    raise Refusal(fault)
                if whole.groups is not None and rows is not None:
                    with torch.no_grad(), density.evaluating():
                        own = density.run(point).own_rows.get(whole.groups.plate)
                    require_same_rows(whole.groups.plate, own, rows)
        known.data = data
        if torch.is_grad_enabled():
            self._calls += 1
            is_new = [guide._watch, *data] != known.trained_on  # a load makes a new watch
            if rows is None and (is_new or is_scheduled(self._calls, layout)):
                checked = known.target.with_density(bound())
                q = self._rechecked(guide, checked, q)
                known.target.trusts_hessians = target.trusts_hessians = checked.trusts_hessians
            known.trained_on = [guide._watch, *data]
        if whole.groups is not None and rows is not None:
            # The batch counts once, and the globals' entropy by the batch's share of the groups.
            multiple = whole.groups.size / len(rows)
            density.weight /= multiple
            density.extra = partial(_log_globals, q, 1 - 1 / multiple)
        density.refresh(None)
        return target, q, rows, multiple

    def _recall(self, call: Call, layout: Layout, given: dict[str, Tensor], q: Particles) -> _Known:
        """What calls of these shapes have shown."""
        key = (
            rounding_switches(),
            *map(_kind, tree_leaves((call.args, dict(call.kwargs), given))),
        )
        known = self._known.pop(key, None)
        if known is None or known.model != call.model or known.guide_layout is not layout:
            with poutine.block():
                density = ModelDensity(call, layout_within(call, layout, given), given)
                known = _Known(call.model, layout, density, open_target(density, q)[0])
        self._known = dict([*self._known.items(), (key, known)][-_REMEMBERED:])
        return known

    def _rechecked(self, guide: ParticleGuide, target: Target, q: Particles) -> Particles:
        """Widen a sparsity pattern that the posterior's place, or new data, show to be too
        small."""
        if not q.covariance.has_pattern:
            return q
        chooser = Chooser(guide._request, target, new_generator(q.loc, self._calls))
        with private_rng(target.like.device):
            wider = chooser.recheck(q)
        if wider is None or wider is q:
            return q
        guide._view.write(wider)
        return guide._view.read()

    def review(
        self, guide: ParticleGuide, q: Particles, gradient: Gradient, rows: Tensor | None
    ) -> bool:
        """Let a form grow, if our optimizer can follow. True if the parameters were replaced."""
        if self._calls % _REVIEW_CALLS or rows is not None or not guide._view.log.is_ours:
            return False
        revised = growth.revised(q, gradient, TOLERANCE.per_root * q.dim**0.5)
        if revised is not None:
            guide._view.write(revised)
        return revised is not None


def _kind(argument: Any) -> Any:
    """What of an argument may change the model's structure. A float, such as a temperature, is
    taken not to."""
    if isinstance(argument, Tensor | np.ndarray):
        return argument.shape, argument.dtype, getattr(argument, "device", None)
    return argument if isinstance(argument, bool | str | None) else type(argument)


def _log_globals(q: Particles, factor: float, point: Tensor) -> Tensor:
    """``factor`` times the log density of the globals' marginal, which is held still."""
    entries = q.covariance.global_entries
    marginal = groups.globals_of(q).map(lambda x: narrow(x, point))
    offsets = point[..., entries.to(point.device)] - narrow(q.loc[0, entries], point)
    z = offsets.reshape(1, point.shape[:-1].numel(), len(entries)) @ marginal.inverse_root.mT
    return factor * log_density(marginal, z).reshape(point.shape[:-1])
