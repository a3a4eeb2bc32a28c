"""A family's geometry: coordinates in the Fisher metric, and steps along them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .covariance import Covariance
from .nodes import Nodes
from .required import NEWTON_RANGE, Update

#: From single draws, no coordinate of a step is longer than this in the Fisher metric.
MAX_NOISY_STEP = 0.5
#: Nor than this times the step size. Far from the optimum, a larger tangent is the mean's gradient
#: times noise, and would send the scales on a random walk.
_MAX_NOISY_TANGENT = 4.0
#: Nor does their noise add up to more than about this squared length on any one direction.
_SUMMED_NOISE = 0.1
_ROOT_2 = math.sqrt(2)

F = TypeVar("F", bound="Family")


class Family(Covariance):
    """The class to subclass. :class:`Required` says what a subclass must write.

    These defaults treat the parameters as coordinates, which :meth:`_to_chart` makes nearly
    orthonormal.
    """

    def follow(self, nodes: Nodes) -> Nodes:
        """Nodes for this state, from the random numbers of those drawn for an earlier one."""
        return nodes

    def _update(
        self, new: F, mean: Tensor, h: Tensor, min_factor: Tensor | None, pace: Tensor | None = None
    ) -> Update[F]:
        """Complete the step to the covariance ``new``, whose precision is ``P``.

        ``pace [K]`` slows the globals. It acts where ``new`` is white, so the step still descends.
        """
        whitened = taken = new.whiten_gradient(self.unwhiten_gradient(mean.unsqueeze(1)))
        if pace is not None:
            taken = whitened.clone()
            taken[..., self.global_entries] *= pace[:, None, None]
        shift = -h.unsqueeze(-1) * self.whiten(new.unwhiten(taken))[:, 0]
        logs = 2 * (self.tensors[0] - new.tensors[0])  # of the curvatures
        if min_factor is not None:
            floor = self.tensors[0] + min_factor.log().unsqueeze(-1)
            new = type(new)(
                new.tensors[0].maximum(floor), *new.tensors[1:], structure=new.structure
            )
        stretch = self.log(new)
        squared = stretch.square().sum(-1)
        scaling = (logs.clamp(max=200).expm1() - logs).sum(-1)
        rest = squared - stretch[:, : self.dim].square().sum(-1)
        predicted_decrease = (whitened.square().sum((1, 2)) + scaling + rest) / 2
        return Update(new, shift, stretch, squared, predicted_decrease)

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
        self: F, mean: Tensor, tangent: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[F]:
        """:meth:`newton` from a tangent. Without ``min_factor``, that came from a few draws."""
        if min_factor is None:
            rows, multiple = self._summed_parts(tangent := tangent.clone())
            noise = multiple * rows.square().sum(-1, keepdim=True)
            rows /= 1 + h[:, None, None] * noise / (2 * _SUMMED_NOISE)
        stretch = -h.unsqueeze(-1) * tangent
        if min_factor is None:  # symmetric in the log scales, so that noise does not widen them
            limit = (_MAX_NOISY_TANGENT * h.unsqueeze(-1)).clamp(max=MAX_NOISY_STEP)
            stretch = stretch.clamp(-limit, limit)
        else:
            curvatures = (1 - _ROOT_2 * stretch[:, : self.dim]).clamp(*NEWTON_RANGE)
            stretch[:, : self.dim] = -curvatures.log() / _ROOT_2
        return self._update(self.exp(stretch), mean, h, min_factor)

    def steadied(self, mean: Tensor, tangent: Tensor, h: Tensor) -> Tensor:
        """A tangent from draws, less the widening along the gradient that its noise would cause to
        second order. In many dimensions that can outrun the signal, and grow without end."""
        return tangent

    def _summed_parts(self, tangent: Tensor) -> tuple[Tensor, float]:
        """A view ``[K, rows, n]`` of the parts of a tangent in which the noise of a whole row falls
        on one direction; and how many times as long a whole row is."""
        return tangent[:, :0, None], 1.0


def _transposed(
    linear: Callable[[list[Tensor]], list[Tensor]], zeros: list[Tensor], outputs: Sequence[Tensor]
) -> list[Tensor]:
    with torch.enable_grad():
        inputs = [x.requires_grad_() for x in zeros]
        total = sum((a * b).sum() for a, b in zip(linear(inputs), outputs, strict=True))
        return list(torch.autograd.grad(total, inputs, materialize_grads=True))  # type: ignore[arg-type]
