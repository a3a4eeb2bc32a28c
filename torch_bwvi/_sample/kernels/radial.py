"""Redraw the distance of all latents from the fit's mean, which reaches a tail that they share."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._compile import Runner, plainly
from ..._gaussian import Particles
from ..._target.target import Evaluate
from .redraw import Histograms
from .state import ChainState, Info, metropolis, propose, uniform


def log_radii(q: Particles, points: Tensor) -> Tensor:
    """``[1, n]``, in the units of the one Gaussian ``q``."""
    return q.covariance.whiten((points - q.loc)[None]).norm(dim=-1).log()


def step(
    evaluate: Evaluate,
    state: ChainState,
    q: Particles,
    histogram: Histograms,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Info]:
    """The ``histogram`` has one row, for the log radius."""
    new = histogram.quantiles(uniform(state.log_density[None], generator))
    found = run(_stretched, evaluate, state, q, histogram, new)
    return run(metropolis, state, *found, uniform(state.log_density, generator))


def _stretched(
    evaluate: Evaluate, state: ChainState, q: Particles, histogram: Histograms, new: Tensor
) -> tuple[ChainState, Tensor, Tensor]:
    old = log_radii(q, state.points)
    end, diverged = propose(evaluate, state, q.loc + (state.points - q.loc) * (new - old).exp().T)
    log_ratio = histogram.log_density(old) - histogram.log_density(new)
    return end, (log_ratio + q.dim * (new - old))[0], diverged
