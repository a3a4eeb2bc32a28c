"""What a guide does when it meets its model: it learns the sites, and the form of its covariance
is chosen or checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch

from ..._core.atomic import all_at_once
from ..._core.errors import Refusal, warn
from ..._core.numerics import widen
from ..._fit.forms.choice import Request
from ..._fit.forms.conversion import nats_lost
from ..._fit.forms.training import FURTHER, for_training
from ..._gaussian import Dense, Particles
from ..._target.checks import find_jump, open_target
from ..._target.target import Target
from ..model.density import ModelDensity
from ..model.execution import Call
from ..model.handlers import OuterHandlers
from ..model.layout import Layout
from ..model.prototype import Prototype, make_prototype
from . import group_start
from .initialization import Start, draw_in
from .parameters import GuideParameters
from .saved import require_sites


@dataclass(frozen=True)
class Setup:
    """What setting a guide up needs of it."""

    parameters: GuideParameters
    start: Start
    request: Request
    adopt: Callable[[Prototype, bool], None]

    def keep(self, prototype: Prototype, q: Particles, has_form: bool) -> None:
        """Hand the guide a checked prototype, and a state. Nothing before this changes it.

        Args:
            has_form: Whether the state's form was held against the model.
        """

        def change() -> None:
            self.adopt(prototype, has_form)
            self.parameters.update(q, prototype.layout.start)

        all_at_once(change)

    def look(self, call: Call) -> Prototype:
        """Look at the model anew."""
        self.parameters.sync()
        like, known = next(iter(self.parameters.leaves()), None), self.parameters.layout
        prototype = make_prototype(call.differentiable(), self.start.init_fn, like)
        layout, count = prototype.layout, self.start.components
        if known is not None:
            _require_same_sites(known, layout)
        if like is not None:
            require_sites(self.parameters.loaded_sites, like.shape[-1], layout)
        if layout.group_plate is not None and (
            count > 1 or self.request.covariance not in ("auto", "sparse")
        ):
            name = next(x.name for x in layout.sites.values() if x.group_dim is not None)
            raise Refusal(
                f"Latent site '{name}' lies in the subsampled plate '{layout.group_plate}', which "
                "needs one Gaussian with a block for each group. Use BuresWassersteinGuide with "
                'covariance="auto", or sample it outside the plate and index it.'
            )
        if count > 1:  # the components' overlaps alone, whatever their form
            Dense.require_fit(count, 1, layout.start.device)
        return prototype

    def first_state(self, prototype: Prototype, held: Particles | None) -> tuple[Particles, bool]:
        """Where the guide is, or would start; and whether that is only a guess."""
        is_cold = held is None and self.start.init_from is None
        return self._conformed(held or self.start.particles(prototype), prototype.layout), is_cold

    def _conformed(self, q: Particles, layout: Layout) -> Particles:
        """``q`` in the form that is called for, as far as that shows without running the model."""
        q = q.on(widen(layout.start[:0]).device)
        if layout.group_plate is not None:
            return group_start.in_groups(q, layout)
        return self.request.without_search(q) or q

    def open(
        self, density: ModelDensity, q: Particles, is_cold: bool, may_calm: bool = False
    ) -> tuple[Target, Particles]:
        """Only a fit ``may_calm`` the default start: an optimizer is slow to widen it again."""
        target, q = open_target(density, q, may_calm and is_cold and self.start.init_fn is None)
        return target, draw_in(target, q) if is_cold else q

    def conform(self, layout: Layout) -> None:
        """Bring a state that was loaded into the form that is called for."""
        held = self.parameters.read()
        if (q := self._conformed(held, layout)) is not held:
            _warn_of_loss(held, q)
            self.parameters.update(q, layout.start)

    def needs_search(self) -> bool:
        """Whether the form of a state that is conformed depends on the model's Hessian."""
        layout = self.parameters.layout
        has_groups = layout is not None and layout.group_plate is not None
        return not has_groups and self.request.needs_search(self.parameters.kind)

    def meet(self, call: Call, by_our_loss: bool, searches: bool) -> bool:
        """Look at the model and its data, outside a fit. True if the guide's form was changed.

        Args:
            by_our_loss: Whether the steps will come from a full set of nodes, in any form.
            searches: Whether to check a state's form against the Hessian. A new guide's always is.
        """
        known, form = self.parameters.layout, self.parameters.form
        prototype = self.look(call)
        layout = prototype.layout
        if known is not None and known.group_plate and known.start.dtype == layout.start.dtype:
            return False  # its blocks suit any batch, and all the groups at once too
        held = self.parameters.held(layout.dim)
        q, is_cold = self.first_state(prototype, held)
        searches = layout.groups is None and (held is None or searches)
        target = None
        if not prototype.hidden and (known is None or (searches and self.needs_search())):
            target, usable = self.open(density_of(prototype, OuterHandlers(), 1.0), q, is_cold)
            if known is None:
                q = usable
                _warn_of_blind_spots(target, q.scaled(FURTHER) if is_cold else q)
        if searches:
            q = for_training(self.request, target, q, layout.sees_part, by_our_loss, held is None)
        elif layout.groups is not None and is_cold:
            # A start that the user chose is kept for an optimizer that is not ours.
            may_move = self.start.init_fn is None or by_our_loss or self.parameters.log.is_ours
            moved = group_start.from_one_batch(q, prototype) if may_move and target else None
            q = moved or group_start.narrowed(q, layout)
        if held is not None:
            _warn_of_loss(held, q)
        if known is None or _differ(known, layout):
            self.keep(prototype, q, searches)
        else:
            self.parameters.update(q, layout.start)
        return self.parameters.form is not form


