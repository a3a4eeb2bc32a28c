"""Choose the form of the covariance for a target, and keep checking that it suits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from ..._core.errors import Refusal, require_count, require_field
from ..._gaussian import FAMILIES, Dense, Family, LowRank, Particles, Sparse
from ..._gaussian.low_rank import Rank
from ..._gaussian.sparse import Pattern, Structure
from ..._target.completeness import is_complete
from ..._target.globals import hyperparameters
from ..._target.hessian import Hessian, check_hessians
from ..._target.sparsity import find_pattern
from ..._target.target import Target
from ..base import Method, not_dense
from .conversion import convert

#: Below this many latents a dense fit is done before a pattern would be found.
_MIN_SPARSE_DIM = 200
#: Up to this many, a model with no sparsity is fitted whole, which is as quick as a low rank.
MAX_DENSE_DIM = 2048
#: Up to this many, whole is also quicker than a rank of several hundred.
_MAX_HIGH_RANK_DIM = 4096
#: Terms that are flat at a draw are looked for this many standard deviations away.
_CHECKED_REACH = 6.0
#: They are then searched for this far, so that no later check finds one more at its edge.
_SEARCHED_REACH = 24.0
#: Differences cannot leave out a pattern's sums, so that is checked at a draw this much wider.
_WIDER = 3.0
#: How often a pattern is widened before the dependence is taken to move with the point.
_MAX_WIDENINGS = 8
#: More entries in small sites than this are locals that the model samples in a loop.
_MAX_HYPERPARAMETERS = 32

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

    def may_be_dense(self, q: Particles) -> bool:
        is_free = self.covariance == "auto" and self.rank is None and q.dim <= _MAX_HIGH_RANK_DIM
        return is_free and Dense.fits(q.count, q.dim, q.loc.device)

    def stays_dense(self, held: type[Family], dim: int) -> bool:
        """Optimizers and programs may hold a dense guide's tensors, so a fit leaves it dense."""
        return self.covariance == "auto" and held is Dense and dim <= MAX_DENSE_DIM

    def needs_search(self, held: type[Family]) -> bool:
        """Whether the form of a guide that holds this one depends on the model's Hessian."""
        return self.covariance == Sparse.name or (self.covariance == "auto" and held is not Dense)

    def without_search(self, q: Particles) -> Particles | None:
        """``q`` in the form asked for, if the target need not be looked at for that."""
        if self.covariance == Sparse.name or (
            self.covariance == "auto" and isinstance(q.covariance, Sparse)
        ):
            return None
        if self.covariance != "auto":
            return convert(q, FAMILIES[self.covariance], Rank(self.rank))
        return convert(q, Dense) if q.dim < _MIN_SPARSE_DIM else None


