"""A sparse precision as a distribution, and its coordinates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._core.memory import require_memory
from ..._core.numerics import diagonal
from ..base import Family
from ..dense import Dense
from .factor import Factor
from .nodes import MAX_PAIRS
from .structure import Structure
from .sums import Sums

#: The whitened curvature of a sum at the start.
_WEAK_SUM = 1e-6
#: Noise in the coupling adds up over the locals, and narrows the globals. Adam moves every
#: parameter at one speed, so the coupling is held times this, which slows it.
COUPLING_UNIT = 16
#: How many float64 arrays of d by (globals + pairs + colours) a step may hold at once.
_WORKING_COPIES = 24
#: The entries of vectors that a product takes at once on a CPU: 4 MiB.
_CHUNK_ENTRIES = 2**19

S = TypeVar("S", bound="SparseRoot")


def _in_chunks(product: Callable[[Any, Tensor], Tensor]) -> Callable[[Any, Tensor], Tensor]:
    """A product makes a dozen copies of its vectors. Small ones are reused by the allocator and
    stay in the CPU's cache; large ones are mapped and zeroed anew each time."""

    @wraps(product)
    def chunked(family: SparseRoot, x: Tensor) -> Tensor:
        width = max(1, _CHUNK_ENTRIES // (family.count * family.dim))
        if x.shape[1] <= width or not x.is_cpu or family.tensors[1].numel() > 4 * x[:, 0].numel():
            return product(family, x)
        return torch.cat([product(family, part) for part in x.split(width, 1)], 1)

    return chunked


class SparseRoot(Family):
    """Globals ``x_g = R_g z_g``, and locals ``x_l = L^-T diag(s) z_l - W x_g`` given them.

    ``L`` is unit lower triangular with the entries ``factor``, and ``coupling [K, n, g]`` is ``16
    W``. ``log_conditional_scale`` holds ``log s`` in the order of elimination, and then the log
    diagonal of ``R_g``, whose rows divided by that diagonal are ``global_factor``.

    If the pattern has ``k`` sums, the last ``k^2`` numbers of ``factor`` are the logarithm of their
    curvature, and :class:`Sums` narrows ``z_l`` by it first.
    """

    name = "sparse"
    PARAMETERS = ("log_conditional_scale", "factor", "coupling", "global_factor")
    has_pattern = True
    structure: Structure

    def __init__(self, *tensors: Tensor, structure: Any = None) -> None:
        super().__init__(*tensors, structure=structure.on(tensors[0].device))

    @classmethod
    def independent(cls: type[S], scales: Tensor, structure: Any = None) -> S:
        (count, dim), size = scales.shape, structure.size
        numbers = dim * (3 * (dim - size) + 2 * MAX_PAIRS) + 2 * len(structure.rows)
        what = f"A sparse precision over {dim:,} latents, {dim - size:,} of them global,"
        remedy = 'Lower num_components, or use covariance="low_rank" or "diagonal"'
        require_memory(_WORKING_COPIES * 8 * count * numbers, scales.device, what, remedy)
        shapes = (len(structure.rows),), (size, dim - size), (dim - size,) * 2
        zeros = (scales.new_zeros(count, *shape) for shape in shapes)
        entries, *rest = zeros
        # The sums start too weak to matter.
        weak = torch.diag(scales.new_ones(len(structure.pattern.sums))).flatten()
        weak = weak * (_WEAK_SUM / scales.amax(-1, keepdim=True).square()).log()
        log_scale = scales[:, structure.on(scales.device).order].log()
        return cls(log_scale, torch.cat([entries, weak], 1), *rest, structure=structure)

    def rescaled(self: S, factors: Tensor) -> S:
        """Exact, except that any sums keep their weights."""
        structure, (log_scale, factor, coupling, shared) = self.structure, self.tensors
        factors, factor = factors[:, structure.order], factor.clone()
        factor[:, : len(structure.rows)] *= (
            factors[:, structure.columns] / factors[:, structure.rows]
        )
        coupling = (
            coupling * factors[:, : structure.size, None] / factors[:, None, structure.size :]
        )
        return type(self)(log_scale + factors.log(), factor, coupling, shared, structure=structure)

    @classmethod
    def parameter_shapes(cls, dim: int, structure: Any, last: int) -> list[tuple[int, ...]]:
        entries, shared = len(structure.rows), dim - structure.size
        sums = len(structure.pattern.sums)
        return [(dim,), (entries + sums**2,), (structure.size, shared), (shared, shared)]

    def saved_structure(self) -> Tensor:
        return self.structure.saved

    @classmethod
    def load_structure(cls, saved: Tensor | None) -> Structure:
        assert saved is not None
        return Structure.load(saved, torch.device("cpu"))

    def describe(self, is_lossy: bool = False) -> str:
        return f"sparse precision: {self.structure.describe()}"

    # The distribution

    @property
    def global_entries(self) -> Tensor:
        return self.structure.order[self.structure.size :]

    @cached_property
    def globals_(self) -> Dense:
        """The globals' marginal covariance."""
        scale = self.tensors[0][:, self.structure.size :]
        return Dense.from_parameters({"scale": scale, "scale_tril": self.tensors[3]})

    @cached_property
    def coupling(self) -> Tensor:
        return self.tensors[2] / COUPLING_UNIT

    @cached_property
    def _local_scale(self) -> Tensor:
        return self.tensors[0][:, : self.structure.size, None].exp()

    @cached_property
    def _factors(self) -> list[Factor]:
        return [Factor(self.structure, x[: len(self.structure.rows)]) for x in self.tensors[1]]

    @property
    def log_strength(self) -> Tensor:
        size = len(self.structure.pattern.sums)
        return self.tensors[1][:, len(self.structure.rows) :].reshape(self.count, size, size)

    @property
    def sum_weights(self) -> Tensor:
        return self.structure.sum_tensors(self.tensors[0].dtype)[0]

    @cached_property
    def sums(self) -> Sums | None:
        if not len(self.structure.pattern.sums):
            return None
        directions = self.split(self.sum_weights[None])[0]
        return Sums(self._each(Factor.solve, directions) * self._local_scale, self.log_strength)

    def local_root(self, x: Tensor, inverse: bool = False, transpose: bool = False) -> Tensor:
        """Multiply ``[K, n, N]`` by the root of the locals' covariance given the globals."""
        operation = Factor.multiply if inverse else Factor.solve
        scale = 1 / self._local_scale if inverse else self._local_scale
        narrow = (
            partial(self.sums.apply, inverse=inverse, transpose=transpose) if self.sums else None
        )
        if inverse == transpose:
            return self._each(operation, (narrow(x) if narrow else x) * scale, not transpose)
        x = self._each(operation, x, not transpose) * scale
        return narrow(x) if narrow else x

    @cached_property
    def log_det(self) -> Tensor:
        return self.tensors[0].sum(-1) + (self.sums.log_det if self.sums else 0)

    def _each(self, operation: Callable[..., Tensor], x: Tensor, transpose: bool = False) -> Tensor:
        parts = [operation(f, rows, transpose) for f, rows in zip(self._factors, x, strict=True)]
        return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Locals ``[K, n, N]`` and globals ``[K, g, N]``, from ``[K, N, d]``."""
        x = x.expand(self.count, -1, -1)
        x = x.gather(2, self.structure.order.expand_as(x)).mT
        return x[:, : self.structure.size], x[:, self.structure.size :]

    def join(self, local: Tensor, shared: Tensor) -> Tensor:
        x = torch.cat([local.mT, shared.mT], 2)
        return x.gather(2, self.structure.position.expand_as(x))

    def _coupled(self, local: Tensor, shared: Tensor, sign: int) -> Tensor:
        """``local + sign W shared``, with each vector contiguous as :meth:`split` leaves it."""
        return torch.baddbmm(local.mT, shared.mT, self.coupling.mT, alpha=sign).mT

    @_in_chunks
    def unwhiten(self, z: Tensor) -> Tensor:
        local, shared = self.split(z)
        shared = self.globals_.root @ shared
        return self.join(self._coupled(self.local_root(local), shared, -1), shared)

    @_in_chunks
    def whiten(self, offsets: Tensor) -> Tensor:
        local, shared = self.split(offsets)
        local = self.local_root(self._coupled(local, shared, 1), inverse=True)
        return self.join(local, self.globals_.whiten(shared.mT).mT)

    @_in_chunks
    def whiten_gradient(self, grads: Tensor) -> Tensor:
        local, shared = self.split(grads)
        shared = self.globals_.root.mT @ (shared - self.coupling.mT @ local)
        return self.join(self.local_root(local, transpose=True), shared)

    @_in_chunks
    def unwhiten_gradient(self, whitened: Tensor) -> Tensor:
        local, shared = self.split(whitened)
        local = self.local_root(local, inverse=True, transpose=True)
        shared = self.globals_.unwhiten_gradient(shared.mT).mT + self.coupling.mT @ local
        return self.join(local, shared)

    @cached_property
    def pivots(self) -> Tensor:
        return self._local_scale[..., 0].pow(-2)

    def _with_globals(self, variances: Tensor) -> Tensor:
        through = (self.coupling @ self.globals_.root).square().sum(-1)
        scales = torch.cat([(variances + through).sqrt(), self.globals_.scales], 1)
        return scales[:, self.structure.position]

    @cached_property
    @torch.no_grad()
    def scales(self) -> Tensor:
        pairs = zip(self._factors, self.pivots, strict=True)
        variances = torch.stack([f.variances(pivots) for f, pivots in pairs])
        if self.sums:
            loadings = self._each(Factor.solve, self.sums.basis * self._local_scale, True)
            variances += ((loadings @ self.sums.stretch).square() - loadings.square()).sum(-1)
        return self._with_globals(variances)

    @cached_property
    def _rough_variances(self) -> Tensor:
        """Of the locals given the globals."""
        draws = self.structure.rough_draws.to(self._local_scale).expand(self.count, -1, -1)
        spread = self.local_root(draws).square().mean(-1)
        return spread.maximum(1 / self.pivots)

    @cached_property
    def scale_guess(self) -> Tensor:
        return self._with_globals(self._rough_variances)

    @cached_property
    def conditional_scales(self) -> Tensor:
        return self.tensors[0].exp()[:, self.structure.position]

    @cached_property
    def precision(self) -> Tensor:
        pairs = zip(self._factors, self.pivots, strict=True)
        return torch.stack([factor.precision(pivots) for factor, pivots in pairs])

    # Coordinates

    @cached_property
    def _entry_weights(self) -> Tensor:
        variances = self._rough_variances[:, self.structure.rows]
        weights = (self.pivots[:, self.structure.columns] * variances).sqrt()
        return torch.nn.functional.pad(weights, (0, self.log_strength[0].numel()), value=0.5**0.5)

    def _to_chart(self, changes: Sequence[Tensor]) -> list[Tensor]:
        root, scale_change = self.globals_.root, changes[0][:, self.structure.size :, None]
        coupling = self.local_root(changes[2] @ (root / COUPLING_UNIT), inverse=True)
        moved = scale_change * root + diagonal(root).unsqueeze(-1) * changes[3].tril(-1)
        within = self.globals_.whiten(moved.mT).mT.tril(-1)
        return [changes[1] * self._entry_weights, coupling, within]

    def _from_chart(self, scale_change: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
        root, scale_change = self.globals_.root, scale_change[:, self.structure.size :]
        coupling = self.local_root(parts[1])
        moved = root @ (parts[2].tril(-1) + torch.diag_embed(scale_change))
        unit = (moved - scale_change.unsqueeze(-1) * root) / diagonal(root).unsqueeze(-1)
        return [
            parts[0] / self._entry_weights,
            COUPLING_UNIT * self.globals_.unwhiten_gradient(coupling),
            unit.tril(-1),
        ]

    def _summed_parts(self, tangent: Tensor) -> tuple[Tensor, float]:
        first = self.dim + self.tensors[1].shape[1]
        coupling = tangent[:, first : first + self.tensors[2][0].numel()].view_as(self.tensors[2])
        return coupling.mT, self.structure.multiple

    @property
    def width(self) -> float:
        return 1 + self.tangent_size / self.dim

    def with_globals(self: S, root: Tensor) -> S:
        """The same locals given the globals, whose covariance has this Cholesky factor."""
        scale, unit = Dense.from_tril(root).parameters().values()
        log_scale = torch.cat([self.tensors[0][:, : self.structure.size], scale], 1)
        return type(self)(log_scale, *self.tensors[1:3], unit, structure=self.structure)
