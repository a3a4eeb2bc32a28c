"""Choose the form of the covariance for a target, and keep checking that it suits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from .._core.errors import Refusal, require_count, require_field
from .._targets import sparsity
from .._targets.target import Target
from ..families import FAMILIES, Dense, Family, LowRank, Particles, Sparse, subspace
from ..families.low_rank import Rank
from ..families.sparse import Pattern, Structure
from ..methods._base import Method, not_dense

#: Below this many latents a dense fit is done before a pattern would be found.
_MIN_SPARSE_DIM = 200
#: Up to this many, a model with no sparsity is fitted whole, which is as quick as a low rank.
MAX_DENSE_DIM = 2048
#: The pattern is checked at this many fresh points. One check misses one entry in twenty.
_CHECKS = 2
#: How often a pattern is widened before the dependence is taken to move with the point.
_MAX_WIDENINGS = 8

Tick = Callable[[int], object]


@dataclass(frozen=True)
class Request:
    """A user's ``covariance`` and ``rank``."""

    covariance: str = "auto"
    rank: int | None = None

    def __post_init__(self) -> None:
        if self.covariance not in ("auto", *FAMILIES):
            names = ", ".join(f'"{name}"' for name in ("auto", *FAMILIES))
            raise Refusal(f"covariance must be one of {names}, but got {self.covariance!r}.")
        if self.rank is not None:
            require_field(self, "rank", require_count)
            if self.covariance not in ("auto", LowRank.name):
                raise Refusal(
                    f'rank is for covariance="low_rank", and covariance is "{self.covariance}". '
                    "Leave rank out."
                )

    def for_method(self, method: Method) -> Request:
        if not method._needs_dense:
            return self
        if self.covariance not in ("auto", Dense.name):
            raise not_dense(method, self.covariance)
        return Request(Dense.name)

    def without_search(self, q: Particles) -> Particles | None:
        """``q`` in the form asked for, if the target need not be looked at for that."""
        if self.covariance == Sparse.name or (
            self.covariance == "auto" and isinstance(q.covariance, Sparse)
        ):
            return None
        if self.covariance != "auto":
            return convert(q, FAMILIES[self.covariance], Rank(self.rank))
        return convert(q, Dense) if q.dim < _MIN_SPARSE_DIM else None


def convert(q: Particles, kind: type[Family], structure: Any = None) -> Particles:
    """``q`` in another form. Only the dense one keeps its correlations: Newton's first step
    restores the others'."""
    old = q.covariance
    if isinstance(old, LowRank) and kind is LowRank and structure.fixed in (None, old.rank):
        return replace(q, covariance=LowRank(*old.tensors, structure=structure))
    if isinstance(old, kind) and kind not in (LowRank, Sparse):
        return q
    new = kind.independent(old.conditional_scales, structure if kind is not Dense else None)
    if kind is Dense and old.tangent_size > old.dim:
        new = Dense.from_tril(old.scale_tril())
    return replace(q, covariance=new)


class Chooser:
    """Puts a state into the form that was asked for, or the quickest that loses nothing."""

    def __init__(
        self,
        request: Request,
        target: Target,
        generator: torch.Generator,
        tick: Tick = lambda count: None,
        dense_up_to: int = MAX_DENSE_DIM,
    ) -> None:
        self._request, self._target, self._generator, self._tick = request, target, generator, tick
        self._dense_up_to, self._widenings = dense_up_to, 0

    def choose(self, q: Particles) -> Particles:
        request = self._request
        if (plain := request.without_search(q)) is not None:
            return plain
        if isinstance(q.covariance, Sparse):
            return self.recheck(q) or q
        if isinstance(q.covariance, LowRank) and request.covariance == "auto":
            return convert(q, LowRank, Rank(request.rank))
        # A minibatch would hide the entries of the other rows.
        swept = self._target.use_all_data()
        sparsity.check_hessians(self._target, q, self._generator)
        pattern = sparsity.find_pattern(self._hessian(q))
        if pattern is not None and len(pattern.sums):  # whose weights must be the same everywhere
            is_fixed = sparsity.is_complete(self._hessian(q).follow(pattern), pattern)
            pattern = pattern if is_fixed else None
        q = self._with_pattern(q, pattern)
        if swept and not isinstance(q.covariance, Sparse):
            self._target.density.use_all_data(False)
        return q

    def for_fit(self, q: Particles, method: Method) -> Particles:
        """:meth:`choose`, with the cheaper steps that one large dense Gaussian has in a fit."""
        q = self.choose(q)
        is_large = q.count == 1 and q.dim >= subspace.MIN_DIM
        if isinstance(q.covariance, Dense) and is_large and not method._needs_dense:
            return replace(q, covariance=subspace.SubspaceDense.of(q.covariance))
        return q

    def recheck(self, q: Particles) -> Particles | None:
        """A state in a wider form, if the target has entries or kinks that this one has missed."""
        if not isinstance(q.covariance, Sparse):
            return None
        if self._target.density.has_groups:  # whose blocks are whole, and known to be independent
            trusted = self._target.trusts_hessians
            sparsity.check_hessians(self._target, q, self._generator)
            return q if trusted != self._target.trusts_hessians else None
        target, pattern = self._target, q.covariance.structure.pattern
        target.use_all_data()
        trusted = target.trusts_hessians
        sparsity.check_hessians(target, q, self._generator)
        for _ in range(_CHECKS):
            hessian = self._hessian(q)
            if not sparsity.is_complete(hessian.follow(pattern), pattern):
                self._widenings += 1
                found = (
                    sparsity.find_pattern(hessian) if self._widenings <= _MAX_WIDENINGS else None
                )
                return self._with_pattern(q, found and pattern.union(found))
        return q if trusted != target.trusts_hessians else None

    def _hessian(self, q: Particles) -> sparsity.Hessian:
        self._target.density.refresh(self._generator)
        return sparsity.Hessian(self._target, q, self._generator, self._tick)

    def _with_pattern(self, q: Particles, pattern: Pattern | None) -> Particles:
        asked = self._request.covariance == Sparse.name
        if pattern is None and asked:
            raise Refusal(
                'covariance="sparse" found no sparsity: most latents share a factor of the density '
                'with hundreds of others. Use covariance="auto", "dense" or "low_rank".'
            )
        if pattern is not None and (asked or _pays(pattern)):
            try:
                return convert(q, Sparse, Structure.of(pattern, q.loc.device))
            except Refusal:  # its factor does not fit in memory
                if asked:
                    raise
        if q.dim <= self._dense_up_to and Dense.fits(q.count, q.dim, q.loc.device):
            return convert(q, Dense)
        return convert(q, LowRank, Rank(self._request.rank))


def _pays(pattern: Pattern) -> bool:
    """Whether a sparse step needs fewer products than a dense one needs gradients."""
    return 3 * (len(pattern.globals_) + pattern.colouring.size) < pattern.dim
