"""A list of torch's operators, and the memory that they read and write."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: In place of an operator: fill new memory with a constant, where later calls will write.
FRESH = "fresh"


class View(NamedTuple):
    """A tensor, by where it lies. Tensors that alias each other share their ``storage``."""

    storage: int
    dtype: torch.dtype
    offset: int
    shape: torch.Size
    stride: tuple[int, ...]
    is_conj: bool = False

    def narrow(self, dim: int, start: int, length: int) -> View:
        shape = torch.Size([*self.shape[:dim], length, *self.shape[dim + 1 :]])
        return self._replace(offset=self.offset + start * self.stride[dim], shape=shape)

    def on(self, memory: torch.UntypedStorage) -> Tensor:
        tensor = torch.empty(0, dtype=self.dtype, device=memory.device)
        tensor.set_(memory, self.offset, self.shape, self.stride)
        return tensor.conj() if self.is_conj else tensor


class Operation(NamedTuple):
    """Its arguments hold a :class:`View` for each tensor, and a tuple for each list."""

    operator: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    inputs: tuple[View, ...]
    results: tuple[View | None, ...]
    #: The storages that it makes, and those that it changes in place.
    made: tuple[int, ...] = ()
    written: tuple[int, ...] = ()
    #: Of a call with no results: what it must return for the rest of the program to hold.
    answer: bool | None = None

    @property
    def is_guard(self) -> bool:
        return not (self.results or self.written)

    @property
    def is_view(self) -> bool:
        return bool(self.results) and not (self.made or self.written)


class Storage(NamedTuple):
    size: int  # in bytes
    device: torch.device


@dataclass(frozen=True)
class Program:
    calls: list[Operation]
    inputs: list[View]
    outputs: list[View]
    #: The tensors that no call makes: data, parameters, and what follows from the data alone.
    constants: Mapping[View, Tensor]
    storages: list[Storage]
    #: The storages of parameters, which are read anew at each call.
    live: frozenset[int]
    #: The other tensors that were there before the recording, and their version counters.
    versions: list[tuple[Tensor, int]]

    def is_stale(self) -> bool:
        return any(tensor._version != version for tensor, version in self.versions)


class OtherBranch(Exception):
    """On these inputs, the function's Python would not do what was recorded."""


def mapped(function: Callable[[View], Any], value: Any) -> Any:
    """``value``, with ``function`` applied to each view in it."""
    if type(value) is tuple:
        return tuple([mapped(function, x) for x in value])
    return function(value) if type(value) is View else value


def present(results: tuple[View | None, ...]) -> Iterator[View]:
    return (view for view in results if view is not None)


def as_tuple(result: Any) -> tuple[Any, ...]:
    return tuple(result) if isinstance(result, tuple | list) else (result,)
