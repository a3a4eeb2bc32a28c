"""The questions that every family of covariances answers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._core.numerics import choose, eye, lower_factor
from .._core.randomness import new_generator, randn
from .nodes import Nodes, Rule

#: Bounds on the whitened curvature in one step, which divides variances by it. A Newton step is
#: tested before it is kept, and may quadruple a standard deviation. A bounded step is not tested,
#: so no outlier may move it far.
NEWTON_RANGE = (1 / 16, 1e100)
BOUNDED_RANGE = (0.4, 10.0)
#: From single draws, no coordinate of a step is longer than this in the Fisher metric.
MAX_NOISY_STEP = 0.5
#: Nor than this times the step size. Far from the optimum, a larger tangent is the mean's gradient
#: times noise, and would send the scales on a random walk.
_MAX_NOISY_TANGENT = 4.0
#: Nor does their noise add up to more than about this squared length on any one direction.
_SUMMED_NOISE = 0.1
#: Draws that stand in for a trace or a variance where a rough one will do.
_ROUGH_DRAWS = 8
_ROOT_2 = math.sqrt(2)

F = TypeVar("F", bound="Family")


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


class Proposal(NamedTuple):
    """A step, not yet taken. Lengths are in the Fisher metric, where ``length / 2`` is a KL."""

    covariance: Family
    shift: Tensor  # [K, d], of the mean, whitened by the old covariance
    stretch: Tensor  # [K, P], of the covariance, as Family.exp takes it; empty if it has no exp
    squared_stretch: Tensor  # [K]
    promise: Tensor  # [K], the ELBO gained if the target is Gaussian
    coverage: Tensor | float = 1.0  # the share of the gradient that the step has followed


class Family(ABC):
    """``K`` covariances ``R R^T`` of one form. ``x = mean + R z`` defines the whitened ``z``.

    A family is immutable. Its state is ``tensors``, each with ``K`` rows, and ``structure``, which
    the components share and no step changes. Batches of vectors have the shape ``[K, N, d]``.

    A subclass names its unconstrained ``PARAMETERS``, of which the first is a logarithmic scale of
    shape ``[K, d]``, and writes the abstract methods. The rest follows from those: the defaults
    treat the parameters as coordinates, which :meth:`_to_chart` makes nearly orthonormal.
    """

    name: ClassVar[str]
    PARAMETERS: ClassVar[tuple[str, ...]]
    #: Whether the family holds the best of all Gaussians, so that Newton's step is exact.
    is_complete: ClassVar[bool] = True
    #: Whether the values on fixed nodes are a function that Newton's step descends.
    has_exact_nodes: ClassVar[bool] = False

    def __init__(self, *tensors: Tensor, structure: Any = None) -> None:
        self.tensors, self.structure = tensors, structure

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which may be large, or SuperLU's and not picklable."""
        return {"tensors": self.tensors, "structure": self.structure}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        type(self).__init__(self, *state["tensors"], structure=state["structure"])

    # Making one

    @classmethod
    @abstractmethod
    def independent(cls: type[F], scales: Tensor, structure: Any = None) -> F:
        """Diagonal covariances with the standard deviations ``scales [K, d]``."""

    @classmethod
    def from_parameters(cls: type[F], values: Mapping[str, Tensor], structure: Any = None) -> F:
        """Differentiable in the values."""
        return cls(*(values[name] for name in cls.PARAMETERS), structure=structure)

    def parameters(self) -> dict[str, Tensor]:
        return dict(zip(self.PARAMETERS, self.tensors, strict=True))

    def like(self, scales: Tensor) -> Family:
        """:meth:`independent`, in the same form as this one."""
        return self.independent(scales, self.structure)

    @classmethod
    def parameter_shapes(cls, dim: int, structure: Any, last: int) -> list[tuple[int, ...]]:
        """Of one component's parameters, given the last dimension of the last of them."""
        return [(dim,), (dim, dim)][: len(cls.PARAMETERS)]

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

    def scaled(self: F, factor: Tensor) -> F:
        """Multiply each component's standard deviations by ``factor [K]``."""
        first, *rest = self.tensors
        return type(self)(first + factor.log().unsqueeze(-1), *rest, structure=self.structure)

    def rescaled(self, factors: Tensor) -> Family:
        """Multiply each latent by its entry of ``factors [K, d]``. A form needs this if it has
        correlations, but not all of them."""
        raise NotImplementedError

    def canonical(self: F) -> F:
        """The same covariances, in a form whose tensors may be averaged."""
        return self

    def settled(self) -> Family:
        """The same covariances, as a finished fit holds them."""
        return self.canonical()

    def mean_of(self: F, sums: Sequence[Tensor], count: int) -> F:
        """The average of ``count`` states like this one, from the sums of their tensors."""
        return type(self)(*(total / count for total in sums), structure=self.structure)

    # The distribution

    @property
    def count(self) -> int:
        return self.tensors[0].shape[0]

    @property
    def dim(self) -> int:
        return self.tensors[0].shape[1]

    @abstractmethod
    def colour(self, z: Tensor) -> Tensor:
        """``R z``."""

    @abstractmethod
    def whiten(self, offsets: Tensor) -> Tensor:
        """``R^-1 x``."""

    @abstractmethod
    def whiten_gradient(self, grads: Tensor) -> Tensor:
        """``R^T g``."""

    @abstractmethod
    def colour_gradient(self, whitened: Tensor) -> Tensor:
        """``R^-T u``."""

    @cached_property
    def log_det(self) -> Tensor:
        """Of ``R``, ``[K]``."""
        return self.tensors[0].sum(-1)

    @property
    @abstractmethod
    def scales(self) -> Tensor:
        """The exact marginal standard deviations, ``[K, d]``."""

    @property
    def scale_guess(self) -> Tensor:
        """:attr:`scales`, roughly, at no more than the cost of a step."""
        return self.scales

    @property
    def conditional_scales(self) -> Tensor:
        """Standard deviations ``[K, d]`` given some or all of the other latents."""
        return self.tensors[0].exp()

    @property
    def global_entries(self) -> Tensor:
        """The latents that this form treats as coupled to all others."""
        return torch.zeros(0, dtype=torch.long, device=self.tensors[0].device)

    @property
    def neighbours(self) -> Tensor | None:
        """How many others each latent may depend on, ``[d]``; None where Newton's step is too rough
        for that to be of use."""
        return None

    def columns(self, entries: Tensor) -> Tensor:
        """These columns of the covariance, as rows: ``[K, len(entries), d]``."""
        units = self.tensors[0].new_zeros(self.count, len(entries), self.dim)
        units[:, torch.arange(len(entries), device=entries.device), entries] = 1
        return self.colour(self.whiten_gradient(units))

    def scale_tril(self) -> Tensor:
        """The Cholesky factors, ``[K, d, d]``."""
        return lower_factor(self.colour(eye(self.tensors[0]).expand(self.count, -1, -1)).mT)

    def traces(self, other: Family) -> Tensor:
        """``tr(other_j^-1 self_i) - d`` for all pairs of components, perhaps from a few draws."""
        z = self._rough_draws()
        whitened = (other.whiten(x.expand(other.count, -1, -1)) for x in self.colour(z))
        return torch.stack([(x.square() - z[:1].square()).sum(-1).mean(-1) for x in whitened])

    def describe(self, is_lossy: bool = False) -> str:
        """The form and what was found, for a printed result; given whether much is left out."""
        return f"{self.name} covariance"

    def left_out(self, curvature: Tensor) -> float:
        """Roughly how many nats of ELBO the best of all Gaussians would add, if that is known."""
        return 0.0

    # A step from the target

    @abstractmethod
    def nodes(self, rule: Rule, generator: torch.Generator | None, effort: int) -> Nodes:
        """Fresh nodes. Their number grows in proportion to ``effort``, a power of two."""

    def follow(self, nodes: Nodes) -> Nodes:
        """Nodes for this state, from the random numbers of those drawn for an earlier one."""
        return nodes

    @abstractmethod
    def curvature(self, nodes: Nodes, pulls: Tensor, potential: Derivatives) -> Tensor:
        """What :meth:`newton` needs of ``E hess V``, as one tensor with ``K`` rows.

        ``pulls`` are the whitened gradients at the nodes. At an exact fit they equal the nodes.
        """

    @abstractmethod
    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, least: Tensor | None, eps: float
    ) -> Proposal:
        """The step ``P = I + h S``, ``shift = -h P^-1 mean``, for step sizes ``h [K]`` up to one.

        With ``least [K]``, the smallest factor on a standard deviation, it is a Newton step that
        the caller will test. Without, it is a bounded one. ``eps`` is the target's rounding error.
        """

    def revised(self, curvature: Tensor, steps: int, tolerance: float) -> Family | None:
        """The same covariances in a better-suited form, such as a higher rank, if one is due."""
        return None

    def _proposal(
        self, new: Family, mean: Tensor, h: Tensor, least: Tensor | None, pace: Tensor | None = None
    ) -> Proposal:
        """Complete the step to the covariance ``new``, whose precision is ``P``.

        ``pace [K]`` slows the globals. It acts where ``new`` is white, so the step still descends.
        """
        pulled = taken = new.whiten_gradient(self.colour_gradient(mean.unsqueeze(1)))
        if pace is not None:
            taken = pulled.clone()
            taken[..., self.global_entries] *= pace[:, None, None]
        shift = -h.unsqueeze(-1) * self.whiten(new.colour(taken))[:, 0]
        logs = 2 * (self.tensors[0] - new.tensors[0])  # of the curvatures
        if least is not None:
            floor = self.tensors[0] + least.log().unsqueeze(-1)
            new = type(new)(
                new.tensors[0].maximum(floor), *new.tensors[1:], structure=new.structure
            )
        stretch = self.log(new)
        squared = stretch.square().sum(-1)
        scaling = (logs.clamp(max=200).expm1() - logs).sum(-1)
        rest = squared - stretch[:, : self.dim].square().sum(-1)
        promise = (pulled.square().sum((1, 2)) + scaling + rest) / 2
        return Proposal(new, shift, stretch, squared, promise)

    # Coordinates

    def _to_chart(self, changes: Sequence[Tensor]) -> list[Tensor]:
        """A linear map from changes in all tensors but the first to ones of unit Fisher metric."""
        return list(changes[1:])

    def _from_chart(self, scale_change: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
        """The inverse of :meth:`_to_chart`."""
        return list(parts)

    def _pack(self, changes: Sequence[Tensor]) -> Tensor:
        parts = [_ROOT_2 * changes[0], *self._to_chart(changes)]
        return torch.cat([part.flatten(1) for part in parts], 1)

    def _unpack(self, stretch: Tensor) -> list[Tensor]:
        flat = stretch.split([x.shape[1:].numel() for x in self.tensors], 1)
        first, *parts = (x.reshape(like.shape) for x, like in zip(flat, self.tensors, strict=True))
        return [first / _ROOT_2, *self._from_chart(first / _ROOT_2, parts)]

    def log(self, other: Family) -> Tensor:
        """The vector ``[K, P]`` that :meth:`exp` takes to ``other``."""
        return self._pack([b - a for a, b in zip(self.tensors, other.tensors, strict=True)])

    def exp(self: F, stretch: Tensor) -> F:
        pairs = zip(self.tensors, self._unpack(stretch), strict=True)
        return type(self)(*(x + change for x, change in pairs), structure=self.structure)

    def squared_distance(self, other: Family) -> Tensor:
        """Twice the KL divergence between centred Gaussians, to second order, ``[K]``."""
        return self.log(other).square().sum(-1)

    # A step from .grad

    @property
    def tangent_size(self) -> int:
        return sum(x.shape[1:].numel() for x in self.tensors)

    @property
    def stretch_size(self) -> int:
        """The length of the stretch that :meth:`newton` proposes."""
        return self.tangent_size

    @property
    def width(self) -> float:
        """How many latents one is coupled to, which is how noisy the tangent from a draw is."""
        return 2 * self.tangent_size / self.dim

    def tangent(self, grads: Sequence[Tensor]) -> Tensor:
        """A gradient in the parameters as one in the Fisher metric, with ``K`` rows."""
        zero = self.tensors[0].new_zeros(self.count, self.tangent_size)
        return _transposed(lambda x: self._unpack(x[0]), [zero], grads)[0]

    def parameter_gradients(self, mean: Tensor, curvature: Tensor, eps: float) -> list[Tensor]:
        """The inverse of :meth:`tangent`, for the tangent along which :meth:`descend` takes
        Newton's step. It is the true gradient as far as the chart is orthonormal."""
        one = torch.ones_like(self.log_det)
        tangent = -self.log(self.newton(mean, curvature, one, 1e-3 * one, eps).covariance)
        tangent[:, : self.dim] = (_ROOT_2 * tangent[:, : self.dim]).expm1() / _ROOT_2
        zeros = [torch.zeros_like(x) for x in self.tensors]
        return _transposed(lambda x: [self._pack(x)], zeros, [tangent])

    def descend(
        self, mean: Tensor, tangent: Tensor, h: Tensor, least: Tensor | None, eps: float
    ) -> Proposal:
        """:meth:`newton` from a tangent. Without ``least``, that came from a few draws."""
        if least is None:
            rows, multiple = self._summed_parts(tangent := tangent.clone())
            noise = multiple * rows.square().sum(-1, keepdim=True)
            rows /= 1 + h[:, None, None] * noise / (2 * _SUMMED_NOISE)
        stretch = -h.unsqueeze(-1) * tangent
        if least is None:  # symmetric in the log scales, so that noise does not widen them
            limit = (_MAX_NOISY_TANGENT * h.unsqueeze(-1)).clamp(max=MAX_NOISY_STEP)
            stretch = stretch.clamp(-limit, limit)
        else:
            curvatures = (1 - _ROOT_2 * stretch[:, : self.dim]).clamp(*NEWTON_RANGE)
            stretch[:, : self.dim] = -curvatures.log() / _ROOT_2
        return self._proposal(self.exp(stretch), mean, h, least)

    def steadied(self, mean: Tensor, tangent: Tensor, h: Tensor) -> Tensor:
        """A tangent from draws, less the widening along the gradient that its noise would cause to
        second order. In many dimensions that can outrun the signal, and grow without end."""
        return tangent

    def _summed_parts(self, tangent: Tensor) -> tuple[Tensor, float]:
        """A view ``[K, rows, n]`` of the parts of a tangent in which the noise of a whole row falls
        on one direction; and how many times as long a whole row is."""
        return tangent[:, :0, None], 1.0

    def _rough_draws(self) -> Tensor:
        like = self.tensors[0]
        z = randn((1, _ROUGH_DRAWS, self.dim), like, new_generator(like, 0))
        return z.expand(self.count, -1, -1)


def _transposed(
    linear: Callable[[list[Tensor]], list[Tensor]], zeros: list[Tensor], outputs: Sequence[Tensor]
) -> list[Tensor]:
    with torch.enable_grad():
        inputs = [x.requires_grad_() for x in zeros]
        total = sum((a * b).sum() for a, b in zip(linear(inputs), outputs, strict=True))
        return list(torch.autograd.grad(total, inputs, materialize_grads=True))  # type: ignore[arg-type]
