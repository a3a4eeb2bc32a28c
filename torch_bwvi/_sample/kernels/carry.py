"""A move of the globals that carries the locals, after Knorr-Held and Rue's block updates.

The locals keep their whitened values under their Gaussian given the globals. If that Gaussian is
right, the globals move as if the locals had been integrated out, through a funnel too.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._compile import Runner, plainly
from ..._core.numerics import diagonal, matvec
from ..._core.randomness import randn
from ..._fit.refit import Laplace
from ..._gaussian.conditional.local_root import Conditional
from ..._target.target import Evaluate
from .state import ChainState, Info, categorical, metropolis, propose, uniform

#: Of each Student t. Its tail must outlast the exponential one of a log scale near zero.
_DEGREES = 8


class Proposal(NamedTuple):
    """A mixture of Student t distributions; or a random walk, by ``walk`` times a normal."""

    locs: Tensor  # [K, globals]
    roots: Tensor  # [K, globals, globals], lower triangular
    log_weights: Tensor
    walk: Tensor  # [globals, globals]

    def draw(self, values: Tensor, walks: Tensor, normals: Tensor, levels: Tensor) -> Tensor:
        z, rest = normals.split([values.shape[1], _DEGREES], 1)
        chosen = categorical(self.log_weights, levels)
        t = z * rest.square().mean(1, keepdim=True).rsqrt()
        fresh = self.locs[chosen] + matvec(self.roots[chosen], t)
        return values.addmm(z, self.walk.T).where(walks.unsqueeze(-1), fresh)

    def log_terms(self, values: Tensor) -> Tensor:
        """Of each weighted component, ``[K, n]``, up to one constant."""
        offsets = values.T - self.locs.unsqueeze(-1)
        squares = torch.linalg.solve_triangular(self.roots, offsets, upper=False).square().sum(1)
        heights = self.log_weights - diagonal(self.roots).log().sum(-1)
        return heights[:, None] - (_DEGREES + values.shape[1]) / 2 * (squares / _DEGREES).log1p()

    def log_ratio(self, old: Tensor, new: Tensor, walks: Tensor) -> Tensor:
        """Of the way back to the way there."""
        back, there = self.log_terms(torch.cat([old, new])).logsumexp(0).chunk(2)
        return (back - there).masked_fill(walks, 0.0)


def step(
    evaluate: Evaluate,
    state: ChainState,
    conditional: Conditional,
    laplace: Laplace,
    proposal: Proposal,
    walks: Tensor,
    generator: torch.Generator,
    run: Runner = plainly,
) -> tuple[ChainState, Conditional, Info]:
    """``conditional`` is that of ``laplace`` at the state, and is returned for the next one. The
    chains that ``walks`` marks take the random walk."""
    old = state.points.index_select(1, laplace.entries)
    normals = randn((len(old), old.shape[1] + _DEGREES), old, generator)
    levels = uniform(proposal.log_weights.expand(len(old), -1), generator)
    # In three parts, since a proposal changes its shape as it is refitted, and since a test that
    # rounding may turn cannot be held against the plain call together with the model.
    new, log_ratio = run(_draw, proposal, old, walks, normals, levels)
    found = run(_carried, evaluate, state, conditional, laplace, new)
    return run(_accept, state, conditional, *found, log_ratio, uniform(old[:, 0], generator))


def _draw(proposal: Proposal, old: Tensor, walks: Tensor, *noise: Tensor) -> tuple[Tensor, Tensor]:
    new = proposal.draw(old, walks, *noise)
    return new, proposal.log_ratio(old, new, walks)


def _carried(
    evaluate: Evaluate, state: ChainState, conditional: Conditional, laplace: Laplace, new: Tensor
) -> tuple[ChainState, Conditional, Tensor]:
    following = laplace(evaluate, new)
    end, diverged = propose(evaluate, state, following.place(conditional.whiten(state.points)))
    return end, following, diverged


def _accept(
    state: ChainState,
    conditional: Conditional,
    end: ChainState,
    following: Conditional,
    diverged: Tensor,
    log_ratio: Tensor,
    level: Tensor,
) -> tuple[ChainState, Conditional, Info]:
    correction = log_ratio + following.log_det - conditional.log_det
    state, info = metropolis(state, end, correction, diverged, level)
    return state, following.where(info.accepted, conditional), info
