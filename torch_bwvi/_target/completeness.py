"""Check that a Hessian has no entry outside a pattern. Its products stay on their device."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import median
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
    links, chosen = np.stack([pattern.first, pattern.second]), pattern.locals_
    count = min(_sets_for(links, chosen), _MAX_SETS)
    repeats = 2 if 2 * count <= _MAX_SETS else 1
    while len(chosen) > 1:
        if not all(_other_rows_are_zero(hessian, links, chosen, count) for _ in range(repeats)):
            return False
        # A row with more entries than there are sets touches nearly all, and so shows nothing. The
        # links among such rows are probed apart.
        is_busy = np.bincount(links.ravel(), minlength=pattern.dim) > count / 2
        links, chosen = links[:, is_busy[links].all(0)], np.flatnonzero(is_busy)
        count, repeats = _sets_for(links, chosen), 2
    return True


def _predicts_products(hessian: Hessian, pattern: Pattern) -> bool:
    """Read the pattern's entries as a step does, and see whether they give two random products.
    Any entry that is left out spoils those, however busy its row and its column are."""
    colours, rows, columns, own = _beside(hessian, *pattern.colouring, pattern.locals_)
    rows, columns = torch.cat([own, rows]), torch.cat([own, columns])
    entries, places = hessian.units.new_zeros(len(rows)), colours[columns]
    for chunk in hessian.of_sets(pattern.colouring.colours, pattern.colouring.size, weighted=False):
        (read,) = ((places >= 0) & (places < len(chunk))).nonzero().T
        entries[read], places = chunk[places[read], rows[read]], places - len(chunk)
    entries[: len(own)] /= 2
    (vectors,) = _beside(hessian, hessian.rng.normal(size=(pattern.dim, 2)))
    vectors = vectors * (colours >= 0)[:, None]
    errors, sizes = hessian(vectors.T.contiguous()).T, torch.zeros_like(hessian.units)
    for here, there in ((rows, columns), (columns, rows)):
        errors = errors.index_add(0, here, entries[:, None] * vectors[there], alpha=-1)
        sizes = sizes.index_add(0, here, entries.abs())
    errors, sizes = errors[own].abs().amax(1), sizes[own]
    floor = _SMALLEST_ROW * median(sizes, 0) if len(own) else 0.0
    # A product by differences is no longer exact, if the second derivative has failed meanwhile.
    return hessian.is_exact and bool((errors <= _EXACT * (sizes + floor)).all())


def _sets_for(links: Indices, chosen: Indices) -> int:
    return int(_SETS_EACH * (links.size / max(len(chosen), 1) + 1)) + 2


def _other_rows_are_zero(hessian: Hessian, links: Indices, chosen: Indices, count: int) -> bool:
    """Probe ``count`` random sets of the chosen columns, and look at the chosen rows that their
    ``links [2, n]`` say touch none of them. No value is compared with another, so it holds for
    differences too."""
    labels = np.full(hessian.dim, -1)
    labels[chosen] = hessian.rng.permutation(len(chosen)) % count
    sets, pairs, own = _beside(hessian, labels, links, chosen)
    rows, places = torch.cat([own, *pairs]), sets[torch.cat([own, *pairs.flip(0)])]
    worst = scale = torch.zeros_like(hessian.units)
    for chunk in hessian.of_sets(labels, min(count, len(chosen))):
        (expected,), found = ((places >= 0) & (places < len(chunk))).nonzero().T, chunk.abs()
        scale = scale.maximum(found.amax(0))
        found[places[expected], rows[expected]] *= 0
        worst, places = worst.maximum(found.amax(0)), places - len(chunk)
    return bool((worst <= (_EXACT if hessian.is_exact else _DIFFERENCED) * scale)[own].all())


def _beside(hessian: Hessian, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(x).to(hessian.units.device) for x in arrays]
