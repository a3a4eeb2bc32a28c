"""The nine methods that a new family must write. :class:`Family` derives all the rest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from .nodes import DrawNodes, Nodes

#: Bounds on the whitened curvature in one step, which divides variances by it. A Newton step is
#: tested before it is kept, and may quadruple a standard deviation. A bounded step is not tested,
#: so no outlier may move it far.
NEWTON_RANGE = (1 / 16, 1e100)
BOUNDED_RANGE = (0.4, 10.0)

F = TypeVar("F", bound="Required")
F_co = TypeVar("F_co", bound="Required", covariant=True)


class Derivatives(Protocol):
    """The potential ``V = -log target`` around the components' means, for
    :meth:`Family.curvature`."""

    #: ``grad V`` at the nodes, ``[K, N, d]``.
    at_nodes: Tensor
    #: What the other components of a mixture add to that, or None.
    overlap: Tensor | None

    def gradients(self, offsets: Tensor) -> Tensor:
        """``grad V`` at offsets ``[K, N, d]`` from the means."""

    def products(self, offsets: Tensor, weights: Tensor, vectors: Tensor) -> Tensor | None:
        """The weighted mean of ``hess V`` over offsets, times vectors ``[K, M, d]``. None if the
        target's second derivatives are missing, not finite or not to be trusted."""


@dataclass(frozen=True)
class Update(Generic[F_co]):
    """A step, not yet taken. Lengths are in the Fisher metric, where ``length / 2`` is a KL."""

    covariance: F_co
    shift: Tensor  # [K, d], of the mean, whitened by the old covariance
    stretch: Tensor  # [K, P], of the covariance, as Family.exp takes it; empty if it has no exp
    squared_stretch: Tensor  # [K]
    predicted_decrease: Tensor  # [K], of the negative ELBO, if the target is Gaussian
    coverage: Tensor | float = 1.0  # the share of the gradient that the step has followed


class Required(ABC):
    """``K`` covariances ``R R^T`` of one form. ``x = mean + R z`` defines the whitened ``z``.

    A family is immutable. Its state is ``tensors``, each with ``K`` rows, and ``structure``, which
    the components share and no step changes. Batches of vectors have the shape ``[K, N, d]``.
    """

    name: ClassVar[str]
    #: The names of the unconstrained parameters. The first is a log scale of shape ``[K, d]``.
    PARAMETERS: ClassVar[tuple[str, ...]]
    #: Whether the family holds the best of all Gaussians, so that Newton's step is exact.
    is_complete: ClassVar[bool] = True
    #: Whether its nodes are a whole quadrature rule, so that the values on fixed nodes are a
    #: function that Newton's step descends.
    has_exact_nodes: ClassVar[bool] = False
    #: Whether it holds its root as a whole matrix.
    is_matrix: ClassVar[bool] = False

    def __init__(self, *tensors: Tensor, structure: Any = None) -> None:
        self.tensors, self.structure = tensors, structure

    @classmethod
    @abstractmethod
    def independent(cls: type[F], scales: Tensor, structure: Any = None) -> F:
        """Diagonal covariances with the standard deviations ``scales [K, d]``."""

    @abstractmethod
    def unwhiten(self, z: Tensor) -> Tensor:
        """``R z``."""

    @abstractmethod
    def whiten(self, offsets: Tensor) -> Tensor:
        """``R^-1 x``."""

    @abstractmethod
    def whiten_gradient(self, grads: Tensor) -> Tensor:
        """``R^T g``."""

    @abstractmethod
    def unwhiten_gradient(self, whitened: Tensor) -> Tensor:
        """``R^-T u``."""

    @property
    @abstractmethod
    def scales(self) -> Tensor:
        """The exact marginal standard deviations, ``[K, d]``."""

    @abstractmethod
    def nodes(
        self, rule: DrawNodes, generator: torch.Generator | None, node_multiple: int
    ) -> Nodes:
        """Fresh nodes. Their number grows in proportion to ``node_multiple``, a power of two."""

    @abstractmethod
    def curvature(self, nodes: Nodes, grads: Tensor, potential: Derivatives) -> Tensor:
        """What :meth:`newton` needs of ``E hess V``, as one tensor with ``K`` rows.

        ``grads`` are the whitened gradients at the nodes. At an exact fit they equal the nodes. A
        family with a pattern may be given their mean alone.
        """

    @abstractmethod
    def newton(
        self: F, mean: Tensor, curvature: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[F]:
        """The step ``P = I + h S``, ``shift = -h P^-1 mean``, for step sizes ``h [K]`` up to one.

        With ``min_factor [K]``, the smallest factor on a standard deviation, it is a Newton step
        that the caller will test. Without, it is a bounded one. ``eps`` is the target's rounding
        error.
        """
