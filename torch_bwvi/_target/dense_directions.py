"""Find the low-rank term that spoils a sparse Hessian, such as a soft sum-to-zero constraint's.

Among a few columns that it covers, nearly every row is of that term alone. So the rows lie in a
small subspace, but for a few entries from the sparse part, which a consensus of rows ignores.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._gaussian.sparse.pattern import Indices

Matrix = NDArray[np.float64]

#: Columns that are read at once, and the highest rank that they can show beside their outliers.
_COLUMNS, _MAX_RANK = 12, 3
#: A term that covers fewer latents is cheap enough as part of the pattern.
MIN_COVERED = 64
#: Entries agree to this many units of rounding in their row,
_ROUNDING = 10
#: and the two halves of a strength to this share.
_SYMMETRY = 0.01
#: Random subsets that are tried for a consensus, which needs this share of the rows.
_TRIES, _CONSENSUS = 40, 0.5
#: A column with this leverage holds a direction that no other has: it is a global's.
_ALONE = 0.95


def find(
    read: Callable[[Indices], Matrix], suspects: Indices, rng: np.random.Generator, eps: float
) -> tuple[Matrix, Matrix] | None:
    """``U [k, d]`` and a positive definite ``C``, if ``-U^T C U`` is part of the matrix whose
    columns ``read`` returns as rows."""
    covered = np.flatnonzero(read(rng.choice(suspects, 1))[0])
    if len(covered) < MIN_COVERED:
        return None
    slack = _ROUNDING * max(eps, 1e-13)
    chosen = rng.choice(covered, _COLUMNS, replace=False)
    rows = read(chosen).T
    basis = _common_subspace(rows[covered], rng, slack)
    if basis is None or (basis**2).sum(0).max() > _ALONE:
        return None
    directions = _coefficients(rows, basis, rng, slack).T
    strength = -basis @ np.linalg.pinv(directions[:, chosen])
    if not np.allclose(strength, strength.T, atol=_SYMMETRY * np.abs(strength).max()):
        return None
    return (directions, strength) if np.linalg.eigvalsh(strength).min() > 0 else None


def _common_subspace(rows: Matrix, rng: np.random.Generator, slack: float) -> Matrix | None:
    """Orthonormal rows that span most of these."""
    rows = rows[np.abs(rows).max(1) > 0]
    if len(rows) < MIN_COVERED:
        return None
    rows = rows[rng.permutation(len(rows))[:1000]]
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    for rank in range(1, _MAX_RANK + 1):
        for _ in range(_TRIES):
            basis = np.linalg.svd(rows[rng.choice(len(rows), rank, replace=False)])[2][:rank]
            inside = np.linalg.norm(rows - rows @ basis.T @ basis, axis=1) < slack
            if inside.mean() > _CONSENSUS:
                return np.linalg.svd(rows[inside], full_matrices=False)[2][:rank]
    return None


def _coefficients(rows: Matrix, basis: Matrix, rng: np.random.Generator, slack: float) -> Matrix:
    """Each row in the basis, from the entries that agree. Zero where most do not."""
    found = rows @ basis.T
    error = np.linalg.norm(rows - found @ basis, axis=1)
    (spoilt,) = np.nonzero(error > slack * np.linalg.norm(rows, axis=1))
    found[spoilt], best = 0, np.full(len(spoilt), _COLUMNS // 2 - 1)
    for _ in range(_TRIES):
        some = rng.choice(_COLUMNS, len(basis) + 1, replace=False)
        guess = rows[spoilt][:, some] @ np.linalg.pinv(basis[:, some])
        allowed = slack * np.linalg.norm(guess, axis=1, keepdims=True)
        votes = (np.abs(rows[spoilt] - guess @ basis) <= allowed).sum(1)
        found[spoilt[votes > best]], best = guess[votes > best], np.maximum(best, votes)
    return found
