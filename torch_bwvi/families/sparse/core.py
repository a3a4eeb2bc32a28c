"""What the levels leave of a sparse factor: dense in torch, or sparse in SuperLU on the CPU."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from ..._core.limits import check_time
from ..._core.memory import refusing_memory_errors
from ..._core.numerics import diagonal, matvec
from .structure import REMEDY, Structure


class DenseCore:
    """A unit lower triangular matrix from its ``entries`` below the diagonal. Vectors are
    columns."""

    def __init__(self, structure: Structure, entries: Tensor) -> None:
        start, span = structure.core_start, structure.core_entries
        self._size, self._entries = structure.size - start, entries
        self._rows, self._columns = structure.rows[span] - start, structure.columns[span] - start

    def _matrix(self, entries: Tensor, pivots: Tensor) -> Tensor:
        # Filled in the order of memory, and so transposed.
        return torch.diag(pivots).index_put((self._columns, self._rows), entries).T

    @cached_property
    def _unit(self) -> Tensor:
        return self._matrix(self._entries, self._entries.new_ones(self._size))

    def factorise(self, pivots: Tensor) -> tuple[Tensor, Tensor] | None:
        """Taking ``entries`` as those of a symmetric matrix with this diagonal: ``D`` and the
        entries of ``L``. None unless it is positive definite."""
        lower, failed = torch.linalg.cholesky_ex(self._matrix(self._entries, pivots))
        roots = diagonal(lower)
        return None if failed else (roots.square(), (lower / roots)[self._rows, self._columns])

    def square(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal and the entries of ``L D L^T``."""
        matrix = (self._unit * pivots) @ self._unit.T
        return diagonal(matrix), matrix[self._columns, self._rows]

    def invert(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        """The same entries of its inverse."""
        matrix = torch.cholesky_inverse(self._unit * pivots.sqrt())
        return diagonal(matrix), matrix[self._columns, self._rows]

    def multiply(self, x: Tensor, transpose: bool) -> Tensor:
        return (self._unit.T if transpose else self._unit) @ x

    def solve(self, x: Tensor, transpose: bool) -> Tensor:
        matrix = self._unit.T if transpose else self._unit
        return torch.linalg.solve_triangular(matrix, x, upper=transpose, unitriangular=True)


class SparseCore(DenseCore):
    """The same operations, for a core too large to hold whole."""

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(_numpy(self._columns), np.arange(self._size + 1))

    @cached_property
    def _strict(self) -> sparse.csc_matrix:
        parts = _wide(self._entries), _numpy(self._rows), self._starts
        return sparse.csc_matrix(parts, (self._size,) * 2)

    @cached_property
    def _lower(self) -> sparse.csc_matrix:
        return self._strict + sparse.identity(self._size, format="csc")

    @cached_property
    def _solver(self) -> SuperLU:
        return _in_given_order(self._lower)

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(x)).to(self._entries.dtype).to(self._entries.device)

    def _read(self, matrix: sparse.spmatrix) -> Tensor:
        """The entries of ``matrix`` on the factor's pattern. SciPy leaves out exact zeros."""
        found = sparse.tril(matrix, -1, format="csc").sorted_indices().tocoo()
        keys = _numpy(self._columns) * self._size + _numpy(self._rows)
        entries = np.zeros(len(keys))
        given = found.data != 0
        wanted = found.col[given].astype(np.int64) * self._size + found.row[given]
        entries[np.searchsorted(keys, wanted)] = found.data[given]
        return self._tensor(entries)

    def factorise(self, pivots: Tensor) -> tuple[Tensor, Tensor] | None:
        try:
            factor = _in_given_order(self._strict + self._strict.T + sparse.diags(_numpy(pivots)))
        except RuntimeError:  # singular
            return None
        found = factor.U.diagonal()
        if not ((found > 0).all() and (factor.perm_r == np.arange(self._size)).all()):
            return None
        return self._tensor(found), self._read(factor.L)

    def square(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self._lower @ sparse.diags(_numpy(pivots)) @ self._lower.T
        return self._tensor(matrix.diagonal()), self._read(matrix)

    def invert(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        """Takahashi's recursion, from the roots of the elimination tree down. The covariance among
        a column's rows is part of that among its parent and the parent's rows."""
        starts, rows, entries = self._starts, self._strict.indices, self._strict.data
        variances, covariances = 1 / _wide(pivots), np.zeros(len(rows))
        children: list[list[int]] = [[] for _ in range(self._size + 1)]
        for column in range(self._size):
            children[rows[starts[column]] if starts[column] < starts[column + 1] else -1].append(
                column
            )
        pending = [(column, rows[:0], np.zeros((0, 0))) for column in children[-1]]
        while pending:
            check_time()
            column, known, block = pending.pop()
            span = slice(starts[column], starts[column + 1])
            if len(known) > len(rows[span]):
                chosen = np.searchsorted(known, rows[span])
                block = block[np.ix_(chosen, chosen)]
            covariances[span] = across = -block @ entries[span]
            variances[column] -= across @ entries[span]
            if children[column]:
                front = np.empty((len(across) + 1,) * 2)
                front[0, 0], front[1:, 1:] = variances[column], block
                front[0, 1:] = front[1:, 0] = across
                known = np.concatenate([[column], rows[span]])
                pending += [(child, known, front) for child in children[column]]
        return self._tensor(variances), self._tensor(covariances)

    def multiply(self, x: Tensor, transpose: bool) -> Tensor:
        return self._tensor((self._lower.T if transpose else self._lower) @ _wide(x))

    def solve(self, x: Tensor, transpose: bool) -> Tensor:
        if not x.shape[1]:
            return x
        return self._tensor(self._solver.solve(_wide(x), "T" if transpose else "N"))


class DenseCores:
    """A :class:`DenseCore` for each column of ``entries``, and so for each vector."""

    def __init__(self, structure: Structure, entries: Tensor) -> None:
        start, span = structure.core_start, structure.core_entries
        self._size, self._entries = structure.size - start, entries
        self._slots = (structure.columns[span] - start) * self._size + structure.rows[span] - start

    @cached_property
    def _strict(self) -> Tensor:
        flat = self._entries.new_zeros(self._entries.shape[1], self._size**2)
        return flat.index_copy_(1, self._slots, self._entries.T).unflatten(1, (self._size, -1)).mT

    def factorise(self, pivots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As for one core, and which of them are positive definite."""
        lower, failed = torch.linalg.cholesky_ex(self._strict + torch.diag_embed(pivots.T))
        roots = diagonal(lower)
        entries = (lower / roots.unsqueeze(1)).mT.flatten(1).index_select(1, self._slots)
        return roots.square().T, entries.T, failed == 0

    def multiply(self, x: Tensor, transpose: bool) -> Tensor:
        return x + matvec(self._strict.mT if transpose else self._strict, x.T).T

    def solve(self, x: Tensor, transpose: bool) -> Tensor:
        matrix, x = self._strict.mT if transpose else self._strict, x.T.unsqueeze(-1)
        return torch.linalg.solve_triangular(matrix, x, upper=transpose, unitriangular=True)[
            ..., 0
        ].T


class SparseCores:
    """Likewise, a :class:`SparseCore` for each."""

    def __init__(self, structure: Structure, entries: Tensor) -> None:
        self._cores = [SparseCore(structure, x.nan_to_num(0.0, 0.0, 0.0)) for x in entries.T]

    def multiply(self, x: Tensor, transpose: bool) -> Tensor:
        return torch.cat([a.multiply(x[:, [i]], transpose) for i, a in enumerate(self._cores)], 1)

    def solve(self, x: Tensor, transpose: bool) -> Tensor:
        return torch.cat([a.solve(x[:, [i]], transpose) for i, a in enumerate(self._cores)], 1)


def _in_given_order(matrix: sparse.spmatrix) -> SuperLU:
    options = {"SymmetricMode": True, "Equil": False}
    check_time()
    with refusing_memory_errors(f"The sparse factor of {matrix.shape[0]:,} latents", REMEDY):
        return splu(sparse.csc_matrix(matrix), "NATURAL", diag_pivot_thresh=0.0, options=options)


def _numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy()


def _wide(x: Tensor) -> np.ndarray:
    """In float64, which the device may lack."""
    return _numpy(x).astype(np.float64, copy=False)
