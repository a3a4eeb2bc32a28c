"""The choice of a form while a fit runs: subspace steps, and the one rule that grows a rank."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ..._core.numerics import eye
from ..._gaussian import Dense, LowRank, Particles
from ..._gaussian.low_rank import FIRST_RANK
from ..._gaussian.subspace import SubspaceDense
from ..._target.target import Target
from ..gradient import Gradient
from ..settings import FORMS, NEWTON


def with_cheap_steps(q: Particles, target: Target) -> Particles:
    """One large dense Gaussian takes subspace steps."""
    if isinstance(q.covariance, Dense) and q.count == 1 and q.dim >= FORMS.subspace_dim:
        rank = FORMS.costly_rank if target.work > q.dim**2 else FORMS.subspace_rank
        return replace(q, covariance=SubspaceDense.of(q.covariance, rank))
    return q


def dense_if_high(q: Particles) -> Particles:
    """One Gaussian of a rank so high that whole steps are the quicker."""
    family = q.covariance
    if isinstance(family, LowRank) and family.rank > FORMS.dense_rank:
        return replace(q, covariance=Dense(family.unwhiten(eye(q.loc)[None]).mT, family.log_det))
    return q


def lone_low_rank(q: Particles) -> LowRank | None:
    """The covariance, if ``q`` is one Gaussian whose directions stochastic steps can find."""
    return q.covariance if isinstance(q.covariance, LowRank) and q.count == 1 else None


def next_rank(family: LowRank, in_use: int) -> int:
    """Twice the directions that are in use, as far as the user, time and memory allow."""
    wanted = family.structure.fixed or min(max(2 * in_use, FIRST_RANK), family.max_rank)
    return min(max(wanted, in_use), family.dim)


def is_out_of_reach(q: Particles, gradient: Gradient, predicted: Tensor) -> bool:
    """Whether what a low rank leaves out is spread so thinly that no rank would hold it, as in a
    matrix factorisation. Far from the optimum, noise looks like that too, and so does a rank
    that the user has held down."""
    if (family := lone_low_rank(q)) is None or family.structure.fixed:
        return False
    found, gains = family.shortfall(gradient.curvature)
    is_much = found > predicted.clamp(min=NEWTON.rough)
    return bool(is_much & (gains[:, family.rank // 2] < FORMS.weak))


def revised(
    q: Particles,
    gradient: Gradient,
    tolerance: float,
    predicted: Tensor | None = None,
    steps: int = 0,
) -> Particles | None:
    """``q`` in a form that serves better, if there is one.

    What a rank leaves out must be worth the tolerance, and a share of the ``predicted`` decrease of
    a next step: far from the optimum, it may be noise.
    """
    family = q.covariance
    if isinstance(family, SubspaceDense):
        if steps > FORMS.subspace_patience + 2 * q.dim / family.rank:
            return replace(q, covariance=Dense(family.root, family.log_det))
    elif isinstance(family, LowRank) and (rank := next_rank(family, family.rank)) > family.rank:
        share = 0.0 if predicted is None else FORMS.share * float(predicted.min())
        if family.left_out(gradient.curvature) > max(tolerance, share):
            return replace(q, covariance=family.extended(gradient.curvature, rank))
    return None
