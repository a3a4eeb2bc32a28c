"""Cover all the rows of subsampled plates with batches of the size that the model asks for."""

from __future__ import annotations

import itertools
import math
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .layout import Minibatch

#: Several plates are swept in all combinations of their batches, up to this many.
_MAX_COMBINATIONS = 2000

#: A batch, as the ranges that make it up.
_Rows = tuple[range, ...]


def draw(seed: int, name: str, size: int, batch_size: int, device: torch.device | str) -> Tensor:
    """A plate's minibatch, which is the same in every run with this seed."""
    generator = torch.Generator(device).manual_seed(seed + zlib.crc32(name.encode()))
    return torch.randperm(size, generator=generator, device=device)[:batch_size]


def can_sweep(plates: Sequence[Minibatch]) -> bool:
    counts = (len(_cover(plate.size, plate.batch_size)) for plate in plates)
    return len(plates) < 2 or math.prod(counts) <= _MAX_COMBINATIONS


def sweep(plates: Sequence[Minibatch]) -> Iterator[tuple[float, dict[str, Tensor]]]:
    """Weights and rows by plate. The weighted sum of the batches' densities is the whole one."""
    for parts in itertools.product(*map(_sweep, plates)):
        rows = {plate.plate: part[1] for plate, part in zip(plates, parts, strict=True)}
        yield math.prod(part[0] for part in parts), rows


def put_together(
    plates: Sequence[Minibatch],
    evaluate: Callable[[dict[str, Tensor]], Mapping[str, Tensor]],
    dims: Mapping[str, Sequence[str | None]],
) -> tuple[dict[str, Tensor], set[str]]:
    """Tensors ``[n, ...]`` over all rows, from those of each batch. ``dims`` names the plates on
    their first dimensions after ``n``.

    Also gives the names of those that have no one value: they lie in none of the plates and yet
    change with the batch, or the plates are too many to sweep.
    """
    sizes = {plate.plate: plate.size for plate in plates}
    whole: dict[str, Tensor] = {}
    unsteady = set()
    swept = plates if can_sweep(plates) else []
    for parts in itertools.product(*map(_windows, swept)):
        rows = {plate.plate: part for plate, part in zip(swept, parts, strict=True)}
        for name, values in evaluate(rows).items():
            own = [None, *dims[name]]
            if not sizes.keys() & own:
                first = whole.setdefault(name, values)
                if first is not values and not torch.allclose(first, values, equal_nan=True):
                    unsteady.add(name)
            elif not rows:
                unsteady.add(name)
            else:
                lengths = list(zip(own, values.shape, strict=False))
                if name not in whole:
                    shape = [sizes.get(plate or "", n) for plate, n in lengths]
                    whole[name] = values.new_empty(*shape, *values.shape[len(own) :])
                axes = [rows.get(p or "", torch.arange(n, device="cpu")) for p, n in lengths]
                grid = torch.meshgrid([x.to(values.device) for x in axes], indexing="ij")
                whole[name][grid] = values
    return whole, unsteady


def _windows(plate: Minibatch) -> list[Tensor]:
    """The fewest batches that hold every row. The last two may overlap."""
    rows, last = torch.arange(plate.size, device=plate.device), plate.size - plate.batch_size
    return [rows[x : x + plate.batch_size] for x in [*range(0, last, plate.batch_size), last]]


def _sweep(plate: Minibatch) -> Iterator[tuple[float, Tensor]]:
    for rows, weight in _cover(plate.size, plate.batch_size).items():
        parts = [torch.arange(x.start, x.stop, device=plate.device) for x in rows]
        yield weight * plate.batch_size / plate.size, torch.cat(parts)


@lru_cache(maxsize=16)
def _cover(size: int, batch: int) -> dict[_Rows, float]:
    """Batches with weights, some of them negative, under which every row counts once.

    Each is one that Pyro could have drawn. A model may rely on that: on the size of a batch, and on
    no row being in it twice.
    """
    if batch < size < 2 * batch:  # cover by the rows that a batch leaves out
        left_out = _cover(size, size - batch)
        return {_without(x, size): w * (size - batch) / batch for x, w in left_out.items()}
    rest = size % batch
    whole: dict[_Rows, float] = {(range(x, x + batch),): 1.0 for x in range(rest, size, batch)}
    for rows, weight in _first_rows(rest, batch).items() if rest else ():
        whole[rows] = whole.get(rows, 0.0) + weight
    return {rows: weight for rows, weight in whole.items() if weight}


def _first_rows(count: int, batch: int) -> dict[_Rows, float]:
    """The first ``count`` rows, as a weighted sum of batches from the first ``2 * batch``.

    Two runs of rows from 0 add up to one longer run and a difference of two batches. So doubling
    and adding take a multiple of these rows to whole batches, in a logarithmic number of steps.
    """
    found: Counter[_Rows] = Counter()

    def add(first: int, second: int) -> int:
        total = first + second
        found[range(first), range(total, second + batch)] += 1
        found[(range(second, second + batch),)] -= 1
        if total < batch:
            return total
        found[(range(total - batch, total),)] += 1
        return total - batch

    length, multiple = count, batch // math.gcd(count, batch)
    for digit in f"{multiple:b}"[1:]:
        found.update(found.copy())
        length = add(length, length)
        length = add(length, count) if digit == "1" else length
    return {rows: times / multiple for rows, times in found.items()}


def _without(rows: _Rows, size: int) -> _Rows:
    edges = [0, *(edge for part in rows for edge in (part.start, part.stop)), size]
    return tuple(map(range, edges[::2], edges[1::2]))