class Chooser:
    """The rule by which any state, however it came about, meets a target.

    A form that was asked for is taken. Under "auto" that is the quickest that loses nothing. A
    sparse state keeps its pattern, which is checked and widened. Every change carries the
    covariance over.

    Args:
        dense_up_to: The most latents for which a target with no sparsity becomes dense.
    """

    def __init__(
        self,
        request: Request,
        target: Target,
        generator: torch.Generator,
        tick: Tick = lambda count: None,
        dense_up_to: int = MAX_DENSE_DIM,
    ) -> None:
        self._request, self._target, self._generator, self._tick = request, target, generator, tick
        self._dense_up_to, self._widenings, self._looks_far = dense_up_to, 0, True

    def choose(self, q: Particles) -> Particles:
        if (plain := self._request.without_search(q)) is not None:
            return plain
        if isinstance(q.covariance, Sparse):
            return self.recheck(q) or q
        # A minibatch would hide the entries of the other rows.
        swept = self._target.use_all_data()
        check_hessians(self._target, q, self._generator)
        pattern = find_pattern(self._hessian(q))
        if pattern is not None and len(pattern.sums):  # whose weights must be the same everywhere
            pattern = pattern if is_complete(self._hessian(q).follow(pattern), pattern) else None
        q = self._with_pattern(q, pattern)
        if swept and not isinstance(q.covariance, Sparse):
            self._target.use_all_data(False)
        return q

    def recheck(self, q: Particles, spread: float = 1.0) -> Particles | None:
        """A state in a wider form, if the target has entries or kinks that this one has missed.

        They are looked for where ``q`` would reach if it were ``spread`` times as wide.
        """
        if not isinstance(q.covariance, Sparse):
            return None
        target, known = self._target, q.covariance.structure.pattern
        trusted, around = target.trusts_hessians, q if spread == 1 else q.scaled(spread)
        target.use_all_data()
        check_hessians(target, around, self._generator)
        # The blocks of groups are whole, and known to be independent.
        pattern = known if target.has_groups else self._widened(around, known)
        if pattern is not known:
            self._widenings += 1
            return self._with_pattern(q, pattern if self._widenings <= _MAX_WIDENINGS else None)
        return q if trusted != target.trusts_hessians else None

    def _widened(self, q: Particles, known: Pattern) -> Pattern | None:
        """``known`` itself if it lacks nothing, and None if the target is not sparse after all."""
        pattern = known
        for around in (q, q.scaled(_WIDER)) if len(known.sums) else (q,):
            if not is_complete((hessian := self._hessian(around)).follow(pattern), pattern):
                if (found := find_pattern(hessian)) is None:
                    return None
                pattern = pattern.union(found)
        if len(pattern.sums) or not self._looks_far:
            return pattern
        if is_complete(self._hessian(q, _CHECKED_REACH), pattern):
            return pattern
        for reach in (_SEARCHED_REACH, _CHECKED_REACH):
            found = find_pattern(self._hessian(q, reach))
            if found is not None and self._takes(wider := pattern.union(found)):
                return wider
        # So far out, all is linked. What of that matters shows at the draws of later checks.
        self._looks_far = False
        return pattern

    def _hessian(self, q: Particles, reach: float = 0.0) -> Hessian:
        self._target.refresh(self._generator)
        return Hessian(self._target, q, self._generator, self._tick, reach)

    def _takes(self, pattern: Pattern) -> bool:
        """If asked to, or if a sparse step needs fewer products than a dense one gradients."""
        if self._request.covariance == Sparse.name:
            return True
        return 3 * (len(pattern.globals_) + pattern.colouring.size) < pattern.dim

    def _with_hyperparameters(self, pattern: Pattern) -> Pattern:
        """The scale of a small term has few links, but the nested search must hold it too."""
        entries = hyperparameters(self._target.space)
        if len(entries) > _MAX_HYPERPARAMETERS or len(pattern.sums):
            return pattern
        return pattern.with_globals(np.array(entries, dtype=np.int64))

    def _with_pattern(self, q: Particles, pattern: Pattern | None) -> Particles:
        asked = self._request.covariance == Sparse.name
        if pattern is None and asked:
            raise Refusal(
                'covariance="sparse" found no sparsity: most latents share a factor of the density '
                'with hundreds of others. Use covariance="auto", "dense" or "low_rank".'
            )
        if pattern is not None and self._takes(pattern):
            pattern = self._with_hyperparameters(pattern)
            try:
                return convert(q, Sparse, Structure.of(pattern, q.loc.device))
            except Refusal:  # its factor does not fit in memory
                if asked:
                    raise
        return without_sparsity(q, self._request, self._dense_up_to)


def without_sparsity(q: Particles, request: Request, dense_up_to: int) -> Particles:
    """The form that "auto" takes where it has no pattern. A dense state is never given up, and a
    low-rank one only for a dense one that is as quick."""
    limit = MAX_DENSE_DIM if isinstance(q.covariance, LowRank) else dense_up_to
    if isinstance(q.covariance, Dense) or (
        q.dim <= limit and Dense.fits(q.count, q.dim, q.loc.device)
    ):
        return convert(q, Dense)
    return convert(q, LowRank, Rank(request.rank))
