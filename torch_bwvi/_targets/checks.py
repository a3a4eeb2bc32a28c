"""What is checked before a target is trusted: a finite start and a complete gradient."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._errors import Refusal
from .._families import Particles
from .._numerics import (
    choose,
    is_usable,
    narrow,
    new_generator,
    private_rng,
    randn,
    rng_state,
    widen,
)
from . import routes
from .density import Density
from .target import Target

#: How far other starts are drawn from the given one, in turn.
_SEARCH_RADII = (1e-3, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)
_TRIES_PER_RADIUS = 6
_MAX_SITE_GROUPS = 8
#: Finite-difference steps, in standard deviations. Rounding noise can mimic a fault at two.
_SCREENING_STEPS = (0.2, 0.04)
_CONFIRMING_STEPS = (0.21, 0.17, 0.13, 0.1, 0.07, 0.05, 0.03)


def open_target(
    density: Density, q: Particles, outer_graph: bool = False
) -> tuple[Target, Particles]:
    """A checked target for ``density``, and ``q``, moved if it had no finite density nearby."""
    generator = new_generator(q.loc, 0)
    with private_rng(density.like.device):
        before = rng_state(density.like.device)
        lead = q.take(q.log_weights.argmax()[None])
        points, moved = _find_start(density, lead, generator)
        density.draws_randomly |= not torch.equal(before, rng_state(density.like.device))
        target = Target(density, points, outer_graph)
    if moved:
        lead = replace(lead, loc=points[:1])
        lost = ~target.values(q.loc).isfinite() | (q.log_weights == q.log_weights.max())
        q = replace(q, loc=choose(lost, points[0].expand_as(q.loc), q.loc))
    check_gradient(target, lead)
    return target, q


def _find_start(density: Density, q: Particles, generator: torch.Generator) -> tuple[Tensor, bool]:
    """Two points near a usable start, and whether that start is away from the mean of ``q``."""
    trouble = None
    radii = [0.0, *(radius for radius in _SEARCH_RADII for _ in range(_TRIES_PER_RADIUS))]
    for number, radius in enumerate(radii):
        around = q.loc * (number % 2 == 0)  # the given start, and the origin, in turn
        centre = around + radius * randn((1, q.dim), q.loc, generator)
        points = centre + 0.1 * randn((2, q.dim), q.loc, generator) @ q.root[0].mT
        if radius == _SEARCH_RADII[0]:  # the start may be fine, and only too wide
            points = q.loc + radius * (points - centre)
        cast = narrow(points, density.like)
        value, grad = routes.LOOP.values_and_grads(density, cast[:1])
        finite = bool(is_usable(value, grad))
        explanation = density.explain(cast[0], finite) if trouble is None or finite else None
        if finite and explanation is None:
            return points, radius > _SEARCH_RADII[0]
        what = "gradient" if value.isfinite().all() else "value"
        trouble = (
            trouble
            or explanation
            or (
                f"The log density has no finite {what}. Look for NaN or infinite numbers in the "
                "data, or give a start where it is finite (init, or init_loc_fn for a guide)."
            )
        )
    raise Refusal(f"{trouble} ({len(radii) - 1} other starts were tried, and were no better.)")


def check_gradient(target: Target, q: Particles) -> None:
    """Refuse a target whose gradient near the heaviest component misses part of its slope."""
    q = q.take(q.log_weights.argmax()[None])
    names = list(target.density.slices)
    while names:
        groups = [names[i::_MAX_SITE_GROUPS] for i in range(min(len(names), _MAX_SITE_GROUPS))]
        faulty = _missing_slopes(target, q, groups, _SCREENING_STEPS)
        faulty = faulty and _missing_slopes(target, q, faulty, _CONFIRMING_STEPS)
        if faulty and len(faulty[0]) == 1:
            sites = ", ".join(f"'{group[0]}'" for group in faulty if len(group) == 1)
            raise Refusal(
                f"The gradient for {sites} disagrees with finite differences, so the log density "
                "drops part of it. Look for .item(), float(), .detach(), math or NumPy calls and "
                "torch.tensor([a, b]) on latent values; use torch.stack and other torch functions."
            )
        names = faulty[0] if faulty else []


def _missing_slopes(
    target: Target, q: Particles, groups: list[list[str]], sizes: tuple[float, ...]
) -> list[list[str]]:
    """The groups of sites along which central differences exceed what the gradient explains."""
    generator = new_generator(q.loc, 1)
    like = target.density.like
    directions = q.loc.new_zeros(len(groups), q.dim)
    draw = q.place(randn((1, 2, q.dim), q.loc, generator))[0] - q.loc
    for row, group in zip(directions, groups, strict=True):
        for span in (target.density.slices[name] for name in group):
            row[span] = draw[0, span]
    steps = q.loc.new_tensor([[-size, size] for size in sizes])
    points = q.loc + 0.3 * draw[1] + steps[..., None] * directions[:, None, None]
    points = widen(narrow(points, like))  # the chords that the density really sees
    values, grads = target.values_and_grads(points)  # [groups, step size, end]
    slopes = (grads * (points[:, :, 1:] - points[:, :, :1])).sum(-1)
    error = values[..., 1] - values[..., 0] - slopes.mean(-1)
    # Rounding, of the value and of what is computed from the point; and curvature or a kink.
    rounding = values.abs().amax(-1) + 1 + (grads * points).abs().sum(-1).amax(-1)
    allowed = 30 * torch.finfo(torch.float32).eps * rounding + 1e-3 * steps[:, 1]
    allowed += 0.05 * slopes.abs().amax(-1) + 0.5 * (slopes[..., 1] - slopes[..., 0]).abs()
    # A missing slope gives an error in proportion to the step. A jump or noise does not.
    per_step = error / steps[:, 1]
    proportional = (per_step - per_step[:, :1]).abs() < 0.3 * per_step[:, :1].abs()
    faults = ((error.abs() > allowed)[:, 0] & proportional.all(-1)).tolist()
    return [group for group, fault in zip(groups, faults, strict=True) if fault]
