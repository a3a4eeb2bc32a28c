"""Rules for expectations under a standard normal: ``E f(z) ~ sum_n w_n f(z_n)``."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ._core.errors import Refusal, require_count, require_field
from ._core.numerics import eye
from ._core.randomness import randn
from ._gaussian import Nodes

__all__ = ["Cubature", "MonteCarlo", "SphericalRadial"]


class _Rule(ABC):
    @abstractmethod
    def _nodes(self, loc: Tensor, generator: torch.Generator | None, at_least: int = 1) -> Nodes:
        """Nodes for components with means ``loc``. A random rule gives ``at_least`` of them."""

    def _exact_nodes(self, loc: Tensor, generator: torch.Generator | None, at_least: int) -> Nodes:
        """Nodes that integrate every quadratic exactly."""
        return self._nodes(loc, generator, at_least)


def _require_rule(rule: object) -> None:
    if not isinstance(rule, _Rule):
        raise Refusal(
            "quadrature must be a rule from torch_bwvi.quadrature, such as SphericalRadial(), "
            f"but got {rule!r}."
        )


@dataclass(frozen=True)
class SphericalRadial(_Rule):
    """Random orthogonal directions at random radii, in pairs of opposite sign, and the centre.

    With orthonormal ``u_i`` and ``r_i ~ chi(d + 2)``, one frame gives
    ``f(0) + sum_i (f(r_i u_i) + f(-r_i u_i) - 2 f(0)) / (2 r_i^2)``, after Genz and Monahan's
    stochastic rule of degree three. It is exact for cubics and unbiased for every ``f``.

    Args:
        min_nodes: Frames of ``2d`` nodes are added until there are this many.
    """

    min_nodes: int = 32

    def __post_init__(self) -> None:
        require_field(self, "min_nodes", require_count)

    def _nodes(self, loc: Tensor, generator: torch.Generator | None, at_least: int = 1) -> Nodes:
        count, dim = loc.shape
        frames = math.ceil(max(self.min_nodes, at_least) / (2 * dim))
        directions, radii = _random_frames((count, frames), dim, loc, generator)
        half = (directions * radii.unsqueeze(-1)).flatten(1, 2)
        weights = (0.5 / frames) * radii.flatten(1).pow(-2)
        centre = 1 - 2 * weights.sum(-1, keepdim=True)
        z = torch.cat([half, -half, torch.zeros_like(half[:, :1])], 1)
        return Nodes(z, torch.cat([weights, weights, centre], 1))


def _random_frames(
    batch: tuple[int, ...], dim: int, like: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Orthonormal rows, uniform up to sign, and a ``chi(dim + 2)`` radius for each."""
    normal = randn((*batch, dim, dim + 2), like, generator)
    # Q is independent of the lengths of the vectors that it orthonormalises.
    return torch.linalg.qr(normal[..., :dim].mT).Q.mT, torch.linalg.vector_norm(normal, dim=-1)


@dataclass(frozen=True)
class Cubature(_Rule):
    """The paper's ``2d`` fixed points ``+-sqrt(d) e_i``, with equal weights.

    It is exact for cubics and has no noise, but is biased for other functions.
    """

    def _nodes(self, loc: Tensor, generator: torch.Generator | None, at_least: int = 1) -> Nodes:
        count, dim = loc.shape
        half = math.sqrt(dim) * eye(loc)
        z = torch.cat([half, -half]).expand(count, -1, -1)
        return Nodes(z, loc.new_full((count, 2 * dim), 0.5 / dim))


@dataclass(frozen=True)
class MonteCarlo(_Rule):
    """Independent draws with equal weights.

    ``Whitened`` needs nodes that are exact for quadratics. It takes at least ``4d`` draws, and
    standardises them to mean zero and identity covariance.

    Args:
        num_draws: Draws from each component.
    """

    num_draws: int = 1

    def __post_init__(self) -> None:
        require_field(self, "num_draws", require_count)

    def _nodes(self, loc: Tensor, generator: torch.Generator | None, at_least: int = 1) -> Nodes:
        count, dim = loc.shape
        draws = max(self.num_draws, at_least)
        z = randn((count, draws, dim), loc, generator)
        return Nodes(z, loc.new_full((count, draws), 1 / draws))

    def _exact_nodes(self, loc: Tensor, generator: torch.Generator | None, at_least: int) -> Nodes:
        z, weights, _ = self._nodes(loc, generator, max(at_least, 4 * loc.shape[-1], 32))
        centred = z - z.mean(1, keepdim=True)
        return Nodes(torch.linalg.qr(centred).Q * math.sqrt(z.shape[1]), weights)
