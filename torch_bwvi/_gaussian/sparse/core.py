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
        self._structure, self._entries = structure, entries
        self._size = structure.size - structure.core_start

    def _matrix(self, entries: Tensor, pivots: Tensor) -> Tensor:
        matrix = torch.diag(pivots)
        matrix.view(-1).scatter_(0, self._structure.core_slots, entries)
        return matrix.T

    def _below(self, matrix: Tensor) -> Tensor:
        return matrix.T.flatten().gather(0, self._structure.core_slots)

    @cached_property
    def _unit(self) -> Tensor:
        return self._matrix(self._entries, self._entries.new_ones(self._size))

    def factorise(self, pivots: Tensor) -> tuple[Tensor, Tensor] | None:
        """Taking ``entries`` as those of a symmetric matrix with this diagonal: ``D`` and the
        entries of ``L``. None unless it is positive definite."""
        lower, failed = torch.linalg.cholesky_ex(self._matrix(self._entries, pivots))
        roots = diagonal(lower)
        return None if failed else (roots.square(), self._below(lower / roots))

    def square(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal and the entries of ``L D L^T``."""
        matrix = (self._unit * pivots) @ self._unit.T
        return diagonal(matrix), self._below(matrix.T)  # the same, in the order of memory

    def invert(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        """The same entries of its inverse."""
        matrix = torch.cholesky_inverse(self._unit * pivots.sqrt())
        return diagonal(matrix), self._below(matrix)

    def multiply(self, x: Tensor, transpose: bool) -> Tensor:
        return (self._unit.T if transpose else self._unit) @ x

    def solve(self, x: Tensor, transpose: bool) -> Tensor:
        matrix = self._unit.T if transpose else self._unit
        return torch.linalg.solve_triangular(matrix, x, upper=transpose, unitriangular=True)


class SparseCore(DenseCore):
    """The same operations, for a core too large to hold whole."""

    def _filled(self, diagonal: np.ndarray | float) -> sparse.csc_matrix:
        """The lower triangle. Entries that are zero stay in it."""
        rows, starts, is_below = self._structure.core_layout
        data = np.empty(len(rows))
        data[starts[:-1]], data[is_below] = diagonal, _wide(self._entries)
        return sparse.csc_matrix((data, rows, starts), (self._size,) * 2)

    @cached_property
    def _lower(self) -> sparse.csc_matrix:
        return self._filled(1.0)

    @cached_property
    def _solver(self) -> SuperLU:
        return _in_given_order(self._lower)

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(x)).to(self._entries.dtype).to(self._entries.device)

    def _read(self, matrix: sparse.spmatrix) -> Tensor:
        """The entries of a lower triangle on the factor's pattern."""
        rows, starts, is_below = self._structure.core_layout
        matrix = matrix.tocsr().tocsc()  # which sorts the rows in linear time
        if not np.array_equal(matrix.indices, rows):  # SciPy leaves out exact zeros
            columns = np.repeat(np.arange(self._size), np.diff(starts))
            return self._tensor(np.asarray(matrix[rows[is_below], columns[is_below]]).ravel())
        return self._tensor(matrix.data[is_below])

    def factorise(self, pivots: Tensor) -> tuple[Tensor, Tensor] | None:
        try:
            half = self._filled(_wide(pivots) / 2).copy()
            half.eliminate_zeros()  # the fill, which SuperLU finds more quickly by itself
            factor = _in_given_order(half + half.T)
        except RuntimeError:  # singular
            return None
        found = factor.U.diagonal()
        if not ((found > 0).all() and (factor.perm_r == np.arange(self._size)).all()):
            return None
        return self._tensor(found), self._read(factor.L)

    def square(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self._lower @ sparse.diags(_numpy(pivots)) @ self._lower.T
        return self._tensor(matrix.diagonal()), self._read(sparse.tril(matrix))

    def invert(self, pivots: Tensor) -> tuple[Tensor, Tensor]:
        """Takahashi's recursion, from the roots of the elimination tree down. The covariance among
        a column's rows is part of that among its parent and the parent's rows."""
        starts = self._structure.core_layout[1] - np.arange(self._size + 1)
        rows, entries = _numpy(self._structure.core_slots) % self._size, _wide(self._entries)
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
        self._size, self._entries = structure.size - structure.core_start, entries
        self._slots = structure.core_slots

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
