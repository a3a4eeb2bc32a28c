"""The order in which latents are eliminated, and the fill that it causes.

Groups and chains are eliminated in levels: sets of latents with few neighbours and none in common
with each other, which one batched operation removes. That is block elimination for groups, and
cyclic reduction for chains. What is left, the core, goes to LAPACK or to SuperLU.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
from contextlib import suppress
from tempfile import TemporaryFile

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..._core.limits import check_time
from . import minimum_degree
from .pattern import Indices, Pattern, unique

#: A level takes latents with at most this many neighbours, since its work is their square. The
#: first levels take more, to remove one side of crossed groups.
_MAX_DEGREE, _MAX_EARLY_DEGREE, _EARLY_LEVELS = 32, 128, 2
#: Levels end at a core this small, or when one would remove less than this share of what is left.
_SMALL_CORE, _MIN_SHARE = 32, 0.02
#: The most products of two entries, over all levels. Each takes three indices.
_MAX_PAIRS = 2e7
#: Rounds of Luby's algorithm. Later ones add almost nothing to an independent set.
_ROUNDS = 4
#: A graph with this many latents at one distance from its busiest has no small separators. Its
#: minimum degree order takes a second, and ten times as long at three times the width.
_WIDE = 3000
#: Seconds between looks at the clock, while another process finds that order.
_POLL = 0.05


def find_levels(pattern: Pattern) -> tuple[list[Indices], Indices, sparse.csr_array]:
    """The levels, the core, and the core's graph with the fill from the levels."""
    left = pattern.locals_
    graph = pattern.graph()[left][:, left]
    levels: list[Indices] = []
    pairs = 0.0
    while len(left) > _SMALL_CORE:
        check_time()
        degrees = np.diff(graph.indptr).astype(np.int64)
        most = _MAX_EARLY_DEGREE if len(levels) < _EARLY_LEVELS else _MAX_DEGREE
        chosen = _independent_set(graph, degrees, min(most, 2 * np.median(degrees) + 2))
        pairs += (degrees[chosen] ** 2).sum() / 2
        if chosen.mean() < _MIN_SHARE or pairs > _MAX_PAIRS:
            break
        levels.append(left[chosen])
        links = graph[chosen][:, ~chosen]
        left, graph = left[~chosen], (graph[~chosen][:, ~chosen] + links.T @ links).tocoo()
        off = graph.row != graph.col
        graph = sparse.csr_array((graph.data[off], (graph.row[off], graph.col[off])), graph.shape)
    return levels, left, graph


def _independent_set(graph: sparse.csr_array, degrees: Indices, most: float) -> np.ndarray:
    # Ties go by the reversed bits of the index, which takes every other link of a chain.
    index, reversed_bits = np.arange(len(degrees)), np.zeros(1, dtype=np.int64)
    while len(reversed_bits) < len(degrees):
        reversed_bits = np.concatenate([2 * reversed_bits, 2 * reversed_bits + 1])
    priority = degrees << 32 | reversed_bits[: len(degrees)]
    rows, columns = np.repeat(index, degrees), graph.indices
    undecided, chosen = degrees <= most, np.zeros(len(degrees), dtype=bool)
    for _ in range(_ROUNDS):
        live = undecided[rows] & undecided[columns]
        rows, columns = rows[live], columns[live]
        winners = undecided.copy()
        winners[rows[priority[columns] < priority[rows]]] = False
        chosen |= winners
        undecided &= ~winners
        undecided[rows[winners[columns]]] = False
    return chosen


def minimum_degree_order(graph: sparse.csr_array) -> Indices:
    """A fill-reducing order. Nothing can interrupt SuperLU, so where it may take long, it runs in a
    process that the time limit or Ctrl-C can end."""
    distances = dijkstra(graph, indices=np.diff(graph.indptr).argmax(), unweighted=True)
    is_wide = np.unique(distances, return_counts=True)[1].max() > _WIDE
    if is_wide and sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError, subprocess.CalledProcessError):
            return _in_another_process(graph)
    return minimum_degree.find_order(graph)


def _in_another_process(graph: sparse.csr_array) -> Indices:
    command = [sys.executable, minimum_degree.__file__]
    with TemporaryFile() as given, TemporaryFile() as found:
        pickle.dump(graph, given)
        given.seek(0)
        with subprocess.Popen(command, stdin=given, stdout=found, stderr=subprocess.DEVNULL) as job:
            try:
                while job.poll() is None:
                    check_time()
                    with suppress(subprocess.TimeoutExpired):
                        job.wait(_POLL)
            finally:
                job.kill()
                job.wait()
        if job.returncode:
            raise subprocess.CalledProcessError(job.returncode, command)
        found.seek(0)
        return pickle.load(found)


def filled_columns(size: int, keys: Indices, most: float) -> list[Indices] | None:
    """The rows of each column of the factor, from sorted ``column * size + row`` of the matrix.

    None as soon as they number more than ``most``.
    """
    own = np.split(keys % size, np.searchsorted(keys, size * np.arange(1, size)))
    inherited: list[list[Indices]] = [[] for _ in range(size)]
    columns, total = [], 0
    for rows, more in zip(own, inherited, strict=True):
        check_time()
        rows = unique(np.concatenate([rows, *more])) if more else rows
        if (total := total + len(rows)) > most:
            return None
        if len(rows):
            inherited[rows[0]].append(rows[1:])
        columns.append(rows)
    return columns
