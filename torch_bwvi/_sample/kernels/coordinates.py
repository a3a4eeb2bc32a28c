"""Other coordinates than the latents, in which any kernel can run as it is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..._compile import Bundle
from ..._target.target import Evaluate
from .state import ChainState


class Coordinates(Protocol):
    """A bijection. The density that it gives has its Jacobian, up to a constant."""

    def into(self, state: ChainState) -> ChainState: ...

    def out_of(self, state: ChainState) -> ChainState: ...

    def evaluated(self, evaluate: Evaluate, points: Tensor) -> tuple[Tensor, Tensor]:
        """At ``points [n, d]`` here."""


#: Changes of coordinates, one after another. The latents themselves have none.
Frame = tuple[Coordinates, ...]


def changed(state: ChainState, old: Frame, new: Frame) -> ChainState:
    for coordinates in reversed(old):
        state = coordinates.out_of(state)
    for coordinates in new:
        state = coordinates.into(state)
    return state


@dataclass(frozen=True)
class Within(Bundle):
    """A density in other coordinates."""

    evaluate: Evaluate
    coordinates: Coordinates

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, grads = self.coordinates.evaluated(self.evaluate, points.flatten(0, -2))
        return values.reshape(points.shape[:-1]), grads.reshape(points.shape)


@dataclass(frozen=True)
class Basis(Bundle):
    """Coordinates whose product with ``rows`` gives the old ones."""

    rows: Tensor
    inverse: Tensor

    def into(self, state: ChainState) -> ChainState:
        return ChainState(state.points @ self.inverse, state.log_density, state.grads @ self.rows.T)

    def out_of(self, state: ChainState) -> ChainState:
        return ChainState(state.points @ self.rows, state.log_density, state.grads @ self.inverse.T)

    def evaluated(self, evaluate: Evaluate, points: Tensor) -> tuple[Tensor, Tensor]:
        values, grads = evaluate(points @ self.rows)
        return values, grads @ self.rows.T