def density_of(prototype: Prototype, outer: OuterHandlers, weight: float) -> ModelDensity:
    density = ModelDensity(prototype.call, prototype.layout, prototype.supplied)
    density.parameters, density.outer, density.weight = prototype.parameters, outer, weight
    return density


def _warn_of_loss(old: Particles, new: Particles) -> None:
    if old.covariance is new.covariance or not (nats := nats_lost(old.covariance, new.covariance)):
        return
    warn(
        f"The guide held a {old.covariance.name} covariance, and the {new.covariance.name} one "
        f"that it now takes drops correlations worth about {nats:.2g} nats. The means and standard "
        'deviations are kept. Train it further, or use covariance="dense", which holds all.'
    )


def _differ(known: Layout, layout: Layout) -> bool:
    """Whether the same sites now have another dtype, other groups or other bounds."""
    first, second = known.bounds, layout.bounds
    return (
        (known.start.dtype, known.group_plate) != (layout.start.dtype, layout.group_plate)
        or len(first) != len(second)
        or not all(torch.equal(a, b.to(a.device)) for a, b in zip(first, second, strict=True))
    )


def _require_same_sites(known: Layout, layout: Layout) -> None:
    before, now = ({n: tuple(s.shape) for n, s in x.sites.items()} for x in (known, layout))
    for name in [*before, *now] if list(before.items()) != list(now.items()) else ():
        if before.get(name) != now.get(name) or before == now:
            raise Refusal(
                f"Latent site '{name}' has changed in shape or order since the guide was "
                f"set up, from {before.get(name)} to {now.get(name)}. Make a new guide."
            )


def _warn_of_blind_spots(target: Target, q: Particles) -> None:
    """``fit`` looks for these at its end. SVI has none, so it is told at its start."""
    if jump := find_jump(target, q):
        warn(f"The guide may end far from the posterior: {jump}")
    for name in target.space.circular:
        warn(
            f"Site '{name}' is circular, and the guide is a Gaussian on the real line. That is "
            "right only while its standard deviation stays below about one radian. If it does "
            "not, sample it from Uniform(-pi, pi), and add its prior's log_prob by pyro.factor."
        )
