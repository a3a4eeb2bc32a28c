"""Products with a target's Hessian near a Gaussian, by second derivatives or by differences."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import is_usable
from .._core.randomness import randn
from .._gaussian import Particles
from .._gaussian.nodes import signs
from .._gaussian.sparse import Pattern
from .._gaussian.sparse.pattern import Indices
from .target import Target

#: What is left of a dense term, once subtracted, is rounding below this many units of it,
_SUM_ROUNDING = 8
#: or this many, where its weights were measured at another point.
_FOLLOWED_ROUNDING = 40
#: The most entries of the products that are held at once.
_CHUNK_ENTRIES = 2**22
#: Differences step this many conditional standard deviations, enough to cross any kink nearby.
_STEP = 4.0
#: A draw or a step at which the target is not finite is shortened to these shares in turn.
_SHORTER = (1.0, 1 / 8, 1 / 64, 1 / 4096)
#: Second derivatives miss a kink if, along a chord, they miss this share of the change in gradient.
_KINK = 0.02


class Hessian:
    """Products with the Hessian at one random point of ``q``, in units of its conditional
    scales.

    With a ``reach``, they are differences of gradients over that many marginal standard deviations.
    Those also show a term that is flat at the point, as a hinge or a barrier mostly is.
    """

    def __init__(
        self,
        target: Target,
        q: Particles,
        generator: torch.Generator,
        tick: Callable[[int], object],
        reach: float = 0.0,
    ) -> None:
        q = q.heaviest()
        self.target, self.dim, self.generator, self._tick = target, q.dim, generator, tick
        z = randn((1, 1, q.dim), q.loc, generator)
        for share in _SHORTER:
            self.point = q.place(share * z)[0]
            if is_usable(*target.values_and_grads(self.point)):
                break
        self.units = (q.covariance.scale_guess if reach else q.covariance.conditional_scales)[0]
        self._reach = reach
        self.terms: list[tuple[np.ndarray, np.ndarray]] = []
        self._rounding = _SUM_ROUNDING
        self.rng = np.random.default_rng(
            int(torch.randint(2**31, (), generator=generator, device=generator.device))
        )

    @property
    def is_exact(self) -> bool:
        """Whether the products are second derivatives, and so linear in the vector."""
        return self.target.trusts_hessians and not self._reach

    def deflate(self, sums: np.ndarray, strength: np.ndarray) -> None:
        """From now on, leave out the term ``-sums^T strength sums``."""
        self.terms.append((sums, strength))

    def follow(self, pattern: Pattern) -> Hessian:
        """Leave out the sums of a known pattern, and no others."""
        self.terms, self._rounding = [], _FOLLOWED_ROUNDING
        if len(pattern.sums):
            (chosen, left, right), units = pattern.anchors, self.units.cpu().numpy()
            self.deflate(
                pattern.sums * units,
                -left @ (self.read(chosen) / units[chosen, None] / units) @ right,
            )
        return self

    def read(self, chosen: Indices) -> np.ndarray:
        """These columns, as rows."""
        index = torch.arange(self.dim, device=self.units.device)
        return (
            self((index == torch.from_numpy(chosen).to(index)[:, None]).to(self.units))
            .cpu()
            .numpy()
        )

    def __call__(self, vectors: Tensor) -> Tensor:
        self._tick(len(vectors))
        steps, target = vectors * self.units, self.target
        if self.is_exact:
            products = target.hessian_products(self.point, torch.ones_like(self.units[:1]), steps)
            if products is not None:
                return self._deflated(vectors, products * self.units)
            target.trusts_hessians = False
        products = torch.full_like(steps, torch.nan)
        for share in _SHORTER:
            (lacking,) = (~products.sum(-1).isfinite()).nonzero().T
            if len(lacking):
                length = share * (self._reach or _STEP)
                products[lacking] = self._change(length * steps[lacking]) * self.units / length / 2
        return products.nan_to_num(1.0, 1.0, 1.0)  # what cannot be measured is not taken for zero

    def _change(self, steps: Tensor) -> Tensor:
        """In the gradient. What rounding could explain counts as zero."""
        ahead, behind = (self.target.values_and_grads(self.point + x)[1] for x in (steps, -steps))
        rounding = 30 * self.target.eps * (ahead.abs() + behind.abs())
        return (ahead - behind).masked_fill((ahead - behind).abs() < rounding, 0.0)

    def _deflated(self, vectors: Tensor, products: Tensor) -> Tensor:
        rounding = torch.zeros_like(products[:1])
        for term in self.terms:
            sums, strength = (torch.from_numpy(x).to(products) for x in term)
            products = products + vectors @ sums.T @ strength @ sums
            sizes = (vectors.square() @ sums.square().T).sqrt()
            rounding = rounding + sizes @ strength.abs() @ sums.abs()
        slack = self._rounding * max(self.target.eps, 1e-12)
        return products.where(products.abs() > slack * rounding, 0.0) if self.terms else products

    def of_sets(self, labels: Indices, count: int, weighted: bool = True) -> Iterator[Tensor]:
        """Products with the columns labelled 0, 1, ..., a chunk at a time. Random weights keep
        entries from cancelling."""
        like, given = self.units, torch.from_numpy(labels).to(self.units.device)
        weights = torch.ones_like(like)
        if weighted:
            weights = weights.uniform_(2 / 3, 4 / 3, generator=self.generator)
            weights *= signs((self.dim,), like, self.generator)
        width = max(4, _CHUNK_ENTRIES // self.dim)
        for first in range(0, count, width):
            chunk = torch.arange(first, min(first + width, count), device=like.device)
            yield self((given == chunk.unsqueeze(-1)) * weights)

    def touching(self, labels: Indices, count: int) -> np.ndarray:
        """Which rows touch each set of columns, ``[count, d]``."""
        parts = [(x != 0).cpu().numpy() for x in self.of_sets(labels, count)]
        return np.concatenate([np.zeros((0, self.dim), dtype=bool), *parts])

    def columns(self, chosen: Indices) -> tuple[Indices, Indices]:
        """The rows and the columns of all entries in the chosen columns."""
        labels = np.full(self.dim, -1)
        labels[chosen] = np.arange(len(chosen))
        which, rows = self.touching(labels, len(chosen)).nonzero()
        return rows, chosen[which]


def check_hessians(target: Target, q: Particles, generator: torch.Generator) -> None:
    """Stop trusting second derivatives that miss part of the change in gradient along a chord, or
    that are not finite where the gradient is."""
    if not target.trusts_hessians:
        return
    q = q.heaviest()
    offsets = q.covariance.unwhiten(randn((1, 2, q.dim), q.loc, generator))[0]
    centre, chord = q.loc + offsets[:1], 0.3 * offsets[1:]
    # Two-point Gauss-Legendre quadrature, which is exact for a gradient of degree four.
    inner = centre + torch.cat([chord, -chord]) / math.sqrt(3)
    products = target.hessian_products(inner, torch.ones_like(inner[:, 0]), chord)
    values, grads = target.values_and_grads(centre + torch.cat([chord, -chord]))
    if not is_usable(values, grads).all():
        return
    if products is not None:
        ahead, behind = grads
        missed, size = (ahead - behind - products[0]) * chord[0], (products[0] * chord[0]).abs()
        rounding = 100 * target.eps * ((ahead.abs() + behind.abs()) * chord[0].abs() + size)
        missed = (missed.abs() - rounding - _KINK * size).clamp(min=0)
        # Against the curvature of one latent, which is what a missed kink would distort.
        if missed.sum() <= _KINK * math.sqrt(q.dim) * size.mean():
            return
    target.trusts_hessians = False
