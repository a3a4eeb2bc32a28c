"""What is checked before a target is trusted: a finite start, a complete gradient, no jumps."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from .._compile import MANY_LOOKUPS, Compiler
from .._core.errors import Refusal
from .._core.numerics import choose, has_float64, is_same, is_usable, narrow, widen
from .._core.randomness import new_generator, private_rng, randn, rng_state
from .._gaussian import Particles
from . import batching
from .density import Density
from .precision import convolutions_are_rounded, products_are_rounded
from .space import Space, in_one_turn
from .target import Reference, Target

#: How far other starts are drawn from the given one, in turn.
_SEARCH_RADII = (1e-3, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)
_TRIES_PER_RADIUS = 6
#: A start is scaled by the first of these, which all still tell exchangeable entries apart,
_CALMER = tuple(4.0**-i for i in range(6))
#: at which its log density is no more than this many times as far below zero as at the last.
_FAR_WORSE = 2.0
#: Sites are screened in this many groups, so that a model with many costs few evaluations.
_MAX_SITE_GROUPS = 8
#: Finite-difference steps, in standard deviations. Rounding noise can mimic a fault at two.
_SCREENING_STEPS = (0.2, 0.04)
#: These have no common divisor. Otherwise they could all meet a periodic density at one phase.
_CONFIRMING_STEPS = tuple(0.21 * math.exp(-i / 3) for i in range(7))
#: A jump of fewer nats than this changes the posterior too little to report.
_MIN_JUMP = 0.25
#: A chord is cut into this many pieces, and the worst piece again, this often. What is smooth has
#: then shrunk a billionfold, and a jump not at all.
_PIECES, _ZOOMS = 8, 4
#: A density that is the same for this many seeds is taken not to depend on its random numbers.
_SEEDS = 32
#: Draws in which to find a fault that may show at one in a hundred.
_FAULT_DRAWS = 256


def open_target(density: Density, q: Particles, is_ours: bool = False) -> tuple[Target, Particles]:
    """A checked target for ``density``, and ``q``, moved if it had no finite density nearby. A
    start that ``is_ours``, and not the user's, is also moved if it is hopeless."""
    density.widens_products = products_are_rounded(density.like)
    lead = q.heaviest()
    with private_rng(density.like.device):
        reference, moved = _find_start(density, lead)
        if density.draws_randomly and _ignores_its_noise(density, reference.points[0]):
            density.draws_randomly, density.generates = False, True
        angles = (x for x in density.space.circular if _is_periodic(density, reference, x))
        density.space = replace(density.space, circular=frozenset(angles))
        if reference.graph.has_convolution and convolutions_are_rounded(density.like):
            density.widens_products = True
            reference = Reference.at(density, reference.points)
        if reference.graph.looked_up >= MANY_LOOKUPS:
            density.gathers = True  # whose results lie otherwise in memory, so a .view() may fail
            density.gathers = batching.attempt(
                lambda: bool(Reference.at(density, reference.points))
            )
        target = Target(density, reference)
        if target.is_slow:  # which is also what follows from randomness that cannot be fixed
            _require_repeatable(density, reference)
    if moved:
        start = widen(reference.points[:1]).to(q.loc.device)
        lead = replace(lead, loc=start)
        lost = ~target.values(q.loc).isfinite() | (q.log_weights == q.log_weights.max())
        q = replace(q, loc=choose(lost, start.expand_as(q.loc), q.loc))
    if is_ours and q.count == 1:
        q = lead = _calmed(target, lead)
    check_gradient(target, lead)
    return target, q


