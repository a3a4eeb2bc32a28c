"""Look at the end of a fit on fresh nodes, and say truthfully why it ended."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.errors import Refusal, step_too_large
from .._core.randomness import new_generator
from .._gaussian import Particles
from .._target.checks import check_gradient, find_jump, gradient_fault_within
from .assessment import Score, remaining_gain, score
from .base import Method, Problem
from .fixed_step.flow import Flow

#: A fit in which more than this share of recent nodes was not finite has not converged.
_MAX_MISSING = 0.01
#: Nor has one whose dtype rounds a latent by more than this many standard deviations.
_MAX_ROUNDING = 0.5
#: A method that cannot judge itself has converged if a full step would gain less than this many
#: nats, times sqrt(d).
_GAIN_TOLERANCE = 0.02
#: Where the log ratios of target and fit vary by less than this, in nats, there is no room for a
#: dropped gradient or a jump, and neither is looked for.
SMOOTH = 0.1
#: An angle with a larger standard deviation than this wraps round: 2% of it lies beyond half a
#: turn.
_MAX_ANGLE_SCALE = 1.0
#: A direction is unbounded if the log density falls by less than this many nats on the way out to
#: a million times the fit's extent. A Cauchy prior falls by 27.
_FLAT, _REACHES = 5.0, (1e1, 1e2, 1e4, 1e6)

#: Torch clips a constrained value far out, so there even a proper density is flat. Such a site has
#: not run away while the fit stays within this.
_SATURATED = 50.0


class Outcome(NamedTuple):
    reason: str
    detail: str = ""


def examine(
    problem: Problem,
    method: Method,
    start: Particles,
    q: Particles,
    found: Score,
    reason: str,
    missing: Sequence[float],
) -> Outcome:
    """Correct the method's own ``reason`` by what the end state ``q`` shows."""
    target = problem.target
    draw = q.sample(1, new_generator(q.loc, 0))[0][0]
    if fault := target.explain(draw, finite=True, start=False):
        raise Refusal(fault)
    if not found.spread < SMOOTH:
        check_gradient(target, q)
    if angle := wide_angle(problem, q):
        return Outcome("circular", angle)
    if reason == "callback":
        return Outcome(reason)
    if not found.spread < SMOOTH and (jump := find_jump(target, q)):
        return Outcome("discontinuous", jump)
    hint = improper(problem, start, q) if reason != "converged" else ""
    if sum(missing) / len(missing) > _MAX_MISSING:
        fault = gradient_fault_within(target, q)
        return Outcome("nan_gradient", fault) if fault else Outcome("not_finite", hint)
    if (rounding := coarseness(q, target.eps)).max() > 1:
        return Outcome("rounding", target.space.name_entry(int(rounding.argmax())))
    if hint and reason in ("plateau", "noise"):
        return Outcome("diverged", hint)
    if method._adaptive and (method._is_unbiased or reason not in ("converged", "plateau")):
        return Outcome(reason, hint)
    gain = remaining_gain(problem, q)
    if gain < _GAIN_TOLERANCE * q.dim**0.5:
        return Outcome("converged")
    fell = gain > 10 * q.dim and found.elbo < score(problem, start).elbo - gain / 2
    if fell and isinstance(method, Flow):
        raise step_too_large(method.step_size, "the ELBO fell")
    return Outcome("biased" if reason in ("converged", "plateau") else reason, hint)


def coarseness(q: Particles, eps: float) -> Tensor:
    """Above one for the latents that are too narrow for a dtype with this rounding."""
    return q.weights @ (eps * q.loc.abs() / q.covariance.conditional_scales) / _MAX_ROUNDING


def wide_angle(problem: Problem, q: Particles) -> str:
    """The name of a circular site that the fit does not hold within one turn."""
    space = problem.target.space
    for name in space.circular:
        if not q.heaviest().scales[0, space.slices[name]].max() < _MAX_ANGLE_SCALE:
            return name
    return ""


def improper(problem: Problem, start: Particles, q: Particles) -> str:
    """A sentence that names a site along which the density does not fall, if one is found."""
    q, target = q.heaviest(), problem.target
    extent = q.extent().nan_to_num(0.0, 1e30)
    entry = extent.argmax()[None]
    site = target.space.site_of(int(entry))
    if site in target.space.constrained and extent[entry] < _SATURATED:
        return ""
    column = q.covariance.columns(entry)[0, 0]
    axis = torch.zeros_like(extent).index_fill(0, entry, 1.0)
    directions: Tensor = torch.stack([axis, column / column[entry]]) * extent[entry].clamp(max=1e9)
    directions = torch.cat([directions, -directions, q.loc.clamp(-1e9, 1e9)])
    reaches = q.loc.new_tensor([0.0, *_REACHES])
    # From the start too, since a runaway leaves the other latents where rounding puts them.
    origins = torch.cat([q.loc, start.heaviest().loc])[:, None]
    values = target.values(origins + reaches[:, None, None, None] * directions)
    moves = directions.abs().amax(-1) > 0.1 * extent[entry].clamp(max=1e9)
    sound = values[0] >= values[0, 1, :1] - _FLAT  # far below the start, rounding hides any fall
    sound &= values.isfinite().all(0)  # a value that underflows to a pole says nothing
    if not ((values[1:] > values[0] - _FLAT).all(0) & moves & sound).any():
        return ""
    return (
        f"Site {target.space.name_entry(int(entry))} runs away, so the posterior may be "
        "improper. Give it a proper prior, or data that bound it."
    )


def explain(outcome: Outcome, steps: int) -> str:
    stopped, detail = f"The fit stopped after {steps} steps without converging", outcome.detail
    again = "Call fit again to go on."
    return {
        "converged": f"Converged after {steps} steps.",
        "plateau": f"Converged after {steps} steps, to a plateau: the ELBO has all but stopped "
        "rising, but noise or a slow drift keeps the fit from meeting the tolerance.",
        "callback": f"The callback stopped the fit after {steps} steps.",
        "interrupted": f"{stopped}: it was interrupted. {again}",
        "max_steps": f"{stopped}: it reached max_steps. {again} {detail}",
        "max_seconds": f"{stopped}: it reached max_seconds. {again} {detail}",
        "cut_short": f"{stopped}: it reached max_seconds in the middle of a long step or check. "
        "Call fit again with more time.",
        "noise": f"{stopped}: its steps are too noisy to gain more, and this is the best state "
        "that it saw. Use larger minibatches, or less heavy-tailed priors.",
        "diverged": f"{stopped}, and is back at its start. {detail}",
        "unstable": f"{stopped}: its steps ran away, and this is the best state that it saw. "
        f"No fault was found in the model. {again}",
        "biased": f"{stopped}: it is at rest, but its estimates are biased on this target. Use "
        'quadrature=SphericalRadial() and curvature="stein", or the default method.',
        "rounding": f"{stopped}: site {detail} is narrower than its dtype can resolve at its "
        "size. Use float64 data, or centre the site and the data.",
        "not_finite": f"{stopped}: the log density is not finite on part of the fitted "
        "Gaussian. Express hard limits as the support of a prior, or as a change of "
        f"variables, and look for overflow. {detail}",
        "nan_gradient": f"{stopped}. {detail}",
        "discontinuous": f"{stopped}: {detail}",
        "circular": f"{stopped}: site '{detail}' is circular, and its posterior is too wide for a "
        "Gaussian on the real line. Sample it from Uniform(-pi, pi), and add its prior's log_prob "
        "by pyro.factor.",
    }[outcome.reason].strip()
