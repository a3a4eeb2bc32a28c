"""What follows from a family's root: scales, columns and traces of the covariance."""

from __future__ import annotations

from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from .._core.numerics import eye, lower_factor
from .._core.randomness import new_generator, randn
from .stored import Stored

#: Draws that stand in for a trace or a variance where a rough one will do.
_ROUGH_DRAWS = 8

F = TypeVar("F", bound="Covariance")


class Covariance(Stored):
    """A family overrides these only where it has a quicker or more exact way."""

    def scaled(self: F, factor: Tensor) -> F:
        """Multiply each component's standard deviations by ``factor [K]``."""
        first, *rest = self.tensors
        return type(self)(first + factor.log().unsqueeze(-1), *rest, structure=self.structure)

    def rescaled(self: F, factors: Tensor) -> F:
        """Multiply each latent by its entry of ``factors [K, d]``. A form needs this if it has
        correlations, but not all of them."""
        raise NotImplementedError

    @cached_property
    def log_det(self) -> Tensor:
        """Of ``R``, ``[K]``."""
        return self.tensors[0].sum(-1)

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

    def columns(self, entries: Tensor) -> Tensor:
        """These columns of the covariance, as rows: ``[K, len(entries), d]``."""
        units = self.tensors[0].new_zeros(self.count, len(entries), self.dim)
        units[:, torch.arange(len(entries), device=entries.device), entries] = 1
        return self.unwhiten(self.whiten_gradient(units))

    def scale_tril(self) -> Tensor:
        """The Cholesky factors, ``[K, d, d]``."""
        return lower_factor(self.unwhiten(eye(self.tensors[0]).expand(self.count, -1, -1)).mT)

    def traces(self, other: Covariance) -> Tensor:
        """``tr(other_j^-1 self_i) - d`` for all pairs of components, perhaps from a few draws."""
        z = self._rough_draws()
        whitened = (other.whiten(x.expand(other.count, -1, -1)) for x in self.unwhiten(z))
        return torch.stack([(x.square() - z[:1].square()).sum(-1).mean(-1) for x in whitened])

    def describe(self, is_lossy: bool = False) -> str:
        """The form and what was found, for a printed result; given whether much is left out."""
        return f"{self.name} covariance"

    def left_out(self, curvature: Tensor, is_converged: bool = True) -> float:
        """Roughly how many nats of ELBO the best of all Gaussians would add, if that is known."""
        return 0.0

    def _rough_draws(self) -> Tensor:
        like = self.tensors[0]
        z = randn((1, _ROUGH_DRAWS, self.dim), like, new_generator(like, 0))
        return z.expand(self.count, -1, -1)