def _find_start(density: Density, q: Particles) -> tuple[Reference, bool]:
    """Two points near a usable start, and whether that start is away from the mean of ``q``."""
    trouble, generator, device = None, new_generator(q.loc, 0), density.like.device
    radii = [0.0, *(radius for radius in _SEARCH_RADII for _ in range(_TRIES_PER_RADIUS))]
    for number, radius in enumerate(radii):
        # The given start and the origin in turn, once the given one has failed at close range.
        around = 0 * q.loc if number % 2 and number >= _TRIES_PER_RADIUS - 1 else q.loc
        centre = around + radius * randn((1, q.dim), q.loc, generator)
        offsets = 0.1 * q.covariance.unwhiten(randn((1, 2, q.dim), q.loc, generator))[0]
        points = centre + offsets
        if radius == _SEARCH_RADII[0]:  # the start may be fine, and only too wide
            points = around + radius * offsets
        before = rng_state(device)
        found = Reference.at(density, points)
        if rng_state(device) != before:
            density.draws_randomly = True
            found = Reference.at(density, points)
        finite = bool(is_usable(found.values, found.grads)[0])
        explanation = density.explain(found.points[0], finite) if finite or not trouble else None
        if finite and explanation:
            raise Refusal(explanation)
        if finite:
            return found, radius > _SEARCH_RADII[0] or around is not q.loc
        trouble = (
            trouble
            or explanation
            or gradient_fault(density.space, found.values, found.grads)
            or "The log density has no finite value. Look for NaN or infinite numbers in the data, "
            "or give a start where it is finite (init, or init_loc_fn for a guide)."
        )
    raise Refusal(f"{trouble} ({len(radii) - 1} other starts were tried, and were no better.)")


def _ignores_its_noise(density: Density, point: Tensor) -> bool:
    """Whether only deterministic sites read the model's random numbers."""
    twin, generator = copy.copy(density), new_generator(point, 0)
    twin.use_all_data()  # whose first batch is always the same
    next(twin.batches())
    derived = twin.space.derived
    first = {name: x for name, x in twin.readings(point).items() if name not in derived}
    for _ in range(_SEEDS):
        twin.refresh(generator)
        found = twin.readings(point)
        if not all(name in found and is_same(x, found[name]) for name, x in first.items()):
            return False
    return True


def _is_periodic(density: Density, reference: Reference, name: str) -> bool:
    """A model may also use an angle as a plain number, and it is then no angle."""
    points, span = reference.points[:1].repeat(2, 1), density.space.slices[name]
    points[:, span] = in_one_turn(points[:, span])
    # Neighbours turn by different amounts, so that their differences change too.
    turns = 1 + torch.arange(span.stop - span.start, device=points.device) % 3
    points[1, span] += 2 * math.pi * turns
    values, grads = batching.LOOP.values_and_grads(density, points)
    size = 1 + values[0].abs() + grads[0, span].abs().sum()
    return bool(values.diff().abs() < 300 * torch.finfo(torch.float32).eps * size)


def gradient_fault(space: Space, values: Tensor, grads: Tensor) -> str:
    """Sentences on the sites whose gradient is not finite where the density is; or nothing."""
    is_bad = (~grads.isfinite() & values.isfinite().unsqueeze(-1)).flatten(0, -2).any(0).cpu()
    names = [repr(name) for name, span in space.slices.items() if is_bad[span].any()]
    return (
        f"The gradient in {', '.join(names[:_MAX_SITE_GROUPS])} is NaN or infinite where the "
        "density itself is finite. Look for a power, a root, a norm or a logarithm of zero, also "
        "in the branch of a torch.where that is not taken, and keep its argument off zero, as by "
        ".clamp(min=1e-12)."
    ) * bool(names)


def gradient_fault_within(target: Target, q: Particles) -> str:
    """:func:`gradient_fault`, if at draws of ``q`` that is more common than a density that is not
    finite."""
    values, grads = target.values_and_grads(q.sample(_FAULT_DRAWS, new_generator(q.loc, 0))[0])
    is_lost = ~values.isfinite()
    is_commoner = (~is_lost & ~grads.isfinite().all(-1)).sum() > is_lost.sum()
    return gradient_fault(target.space, values, grads) * bool(is_commoner)


