"""The factor ``L D L^T`` of one component's sparse precision, level by level and then its core.

A symmetric matrix on the factor's pattern is one vector: its diagonal, and then its entries.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._core.limits import check_time
from ..._core.numerics import is_transformed
from .core import DenseCore, DenseCores, SparseCore, SparseCores
from .structure import Structure

#: The most entries of an array over the factor's entries and some vectors that are held at once.
_CHUNK_ENTRIES = 2**23
#: A core that is not positive definite is blended with its old diagonal by these factors in turn.
_SHIFTS = (0.0, 0.03, 0.3, 1.0, 4.0, 30.0, 1e3, 1e6)


def _core(structure: Structure, entries: Tensor) -> DenseCore:
    kind = DenseCore if structure.dense_core else SparseCore
    return kind(structure, entries[structure.core_entries])


def _cores(structure: Structure, entries: Tensor) -> DenseCores | SparseCores:
    kind = DenseCores if structure.dense_core else SparseCores
    return kind(structure, entries[structure.core_entries])


class Factor:
    """``L``, from its ``entries`` below the diagonal. Vectors are the columns of ``[n, N]``.

    With ``N`` columns of entries, each vector has a factor of its own, and can only be multiplied
    and solved, with no derivative.
    """

    def __init__(self, structure: Structure, entries: Tensor) -> None:
        self.structure, self.entries = structure, entries

    @cached_property
    def _core(self) -> Any:
        return (_core if self.entries.dim() == 1 else _cores)(self.structure, self.entries.detach())

    @cached_property
    def _by_vector(self) -> Tensor:
        entries = self.entries.detach()
        return entries.T.contiguous() if entries.dim() > 1 else entries[None]

    def multiply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """``L x`` or ``L^T x``, differentiable in ``x`` and in the entries."""
        return self._apply(x, transpose, False)

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        """``L^-1 x`` or ``L^-T x``, likewise."""
        return self._apply(x, transpose, True)

    def _apply(self, x: Tensor, transpose: bool, inverse: bool) -> Tensor:
        if not (len(self.entries) and x.numel()):
            return x
        if is_transformed(x, self.entries):
            return _Product.apply(self.entries, x, self, transpose, inverse)
        return self._sweep(x, transpose, inverse)

    def _holding(self, entries: Tensor) -> Factor:
        """This factor, whose core may be ready, unless a transform has put in other entries."""
        return self if entries is self.entries else Factor(self.structure, entries)

    def _sweep(self, given: Tensor, transpose: bool, inverse: bool) -> Tensor:
        # With each vector contiguous, gather and scatter are several times as quick as indexing.
        structure, x = self.structure, given.T.clone(memory_format=torch.contiguous_format)
        source, sink = structure.columns, structure.rows
        source, sink = (sink, source) if transpose else (source, sink)
        # A solve reads what it has written, and a product what it was given.
        forwards = inverse != transpose
        stages = [*(level.entries for level in structure.levels), None]
        entries, start = self._by_vector, structure.core_start
        for span in stages if forwards else reversed(stages):
            if span is not None and span.stop > span.start:
                terms = x.gather(1, source[span].expand(len(x), -1))
                terms.mul_(-entries[:, span] if inverse else entries[:, span])
                x.scatter_add_(1, sink[span].expand_as(terms), terms)
            elif span is None and start < structure.size:
                operation = self._core.solve if inverse else self._core.multiply
                x[:, start:] = operation(x[:, start:].T, transpose).T
        return x.T

    def precision(self, pivots: Tensor) -> Tensor:
        """``L D L^T``."""
        structure, start = self.structure, self.structure.core_start
        scaled = self.entries * pivots[structure.columns]
        matrix = torch.cat([pivots, scaled])
        if start < structure.size:
            diagonal, entries = self._core.square(pivots[start:])
            matrix[start : structure.size] = diagonal
            matrix[structure.size :][structure.core_entries] = entries
        for _, span, left, right, targets in structure.levels:
            matrix.index_add_(0, targets, self.entries[span][left] * scaled[span][right])
        return matrix

    def variances(self, pivots: Tensor) -> Tensor:
        """The diagonal of ``(L D L^T)^-1``, by selected inversion."""
        structure, start = self.structure, self.structure.core_start
        inverse = torch.cat([1 / pivots, torch.zeros_like(self.entries)])
        diagonal, off_diagonal = inverse[: structure.size], inverse[structure.size :]
        if start < structure.size:
            diagonal[start:], off_diagonal[structure.core_entries] = self._core.invert(
                pivots[start:]
            )
        for _, span, left, right, targets in reversed(structure.levels):
            entries, known, own = self.entries[span], inverse[targets], off_diagonal[span]
            own.index_add_(0, left, -entries[right] * known)
            own.index_add_(0, right, -entries[left] * known * (left != right))
            diagonal.index_add_(0, structure.columns[span], -entries * own)
        return diagonal


def factorise(structure: Structure, matrix: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """``D`` and the entries of ``L``. A negative pivot counts by its size, and none is left below
    ``floor``, so the result is positive definite whatever the matrix is. As in Gill and Murray's
    method, a pivot also grows where it would turn a later one negative, which bounds ``L``.

    ``matrix`` and ``floor`` may have a column for each of several matrices.
    """
    matrix, start = matrix.clone(), structure.core_start
    pivots, entries = matrix[: structure.size], matrix[structure.size :]
    for latents, span, left, right, targets in structure.levels:
        pivots[latents] = pivots[latents].abs().maximum(floor[latents])
        if span.stop == span.start:
            continue
        scaled, rows, columns = entries[span].clone(), structure.rows[span], structure.columns[span]
        needed = scaled.square() / pivots[rows].abs().maximum(floor[rows])
        index = columns if matrix.dim() == 1 else columns[:, None].expand_as(needed)
        pivots.scatter_reduce_(0, index, 2 * needed * (needed > pivots[columns]), "amax")
        entries[span] /= pivots[columns]
        matrix.index_add_(0, targets, -entries[span][left] * scaled[right])
    if start < structure.size:
        (_finish if matrix.dim() == 1 else _finish_each)(structure, pivots, entries, floor)
    return pivots, entries


def _finish(structure: Structure, pivots: Tensor, entries: Tensor, floor: Tensor) -> None:
    """Factorise the core in place."""
    start = structure.core_start
    core, diagonal = _core(structure, entries), pivots[start:].abs()
    found, margin = None, diagonal + floor[start:]
    for shift in _SHIFTS:
        check_time()
        if (found := core.factorise(diagonal + shift * margin)) is not None:
            # The first shift that works may leave it all but singular.
            found = core.factorise(diagonal + 2 * shift * margin) if shift else found
            break
    found = found or (diagonal, torch.zeros_like(entries[structure.core_entries]))
    pivots[start:], entries[structure.core_entries] = found[0].maximum(floor[start:]), found[1]


def _finish_each(structure: Structure, pivots: Tensor, entries: Tensor, floor: Tensor) -> None:
    """:func:`_finish` for each column: at once for dense cores that need no shift."""
    start, span = structure.core_start, structure.core_entries
    left = (pivots.sum(0) + entries.sum(0)).isfinite()
    if structure.dense_core:
        found, below, done = DenseCores(structure, entries[span]).factorise(pivots[start:].abs())
        pivots[start:] = found.maximum(floor[start:]).where(done, pivots[start:])
        entries[span], left = below.where(done, entries[span]), left & ~done
    for column in left.nonzero()[:, 0].tolist() if left.any() else ():  # which can be recorded
        _finish(structure, pivots[:, column], entries[:, column], floor[:, column])


class _Product(torch.autograd.Function):
    """``L x``, ``L^T x`` or their inverses. The derivative in ``L`` stays on its pattern.

    Each derivative is made of such products, and so can be differentiated again.
    """

    @staticmethod
    def forward(
        entries: Tensor, x: Tensor, factor: Factor, transpose: bool, inverse: bool
    ) -> Tensor:
        return factor._holding(entries)._sweep(x, transpose, inverse)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        entries, x, ctx.factor, ctx.transpose, ctx.inverse = inputs
        ctx.save_for_backward(entries, output if ctx.inverse else x)
        ctx.save_for_forward(entries, output if ctx.inverse else x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None, None, None]:
        (entries, operand), structure = ctx.saved_tensors, ctx.factor.structure
        by_x = ctx.factor._holding(entries)._apply(grad, not ctx.transpose, ctx.inverse)
        by_entries = None
        if ctx.needs_input_grad[0]:
            pair = (-by_x if ctx.inverse else grad), operand
            by_row, by_column = pair[::-1] if ctx.transpose else pair
            width = max(1, _CHUNK_ENTRIES // len(structure.rows))
            chunks = zip(by_row.split(width, 1), by_column.split(width, 1), strict=True)
            by_entries = sum((a[structure.rows] * b[structure.columns]).sum(1) for a, b in chunks)
        return by_entries, by_x, None, None, None  # type: ignore[return-value]

    @staticmethod
    def jvp(ctx: Any, by_entries: Tensor, by_x: Tensor, *_: None) -> Tensor:
        (entries, operand), structure = ctx.saved_tensors, ctx.factor.structure
        factor, ends = ctx.factor._holding(entries), (structure.columns, structure.rows)
        source, sink = ends[::-1] if ctx.transpose else ends
        moved = torch.zeros_like(operand).index_add(0, sink, by_entries[:, None] * operand[source])
        if ctx.inverse:
            return factor.solve(by_x - moved, ctx.transpose)
        return factor.multiply(by_x, ctx.transpose) + moved

    @staticmethod
    def vmap(
        info: Any, dims: Any, entries: Tensor, x: Tensor, factor: Factor, *options: bool
    ) -> tuple[Tensor, int]:
        if dims[0] is None:  # the batch becomes more columns
            x = x.movedim(dims[1], 1)
            return factor._holding(entries)._apply(x.flatten(1), *options).reshape_as(x), 1
        x = x.expand(info.batch_size, -1, -1) if dims[1] is None else x.movedim(dims[1], 0)
        pairs = zip(entries.movedim(dims[0], 0), x, strict=True)
        return torch.stack([factor._holding(a)._apply(b, *options) for a, b in pairs]), 0
