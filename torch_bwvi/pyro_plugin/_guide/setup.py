"""How a guide learns its model: its sites, its start, and the form of its covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch

from ..._core.errors import Refusal, warn
from ..._core.randomness import new_generator
from ..._fitting.conversion import convert
from ..._fitting.forms import MAX_DENSE_DIM, Chooser, Request
from ..._targets.checks import find_jump, open_target
from ..._targets.target import Target
from ...families import Dense, LowRank, Particles
from ...families.low_rank import Rank
from .._model.density import ModelDensity
from .._model.execution import Call
from .._model.handlers import OuterHandlers
from .._model.layout import Layout
from .._model.prototype import Prototype, make_prototype
from . import group_start
from .initialization import Start, draw_in
from .parameters import GuideParameters

#: Under SVI a rank cannot grow freely, so a model with no sparsity stays dense up to this size.
_MAX_DENSE_SVI_DIM = 6000
#: Under SVI nothing sees where the posterior ends up, so jumps and hidden dependences are also
#: looked for this many times as far out as the start reaches.
_FURTHER = 15.0


@dataclass(frozen=True)
class Setup:
    """What setting a guide up needs of it."""

    parameters: GuideParameters
    start: Start
    request: Request
    #: Hands the guide a checked prototype. Nothing before this call changes the guide.
    adopt: Callable[[Prototype], None]

    def look(self, call: Call) -> Prototype:
        """Look at the model anew."""
        self.parameters.sync()
        like, known = next(iter(self.parameters.leaves()), None), self.parameters.layout
        prototype = make_prototype(call.differentiable(), self.start.init_fn, like)
        layout, count = prototype.layout, self.start.components
        if known is not None:
            _require_same_sites(known, layout)
        if like is not None and like.shape[-1] != layout.dim:
            raise Refusal(
                f"The model has {layout.dim:,} latents, but what was loaded has "
                f"{like.shape[-1]:,}. It is for another model; pyro.clear_param_store() "
                "empties the store."
            )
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

    def first_state(self, prototype: Prototype) -> tuple[Particles, bool]:
        """Where the guide is, or would start; and whether that is only a guess."""
        layout = prototype.layout
        q = (
            self.parameters.read()
            if self.parameters.leaves()
            else self.parameters.stored(layout.dim)
        )
        is_cold = q is None and self.start.init_from is None
        q = q or self.start.particles(prototype)
        device = layout.start.device if layout.start.device.type != "mps" else q.loc.device
        q = Particles(
            q.loc.to(device), q.covariance.map(lambda x: x.to(device)), q.log_weights.to(device)
        )
        if layout.group_plate is not None:
            return group_start.in_groups(q, layout), is_cold
        return self.request.without_search(q) or q, is_cold

    def open(
        self, prototype: Prototype, q: Particles, is_cold: bool, outer: OuterHandlers, weight: float
    ) -> tuple[Target, Particles]:
        density = ModelDensity(prototype.call, prototype.layout, prototype.supplied)
        density.parameters, density.outer, density.weight = prototype.parameters, outer, weight
        target, q = open_target(density, q)
        return target, draw_in(target, q) if is_cold else q

    def for_training(self, call: Call, by_our_loss: bool) -> None:
        """Set the guide up for SVI or a PyTorch loop."""
        prototype = self.look(call)
        layout, is_new = prototype.layout, not self.parameters.leaves()
        q, is_cold = self.first_state(prototype)
        target = None
        if not prototype.hidden:
            target, q = self.open(prototype, q, is_cold, OuterHandlers(), 1.0)
            _warn_of_blind_spots(target, q.scaled(_FURTHER) if is_cold else q)
        if layout.groups is None and (is_cold or (is_new and self.start.init_from is not None)):
            q = self._in_form(target, q, layout, by_our_loss)
        if layout.groups is not None and is_cold and is_new:
            # A start that the user chose is kept for an optimizer that is not ours.
            may_move = self.start.init_fn is None or by_our_loss or self.parameters.log.is_ours
            moved = group_start.from_one_batch(q, prototype) if may_move and target else None
            q = moved or group_start.narrowed(q, layout)
        self.adopt(prototype)
        if is_new or not _is_same(q, self.parameters.read()):  # what was loaded stays bit for bit
            self.parameters.write(q, layout.start)

    def _in_form(
        self, target: Target | None, q: Particles, layout: Layout, by_our_loss: bool
    ) -> Particles:
        request = self.request
        if (plain := request.without_search(q)) is not None:
            return plain
        is_blind = target is None or layout.sees_part or target.density.draws_randomly
        limit = _MAX_DENSE_SVI_DIM if is_blind else 0 if by_our_loss else MAX_DENSE_DIM
        if (
            request.covariance == "auto"
            and q.dim <= limit
            and Dense.fits(q.count, q.dim, q.loc.device)
        ):
            return convert(q, Dense)
        if target is None and request.covariance == "sparse":
            raise Refusal(
                'covariance="sparse" needs the whole model to find its pattern, and poutine.block '
                'hides part of it. Use "dense" or "low_rank" for this guide.'
            )
        if target is None:
            q = convert(q, LowRank, Rank(request.rank))
        else:
            chooser = Chooser(
                request, target, new_generator(q.loc, 0), dense_up_to=_MAX_DENSE_SVI_DIM
            )
            q = chooser.choose(q)
            wider = chooser.recheck(q.scaled(_FURTHER))
            q = (
                q
                if wider is None
                else convert(q, type(wider.covariance), wider.covariance.structure)
            )
        if request.covariance == "auto" and not q.covariance.is_complete:
            warn(
                f'covariance="auto" found no sparsity in {q.dim:,} latents, and took an '
                'approximate form. Pass covariance="low_rank" to accept that.'
            )
        elif is_blind and q.covariance.is_complete and not by_our_loss:
            warn(
                "The sparsity pattern comes from one minibatch, and other rows may couple other "
                "latents. BuresWassersteinELBO checks every batch; Pyro's losses cannot."
            )
        return q


def _is_same(q: Particles, other: Particles) -> bool:
    first, second = ((x.loc, *x.covariance.tensors) for x in (q, other))
    return len(first) == len(second) and all(map(torch.equal, first, second))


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
    for name in target.density.circular:
        warn(
            f"Site '{name}' is circular, and the guide is a Gaussian on the real line. That is "
            "right only while its standard deviation stays below about one radian. If it does "
            "not, sample it from Uniform(-pi, pi), and add its prior's log_prob by pyro.factor."
        )
