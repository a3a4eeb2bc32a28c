"""The state that methods move: weighted Gaussian particles. A Gaussian is one particle."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from ._errors import Refusal
from ._numerics import choose, diagonal, eye, lower_factor, matvec, narrow, randn, widen

Posterior = MultivariateNormal | MixtureSameFamily

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
#: Log weights stop here, so that a gradient divided by its weight stays finite in float32.
MIN_LOG_WEIGHT = -40.0
#: A location or scale past this has run away: its square is near the end of float32's range.
RUNAWAY = 1e15
#: How many float64 arrays the size of the state a step may hold at once.
_WORKING_COPIES = 16


@dataclass(frozen=True)
class Particles:
    """The mixture ``sum_k w_k N(loc_k, root_k root_k^T)``, in float64.

    ``root`` is any square root of the covariance, which is never formed. It fixes the whitened
    coordinates ``z`` of ``x = loc + root z``.
    """

    loc: Tensor  # [K, d]
    root: Tensor  # [K, d, d]
    log_weights: Tensor  # [K], normalised
    log_det: Tensor  # [K], of root
    is_triangular: bool = False

    @classmethod
    def from_tril(cls, loc: Tensor, tril: Tensor, logits: Tensor | None = None) -> Particles:
        log_det = diagonal(tril).log().sum(-1)
        logits = torch.zeros_like(log_det) if logits is None else logits
        return cls(loc, tril, logits.log_softmax(-1), log_det, is_triangular=True)

    @classmethod
    def from_distribution(cls, given: Posterior) -> Particles:
        if not isinstance(given, MixtureSameFamily):
            return cls.from_tril(widen(given.loc)[None], widen(given.scale_tril)[None])
        parts = given.component_distribution
        logits = widen(given.mixture_distribution.logits).log_softmax(-1).clamp(min=MIN_LOG_WEIGHT)
        return cls.from_tril(widen(parts.mean), widen(parts.scale_tril), logits)  # type: ignore[attr-defined]

    def to_distribution(self, like: Tensor, mixture: bool) -> Posterior:
        loc, tril = narrow(self.loc, like), narrow(self.triangular().root, like)
        if not mixture:
            return MultivariateNormal(loc[0], scale_tril=tril[0], validate_args=False)
        choice = Categorical(logits=narrow(self.log_weights, like), validate_args=False)
        parts = MultivariateNormal(loc, scale_tril=tril, validate_args=False)
        return MixtureSameFamily(choice, parts, validate_args=False)

    @property
    def count(self) -> int:
        return self.loc.shape[0]

    @property
    def dim(self) -> int:
        return self.loc.shape[1]

    @cached_property
    def weights(self) -> Tensor:
        return self.log_weights.exp()

    @cached_property
    def scales(self) -> Tensor:
        """Each component's marginal standard deviations, ``[K, d]``."""
        return torch.linalg.vector_norm(self.root, dim=-1)

    @cached_property
    def inverse_root(self) -> Tensor:
        if self.is_triangular:
            return torch.linalg.solve_triangular(self.root, eye(self.root), upper=False)
        return torch.linalg.inv_ex(self.root).inverse

    @cached_property
    def resolved(self) -> Tensor:
        """Whether each component is wide enough that its points whiten back to their nodes."""
        rounding = torch.finfo(self.loc.dtype).eps * (self.loc.abs() + self.scales)
        return matvec(self.inverse_root.abs(), rounding).amax(-1) < 0.01

    def triangular(self) -> Particles:
        """The same distribution with Cholesky factors as roots."""
        return self if self.is_triangular else self._triangular

    @cached_property
    def _triangular(self) -> Particles:
        return Particles.from_tril(self.loc, lower_factor(self.root), self.log_weights)

    def place(self, z: Tensor) -> Tensor:
        """Map whitened nodes ``[K, N, d]`` to points."""
        return torch.baddbmm(self.loc.unsqueeze(1), z, self.root.mT)

    def moved(
        self, shift: Tensor, stretch: Tensor, log_det: Tensor, triangular: bool = False
    ) -> Particles:
        """Push each component through ``z -> shift + stretch z`` in its whitened coordinates."""
        return Particles(
            self.loc + matvec(self.root, shift),
            self.root @ stretch,
            self.log_weights,
            self.log_det + log_det,
            self.is_triangular and triangular,
        )

    def scaled(self, factor: Tensor | float) -> Particles:
        """Multiply the standard deviations by ``factor``, which may differ by component."""
        factor = factor * torch.ones_like(self.log_det)
        log_det = self.log_det + self.dim * factor.log()
        return replace(self, root=self.root * factor[:, None, None], log_det=log_det)

    def reweighted(self, logits: Tensor) -> Particles:
        return replace(self, log_weights=logits.log_softmax(-1).clamp(min=MIN_LOG_WEIGHT))

    def take(self, index: Tensor) -> Particles:
        """These components. Their weights are not renormalised."""
        parts = (self.loc, self.root, self.log_weights, self.log_det)
        loc, root, log_weights, log_det = (part[index] for part in parts)
        return Particles(loc, root, log_weights, log_det, self.is_triangular)

    def joined(self, other: Particles) -> Particles:
        """The components of both. Their weights are not renormalised."""
        return Particles(
            torch.cat([self.loc, other.loc]),
            torch.cat([self.root, other.root]),
            torch.cat([self.log_weights, other.log_weights]),
            torch.cat([self.log_det, other.log_det]),
            self.is_triangular and other.is_triangular,
        )

    def where(self, keep: Tensor, other: Particles) -> Particles:
        """These components where ``keep``, the other's elsewhere, with these weights."""
        return Particles(
            choose(keep, self.loc, other.loc),
            choose(keep, self.root, other.root),
            self.log_weights,
            choose(keep, self.log_det, other.log_det),
            self.is_triangular and other.is_triangular,
        )

    def sample(self, count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Independent draws ``[count, d]``, and the component that each came from."""
        source = torch.multinomial(self.weights, count, replacement=True, generator=generator)
        z = randn((count, self.dim), self.loc, generator)
        rows = max(1, 2**22 // (self.count * self.dim))
        points = [
            self.place(part.expand(self.count, -1, -1)).take_along_dim(k[None, :, None], 0)[0]
            for part, k in zip(z.split(rows), source.split(rows), strict=True)
        ]
        return torch.cat(points), source

    def extent(self) -> Tensor:
        """How far from zero the heaviest component reaches in each coordinate, ``[d]``."""
        heaviest = self.log_weights.argmax()[None]
        return (self.loc.abs() + self.scales)[heaviest][0]

    def marginal_quantiles(self, levels: Tensor) -> Tensor:
        """Exact quantiles ``[len(levels), d]`` of each coordinate's marginal."""
        each = self.loc + self.scales * torch.special.ndtri(levels)[:, None, None]
        low, high = each.amin(1), each.amax(1)  # the mixture's quantile lies between these
        for _ in range(100 if self.count > 1 else 0):
            middle = (low + high) / 2
            mass = self.weights @ torch.special.ndtr((middle[:, None] - self.loc) / self.scales)
            below = mass < levels[:, None]
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return high


def require_memory(dim: int, count: int, device: torch.device) -> None:
    """Refuse a dense state that cannot fit on ``device``, before anything is allocated."""
    needed = _WORKING_COPIES * 8 * count * (dim * (dim + 32) + count)
    available = _total_memory(device)
    if needed > available:
        what = f"a latent dimension of {dim:,}"
        remedy = "Use AutoLowRankMultivariateNormal or AutoNormal for the largest sites"
        if count > 1:
            what += f" with num_components={count:,}"
            remedy = "Lower num_components, or fit fewer latents jointly"
        raise Refusal(
            f"Dense covariances for {what} need about {needed / 2**30:,.0f} GiB of memory, and "
            f"{device} has {available / 2**30:,.0f} GiB. {remedy}."
        )


def _total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return 64 * 2**30
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        return min(total, int(limit))
    return total
