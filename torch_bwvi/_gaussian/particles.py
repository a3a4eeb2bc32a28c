"""The state that methods move: weighted Gaussian particles. A Gaussian is one particle."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from .._core.numerics import choose, narrow, widen
from .._core.randomness import randn
from .base import Family
from .dense import Dense
from .distribution import StructuredNormal, log_density

Posterior = MultivariateNormal | MixtureSameFamily

#: Log weights stop here, so that a gradient divided by its weight stays finite in float32.
MIN_LOG_WEIGHT = -40.0
#: A location or scale past this has run away: its square is near the end of float32's range.
RUNAWAY = 1e15
#: The most entries of an array of draws that are held at once.
_CHUNK_ENTRIES = 2**22
#: Halvings that bring a mixture's quantile to the precision of float64.
_BISECTIONS = 64


@dataclass(frozen=True)
class Particles:
    """The mixture ``sum_k w_k N(loc_k, covariance_k)``, in float64 wherever a method holds it."""

    loc: Tensor  # [K, d]
    covariance: Family
    log_weights: Tensor  # [K], normalised

    @classmethod
    def of(cls, loc: Tensor, covariance: Family, logits: Tensor | None = None) -> Particles:
        logits = torch.zeros_like(loc[:, 0]) if logits is None else logits
        return cls(loc, covariance, logits.log_softmax(-1))

    @classmethod
    def from_distribution(cls, given: Posterior) -> Particles:
        logits, parts = None, given
        if isinstance(given, MixtureSameFamily):
            logits = widen(given.mixture_distribution.logits).log_softmax(-1)
            logits, parts = logits.clamp(min=MIN_LOG_WEIGHT), given.component_distribution  # type: ignore[assignment]
        loc = widen(parts.mean).reshape(-1, *parts.event_shape)
        if isinstance(parts, StructuredNormal):
            return cls.of(loc, parts.family.map(widen), logits)
        tril = widen(parts.scale_tril).reshape(*loc.shape, -1)  # type: ignore[union-attr]
        return cls.of(loc, Dense.from_tril(tril), logits)

    def components(
        self,
        like: Tensor,
        batched: bool,
        dense: type[MultivariateNormal] = MultivariateNormal,
        structured: type[StructuredNormal] = StructuredNormal,
    ) -> MultivariateNormal:
        """The components as one distribution of the class that suits them."""
        loc = narrow(self.loc if batched else self.loc[0], like)
        if not self.covariance.is_matrix:
            return structured(loc, self.covariance)
        tril = narrow(self.covariance.scale_tril(), like)
        return dense(loc, scale_tril=tril if batched else tril[0], validate_args=False)

    def to_distribution(self, like: Tensor, mixture: bool) -> Posterior:
        parts = self.components(like, mixture)
        if not mixture:
            return parts
        choice = Categorical(logits=narrow(self.log_weights, like), validate_args=False)
        return MixtureSameFamily(choice, parts, validate_args=False)

    @property
    def count(self) -> int:
        return self.loc.shape[0]

    @property
    def dim(self) -> int:
        return self.loc.shape[1]

    @property
    def log_det(self) -> Tensor:
        return self.covariance.log_det

    @property
    def scales(self) -> Tensor:
        """Each component's marginal standard deviations, ``[K, d]``."""
        return self.covariance.scales

    @cached_property
    def weights(self) -> Tensor:
        return self.log_weights.exp()

    @cached_property
    def resolved(self) -> Tensor:
        """Whether each component is wide enough that its points whiten back to their nodes."""
        rounding = torch.finfo(self.loc.dtype).eps * (self.loc.abs() + self.covariance.scale_guess)
        return (rounding / self.covariance.conditional_scales).amax(-1) < 0.01

    def min_factor(self, eps: float) -> Tensor:
        """How far a Newton step may shrink each component, for a target that rounds to ``eps``.

        One node on an exponential wall can ask for any shrinkage. Growing back is slow, and nodes
        that round to the same point show no curvature at all.
        """
        return (30 * eps * (self.loc.abs() / self.covariance.scale_guess).amax(-1)).clamp(1e-3, 1.0)

    def canonical(self) -> Particles:
        return replace(self, covariance=self.covariance.canonical())

    def on(self, device: torch.device) -> Particles:
        if self.loc.device == device:
            return self
        family = self.covariance.map(lambda x: x.to(device))
        return Particles(self.loc.to(device), family, self.log_weights.to(device))

    def settled(self) -> Particles:
        return replace(self, covariance=self.covariance.settled())

    def place(self, z: Tensor) -> Tensor:
        """Map whitened nodes ``[K, N, d]`` to points."""
        return self.loc.unsqueeze(1) + self.covariance.unwhiten(z)

    def own_log_density(self, z: Tensor) -> Tensor:
        """Each component's log density at its own whitened nodes."""
        return log_density(self.covariance, z)

    def moved(self, shift: Tensor, covariance: Family) -> Particles:
        """With the means moved by the whitened ``shift``, and another covariance."""
        return Particles(self.place(shift.unsqueeze(1))[:, 0], covariance, self.log_weights)

    def scaled(self, factor: Tensor | float) -> Particles:
        """Multiply the standard deviations by ``factor``, which may differ by component."""
        factors = factor * torch.ones_like(self.log_weights)
        return replace(self, covariance=self.covariance.scaled(factors))

    def reweighted(self, logits: Tensor) -> Particles:
        return replace(self, log_weights=logits.log_softmax(-1).clamp(min=MIN_LOG_WEIGHT))

    def take(self, index: Tensor) -> Particles:
        """These components. Their weights are not renormalised."""
        covariance = self.covariance.map(lambda x: x[index])
        return Particles(self.loc[index], covariance, self.log_weights[index])

    def heaviest(self) -> Particles:
        return self if self.count == 1 else self.take(self.log_weights.argmax()[None])

    def joined(self, other: Particles) -> Particles:
        """The components of both. Their weights are not renormalised."""
        return Particles(
            torch.cat([self.loc, other.loc]),
            self.covariance.map(lambda a, b: torch.cat([a, b]), other.covariance),
            torch.cat([self.log_weights, other.log_weights]),
        )

    def where(self, keep: Tensor, other: Particles) -> Particles:
        """These components where ``keep``, the other's elsewhere, with these weights."""
        covariance = self.covariance.where(keep, other.covariance)
        return Particles(choose(keep, self.loc, other.loc), covariance, self.log_weights)

    def squared_distance(self, other: Particles) -> Tensor:
        """In the Fisher metric, between states whose components correspond."""
        shift = self.covariance.whiten((other.loc - self.loc).unsqueeze(1))[:, 0]
        each = shift.square().sum(-1) + self.covariance.squared_distance(other.covariance)
        return (
            other.weights @ each + 4 * (other.weights.sqrt() - self.weights.sqrt()).square().sum()
        )

    def draws(
        self, count: int, generator: torch.Generator | None = None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Independent draws ``[n, d]`` in chunks, and the component that each came from."""
        source = torch.multinomial(self.weights, count, replacement=True, generator=generator)
        for chosen in source.split(max(1, _CHUNK_ENTRIES // (self.count * self.dim))):
            z = randn((len(chosen), self.dim), self.loc, generator)
            each = self.place(z.expand(self.count, -1, -1))
            yield (
                each[0] if self.count == 1 else each.take_along_dim(chosen[None, :, None], 0)[0],
                chosen,
            )

    def sample(self, count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """All of :meth:`draws` at once."""
        points, sources = zip(*self.draws(count, generator), strict=True)
        return torch.cat(points), torch.cat(sources)

    def extent(self) -> Tensor:
        """How far from zero the heaviest component reaches in each coordinate, ``[d]``."""
        heaviest = self.log_weights.argmax()[None]
        return (self.loc.abs() + self.covariance.scale_guess)[heaviest][0]

    def marginal(self, entries: Tensor) -> Particles:
        """The dense mixture over a few coordinates."""
        lower = torch.linalg.cholesky_ex(self.covariance.columns(entries)[..., entries]).L
        return Particles(self.loc[:, entries], Dense.from_tril(lower), self.log_weights)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each coordinate."""
        mean = self.weights @ self.loc
        return mean, (self.weights @ (self.scales.square() + (self.loc - mean).square())).sqrt()

    def marginal_quantiles(self, levels: Tensor) -> Tensor:
        """Exact quantiles ``[len(levels), d]`` of each coordinate's marginal."""
        each = self.loc + self.scales * torch.special.ndtri(levels)[:, None, None]
        low, high = each.amin(1), each.amax(1)  # the mixture's quantile lies between these
        for _ in range(_BISECTIONS if self.count > 1 else 0):
            middle = (low + high) / 2
            mass = self.weights @ torch.special.ndtr((middle[:, None] - self.loc) / self.scales)
            below = mass < levels[:, None]
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return high
