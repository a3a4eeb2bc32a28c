"""The histograms from which single latents are redrawn, and how many are at once."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._gaussian import Particles
from ..kernels import radial, redraw
from ..kernels.redraw import Histograms
from ..kernels.state import ChainState, Info
from ..lines import Lines
from .base import Context, Move, RecentDraws, StepSize

#: The acceptance that redrawing aims at, by the number of latents that it redraws at once.
_REDRAW_ACCEPTANCE = 0.45
#: Histograms give this share to a broad guess, since a line holds the other latents still. For a
#: single latent, that is a Student t of these degrees at the fit.
_OTHER_SHARE, _FIT_DEGREES = 0.1, 4
#: The chains' draws get this share, once there are this many.
_DRAWN_SHARE, _MANY_DRAWS = 0.5, 500


class _FromHistograms(Move):
    """``others`` is the share of each cell of the lines under a broad guess."""

    is_independent = True

    def __init__(self, context: Context, lines: Lines, others: Tensor) -> None:
        super().__init__(context)
        # By the higher edge of each cell, so that none is neglected that ends at a cliff.
        heights = lines.heights[:, 1:].maximum(lines.heights[:, :-1])
        self._reads = (heights + lines.grid.diff().log()).softmax(1)
        self._lines, self._others, self._drawn = lines, others, torch.zeros_like(others)
        self._mix()

    @property
    def cost(self) -> float:
        return 1.5 * self.context.costs.call(self.context.num_chains)

    def _learn(self, values: Tensor) -> None:
        cells = self._histograms.cells(values)
        self._drawn = (self._drawn / 2).scatter_add(1, cells, torch.ones_like(values))
        self._mix()

    def _mix(self) -> None:
        drawn = _DRAWN_SHARE * self._drawn / self._drawn.sum(1, keepdim=True).clamp(min=_MANY_DRAWS)
        rest = 1 - _OTHER_SHARE - drawn.sum(1, keepdim=True)
        masses = _OTHER_SHARE * self._others + drawn + rest * self._reads
        shares = torch.nn.functional.pad(masses, [1, 0]).cpu().cumsum(1).to(masses.device)
        self._histograms = Histograms(
            self._lines.entries, self._lines.grid, shares / shares[:, -1:]
        )


class Redraw(_FromHistograms):
    name, counts = "redraws of single latents", (1, 2, 4, 8, 16, 32)
    tuned = (*Move.tuned, "_share")

    def __init__(self, context: Context, q: Particles, far: Lines) -> None:
        mean, sd = (x[far.entries, None] for x in q.moments())
        z = ((far.grid[:, 1:] + far.grid[:, :-1]) / 2 - mean) / sd
        student = -(_FIT_DEGREES + 1) / 2 * (z.square() / _FIT_DEGREES).log1p()
        super().__init__(context, far, (student + far.grid.diff().log()).softmax(1))
        self._share = StepSize(1.0, mean, 1.0, 0.5 / len(far.entries))

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, share = self.context, self._share
        given = state, self._histograms, share.value, context.generator, context.run
        state, info = redraw.step(context.evaluate, *given)
        if tuning:
            share.update(2 * (info.acceptance.mean() - _REDRAW_ACCEPTANCE))
        return state, info

    def refit(self, window: RecentDraws) -> None:
        self._share.restart()
        self._learn(window.points.T[self._lines.entries])


class Radial(_FromHistograms):
    name, counts = "redraws of the distance from the fit", (1, 2)

    def __init__(self, context: Context, q: Particles, ray: Lines) -> None:
        super().__init__(context, ray, ray.grid.diff() / ray.grid.diff().sum())
        self._q = q

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, given = self.context, (state, self._q, self._histograms)
        return radial.step(context.evaluate, *given, context.generator, context.run)

    def refit(self, window: RecentDraws) -> None:
        self._learn(radial.log_radii(self._q, window.points))
