"""Whether two modes are one, with the entries of some sites in another order."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import StickBreakingTransform

from ..._core.randomness import randn
from ..._gaussian import Particles
from ..base import Problem
from .settings import RELABELLING


def is_relabelled(problem: Problem, first: Particles, second: Particles) -> bool:
    """Two near-equal predictors also give modes that look swapped, and those are two answers. So a
    likeness only proposes the swap, and the density must then be the same to its last digits.

    The swap takes each entry to the one of the same rank in its site. Noise may put entries that
    are alike in either order, so at the points of the test those are equal.
    """
    target, both = problem.target, first.joined(second)
    noise = randn((1, RELABELLING.draws, both.dim), both.loc, problem.generator)
    draws, sites = both.place(noise.expand(2, -1, -1)), target.sites(both.loc)
    parts, is_moved = [], False
    for name, span in target.space.slices.items():
        free = draws[..., span]
        size = sites[name].shape[-1]
        if sites[name][0].numel() * (size - 1) == free.shape[-1] * size:
            found = _of_simplex(problem, free.unflatten(-1, (-1, size - 1)))
        elif name in target.space.constrained:
            found = _of_constrained(problem, free)
        else:
            found = _matched(problem, free)
        if found is None:
            return False
        parts.append(found[0])
        is_moved |= found[1]
    if not is_moved:
        return False
    own, swapped = target.values(torch.cat(parts, -1))
    allowed = RELABELLING.rounding * target.eps * (own.abs() + both.dim)
    return bool(((own - swapped).abs() < allowed).all())


def _matched(problem: Problem, draws: Tensor) -> tuple[Tensor, bool] | None:
    """From one site's ``draws [2, n, size]`` in both modes: a few points in the first and the same
    in the order of the second, and whether that is another order. None if the values differ."""
    (means, orders), scales = draws.mean(1).sort(-1), draws.std(1)
    scales = scales.gather(-1, orders).amax(0)
    if ((means[0] - means[1]).abs() > RELABELLING.alike * scales).any():
        return None
    is_gap = means[0].diff() > RELABELLING.alike * scales[1:].maximum(scales[:-1])
    ties = torch.cat([orders.new_zeros(1), is_gap.cpu().cumsum(0).to(orders.device)])
    firsts = torch.searchsorted(ties, ties)
    noise = randn((RELABELLING.points, len(ties)), draws, problem.generator)
    values, ranks = (means[0] + scales * noise)[:, firsts], orders.argsort(-1)
    return values[:, ranks].transpose(0, 1), not torch.equal(*ties[ranks])


def _of_simplex(problem: Problem, free: Tensor) -> tuple[Tensor, bool] | None:
    """Its unconstrained entries do not swap as its values do."""
    transform = StickBreakingTransform()
    logs = transform(free).log()
    if (found := _matched(problem, logs.flatten(2))) is None:
        return None
    return transform.inv(found[0].unflatten(-1, logs.shape[2:]).softmax(-1)).flatten(2), found[1]


def _of_constrained(problem: Problem, free: Tensor) -> tuple[Tensor, bool] | None:
    """The weight of one of two clusters turns into one less itself, so its logit changes sign."""
    means = free.mean(1, keepdim=True)
    if free.shape[-1] > 1:
        return _matched(problem, free)
    if (means.abs() < RELABELLING.alike * free.std(1, keepdim=True)).all():  # either may hold
        return torch.zeros_like(free[:, : RELABELLING.points]), False
    found = _matched(problem, means.sign() * free)
    return found and (means.sign() * found[0], False)
