"""The Gaussian log density, and a ``MultivariateNormal`` that never builds a d by d matrix."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal
from torch.distributions.utils import lazy_property

from .._core.memory import require_memory
from .._core.numerics import eye, narrow
from .base import Family

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
#: How many d by d arrays of float64 it takes to build one.
_WORKING_COPIES = 5
#: Whitened coordinates stop here, so that their squares are finite in float32.
_FAR = 1e17


def log_density(family: Family, z: Tensor) -> Tensor:
    """Each component's log density ``[K, N]`` at points that it whitens to ``z [K, N, d]``."""
    if z.dtype != torch.float64:
        z = z.clamp(-_FAR, _FAR)
    squares = torch.einsum("...i,...i->...", z, z)  # which makes no copy of z
    return -0.5 * squares - (family.log_det + family.dim * LOG_SQRT_2PI).unsqueeze(-1)


class StructuredNormal(MultivariateNormal):
    """A Gaussian whose covariance is a ``family``. Its matrices are built only when asked for.

    Args:
        loc: ``[d]``, or ``[K, d]`` for a family of ``K`` components.
    """

    def __init__(self, loc: Tensor, family: Family) -> None:
        self.loc, self.family = loc, family
        Distribution.__init__(self, loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> StructuredNormal:
        twin = copy.copy(self)
        vars(twin).clear()
        twin.__init__(self.loc.expand(*batch_shape, -1), self.family)  # type: ignore[misc]
        return twin

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        z = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        offsets = self._family.unwhiten(self._by_component(z))
        return self.loc + narrow(offsets.transpose(0, 1).reshape(shape), self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        offsets, family = value - self.loc, self._family
        found = log_density(family, family.whiten(self._by_component(offsets)))
        return narrow(found.T.reshape(offsets.shape[:-1]), offsets)

    def entropy(self) -> Tensor:
        return self._batched(self._family.log_det + self.family.dim * (0.5 + LOG_SQRT_2PI))

    @property
    def variance(self) -> Tensor:
        return self._batched(self._family.scales.square())

    @lazy_property
    def _unbroadcasted_scale_tril(self) -> Tensor:
        self._require_memory("scale_tril")
        tril = narrow(self._family.scale_tril(), self.loc)
        return tril[0] if len(tril) == 1 else tril

    @lazy_property
    def covariance_matrix(self) -> Tensor:
        root = self._family.unwhiten(self._identity("covariance_matrix"))
        return self._batched(root.mT @ root)

    @lazy_property
    def precision_matrix(self) -> Tensor:
        inverse = self._family.whiten(self._identity("precision_matrix"))
        return self._batched(inverse @ inverse.mT)

    def __repr__(self) -> str:
        return f"MultivariateNormal(loc: {self.loc.shape}, {self.family.describe()})"

    @property
    def _family(self) -> Family:
        """A family caches what it computes, and that must not outlive the autograd mode that it was
        computed in: ``sample`` would leave it without gradients. So then each call has a copy."""
        is_plain = not (
            any(x.requires_grad for x in self.family.tensors)
            or torch.is_inference_mode_enabled()
            or torch._C._are_functorch_transforms_active()
        )
        return self.family if is_plain else copy.copy(self.family)

    def _by_component(self, x: Tensor) -> Tensor:
        x = x.reshape(-1, self.family.count, self.family.dim).transpose(0, 1)
        like = self.family.tensors[0]
        return x.to(like.device).to(like.dtype)

    def _batched(self, x: Tensor) -> Tensor:
        return narrow(x[0] if len(x) == 1 else x, self.loc).expand(self.batch_shape + x.shape[1:])

    def _identity(self, what: str) -> Tensor:
        self._require_memory(what)
        return eye(self.family.tensors[0]).expand(self.family.count, -1, -1)

    def _require_memory(self, what: str) -> None:
        count, dim = self.family.count, self.family.dim
        require_memory(
            _WORKING_COPIES * 8 * count * dim**2,
            self.loc.device,
            f"{what} for {dim:,} latents",
            "Use variance, sample and log_prob, which need no such matrix",
        )
