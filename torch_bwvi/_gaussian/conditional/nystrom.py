"""The locals' precision as a diagonal plus low rank, by Nystrom's approximation on a subspace that
is kept from one Hessian to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import from_spectrum, solve_triangular, spectrum
from ..._core.randomness import new_generator
from .. import LowRank
from ..low_rank import FIRST_RANK, Rank
from ..nodes import signs
from ..sketch import Sketch, outside, pooled
from .precisions import Precision, Products, locals_of

#: Random products for the diagonal, whose noise is then a fifth of what a row leaves out.
_PROBES = 32
#: The most that one Hessian changes a diagonal entry. Float32 resolves no more.
_DIAGONAL_RANGE = (1e-4, 1e6)
#: This share of the identity is taken off first. The rest covers the diagonal's noise.
_SHIFT = 0.85
#: A rank gains this many times its directions, so that two moves take it from 32 to 512.
_GROWTH = 3
#: Directions are dropped while the loss is this many times less than allowed, so that they
#: are not soon needed again,
_SPARE = 3.0
#: apart from this many, without which subspace iteration is slow on the last that matter.
_OVERSAMPLING = 8


@dataclass(frozen=True)
class LowRankPrecision(Precision):
    """With ``x = scales * y``, that of ``y`` has the eigenvalues ``curvatures`` along ``basis``, in
    falling order, and one elsewhere."""

    basis: Tensor  # [r, n]
    curvatures: Tensor  # [r]
    max_rank: int

    @classmethod
    def of(cls, family: LowRank, globals_: Tensor) -> LowRankPrecision:
        locals_, scales = locals_of(family, globals_)
        most = min(family.max_rank, len(locals_) // 2) - 2 * len(globals_)
        return cls(locals_, globals_, scales, scales[None][:0], scales[:0], max(most, 1))

    @property
    def num_products(self) -> int:
        return len(self.basis) + _PROBES

    @property
    def log_scales(self) -> Tensor:
        padding = 0, self.max_rank - len(self.basis)
        stretches = torch.nn.functional.pad(-self.curvatures.log() / 2, padding)
        return torch.cat([self.scales.log(), stretches])

    def measured(self, products: Products, slack: float) -> LowRankPrecision | None:
        found = self._on(self.basis if len(self.basis) else self._extended(), products)
        while found and found.left_out > slack and len(found.basis) < self.max_rank:
            found = found._on(found._extended(), products)
        return found

    def trimmed(self, slack: float) -> LowRankPrecision:
        nats = (self.curvatures - 1).square().flip(0).cumsum(0) / 4 + self.left_out
        rank = int((nats > slack / _SPARE).sum()) + _OVERSAMPLING
        return replace(self, basis=self.basis[:rank], curvatures=self.curvatures[:rank])

    def _extended(self) -> Tensor:
        rank = len(self.basis)
        added = min(max(_GROWTH * rank, FIRST_RANK), self.max_rank) - rank
        fresh = outside(self.basis, self._signs(added, 1 + rank))
        return torch.cat([self.basis, torch.linalg.qr(fresh.T).Q.T])

    def _on(self, basis: Tensor, products: Products) -> LowRankPrecision | None:
        """One round of subspace iteration, with random probes for the diagonal."""
        probes = outside(basis, self._signs(_PROBES, 0)) / math.sqrt(_PROBES)
        if (found := products(self._spread(torch.cat([basis, probes]) * self.scales))) is None:
            return None
        image, probe_image = (self._own(found) * self.scales).tensor_split([len(basis)])
        seen = Sketch(basis[None], image[None], probes[None], probe_image[None])
        each, off_diagonal = seen.remainder(_DIAGONAL_RANGE[0])
        levels = pooled(each, off_diagonal / _PROBES)[0].add(1).abs()
        ratio = levels.clamp(*_DIAGONAL_RANGE).sqrt()
        rows, image = basis * ratio, image / ratio
        # Less most of the identity, the weak directions stand out. That may leave it indefinite.
        for shift in (_SHIFT, 0.0):
            excess = image - shift * rows
            lower, failed = torch.linalg.cholesky_ex(rows @ excess.T)
            if not failed:
                factor = solve_triangular(lower, excess, upper=False)
                values, vectors = (x.flip(-1) for x in spectrum(factor @ factor.T))
                values = values.maximum(1e-12 * values[0])
                return replace(
                    self,
                    scales=self.scales / ratio,
                    basis=(vectors / values.sqrt()).T @ factor,
                    curvatures=values + shift,
                    left_out=float((off_diagonal / ratio**4).sum()) / 4,
                )
        return None

    def _signs(self, count: int, seed: int) -> Tensor:
        return signs((count, len(self.scales)), self.scales, new_generator(self.scales, seed))

    def joint(self, slopes: Tensor, root: Tensor) -> LowRank:
        """Each global adds two directions: its own axis, and the locals' move with it."""
        moves = self._own(slopes) / self.scales
        basis = torch.cat([self.basis, torch.linalg.qr(outside(self.basis, moves).T).Q.T])
        own = torch.cat([self.curvatures, torch.ones_like(root[0])])
        moves = moves @ basis.T
        across = -moves * own
        corner = torch.cholesky_inverse(root) - across @ moves.T
        units = corner.diagonal().rsqrt()
        across, corner = units[:, None] * across, units[:, None] * corner * units
        block = torch.cat([torch.cat([own.diag(), across.T], 1), torch.cat([across, corner], 1)])
        values, vectors = spectrum(block)
        log_stretch = from_spectrum(vectors, -values.clamp(min=1e-14).log() / 2)
        scales = self._spread(self.scales[None]).index_copy_(1, self.globals_, units[None])
        directions = torch.cat([self._spread(basis), self.axes(self.globals_)]) / scales
        return LowRank(scales.log(), directions[None], log_stretch[None], structure=Rank())

    def _times_root(self, x: Tensor, transpose: bool) -> Tensor:
        x = x * self.scales if transpose else x
        x = x + (x @ self.basis.T * (self.curvatures.rsqrt() - 1)) @ self.basis
        return x if transpose else x * self.scales
