"""The histograms from which single latents are redrawn, and how many are at once."""

from __future__ import annotations

import torch

from ..._gaussian import Particles
from ..kernels import redraw
from ..kernels.redraw import Histograms
from ..kernels.state import ChainState, Info
from ..lines import Lines
from .base import Context, Move, RecentDraws, StepSize

#: The acceptance that redrawing aims at, by the number of latents that it redraws at once.
_REDRAW_ACCEPTANCE = 0.45
#: Histograms give this share to a Student t of these degrees at the fit, since a latent's line
#: holds the others still.
_FIT_SHARE, _FIT_DEGREES = 0.1, 4
#: The chains' draws get this share, once there are this many.
_DRAWN_SHARE, _MANY_DRAWS = 0.5, 500


class Redraw(Move):
    name, counts = "redraws of single latents", (1, 2, 4, 8, 16, 32)
    is_independent = True

    def __init__(self, context: Context, q: Particles, far: Lines) -> None:
        super().__init__(context)
        self._far, widths = far, far.grid.diff()
        # By the higher edge of each cell, so that none is neglected that ends at a cliff.
        heights = far.heights[:, 1:].maximum(far.heights[:, :-1])
        mean, sd = (x[far.entries, None] for x in q.moments())
        z = ((far.grid[:, 1:] + far.grid[:, :-1]) / 2 - mean) / sd
        student = -(_FIT_DEGREES + 1) / 2 * (z.square() / _FIT_DEGREES).log1p()
        self._fits, self._reads = ((x + widths.log()).softmax(1) for x in (student, heights))
        self._counts, self._share = torch.zeros_like(widths), StepSize(1.0, 1.0)
        self._mix()

    @property
    def cost(self) -> float:
        return 1.5 * self._context.costs.call(self._context.num_chains)

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, Info]:
        context, share = self._context, self._share
        given = state, self._histograms, share.value, context.generator, context.run
        state, info = redraw.step(context.evaluate, *given)
        if tuning:
            share.update(2 * (float(info.acceptance.mean()) - _REDRAW_ACCEPTANCE))
            share.value = max(share.value, 0.5 / len(self._far.entries))
        return state, info

    def refit(self, window: RecentDraws) -> None:
        values = window.points.T[self._far.entries]
        cells = self._histograms.cells(values)
        self._counts = (self._counts / 2).scatter_add(1, cells, torch.ones_like(values))
        self._share.restart()
        self._mix()

    def _mix(self) -> None:
        drawn = (
            _DRAWN_SHARE * self._counts / self._counts.sum(1, keepdim=True).clamp(min=_MANY_DRAWS)
        )
        rest = 1 - _FIT_SHARE - drawn.sum(1, keepdim=True)
        masses = _FIT_SHARE * self._fits + drawn + rest * self._reads
        shares = torch.nn.functional.pad(masses, [1, 0]).cpu().cumsum(1).to(masses.device)
        self._histograms = Histograms(self._far.entries, self._far.grid, shares / shares[:, -1:])
