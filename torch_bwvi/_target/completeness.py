"""Check that a Hessian has no entry outside a pattern."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse

from .._gaussian.sparse import Pattern
from .._gaussian.sparse.pattern import Indices
from .hessian import Hessian

#: What a pattern may leave unexplained of a row, relative to the rest of the row: for
#: second derivatives, and for differences of gradients, whose rounding is worse.
_EXACT, _DIFFERENCED = 1e-4, 1e-3
#: A row's entries may cancel, so none counts as smaller than this share of the typical row.
_SMALLEST_ROW = 0.1
#: Random sets of columns for each entry of the average row. They miss one entry in twenty.
_SETS_EACH = 4
#: All rows are first probed by at most this many sets. Where half as many do, they are twice.
_MAX_SETS = 64


def is_complete(hessian: Hessian, pattern: Pattern) -> bool:
    if hessian.is_exact and not len(pattern.sums):
        return _predicts_products(hessian, pattern)
    graph, chosen = pattern.graph().astype(np.float32), pattern.locals_
    count = min(_sets_for(graph, chosen), _MAX_SETS)
    repeats = 2 if 2 * count <= _MAX_SETS else 1
    while len(chosen) > 1:
        if not all(_other_rows_are_zero(hessian, graph, chosen, count) for _ in range(repeats)):
            return False
        # A row with more entries than there are sets touches nearly all, and so shows nothing. The
        # links among such rows are probed apart.
        chosen = chosen[np.diff(graph[chosen][:, chosen].indptr) > count / 2]
        count, repeats = _sets_for(graph, chosen), 2
    return True


def _predicts_products(hessian: Hessian, pattern: Pattern) -> bool:
    """Read the pattern's entries as a step does, and see whether they give two random products.
    Any entry that is left out spoils those, however busy its row and its column are."""
    (colours, rows, columns), own = pattern.colouring, pattern.locals_
    rows, columns = np.concatenate([own, rows]), np.concatenate([own, columns])
    entries, first = np.zeros(len(rows)), 0
    for chunk in hessian.of_sets(colours, pattern.colouring.size, weighted=False):
        (read,) = np.nonzero((colours[columns] >= first) & (colours[columns] < first + len(chunk)))
        entries[read] = chunk.cpu().numpy()[colours[columns[read]] - first, rows[read]]
        first += len(chunk)
    entries[: len(own)] /= 2
    half = sparse.csr_array((entries, (rows, columns)), (pattern.dim,) * 2)
    vectors = hessian.rng.normal(size=(pattern.dim, 2)) * (colours >= 0)[:, None]
    found = hessian(torch.from_numpy(vectors.T.copy()).to(hessian.units)).cpu().numpy().T
    errors = np.abs(found - half @ vectors - half.T @ vectors)[own].max(1)
    sizes = (abs(half).sum(0) + abs(half).sum(1))[own]
    floor = _SMALLEST_ROW * np.median(sizes) if len(own) else 0.0
    # A product by differences is no longer exact, if the second derivative has failed meanwhile.
    return hessian.is_exact and bool((errors <= _EXACT * (sizes + floor)).all())


def _sets_for(graph: sparse.csr_array, chosen: Indices) -> int:
    return int(_SETS_EACH * (graph[chosen][:, chosen].nnz / max(len(chosen), 1) + 1)) + 2


def _other_rows_are_zero(
    hessian: Hessian, graph: sparse.csr_array, chosen: Indices, count: int
) -> bool:
    """Probe ``count`` random sets of the chosen columns, and look at the chosen rows that the graph
    says touch none of them. No value is compared with another, so it holds for differences too."""
    labels = np.full(hessian.dim, -1)
    labels[chosen] = hessian.rng.permutation(len(chosen)) % count
    worst, scale = np.zeros(hessian.dim), np.zeros(hessian.dim)
    chunks = hessian.of_sets(labels, min(count, len(chosen)))
    for label, found in enumerate(x for chunk in chunks for x in chunk.abs().cpu().numpy()):
        probed = labels == label
        expected = probed | (graph @ probed.astype(np.float32) > 0)
        worst, scale = np.maximum(worst, found * ~expected), np.maximum(scale, found)
    return bool((worst <= (_EXACT if hessian.is_exact else _DIFFERENCED) * scale)[chosen].all())