def _calmed(target: Target, q: Particles) -> Particles:
    """Narrower and nearer to zero, if that is far better. Random effects under a vague scale, or
    the coefficient of a year, make an exponent at which derivatives overflow or vanish."""
    is_free = ~target.space.mask(target.space.constrained, q.loc)
    z = randn((1, 1, q.dim), q.loc, new_generator(q.loc, 0))
    offsets = q.covariance.unwhiten(torch.cat([z, -z], 1))[0]

    def losses(shares: Tensor) -> Tensor:
        points = (shares * q.loc).where(is_free, q.loc) + shares * offsets
        return (-target.values(points)).nan_to_num(1e300, 1e300).clamp(min=0) + q.dim

    shares = q.loc.new_tensor(_CALMER)[:, None, None]
    (better, worse), (_, calmest) = losses(shares[[0, -1]]).sort().values.tolist()
    # A start that is only poor, and about as poor at a draw as at its mirror image, is left alone.
    is_steep = worse - better > calmest / _FAR_WORSE or better >= 1e300
    if not (is_steep and worse > _FAR_WORSE * calmest):
        return q
    share = shares[(losses(shares).amax(-1) <= _FAR_WORSE * calmest).int().argmax()[None]][0]
    return replace(q, loc=(share * q.loc).where(is_free, q.loc)).scaled(share[0])


def _require_repeatable(density: Density, reference: Reference) -> None:
    with torch.no_grad():
        again = batching.LOOP.values(density, reference.points[:1])
    slack = 100 * torch.finfo(reference.points.dtype).eps * (reference.values.abs() + 1)
    if ((again - reference.values).abs() > slack).any():
        raise Refusal(
            "The log density changes from one call to the next, by a generator or an iterator of "
            "its own, which cannot be held still for a step. Draw with torch, numpy.random or "
            "random themselves, use a plate's subsample_size, or pass each batch as an argument."
        )


def _site_groups(names: list[str]) -> list[list[str]]:
    return [names[i::_MAX_SITE_GROUPS] for i in range(min(len(names), _MAX_SITE_GROUPS))]


def _chords(
    target: Target, q: Particles, groups: list[list[str]], seed: int = 1
) -> tuple[Tensor, Tensor]:
    """A point near the mean of one Gaussian, and a draw's offset on each group of sites."""
    draw = q.covariance.unwhiten(randn((1, 2, q.dim), q.loc, new_generator(q.loc, seed)))[0]
    directions = q.loc.new_zeros(len(groups), q.dim)
    for row, group in zip(directions, groups, strict=True):
        for span in (target.space.slices[name] for name in group):
            row[span] = draw[0, span]
    return q.loc + 0.3 * draw[1], directions


def _unexplained(target: Target, points: Tensor) -> tuple[Tensor, Tensor]:
    """Between successive points ``[..., n, d]``: the change in value that the gradients do not
    explain, and how much of that rounding, curvature or a kink could."""
    points = narrow(points, target.like).to(points.device).double()  # as the density sees them
    values, grads = target.values_and_grads(points)
    chords = points.diff(dim=-2)
    first, last = (grads[..., :-1, :] * chords).sum(-1), (grads[..., 1:, :] * chords).sum(-1)
    # Rounding, of the value and of what is computed from the point.
    size = values.abs() + 1 + (grads * points).abs().sum(-1)
    allowed = 30 * torch.finfo(torch.float32).eps * size[..., 1:].maximum(size[..., :-1])
    allowed += 0.05 * first.abs().maximum(last.abs()) + 0.5 * (last - first).abs()
    return values.diff(dim=-1) - (first + last) / 2, allowed


def check_gradient(target: Target, q: Particles) -> None:
    """Refuse a target whose gradient near the heaviest component misses part of its slope."""
    q, names = q.heaviest(), list(target.space.slices)
    while names:
        faulty = _missing_slopes(target, q, _site_groups(names), _SCREENING_STEPS)
        faulty = faulty and _missing_slopes(target, q, faulty, _CONFIRMING_STEPS)
        if faulty and len(faulty[0]) == 1:
            sites = ", ".join(f"'{group[0]}'" for group in faulty if len(group) == 1)
            raise Refusal(
                f"The gradient for {sites} disagrees with finite differences, so the log density "
                "drops part of it. Look for .item(), float(), .detach(), math or NumPy calls and "
                "torch.tensor([a, b]) on latent values; use torch.stack and other torch functions. "
                "Replace a comparison or a rounding of a latent by a sigmoid. Pyro's DiscreteHMM "
                "cuts its own gradient far from the data: start nearer to them, by init_loc_fn."
            )
        names = faulty[0] if faulty else []


