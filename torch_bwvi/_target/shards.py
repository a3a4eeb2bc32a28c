"""A target whose data are split among the processes of a ``torch.distributed`` group."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from .._core.limits import check_time
from .target import T, Target


class _PeerFailed(RuntimeError):
    pass


def _message_device(backends: str) -> torch.device:
    """A device that the group serves, from a list such as "cpu:gloo,cuda:nccl"."""
    served = [part.partition(":")[0] for part in backends.split(",")]
    if "cpu" in served:
        return torch.device("cpu")
    return torch.device(served[0], getattr(torch, served[0]).current_device())


class Ranks:
    """Collectives that cannot hang on a failed rank: each starts by asking whether one has."""

    def __init__(self, group: distributed.ProcessGroup) -> None:
        # A result that kept the group alive would keep its threads running after it is destroyed,
        # and they can abort the process as it exits.
        self._weak_group = weakref.ref(group)
        self._device = _message_device(distributed.get_backend_config(group))
        self.size = distributed.get_world_size(group)

    @property
    def _group(self) -> distributed.ProcessGroup:
        if (group := self._weak_group()) is None:
            raise ValueError(
                "The fit's process_group has been destroyed. Make this call on every rank before "
                "destroy_process_group()."
            )
        return group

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

    def gather(self, own: Any) -> list[Any]:
        """A small picklable object from each rank."""
        self.anywhere(False)
        everyone = [None] * self.size
        distributed.all_gather_object(everyone, own, group=self._group)
        return everyone

    def _poll(self, failed: bool = False, flag: bool = False) -> list[int]:
        rank = distributed.get_rank(self._group)
        status = torch.tensor([failed * (rank + 1), int(flag)], device=self._device)
        distributed.all_reduce(status, distributed.ReduceOp.MAX, group=self._group)
        return status.tolist()


class ShardedTarget(Target):
    """The mean of the ranks' targets.

    Every rank must call the same methods on the same points, inside ``ranks.together()``.
    """

    can_stop_alone = False

    def __init__(self, local: Target, ranks: Ranks) -> None:
        vars(self).update(vars(local))
        self._ranks = ranks
        # Whatever steers the fit must be the same on every rank.
        self.is_slow = ranks.anywhere(self.is_slow)
        self.work = max(ranks.gather(self.work))
        self.operations = max(ranks.gather(self.operations))
        self._density.draws_randomly = ranks.anywhere(self._density.draws_randomly)

    def run(self, step: Callable[..., T], *args: Any) -> T:
        """Only each rank's own evaluations are compiled. All must take the very same steps."""
        return step(*args)

    def anywhere(self, flag: bool) -> bool:
        return self._ranks.anywhere(flag)

    def common(self, seed: int) -> int:
        return int(self._ranks.from_first([torch.tensor(seed, device="cpu")])[0])

    def together(self) -> AbstractContextManager[None]:
        return self._ranks.together()

    def _reduce(self, parts: list[Tensor]) -> list[Tensor]:
        check_time(self.anywhere)
        return self._ranks.sum([part / self._ranks.size for part in parts])
