"""A target whose data are split among the processes of a ``torch.distributed`` group."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
import torch.distributed as distributed
from torch import Tensor

from .target import Target


class _PeerFailed(RuntimeError):
    pass


class Ranks:
    """Collectives that cannot hang on a failed rank: each starts by asking whether one has."""

    def __init__(self, group: distributed.ProcessGroup) -> None:
        self._group = group
        on_gpu = distributed.get_backend(group) == "nccl"
        self._device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else "cpu"

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on one rank inside this block raises on all of them."""
        try:
            yield
        except _PeerFailed:
            raise
        except BaseException:
            self._poll(failed=True)
            raise
        self.anywhere(False)

    def anywhere(self, flag: bool) -> bool:
        failed_rank, flagged = self._poll(flag=flag)
        if failed_rank:
            raise _PeerFailed(f"Rank {failed_rank - 1} raised an error. Its own traceback has it.")
        return bool(flagged)

    def sum(self, parts: list[Tensor]) -> list[Tensor]:
        """Add up tensors of one dtype over the ranks, in one message."""
        flat = torch.cat([part.flatten() for part in parts]).to(self._device)
        self.anywhere(False)
        distributed.all_reduce(flat, group=self._group)
        sums = flat.split([part.numel() for part in parts])
        return [x.view(part.shape).to(part.device) for x, part in zip(sums, parts, strict=True)]

    def from_first(self, parts: list[Tensor]) -> list[Tensor]:
        """The first rank's tensors."""
        first = distributed.get_rank(self._group) == 0
        return self.sum([part if first else torch.zeros_like(part) for part in parts])

    def _poll(self, failed: bool = False, flag: bool = False) -> list[int]:
        rank = distributed.get_rank(self._group)
        status = torch.tensor([failed * (rank + 1), int(flag)], device=self._device)
        distributed.all_reduce(status, distributed.ReduceOp.MAX, group=self._group)
        return status.tolist()


class ShardedTarget(Target):
    """The mean of the ranks' targets, in which this rank's has the weight ``share``.

    Every rank must call the same methods on the same points, inside ``ranks.together()``.
    """

    can_stop_alone = False

    def __init__(self, local: Target, ranks: Ranks, share: float) -> None:
        vars(self).update(vars(local))
        self._ranks, self._share = ranks, share
        # Whatever steers the fit must be the same on every rank.
        self.is_slow = ranks.anywhere(self.is_slow)
        self.density.draws_randomly = ranks.anywhere(self.density.draws_randomly)

    def anywhere(self, flag: bool) -> bool:
        return self._ranks.anywhere(flag)

    def common(self, seed: int) -> int:
        return int(self._ranks.from_first([torch.tensor(seed, device="cpu")])[0])

    def together(self) -> AbstractContextManager[None]:
        return self._ranks.together()

    def parameter_derivatives(self, points: Tensor, weights: Tensor, second: bool) -> list[Tensor]:
        return self._mean(super().parameter_derivatives(points, weights, second))

    def _map(
        self, function: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor, cost: int = 1
    ) -> list[Tensor]:
        return self._mean(super()._map(function, points, cost))

    def _mean(self, parts: list[Tensor]) -> list[Tensor]:
        return self._ranks.sum([self._share * part for part in parts])
