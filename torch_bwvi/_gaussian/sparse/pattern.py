"""Which entries of a Hessian are not zero, and how few products reveal them all."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from ..._core.limits import check_time

Indices = NDArray[np.int64]


class Colouring(NamedTuple):
    """With one product for each colour, entry ``(rows[e], columns[e])`` of the Hessian is row
    ``rows[e]`` of the product for ``colours[columns[e]]``. So is each diagonal entry."""

    colours: Indices  # [d], -1 for a global
    rows: Indices
    columns: Indices

    @property
    def size(self) -> int:
        return int(self.colours.max()) + 1


@dataclass(frozen=True, eq=False)
class Pattern:
    """``globals_`` are coupled to everything. The others, the locals, are coupled in the pairs
    ``(first[e], second[e])``, each of which is listed once, with ``first < second``. They may also
    be coupled through a few sums, whose weights are the orthonormal rows of ``sums``."""

    dim: int
    globals_: Indices
    first: Indices
    second: Indices
    sums: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, dim: int, globals_: Indices, rows: Indices, columns: Indices) -> Pattern:
        """From pairs in any order, perhaps repeated, and perhaps with globals in them."""
        is_local = np.ones(dim, dtype=bool)
        is_local[globals_] = False
        keep = (rows != columns) & is_local[rows] & is_local[columns]
        rows, columns = rows[keep].astype(np.int64), columns[keep].astype(np.int64)
        keys = unique(np.minimum(rows, columns) * dim + np.maximum(rows, columns))
        return cls(dim, np.flatnonzero(~is_local), keys // dim, keys % dim)

    def union(self, other: Pattern) -> Pattern:
        """With the sums of ``other``. If neither has any and nothing is new, this very object."""
        globals_, rows, columns = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("globals_", "first", "second")
        )
        both = Pattern.of(self.dim, globals_, rows, columns).with_sums(other.sums)
        sizes = [(len(x.globals_), len(x.first), len(x.sums)) for x in (self, both)]
        return self if sizes[0] == sizes[1] and not len(both.sums) else both

    def with_globals(self, entries: Indices) -> Pattern:
        """If none is new, this very object, whose colours may be known."""
        if np.isin(entries, self.globals_).all():
            return self
        globals_ = np.concatenate([self.globals_, entries])
        return Pattern.of(self.dim, globals_, self.first, self.second)

    def with_sums(self, sums: NDArray[np.float64]) -> Pattern:
        if not len(sums):
            return self
        sums = sums.copy()
        sums[:, self.globals_] = 0
        return replace(self, sums=linalg.orth(sums.T).T)

    @cached_property
    def anchors(self) -> tuple[Indices, np.ndarray, np.ndarray]:
        """Latents ``J`` and matrices ``A`` and ``B``. The sums add ``sums^T C sums`` to a Hessian
        ``H``, with ``C = A H[J] B``: ``B`` reads just the locals that no pair links to ``J``."""
        chosen = linalg.qr(self.sums, mode="r", pivoting=True)[1][: len(self.sums)].astype(np.int64)
        apart = self.sums.copy()
        apart[:, chosen] = apart[:, self.graph()[chosen].indices] = 0
        return chosen, np.linalg.inv(self.sums[:, chosen].T), np.linalg.pinv(apart)

    @property
    def locals_(self) -> Indices:
        return np.delete(np.arange(self.dim), self.globals_)

    @property
    def degrees(self) -> Indices:
        return np.bincount(np.concatenate([self.first, self.second]), minlength=self.dim)

    def graph(self) -> sparse.csr_array:
        """The symmetric adjacency matrix of the locals, of size ``dim``."""
        ends = np.concatenate([self.first, self.second]), np.concatenate([self.second, self.first])
        return sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (self.dim, self.dim))

    @cached_property
    def colouring(self) -> Colouring:
        """Each entry is read in the row that has fewer, so a latent with many neighbours costs one
        colour and not one for each of them."""
        degrees = self.degrees
        swap = degrees[self.first] > degrees[self.second]
        rows = np.where(swap, self.second, self.first)
        columns = np.where(swap, self.first, self.second)
        # A column that is read in a row must differ from all others in that row.
        read = sparse.csr_array((np.ones(len(rows), dtype=bool), (columns, rows)), (self.dim,) * 2)
        graph = self.graph()
        conflicts = read @ graph + graph
        conflicts = (conflicts + conflicts.T).tocsr()
        # In chains and in groups, colours simply repeat, which spares a loop over the latents.
        colours = np.arange(self.dim) % (degrees[rows].max(initial=0) + 1)
        first, second = conflicts.nonzero()
        if (colours[first] == colours[second])[first != second].any():
            colours = _greedy_colours(conflicts, degrees)
        colours[self.globals_] = -1
        return Colouring(colours, rows, columns)


def _greedy_colours(conflicts: sparse.csr_array, degrees: Indices) -> Indices:
    """With the busiest first. A colour is a bit."""
    starts, neighbours = conflicts.indptr.tolist(), conflicts.indices.tolist()
    bits, busy = [0] * len(degrees), np.flatnonzero(degrees)
    order = busy[np.argsort(-np.log2(degrees[busy] + 3).astype(int), kind="stable")].tolist()
    for vertex in order:
        check_time()
        taken = 0
        for other in neighbours[starts[vertex] : starts[vertex + 1]]:
            taken |= bits[other]
        bits[vertex] = ~taken & (taken + 1)
    colours = np.zeros(len(degrees), dtype=np.int64)
    colours[order] = [bits[vertex].bit_length() - 1 for vertex in order]
    return colours


def unique(keys: Indices) -> Indices:
    """``np.unique`` by a sort. From NumPy 2.3 it hashes, which is many times slower on these."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]
