"""Where the entries of a sparse factor lie, worked out once for a pattern."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._core.limits import check_time
from ..._core.memory import refusing_memory_errors, require_memory, total_memory
from . import ordering
from .pattern import Indices, Pattern, unique

#: A core is dense up to this size.
_DENSE_CORE = 1200
#: Up to this one it may be: LAPACK does as much work as SuperLU in about a tenth of the time.
_MAX_DENSE_CORE = 8000
#: It is if its factor would be this full.
_DENSE_SHARE = 0.25
#: Bytes that a fit needs for each entry of the factor: its indices, and a few dozen copies.
_BYTES_PER_ENTRY = 400
#: A variance from this many draws is within a factor of two, which is enough for a metric.
_DRAWS = 6
#: A large block is cut into this many patches, which makes the errors of its nodes' higher moments
#: eight times smaller;
_PATCHES = 64
#: but into none smaller than this, so that few links are cut.
_MIN_PATCH = 64
REMEDY = 'Use covariance="low_rank" or "diagonal"'


class Level(NamedTuple):
    """Latents that are eliminated at once. ``left[p]`` times ``right[p]``, two of their entries in
    one column, is subtracted at ``targets[p]`` of the diagonal followed by all entries."""

    latents: slice
    entries: slice
    left: Tensor
    right: Tensor
    targets: Tensor


class Structure:
    """The unit lower triangular factor of the locals' precision, in the order of elimination.

    Args:
        order: The locals as indices of the flat vector: level by level, and then the core.
        level_sizes: How many each level takes.
        dense_core: Whether the core's factor is held whole. Left out, its fill decides.
    """

    def __init__(
        self,
        pattern: Pattern,
        order: Indices,
        level_sizes: list[int],
        device: torch.device,
        dense_core: bool | None = None,
    ) -> None:
        self.pattern, self.level_sizes, self.device = pattern, level_sizes, device
        self.size, self.core_start = len(order), sum(level_sizes)
        self._order = np.concatenate([order, pattern.globals_])
        self._position = np.argsort(self._order)
        keys = np.sort(self._keys(pattern.first, pattern.second))
        found, pairs, bounds = [], [], np.cumsum([0, *level_sizes]).tolist()
        for stop in bounds[1:]:
            check_time()
            own, keys = np.split(keys, [np.searchsorted(keys, stop * self.size)])
            left, right = _pairs_within_columns(own // self.size)
            rows = own % self.size
            filled = rows[right] * self.size + rows[left]
            keys = unique(np.concatenate([keys, filled[left != right]]))
            found.append(own)
            pairs.append((left, right, filled))
        self.dense_core, core = self._fill_core(keys, dense_core)
        self._sorted_keys = np.concatenate([*found, core])
        columns, rows = np.divmod(self._sorted_keys, max(self.size, 1))
        self.rows, self.columns = self.tensor(rows), self.tensor(columns)
        ends = np.cumsum([0, *map(len, found)]).tolist()
        self.core_entries = slice(ends[-1], len(rows))
        self.levels = [
            Level(
                slice(*bounds[i : i + 2]),
                slice(*ends[i : i + 2]),
                *map(self.tensor, (left, right, self._slots(filled))),
            )
            for i, (left, right, filled) in enumerate(pairs)
        ]
        self.order, self.position = self.tensor(self._order), self.tensor(self._position)
        self._moved: dict[torch.device, Structure] = {}
        self._batches: dict[int, Structure] = {}
        self._sums: dict[torch.dtype, list[Tensor]] = {}
        #: For a batch of groups, how many times as many there are in all.
        self.multiple = 1.0

    @classmethod
    def of(cls, pattern: Pattern, device: torch.device) -> Structure:
        with refusing_memory_errors(f"The sparse factor of {pattern.dim:,} latents", REMEDY):
            levels, core, graph = ordering.find_levels(pattern)
            if len(core) > _DENSE_CORE:
                core = core[ordering.minimum_degree_order(graph)]
            return cls(pattern, np.concatenate([*levels, core]), list(map(len, levels)), device)

    @classmethod
    def of_groups(cls, dim: int, members: Indices, device: torch.device) -> Structure:
        """Independent groups, from the indices ``[groups, size]`` of their latents."""
        groups, size = members.shape
        what = f"{groups:,} groups of {size:,} latents each"
        require_memory(groups * size**2 * (4 * size + _BYTES_PER_ENTRY / 2), device, what, REMEDY)
        a, b = np.triu_indices(size, 1)
        globals_ = np.delete(np.arange(dim), members.ravel())
        pattern = Pattern.of(dim, globals_, members[:, a].ravel(), members[:, b].ravel())
        return cls(pattern, members.T.ravel(), [groups] * size, device)

    def for_groups(self, count: int, find_members: Callable[[], Indices]) -> Structure:
        """The structure of a batch of this one's groups, for which ``find_members`` is asked
        once."""
        if count not in self._batches:
            members = find_members()
            dim = members.size + len(self.pattern.globals_)
            self._batches[count] = Structure.of_groups(dim, members, self.device)
            self._batches[count].multiple = self.level_sizes[0] / count
        return self._batches[count]

    def on(self, device: torch.device) -> Structure:
        """The same structure, with its indices on ``device``."""
        if device == self.device:
            return self
        if device not in self._moved:
            twin = object.__new__(Structure)
            own = {k: v for k, v in vars(self).items() if k not in ("saved", "_sums", "_batches")}
            vars(twin).update(tree_map_only(Tensor, lambda x: x.to(device), own))
            twin.device, twin._moved, twin._sums, twin._batches = device, {}, {}, {}
            self._moved[device] = twin
        return self._moved[device]

    @cached_property
    def saved(self) -> Tensor:
        """One vector of integers: five counts, then level sizes, the order, the pairs, and the bits
        of any sums' float64 weights."""
        pattern = self.pattern
        counts = [
            pattern.dim,
            self.size,
            len(self.level_sizes),
            len(pattern.first),
            self.dense_core,
        ]
        parts = [counts, self.level_sizes, self._order, pattern.first, pattern.second]
        parts.append(pattern.sums.ravel().view(np.int64))
        return torch.from_numpy(np.concatenate([np.asarray(x, dtype=np.int64) for x in parts]))

    @classmethod
    def load(cls, saved: Tensor, device: torch.device) -> Structure:
        numbers = saved.cpu().numpy()
        dim, size, levels, pairs, dense_core = numbers[:5].tolist()
        ends = np.cumsum([levels, dim, pairs, pairs])
        sizes, order, first, second, sums = np.split(numbers[5:], ends)
        pattern = Pattern(dim, order[size:], first, second, sums.view(np.float64).reshape(-1, dim))
        return cls(pattern, order[:size], sizes.tolist(), device, bool(dense_core))

    def __reduce__(self) -> tuple[object, ...]:
        return Structure.load, (self.saved, torch.device("cpu"))

    def __deepcopy__(self, memo: object) -> Structure:
        return self  # it never changes

    def tensor(self, indices: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(indices, dtype=np.int64)).to(self.device)

    @torch.inference_mode(False)
    def sum_tensors(self, dtype: torch.dtype) -> list[Tensor]:
        """The pattern's ``sums`` and its three ``anchors``, copied to the device once."""
        if dtype not in self._sums:
            chosen, *matrices = self.pattern.anchors
            parts = map(torch.from_numpy, (self.pattern.sums, *matrices))
            sums, left, right = (x.to(dtype).to(self.device) for x in parts)
            self._sums[dtype] = [sums, self.tensor(chosen), left, right]
        return self._sums[dtype]

    @cached_property
    def core_slots(self) -> Tensor:
        """Where the core's entries lie in its whole matrix, with one column after another."""
        span, start = self.core_entries, self.core_start
        return (self.columns[span] - start) * (self.size - start) + self.rows[span] - start

    @cached_property
    def core_layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The core's factor with its diagonal, in compressed columns: the rows, the start of each
        column, and which entries lie below the diagonal."""
        columns, rows = np.divmod(self.core_slots.cpu().numpy(), self.size - self.core_start)
        index = np.arange(self.size - self.core_start + 1)
        firsts = np.searchsorted(columns, index)
        is_below = np.insert(np.ones(len(rows), dtype=bool), firsts[:-1], False)
        rows = np.insert(rows, firsts[:-1], index[:-1])
        return rows.astype(np.int32), (firsts + index).astype(np.int32), is_below

    @cached_property
    def readings(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The colour of each latent; and for each entry of the locals' Hessian, diagonal first,
        the row that it is read in, its column, and its slot in the factor."""
        colours, rows, columns = self.pattern.colouring
        own = self._order[: self.size]
        slots = np.concatenate([np.arange(self.size), self._slots(self._keys(rows, columns))])
        parts = colours, np.concatenate([own, rows]), np.concatenate([own, columns]), slots
        return tuple(map(self.tensor, parts))  # type: ignore[return-value]

    @cached_property
    def readings_by_colour(self) -> tuple[Tensor, ...]:
        """Which of those entries each colour's product holds."""
        colours, _, columns, _ = self.readings
        counts = colours[columns].bincount(minlength=self.colour_count)
        return colours[columns].argsort(stable=True).split(counts.tolist())

    @cached_property
    def colour_count(self) -> int:
        return self.pattern.colouring.size

    @cached_property
    def rough_draws(self) -> Tensor:
        """A few fixed random signs for each local, from which variances are guessed."""
        return self.tensor(2 * np.random.default_rng(0).integers(2, size=(self.size, _DRAWS)) - 1)

    @cached_property
    def signs(self) -> Tensor:
        """A fixed random sign for each latent. With them, a probe adds little to any sum."""
        return self.tensor(2 * np.random.default_rng(1).integers(2, size=self.pattern.dim) - 1)

    @cached_property
    def depths(self) -> Tensor:
        """For each local in order, a number that differs from those of all that it depends on."""
        levels = np.repeat(np.arange(len(self.level_sizes)), self.level_sizes)
        core = len(self.level_sizes) + np.arange(self.size - self.core_start)
        return self.tensor(np.concatenate([levels, core]))

    @cached_property
    def _blocks(self) -> Indices:
        labels = connected_components(self.pattern.graph(), directed=False)[1]
        return np.unique(labels[self._order[: self.size]], return_inverse=True)[1]

    @property
    def block_count(self) -> int:
        return int(self._blocks.max(initial=0)) + 1

    @cached_property
    def patches(self) -> Tensor:
        """For each local in order, the number of its block, or of its connected piece of a large
        one. Given the globals, blocks are independent, and such pieces nearly."""
        blocks, size = self._blocks, max(_MIN_PATCH, self.size // _PATCHES)
        is_large = np.bincount(blocks)[blocks] > 2 * size
        if is_large.any():
            rank = np.argsort(reverse_cuthill_mckee(self.pattern.graph(), symmetric_mode=True))
            pieces = blocks.max() + 1 + rank[self._order[: self.size]] // size
            blocks = np.where(is_large, pieces, blocks)
        return self.tensor(blocks)

    @cached_property
    def patch_count(self) -> int:
        return int(self.patches.max()) + 1 if self.size else 1

    def describe(self) -> str:
        pattern, count = self.pattern, len(self.pattern.globals_)
        sizes = np.bincount(self._blocks)
        band = int((pattern.second - pattern.first).max(initial=0))
        parts = [f"{count:,} global{'s' * (count != 1)}"]
        if len(sizes) > 1:
            parts.append(
                f"{len(sizes):,} blocks of {'up to ' * bool(np.ptp(sizes))}{sizes.max():,}"
            )
        elif self.size:
            parts.append(f"{self.size:,} linked locals")
        if 0 < 4 * band < sizes.max(initial=0):
            parts.append(f"a band of width {band:,}")
        non_zeros = self.size + 2 * len(pattern.first) + count * (2 * self.size + count)
        parts.append(f"{non_zeros:,} non-zeros")
        if sums := len(pattern.sums):
            parts.append(f"plus {sums} dense direction{'s' * (sums > 1)}")
        return ", ".join(parts)

    def _keys(self, rows: Indices, columns: Indices) -> Indices:
        a, b = self._position[rows], self._position[columns]
        return np.minimum(a, b) * self.size + np.maximum(a, b)

    def _slots(self, keys: Indices) -> Indices:
        columns, rows = np.divmod(keys, max(self.size, 1))
        return np.where(rows == columns, rows, self.size + np.searchsorted(self._sorted_keys, keys))

    def _fill_core(self, keys: Indices, dense: bool | None) -> tuple[bool, Indices]:
        start, size = self.core_start, self.size - self.core_start
        whole = size * (size - 1) // 2
        if not dense and (size > _DENSE_CORE or dense is False):
            columns, rows = np.divmod(keys, self.size)
            most = total_memory(self.device) / _BYTES_PER_ENTRY
            if dense is None and size <= _MAX_DENSE_CORE:
                most = min(most, _DENSE_SHARE * whole)
            filled = ordering.filled_columns(size, (columns - start) * size + rows - start, most)
            if filled is not None:
                columns = np.repeat(np.arange(size), list(map(len, filled)))
                return False, (columns + start) * self.size + np.concatenate(filled) + start
        what = f"The sparse factor of {size:,} entangled latents, with its fill,"
        require_memory(whole * _BYTES_PER_ENTRY, self.device, what, REMEDY)
        columns, rows = np.triu_indices(size, 1)
        return True, (columns + start) * self.size + rows + start


def _pairs_within_columns(columns: Indices) -> tuple[Indices, Indices]:
    """All ``left >= right`` among entries that are sorted by column, and share one."""
    index = np.arange(len(columns))
    first = np.searchsorted(columns, columns)
    counts = index - first + 1
    left = np.repeat(index, counts)
    return left, first[left] + np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts)
