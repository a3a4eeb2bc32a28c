"""The locals' precision given the globals, read from products with the Hessian."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._core.numerics import diagonal, eye, from_spectrum, solve_triangular, spectrum
from ..._core.randomness import randn
from .. import Dense, Family, Sparse
from ..nodes import rotations
from ..required import NEWTON_RANGE
from ..sparse import nodes
from ..sparse.root import COUPLING_UNIT
from .local_root import LocalRoot, colour_masks

#: The most pairs in a full set of nodes. Up to so many locals, their covariance is exact.
_MAX_PAIRS = 160

#: The potential's Hessian times vectors ``[M, d]``, or None if it has none.
Products = Callable[[Tensor], Tensor | None]


@dataclass(frozen=True)
class Precision(ABC):
    """Vectors of all latents are ``[N, d]``, and whitened ones of the locals ``[N, n]``."""

    locals_: Tensor
    globals_: Tensor
    scales: Tensor  # [n], the root's diagonal factor
    left_out: float = field(default=0.0, kw_only=True)  # roughly, the nats that its form loses

    @property
    @abstractmethod
    def num_products(self) -> int:
        """How many :meth:`measured` takes."""

    @abstractmethod
    def measured(self, products: Products, slack: float) -> Precision | None:
        """The one that ``products`` show, or None if they show none. An approximate form may leave
        out about ``slack`` nats."""

    @abstractmethod
    def joint(self, slopes: Tensor, root: Tensor) -> Family:
        """The covariance of all latents, where the globals' has the Cholesky factor ``root`` and
        the means move with them by ``slopes [g, d]``."""

    @abstractmethod
    def _times_root(self, x: Tensor, transpose: bool) -> Tensor: ...

    @property
    def dim(self) -> int:
        return len(self.locals_) + len(self.globals_)

    @property
    def log_scales(self) -> Tensor:
        """Of the root's factors. They add up to its log determinant."""
        return self.scales.log()

    @property
    def full_pairs(self) -> int:
        """How many pairs of nodes have the right covariance, or near enough."""
        return min(self.num_products, _MAX_PAIRS)

    def columns(self, pairs: int, generator: torch.Generator) -> Tensor:
        """A unit vector among the ``pairs`` of nodes for each local, ``[pairs, n]``. They are
        random, so that over many locals the errors of the higher moments cancel."""
        if pairs >= len(self.locals_):
            return rotations((pairs,), self.scales, generator)[:, : len(self.locals_)]
        draws = randn((pairs, len(self.locals_)), self.scales, generator)
        return draws / draws.norm(dim=0)

    def trimmed(self, slack: float) -> Precision:
        """Without parts that are together worth well under ``slack`` nats."""
        return self

    def axes(self, entries: Tensor) -> Tensor:
        """The unit vectors ``[len(entries), d]`` of these latents."""
        return self.scales.new_zeros(len(entries), self.dim).scatter_(1, entries[:, None], 1.0)

    def unwhiten(self, z: Tensor) -> Tensor:
        return self._spread(self._times_root(z, False))

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        return self._times_root(self._own(grads), True)

    def _own(self, x: Tensor) -> Tensor:
        return x.gather(1, self.locals_.expand(len(x), -1))

    def _spread(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), self.dim).scatter_(1, self.locals_.expand_as(x), x)


def locals_of(family: Family, globals_: Tensor) -> tuple[Tensor, Tensor]:
    """All other latents, and their scales."""
    scales = family.conditional_scales[0]
    (locals_,) = torch.ones_like(scales).index_fill(0, globals_, 0).nonzero().T
    return locals_, scales[locals_]


@dataclass(frozen=True)
class SparsePrecision(Precision):
    root: LocalRoot

    @classmethod
    def of(cls, family: Sparse) -> SparsePrecision:
        structure = family.structure
        locals_, globals_ = structure.order.tensor_split([structure.size])
        root = LocalRoot(structure, family.pivots[0].rsqrt(), family.tensors[1][0])
        return cls(locals_, globals_, root.scale, root)

    @property
    def num_products(self) -> int:
        return self.root.structure.colour_count

    @property
    def full_pairs(self) -> int:
        return nodes.local_pairs(self.root.structure)

    def columns(self, pairs: int, generator: torch.Generator) -> Tensor:
        like = self._spread(self.scales[None])
        return self._own(nodes.columns(self.root.structure, like, pairs, 0, generator))

    def measured(self, products: Products, slack: float) -> SparsePrecision | None:
        structure, units = self.root.structure, self._spread(self.scales[None])[0]
        if (found := products(colour_masks(structure) * units)) is None:
            return None
        root = LocalRoot.read(structure, found, units, NEWTON_RANGE[0] ** 2 / self.scales.square())
        return replace(self, scales=root.scale, root=root)

    def joint(self, slopes: Tensor, root: Tensor) -> Sparse:
        scale, unit = Dense.from_tril(root[None]).parameters().values()
        log_scale = torch.cat([self.scales.log()[None], scale], 1)
        coupling = -COUPLING_UNIT * self._own(slopes).T[None]
        entries, structure = self.root.entries[None], self.root.structure
        return Sparse(log_scale, entries, coupling, unit, structure=structure)

    def _times_root(self, x: Tensor, transpose: bool) -> Tensor:
        return self.root.whiten_gradient(x) if transpose else self.root.unwhiten(x)


@dataclass(frozen=True)
class DensePrecision(Precision):
    lower: Tensor  # its Cholesky factor

    @classmethod
    def of(cls, family: Family, globals_: Tensor) -> DensePrecision:
        locals_, scales = locals_of(family, globals_)
        return cls(locals_, globals_, scales, torch.diag(1 / scales))

    @property
    def num_products(self) -> int:
        return len(self.locals_)

    def measured(self, products: Products, slack: float) -> DensePrecision | None:
        if (found := products(self.axes(self.locals_))) is None:
            return None
        matrix = self._own(found).T
        lower, failed = torch.linalg.cholesky_ex(matrix)
        if failed:  # as under a Student t far from its data. Negative curvature counts by its size.
            values, vectors = spectrum(self.scales[:, None] * matrix * self.scales)
            sizes = from_spectrum(vectors, values.abs().clamp(*NEWTON_RANGE))
            lower, failed = torch.linalg.cholesky_ex(sizes / self.scales[:, None] / self.scales)
        return None if failed else replace(self, scales=1 / diagonal(lower), lower=lower)

    def joint(self, slopes: Tensor, root: Tensor) -> Dense:
        rows = slopes.new_empty(self.dim, self.dim)
        rows[self.locals_], rows[self.globals_] = self.unwhiten(eye(self.lower)), root.T @ slopes
        log_det = self.scales.log().sum() + diagonal(root).log().sum()
        return Dense(rows.T[None], log_det[None])

    def _times_root(self, x: Tensor, transpose: bool) -> Tensor:
        matrix = self.lower if transpose else self.lower.T
        return solve_triangular(matrix, x.T, upper=not transpose).T
