"""Which globals should carry the locals: those that change the others' curvature, as scales do."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.numerics import diagonal
from ..._fit.refit import Regression
from ..._gaussian import Particles
from ..._gaussian.nodes import signs
from ..._gaussian.sparse import Pattern, Structure
from ..._target.hessian import Hessian
from ..._target.space import Space
from ..._target.sparsity import find_pattern
from ..._target.target import Target
from .base import Context

#: In more dimensions, few of their proposals are accepted.
_MAX_SCALES = 8
#: A site that is not constrained looks like a hyperparameter up to this size.
_FEW_FREE = 3
#: A latent counts as a scale for its skew alone only where there are this many for each.
_LOCALS_A_SCALE = 6
#: Up to this many latents any may be a scale, and the locals' Hessian may be dense.
_SMALL_MODEL = 200
#: A scale's move of one standard deviation changes the others' whitened Hessian by at least this
#: squared norm. Below it, one metric serves.
_MIN_CHANGE = 0.1
#: Random probes for that norm, and their length in conditional standard deviations.
_PROBES, _STEP = 2, 0.25


def find(context: Context, q: Particles, space: Space, globals_: Tensor, skewed: Tensor) -> Tensor:
    """The scales of the one Gaussian ``q``, in order. Sites that look like hyperparameters come
    first, since a latent that counts as a scale is not carried by the others. ``skewed`` are
    entries with a long tail."""
    candidates = torch.arange(q.dim, device=globals_.device) if q.dim <= _SMALL_MODEL else globals_
    small = small_sites(space)
    is_likely = space.mask(small, q.loc[0])[candidates]
    chosen = _greedily(context, q, candidates[is_likely]) or _greedily(
        context, q, candidates[~is_likely]
    )
    found = globals_.new_tensor(sorted(chosen))
    while len(found) > 1:  # one that was chosen early may only have stood in for a later one
        inverse = torch.linalg.inv_ex(q.covariance.columns(found)[0, :, found]).inverse
        moves = Regression(q, found).slopes * diagonal(inverse).rsqrt().unsqueeze(-1)
        units = context.probes.units.index_fill(0, found, 0.0)
        change, least = _changes(context, q, found, moves, units).min(0)
        if change > _MIN_CHANGE:
            break
        found = found[found != found[least]]
    # A scale near zero changes nothing there, and has a long tail, along which it is best carried.
    more = space.mask([x for x in small if x in space.constrained], q.loc[0]).index_fill(
        0, found, False
    )
    more = skewed[more[skewed]][: max(min(_MAX_SCALES, q.dim // _LOCALS_A_SCALE) - len(found), 0)]
    return torch.cat([found, more]).sort().values


def small_sites(space: Space) -> list[str]:
    """Those that look like hyperparameters."""
    sizes = {name: span.stop - span.start for name, span in space.slices.items()}
    return [x for x in sizes if sizes[x] <= (_MAX_SCALES if x in space.constrained else _FEW_FREE)]


def _greedily(context: Context, q: Particles, candidates: Tensor) -> list[int]:
    """One by one, since a local changes the curvature of its scale too, until that is taken out."""
    everything, chosen = torch.arange(q.dim, device=candidates.device), list[int]()
    if not len(candidates):
        return chosen
    units, columns = context.probes.units.clone(), q.covariance.columns(candidates)[0]
    while len(candidates) and len(chosen) < min(_MAX_SCALES, q.dim - 1):
        moves = columns / columns.gather(1, candidates[:, None]).sqrt()
        changes = _changes(context, q, candidates, moves, units)
        if not (kept := changes > _MIN_CHANGE).any():
            break
        candidates, columns, moves = candidates[kept], columns[kept], moves[kept]
        # It must do so by itself too. Else it may only be correlated with a scale.
        alone = _changes(context, q, candidates, moves * (everything == candidates[:, None]), units)
        change, best = alone.minimum(changes[kept]).max(0)
        if not change > _MIN_CHANGE:
            break
        chosen.append(int(candidates[best]))
        units[chosen[-1]], others = 0, candidates != chosen[-1]
        # From now on that one is held.
        columns = (columns - moves[best, candidates, None] * moves[best])[others]
        candidates = candidates[others]
    return chosen


def structure(
    target: Target, q: Particles, scales: Tensor, generator: torch.Generator
) -> Structure | None:
    """Of the locals' Hessian given the scales, if that is sparse or small."""
    known, chosen = (
        q.covariance.structure if q.covariance.has_pattern else None,
        scales.cpu().numpy(),
    )
    pattern = known.pattern if known else find_pattern(Hessian(target, q, generator, lambda _: 0))
    if pattern is None or len(pattern.sums):
        return None
    if known and np.array_equal(chosen, pattern.globals_):
        return known
    hubs = np.setdiff1d(pattern.globals_, chosen)
    rows = np.concatenate([pattern.first, np.repeat(hubs, q.dim)])
    columns = np.concatenate([pattern.second, np.tile(np.arange(q.dim), len(hubs))])
    try:
        return Structure.of(Pattern.of(q.dim, chosen, rows, columns), q.loc.device)
    except Refusal:  # its factor does not fit in memory
        return None


def dense_structure(q: Particles, scales: Tensor) -> Structure:
    pattern = Pattern.of(q.dim, scales.cpu().numpy(), *np.triu_indices(q.dim, 1))
    return Structure(pattern, pattern.locals_, [], q.loc.device, dense_core=True)


def _changes(
    context: Context, q: Particles, candidates: Tensor, moves: Tensor, units: Tensor
) -> Tensor:
    """The squared norm of the change that each candidate's move makes in the Hessian, among the
    other latents that have ``units``."""
    own, moves = (
        torch.arange(q.dim, device=units.device) == candidates[:, None, None],
        moves[:, None],
    )
    others = units * ~own
    probes = _STEP * others * signs((_PROBES, q.dim), units, context.generator)
    probes = torch.cat([0 * probes[:, :1], probes], 1)
    ahead, behind = context.evaluate(q.loc + torch.stack([moves, -moves]) + probes)[1]
    change = ((ahead - behind)[:, 1:] - (ahead - behind)[:, :1]) * others / (2 * _STEP)
    return change.square().sum(-1).mean(-1).nan_to_num(0.0, 0.0)
