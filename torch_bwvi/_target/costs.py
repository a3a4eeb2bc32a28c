"""What a step costs, by a count of its work. Unlike the clock, that is the same in every run.

The unit is one entry of an intermediate result on a CPU, a few nanoseconds. The figures were timed
on one core, and need only be right within a factor of two.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._compile import prices
from .._gaussian import Family
from .._gaussian.sparse import Structure
from .target import Target

#: About a second's work, on one core.
_SECOND = 1.4e8
#: The sampler's own operations around a call of the model, and its passes over the latents.
_OWN_OPERATIONS, _OWN_PASSES = 60, 10
#: Multiplications that a matrix product does in the time of one entry.
_PRODUCT = 30
#: Operations for each level of a sparse factor, in a solve.
_LEVEL_OPERATIONS = 6
#: A factorisation takes as long as this many solves; in SuperLU, as this many.
_FACTORISATION, _SUPERLU = 4, 60


@dataclass(frozen=True)
class Costs:
    operation: float
    per_call: float
    per_point: float

    @property
    def speed(self) -> float:
        """As :func:`prices.speed`."""
        return self.operation / prices.operation(True)

    @property
    def second(self) -> float:
        """About a second's work."""
        return _SECOND * self.speed

    @classmethod
    def of(cls, target: Target, dim: int) -> Costs:
        operation = prices.operation(target.like.is_cpu)
        each = prices.LOOPED if target.is_slow else prices.REPLAYED
        graph, own = operation * each * target.operations, operation * _OWN_OPERATIONS
        point = target.work + _OWN_PASSES * dim
        return cls(operation, *((own, graph + point) if target.is_slow else (own + graph, point)))

    def call(self, points: int) -> float:
        return self.per_call + points * self.per_point

    def product(self, family: Family, vectors: int) -> float:
        """With the roots of a family's covariances."""
        if family.has_pattern:
            coupling = vectors * family.tensors[2].numel() / _PRODUCT
            return family.count * self.solve(family.structure, vectors) + coupling
        return vectors * sum(x.numel() for x in family.tensors) / _PRODUCT

    @staticmethod
    def dense(multiplications: int) -> float:
        return multiplications / _PRODUCT

    def solve(self, structure: Structure, vectors: int) -> float:
        operations = _LEVEL_OPERATIONS * (len(structure.levels) + 2)
        return self.operation * operations + vectors * (structure.size + len(structure.rows))

    def factorisation(self, structure: Structure, matrices: int) -> float:
        core = structure.size - structure.core_start
        each: float = sum(len(level.targets) for level in structure.levels)
        each += core**3 / 3 / _PRODUCT if structure.dense_core else _SUPERLU * len(structure.rows)
        return _FACTORISATION * self.solve(structure, matrices) + matrices * each
