"""The order in which latents are eliminated, and the fill that it causes.

Groups and chains are eliminated in levels: sets of latents with few neighbours and none in common
with each other, which one batched operation removes. That is block elimination for groups, and
cyclic reduction for chains. What is left, the core, goes to LAPACK or to SuperLU.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from .pattern import Indices, Pattern

#: A level takes latents with at most this many neighbours, since its work is their square. The
#: first levels take more, to remove one side of crossed groups.
_MAX_DEGREE, _MAX_EARLY_DEGREE, _EARLY_LEVELS = 32, 128, 2
#: Levels end at a core this small, or when one would remove less than this share of what is left.
_SMALL_CORE, _MIN_SHARE = 32, 0.02
#: The most products of two entries, over all levels. Each takes three indices.
_MAX_PAIRS = 2e7
#: Rounds of Luby's algorithm. Later ones add almost nothing to an independent set.
_ROUNDS = 4


def find_levels(pattern: Pattern) -> tuple[list[Indices], Indices, sparse.csr_array]:
    """The levels, the core, and the core's graph with the fill from the levels."""
    left = pattern.locals_
    graph = pattern.graph()[left][:, left]
    levels: list[Indices] = []
    pairs = 0.0
    while len(left) > _SMALL_CORE:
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
    index, reversed_bits = np.arange(len(degrees)), np.zeros(len(degrees), dtype=np.int64)
    for bit in range(len(degrees).bit_length()):
        reversed_bits = reversed_bits << 1 | (index >> bit & 1)
    priority = degrees << 32 | reversed_bits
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
    """SuperLU's fill-reducing order, from an incomplete factorisation that keeps no fill."""
    matrix = sparse.diags_array(np.diff(graph.indptr) + 1.0) - graph.astype(np.float64)
    factor = spilu(
        sparse.csc_matrix(matrix),
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def filled_columns(size: int, keys: Indices, most: float) -> list[Indices] | None:
    """The rows of each column of the factor, from sorted ``column * size + row`` of the matrix.

    None as soon as they number more than ``most``.
    """
    own = np.split(keys % size, np.searchsorted(keys, size * np.arange(1, size)))
    inherited: list[list[Indices]] = [[] for _ in range(size)]
    columns, total = [], 0
    for rows, more in zip(own, inherited, strict=True):
        rows = np.unique(np.concatenate([rows, *more])) if more else rows
        if (total := total + len(rows)) > most:
            return None
        if len(rows):
            inherited[rows[0]].append(rows[1:])
        columns.append(rows)
    return columns
