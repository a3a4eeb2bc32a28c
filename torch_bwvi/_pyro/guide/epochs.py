"""Minibatches of groups that go through all of them in turn."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.layout import Minibatch


class Epochs:
    """Each batch is uniformly random, as Pyro's are. But the noise of an epoch's batches cancels,
    no group is left waiting, and a batch costs no shuffle of all groups."""

    def __init__(self) -> None:
        self._waiting = torch.zeros(0, dtype=torch.long, device="cpu")

    def draw(self, plate: Minibatch, device: torch.device) -> Tensor:
        waiting, size = self._waiting.to(device), plate.batch_size
        if len(waiting) < size:
            order = torch.randperm(plate.size, device=device)
            # No batch may hold a group twice.
            repeats = torch.isin(order[: 2 * size], waiting).to(torch.int8)
            order[: 2 * size] = order[: 2 * size][repeats.argsort(stable=True)]
            waiting = torch.cat([waiting, order])
        self._waiting = waiting[size:]
        return waiting[:size]
