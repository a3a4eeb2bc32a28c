"""A move of the globals that carries the locals, after Knorr-Held and Rue's block updates.

The locals keep their whitened values under their Gaussian given the globals. If that Gaussian is
right, the globals move as if the locals had been integrated out, through a funnel too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.randomness import randn
from .conditional import Conditional, Laplace
from .state import Evaluate, Info, State, metropolis, propose, uniform

#: About this share of proposals has an entry from the heavy tail, and no entry more than the second
#: share. That tail must outlast the exponential one of a log scale near zero.
_HEAVY, _HEAVY_ENTRY = 0.25, 0.12
#: It is a Student t of two degrees of freedom, this many times as wide as the normal.
_HEAVY_WIDTH = 2.0


class Proposal(NamedTuple):
    """``centre + root (z * widths)``, or a random walk of ``step_size`` times the root.

    The entries of ``z`` are independent and mostly normal, with one width below zero and another
    above. Under a multivariate t, a chain in the tail of one entry would stick there.
    """

    centre: Tensor
    root: Tensor  # lower triangular
    widths: Tensor  # [2, globals]
    step_size: float

    def draw(self, values: Tensor, walks: Tensor, generator: torch.Generator) -> Tensor:
        normal = randn(values.shape, values, generator)
        heavy = _HEAVY_WIDTH * normal * (-uniform(values, generator).log()).rsqrt()
        z = heavy.where(uniform(values, generator) < self._heavy, normal)
        fresh = self.centre + (z * self._width(z)) @ self.root.T
        return (values + self.step_size * z @ self.root.T).where(walks.unsqueeze(-1), fresh)

    def log_ratio(self, old: Tensor, new: Tensor, walks: Tensor) -> Tensor:
        """Of the way back to the way there."""
        offsets = torch.stack([old, new]) - self.centre
        z = torch.linalg.solve_triangular(self.root.T, offsets, upper=True, left=False)
        squares = (z / (width := self._width(z))).square()
        normal = (-squares / 2).exp() / math.sqrt(2 * math.pi)
        heavy = (2 + squares / _HEAVY_WIDTH**2) ** -1.5 / _HEAVY_WIDTH
        back, there = (normal.lerp(heavy, self._heavy) / width).log().sum(-1)
        return (back - there).masked_fill(walks, 0.0)

    @property
    def _heavy(self) -> float:
        return min(_HEAVY / len(self.centre), _HEAVY_ENTRY)

    def _width(self, z: Tensor) -> Tensor:
        return self.widths[0].where(z < 0, self.widths[1])


def step(
    evaluate: Evaluate,
    state: State,
    conditional: Conditional,
    laplace: Laplace,
    proposal: Proposal,
    walks: Tensor,
    generator: torch.Generator,
) -> tuple[State, Conditional, Info]:
    """``conditional`` is that of ``laplace`` at the state, and is returned for the next one. The
    chains that ``walks`` marks take the random walk."""
    old = state.points[:, laplace.entries]
    new = proposal.draw(old, walks, generator)
    following = laplace(evaluate, new)
    end, diverged = propose(evaluate, state, following.place(conditional.whiten(state.points)))
    correction = proposal.log_ratio(old, new, walks) + following.log_det - conditional.log_det
    state, info = metropolis(state, end, correction, diverged, generator)
    return state, following.where(info.accepted, conditional), info