def _missing_slopes(
    target: Target, q: Particles, groups: list[list[str]], sizes: tuple[float, ...]
) -> list[list[str]]:
    """The groups of sites along which central differences exceed what the gradient explains."""
    centre, directions = _chords(target, q, groups)
    steps = q.loc.new_tensor([[-size, size] for size in sizes])
    found = _unexplained(target, centre + steps[..., None] * directions[:, None, None])
    error, allowed = (x[..., 0] for x in found)  # [groups, step size]
    # A missing slope gives an error in proportion to the step. A jump or noise does not.
    per_step = error / steps[:, 1]
    proportional = (per_step - per_step[:, :1]).abs() < 0.3 * per_step[:, :1].abs()
    faults = ((error.abs() > allowed + 1e-3 * steps[:, 1])[:, 0] & proportional.all(-1)).tolist()
    return [group for group, fault in zip(groups, faults, strict=True) if fault]


def find_jump(target: Target, q: Particles, reach: float = 2.5) -> str | None:
    """A message that names a site in which the density jumps within ``reach`` deviations."""
    q, names = q.heaviest(), list(target.space.slices)
    if not _jumps(target, q, names, reach) or _is_rounding(target, q, reach):
        return None
    while len(names) > 1:
        guilty = next((x for x in _site_groups(names) if _jumps(target, q, x, reach)), None)
        if guilty is None:
            break
        names = guilty
    return (
        f"the log density jumps as {', '.join(map(repr, names))} moves, and gradients cannot see "
        "a jump. Smooth it, for example by a sigmoid in place of torch.where or a comparison; or "
        "make the site discrete and enumerate it. If the model rounds to bfloat16 or float16, "
        "run it in float32."
    )


def _is_rounding(target: Target, q: Particles, reach: float) -> bool:
    """Whether the jumps vanish in float64. An ill-conditioned factorisation, as of a Gaussian
    process, magnifies float32's rounding to whole nats, far more than the values' size suggests."""
    like = target.like
    if like.dtype != torch.float32 or not has_float64(like.device):
        return False
    wide = target.in_float64()
    wide.batching = batching.LOOP
    with wide.compiling(Compiler(False)):
        return batching.attempt(lambda: not _jumps(wide, q, list(target.space.slices), reach))


def _jumps(target: Target, q: Particles, names: list[str], reach: float) -> bool:
    centre, (direction,) = _chords(target, q, [names], seed=2)
    # No entry is left nearly still by an unlucky draw.
    direction = direction.sign() * direction.abs().maximum(q.covariance.scale_guess[0])
    low, high = -reach, reach
    for _ in range(_ZOOMS):
        marks = torch.linspace(low, high, _PIECES + 1, dtype=centre.dtype, device=centre.device)
        error, allowed = _unexplained(target, centre + marks[:, None] * direction)
        # At the edge of its support a density is steep enough for rounding to look like a jump.
        padded = torch.nn.functional.pad(error, (1, 1))
        error = error.where((padded[:-2] + padded[2:]).isfinite(), 0.0)
        # At first, curvature can hide a jump. Follow the largest error while it is worth it.
        error = error.abs().nan_to_num(0.0, 0.0, 0.0)
        worst = int((error / (allowed + _MIN_JUMP)).nan_to_num(0.0).argmax())
        if not error[worst] > _MIN_JUMP:
            return False
        low, high = marks[worst : worst + 2].tolist()
    return bool(error[worst] > allowed[worst] + _MIN_JUMP)
