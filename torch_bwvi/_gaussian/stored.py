"""A family as a tuple of tensors: saved, selected and averaged."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

from torch import Tensor

from .._core.numerics import choose
from .required import Required

F = TypeVar("F", bound="Stored")


class Stored(Required):
    """These defaults suit a family whose tensors are its parameters."""

    #: Whether its structure comes from the model's Hessian, and so must be checked and saved.
    has_pattern: ClassVar[bool] = False

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which may be large, or SuperLU's and not picklable."""
        return {"tensors": self.tensors, "structure": self.structure}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        type(self).__init__(self, *state["tensors"], structure=state["structure"])

    @property
    def count(self) -> int:
        return self.tensors[0].shape[0]

    @property
    def dim(self) -> int:
        return self.tensors[0].shape[1]

    @classmethod
    def from_parameters(cls: type[F], values: Mapping[str, Tensor], structure: Any = None) -> F:
        """Differentiable in the values."""
        return cls(*(values[name] for name in cls.PARAMETERS), structure=structure)

    def parameters(self) -> dict[str, Tensor]:
        return dict(zip(self.PARAMETERS, self.tensors, strict=True))

    def like(self: F, scales: Tensor) -> F:
        """:meth:`independent`, in the same form as this one."""
        return self.independent(scales, self.structure)

    @classmethod
    def parameter_shapes(cls, dim: int, structure: Any, last: int) -> list[tuple[int, ...]]:
        """Of one component's parameters, given the last dimension of the last of them."""
        return [(dim,), (dim, dim)][: len(cls.PARAMETERS)]

    @property
    def shared_structure(self) -> Any:
        """What :meth:`from_parameters` needs besides the values."""
        return self.structure

    def saved_structure(self) -> Tensor | None:
        """``structure`` as one vector of integers, if the parameters do not show it."""
        return None

    @classmethod
    def load_structure(cls, saved: Tensor | None) -> Any:
        return None

    def map(self: F, function: Callable[..., Tensor], *others: F) -> F:
        """Apply ``function`` to each tensor, and to the others' that match it."""
        columns = zip(self.tensors, *(other.tensors for other in others), strict=True)
        return type(self)(*(function(*column) for column in columns), structure=self.structure)

    def where(self: F, keep: Tensor, other: F) -> F:
        return self.map(lambda new, old: choose(keep, new, old), other)

    def canonical(self: F) -> F:
        """The same covariances, in a form whose tensors may be averaged."""
        return self

    def settled(self) -> Any:
        """The same covariances, as a finished fit holds them."""
        return self.canonical()

    def mean_of(self: F, sums: Sequence[Tensor], count: int) -> F:
        """The average of ``count`` states like this one, from the sums of their tensors."""
        return type(self)(*(total / count for total in sums), structure=self.structure)
