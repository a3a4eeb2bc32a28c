"""The draws of a run, by site, within a bound on memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.moments import Moments
from .._target.target import Target

#: Bytes for the sites' draws, and for the unconstrained points, which only pictures need.
_SITE_BYTES, _POINT_BYTES = 2**30, 2**27
#: Points wait to be turned into sites until they have this many entries, or are this many. A call
#: of the model for each iteration would cost as much as the iteration.
_PENDING_ENTRIES, _PENDING_POINTS = 2**20, 1024
#: On an accelerator, which has many more chains, they wait for this many iterations at least.
_PENDING_ITERATIONS = 16
#: The most entries of a site's draws that are copied at once, for a CPU and for an accelerator.
_BLOCK_ENTRIES = 2**24, 2**26

Row = Mapping[str, Tensor]


class Thinned(NamedTuple):
    """Every ``stride``-th of the rows seen. The stride doubles whenever they take more than
    ``most_bytes``, if ``fewest`` rows are then left."""

    most_bytes: int
    fewest: int = 1
    rows: tuple[Row, ...] = ()
    stride: int = 1
    seen: int = 0

    def plus(self, row: Row) -> Thinned:
        rows, stride = self.rows, self.stride
        if self.seen % stride == 0:
            rows += (row,)
            if len(rows) > max(self.most_bytes // size_in_bytes(row), 2 * self.fewest):
                rows, stride = rows[::2], 2 * stride
        return self._replace(rows=rows, stride=stride, seen=self.seen + 1)

    def stacked(self, name: str, dim: int = 0) -> Tensor:
        return torch.stack([row[name] for row in self.rows], dim)

    def entries(self, name: str, index: Tensor | slice) -> Tensor:
        """``[rows, chains, entries]``, of a flattened site."""
        index = index.to(self.rows[0][name].device) if isinstance(index, Tensor) else index
        return torch.stack([row[name].reshape(len(row[name]), -1)[:, index] for row in self.rows])

    def blocks(self, name: str) -> Iterator[Tensor]:
        """All :meth:`entries`, a few at a time."""
        first = self.rows[0][name]
        width = max(1, _BLOCK_ENTRIES[not first.is_cpu] // (len(self.rows) * len(first)))
        for start in range(0, max(1, first[0].numel()), width):
            yield self.entries(name, slice(start, start + width))


class Draws(NamedTuple):
    """Iterations of all chains. It is immutable, so that Ctrl-C cannot leave it half changed."""

    sites: Thinned
    points: Thinned
    #: Of every iteration, whether it is kept or not.
    moments: Mapping[str, Moments]
    #: What ArviZ calls sample_stats, in the first ``length`` rows of tables with room to grow.
    #: Small tensors for each iteration would split the heap, and double a large model's memory.
    stats: Row
    length: int = 0
    #: The last points, which are not yet in ``sites`` and ``moments``.
    pending: tuple[Tensor, ...] = ()
    #: The very last, which thinning may have dropped.
    last: Tensor | None = None

    @classmethod
    def none(cls, fewest: int) -> Draws:
        """Thinning will leave at least ``fewest`` iterations."""
        return cls(Thinned(_SITE_BYTES, fewest), Thinned(_POINT_BYTES), {}, {})

    @property
    def num_chains(self) -> int:
        return self.stats["lp"].shape[1]

    def stat(self, name: str) -> Tensor:
        """``[iterations, chains]``."""
        return self.stats[name][: self.length].clone()

    def plus(self, points: Tensor, stats: Row) -> Draws:
        """It shares its tables with these draws, which therefore may grow only once."""
        tables = self.stats or {name: x[None].clone() for name, x in stats.items()}
        if self.length == len(tables["lp"]):
            tables = {name: x.repeat(2, 1) for name, x in tables.items()}
        for name, x in stats.items():
            tables[name][self.length] = x
        return self._replace(
            points=self.points.plus({"points": points}),
            stats=tables,
            length=self.length + 1,
            pending=(*self.pending, points),
            last=points,
        )

    def reopened(self, fewest: int) -> Draws:
        """A copy that may grow."""
        stats = {name: self.stat(name) for name in self.stats}
        return self._replace(sites=self.sites._replace(fewest=fewest), stats=stats)

    @property
    def size(self) -> int:
        """How many are kept, of all chains."""
        return len(self.sites.rows) * self.num_chains

    @property
    def waiting(self) -> int:
        """How many points are pending."""
        return len(self.pending) and len(self.pending) * len(self.pending[0])

    @property
    def is_due(self) -> bool:
        if 0 < len(self.pending) < _PENDING_ITERATIONS and not self.pending[0].is_cpu:
            return False
        entries = self.waiting and self.waiting * self.pending[0].shape[1]
        return self.waiting >= _PENDING_POINTS or entries >= _PENDING_ENTRIES

    def flushed(self, target: Target, seed: int) -> Draws:
        """``seed`` is the run's, for deterministic sites that draw random numbers."""
        if not self.pending:
            return self
        points, sites = target.space.wrapped(torch.cat(self.pending)), self.sites
        found = target.sites(points, seed + self.length)
        for parts in zip(*(x.chunk(len(self.pending)) for x in found.values()), strict=True):
            # Copies, since a view would keep the memory of its neighbours that thinning drops.
            sites = sites.plus({name: x.clone() for name, x in zip(found, parts, strict=True)})
        moments = {name: Moments.of(x, self.moments.get(name)) for name, x in found.items()}
        return self._replace(sites=sites, moments=moments, pending=())


def size_in_bytes(row: Row) -> int:
    return sum(x.numel() * x.element_size() for x in row.values())
