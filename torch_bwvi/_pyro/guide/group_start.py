"""Where SVI starts when latents lie in a subsampled plate.

A step sees each group once in an epoch, so it cannot bring the globals and the groups a long way
together. But one batch, fitted on its own, shows where the globals lie and what a typical group is
like.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.randomness import draw_seed, new_generator, private_rng
from ..._fit.base import Problem
from ..._fit.driver import Driver, Options
from ..._fit.forms.choice import Request
from ..._fit.forms.conversion import convert
from ..._gaussian import Particles, Sparse
from ..._gaussian.particles import RUNAWAY
from ..._gaussian.sparse import Structure, groups
from ..._target.checks import open_target
from ...methods import Whitened
from ..model.density import ModelDensity
from ..model.layout import Layout
from ..model.prototype import Prototype, layout_within
from .initialization import at_points

#: The default start is about as wide as a scale's posterior given this many groups.
_WIDE_GROUPS = 25
#: A batch gets this many steps. Most need under fifty, and a start need not have converged.
_MAX_STEPS = 100
#: It needs this many groups to say anything of the globals.
_MIN_GROUPS = 8


def in_groups(q: Particles, layout: Layout) -> Particles:
    """``q`` with a block for each group of the subsampled plate."""
    structure = Structure.of_groups(layout.dim, layout.members.cpu().numpy(), q.loc.device)
    saved = q.covariance.saved_structure()
    if saved is not None and torch.equal(saved, structure.saved):
        return q
    return convert(q, Sparse, structure)


def narrowed(q: Particles, layout: Layout) -> Particles:
    """Many groups pin the globals down. Steps widen a narrow start safely, but from a wide one they
    overshoot."""
    return _with_narrower_globals(q, min(1.0, _WIDE_GROUPS / len(layout.members)))


def from_one_batch(q: Particles, prototype: Prototype) -> Particles | None:
    """Every group as the average one in a fit of one batch, if that fit succeeds."""
    whole, plate = prototype.layout, prototype.layout.groups
    assert plate is not None
    with private_rng(whole.start.device):
        rows = prototype.supplied.get(plate.plate)
        if rows is None:
            rows = torch.randperm(plate.size, device=plate.device)[: plate.batch_size]
        if len(rows) < _MIN_GROUPS:
            return None
        batch, columns = whole.batch(len(rows)), whole.columns(rows).to(q.loc.device)
        start = in_groups(at_points(q.loc[:, columns], q.scales[0, columns]), batch)
        fitted = _fit(prototype, batch, {**prototype.supplied, plate.plate: rows}, start)
    if not fitted.extent().max() < RUNAWAY:
        return None
    return _with_narrower_globals(_spread(fitted, batch, q, whole), len(rows) / plate.size)


def _fit(prototype: Prototype, batch: Layout, given: dict[str, Tensor], q: Particles) -> Particles:
    density = ModelDensity(prototype.call, layout_within(prototype.call, batch, given), given)
    density.weight = len(batch.members) / len(prototype.layout.members)  # each group counts once
    target, q = open_target(density, q)
    options = Options(Whitened(), Request(), _MAX_STEPS, None, False, None)
    problem = Problem(target, new_generator(q.loc, draw_seed()))
    run = Driver(problem, q, options, mixture=False, has_form=True)
    run.iterate()
    return run.q


def _spread(fitted: Particles, batch: Layout, q: Particles, whole: Layout) -> Particles:
    """``q`` with the globals of ``fitted``, and its average group in place of every one."""
    loc, device = q.loc.clone(), q.loc.device
    loc[:, q.covariance.global_entries] = fitted.loc[:, fitted.covariance.global_entries]
    loc[:, whole.members.to(device)] = fitted.loc[:, batch.members.to(device)].mean(1, keepdim=True)
    return Particles.of(loc, groups.like_average_group(q, fitted))


def _with_narrower_globals(q: Particles, share: float) -> Particles:
    return groups.with_globals(q, groups.globals_of(q).root * share**0.5)
