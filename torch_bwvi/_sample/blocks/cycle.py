"""One iteration of the blocks' moves, as one of whole chains."""

from __future__ import annotations

from functools import reduce
from operator import or_

import torch
from torch import Tensor

from ..adaptation.base import Context
from ..adaptation.cycle import Cycle
from ..adaptation.repertoire import Repertoire
from ..kernels.state import ChainState, Info
from .frame import ByBlock


class BlockCycle(Cycle):
    """It counts each block's divergences: the iterations in which one left a chain where it was."""

    def __init__(self, context: Context, repertoire: Repertoire, frame: ByBlock) -> None:
        super().__init__(context, repertoire)
        self._frame = frame

    def forget(self) -> None:
        super().forget()
        self._divergences: Tensor | float = 0.0
        self._places: Tensor | None = None

    def unmended(self) -> Tensor:
        """Each block's share of divergences, times that of their last places at which the smallest
        steps diverge too."""
        if self._places is None:
            return torch.zeros(len(self._frame.members), device="cpu")
        state = ChainState.at(self._frame.evaluate, self._frame.joined(self._places))
        shares = self._divergences * self.diverges_anyway(state) / self._window.seen
        return shares.mean(0).cpu()

    def _stats(
        self, state: ChainState, infos: list[Info], gradual: list[Info]
    ) -> dict[str, Tensor]:
        moved = reduce(or_, (info.accepted for info in infos))
        if gradual:
            diverged = reduce(or_, (info.diverged for info in gradual)) & ~moved
            self._divergences, points = (
                self._divergences + diverged,
                self._frame.split(state.points),
            )
            before = points if self._places is None else self._places
            self._places = points.where(diverged.unsqueeze(-1), before)

        def joined(info: Info) -> Info:
            flags = info.accepted, info.diverged & ~moved, info.outside
            return Info(info.acceptance.mean(1), *(x.any(1) for x in flags), info.energy.sum(1))  # type: ignore[call-arg]

        whole = state._replace(log_density=state.log_density.sum(1))
        return super()._stats(whole, [*map(joined, infos)], [*map(joined, gradual)])
