"""Cover all the rows of subsampled plates with batches of the size that the model asks for."""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .layout import Minibatch

#: Several plates are swept in all combinations of their batches, up to this many.
_MAX_COMBINATIONS = 500


def draw(seed: int, name: str, size: int, batch_size: int, device: torch.device | str) -> Tensor:
    """A plate's minibatch, which is the same in every run with this seed."""
    generator = torch.Generator(device).manual_seed(seed + zlib.crc32(name.encode()))
    return torch.randperm(size, generator=generator, device=device)[:batch_size]


def can_sweep(plates: Sequence[Minibatch]) -> bool:
    return len(plates) < 2 or math.prod(map(_count, plates)) <= _MAX_COMBINATIONS


def sweep(plates: Sequence[Minibatch]) -> Iterator[tuple[float, dict[str, Tensor]]]:
    """Weights and rows by plate. The weighted sum of the batches' densities is the whole one."""
    for parts in itertools.product(*map(_sweep, plates)):
        rows = {plate.plate: part[1] for plate, part in zip(plates, parts, strict=True)}
        yield math.prod(part[0] for part in parts), rows


def _count(plate: Minibatch) -> int:
    if plate.sequential:
        return plate.size // math.gcd(plate.size, plate.batch_size)
    return math.ceil(plate.size / plate.batch_size) + bool(plate.size % plate.batch_size)


def _sweep(plate: Minibatch) -> Iterator[tuple[float, Tensor]]:
    size, batch_size, device = plate.size, plate.batch_size, plate.device
    if plate.sequential:  # its sites are named by row, so no batch may hold a row twice
        rows = torch.arange(_count(plate) * batch_size, device=device) % size
        yield from ((1 / _count(plate), part) for part in rows.split(batch_size))
        return
    padding = -size % batch_size
    rows = torch.arange(size + padding, device=device)
    yield from ((batch_size / size, part) for part in rows.where(rows < size, 0).split(batch_size))
    if padding:  # the last batch was filled with copies of row 0: take those out again
        yield -padding / size, torch.zeros_like(rows[:batch_size])
