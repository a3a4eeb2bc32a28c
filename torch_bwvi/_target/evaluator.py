"""Runs a target's evaluations through a compiler, in the shapes that it has recorded."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._compile import Compiler, Size, Tiles, cut, prices

#: A Hessian-vector product takes this many times a gradient's operations. Each vector adds about
#: the work of a gradient.
_SECOND_ORDER = 2
#: Recording a step saves the Python around this many of its own operations, and this share of the
#: model's work, since it leaves out what the step does not read.
_STEP_OPERATIONS, _UNREAD_SHARE = 150, 0.05
#: A fit of up to this many latents often ends within twenty calls, too few to repay a recording.
#: So it waits for this many times the price, and a larger one for less.
_SMALL_MODEL, _PATIENCE = 40, (3.0, 0.15)
#: Products wait for this much at least, since their calls are spread over more shapes.
_PRODUCT_PATIENCE = 0.7

T = TypeVar("T")


class Evaluator:
    """A function is given with a ``key``, which is passed to it first. That tells apart the states
    of the density in which it computes something else.

    Args:
        operations: In the graph of one point,
        work: and the entries of their results.
        dim: The number of latents.
        is_looped: Whether each point repeats those operations.
    """

    def __init__(
        self,
        compiler: Compiler,
        operations: int,
        work: int,
        dim: int,
        is_looped: bool,
        is_cpu: bool,
    ) -> None:
        self.compiler, self._work, self._is_looped = compiler, work, is_looped
        self._patience = 0 if compiler.mode is True else _PATIENCE[dim > _SMALL_MODEL]
        operation = prices.operation(is_cpu)
        self._prices = own = prices.Prices(operation, operation * prices.REPLAYED * operations)
        saving = own.launching * operation * _STEP_OPERATIONS + _UNREAD_SHARE * own.overhead
        self._repaid_after = math.inf if is_looped else own.recording(0) / saving
        self._expected: tuple[Callable[..., Any], Size] | None = None
        self._tiles: dict[tuple[Callable[..., Any], Hashable], Tiles] = {}
        self._may_round = True
        #: Whether the calls are likely to be the job's last, and so too few for a new recording.
        self.is_ending = False

    @property
    def refusal(self) -> str:
        """Why one of the target's functions is not replayed, if one is not."""
        found = (self.compiler.refusals.get(function) for function, _ in self._tiles)
        return next(filter(None, found), "")

    def step(self, function: Callable[..., T], *args: Any) -> T:
        """Any pure function, which may evaluate the target."""
        return self.compiler.run(function, *args, repaid_after=self._repaid_after)

    def expect(self, function: Callable[..., Any], rows: int) -> None:
        """Record it at once on so many points, since it will be called on them very often."""
        self._expected = function, (rows,)

    def release(self) -> None:
        """Forget all recordings, and their sizes. Later batches are not padded to a rounder one."""
        self.compiler.release()
        self._tiles, self._may_round = {}, False

    def by_rows(
        self, function: Callable[..., Sequence[Tensor]], key: Hashable, points: Tensor
    ) -> Sequence[Tensor]:
        """Of a function with a row of each result for each point."""
        if (tile := self._tile(function, key, (len(points),))) is None:
            return function(key, points)
        found = [self.compiler.run(function, key, part) for part in cut(points, tile[0])]
        return [_joined(parts, len(points)) for parts in zip(*found, strict=True)]

    def with_sums(
        self, function: Callable[..., list[Tensor]], key: Hashable, points: Tensor, weights: Tensor
    ) -> Sequence[Tensor]:
        """Of a function that also gives sums over the weighted points. It is recorded whole, so
        that those round as in the plain call."""
        own, work = self._prices, self._work_of((len(points),))
        calls = (
            math.inf
            if self._is_looped
            else own.recording(work) / (own.plain(work) - own.replay(work))
        )
        return self.compiler.run(function, key, points, weights, repaid_after=calls)

    def products(
        self,
        function: Callable[..., Tensor],
        key: Hashable,
        points: Tensor,
        weights: Tensor,
        vectors: Tensor,
    ) -> Tensor:
        """Of a sum over the weighted points, with a row for each vector."""
        if (tile := self._tile(function, key, (len(points), len(vectors)))) is None:
            return function(key, points, weights, vectors)
        pairs = [*zip(cut(points, tile[0]), cut(weights, tile[0], blank=True), strict=True)]
        run = partial(self.compiler.run, function, key)
        found = [_added([run(*pair, part) for pair in pairs]) for part in cut(vectors, tile[1])]
        return _joined(found, len(vectors))

    def _tile(self, function: Callable[..., Any], key: Hashable, size: Size) -> Size | None:
        if not self.compiler.may_record(function):
            return None
        if (function, key) not in self._tiles:
            own, patience = self._prices, self._patience
            if len(size) > 1:
                own = own._replace(overhead=_SECOND_ORDER * own.overhead)
                patience = patience and max(patience, _PRODUCT_PATIENCE)
            self._tiles[function, key] = Tiles(own, self._work_of, patience, self._may_round)
        if self._is_looped:
            return (1,) if len(size) == 1 else None
        tiles, is_frequent = self._tiles[function, key], (function, size) == self._expected
        return tiles.cheapest(size) if self.is_ending else tiles.choose(size, is_frequent)

    def _work_of(self, size: Size) -> float:
        return self._work * size[0] * (1 + sum(size[1:]))


def _joined(parts: Sequence[Tensor], length: int) -> Tensor:
    return (parts[0] if len(parts) == 1 else torch.cat(list(parts)))[:length]


def _added(parts: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, parts)
