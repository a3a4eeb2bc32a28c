"""A precision that is as sparse as the model's Hessian, which loses nothing.

The best Gaussian has the precision ``E hess V``, so latents that share no factor of the density
have a zero there. The globals, which share one with nearly everything, are held apart.
"""

from __future__ import annotations

import math
from itertools import accumulate

import torch
from torch import Tensor

from ..._core.numerics import from_spectrum, median, spectrum, tame
from ..nodes import DrawNodes, Nodes
from ..required import BOUNDED_RANGE, NEWTON_RANGE, Derivatives, Update
from .curvature import measure
from .factor import factorise
from .nodes import draw_nodes
from .root import COUPLING_UNIT, SparseRoot
from .sums import logarithm
from .sums import strength as strength_of

#: Refitting the locals takes at most this share from the globals' curvature. More is noise, which
#: adds up over the locals, or a saddle.
_MAX_REFIT = 0.9
#: A sum over this many locals has little noise.
_MANY_LOCALS = 100
#: So a global whose whitened curvature is below this has collapsed, and doubles in width however
#: short the locals' noise keeps the step.
_COLLAPSED = 0.05
#: The globals' means wait while a step changes the locals' log precisions by this much on average,
#: or a whole step would lower the typical one by as much.
_UNFITTED = 1.0


class Sparse(SparseRoot):
    """:class:`SparseRoot`, with Newton's step."""

    def nodes(
        self, rule: DrawNodes, generator: torch.Generator | None, node_multiple: int
    ) -> Nodes:
        return draw_nodes(self.structure, self.tensors[0], rule, generator, node_multiple)

    def curvature(self, nodes: Nodes, grads: Tensor, potential: Derivatives) -> Tensor:
        return measure(self, nodes, grads, potential)

    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, min_factor: Tensor | None, eps: float
    ) -> Update[Sparse]:
        structure, size, slots = self.structure, self.structure.size, self.structure.readings[3]
        limits, blend = BOUNDED_RANGE if min_factor is None else NEWTON_RANGE, h
        shared = self.dim - size
        sizes = [len(slots), self.log_strength[0].numel(), shared * self.dim]
        entries, strength, images, overlap = curvature.tensor_split([*accumulate(sizes)], 1)
        matrix = entries.new_zeros(self.count, size + len(structure.rows))
        matrix[:, slots] = entries
        if not (blend.eq(1).all() and entries.isfinite().all()):
            matrix = self.precision.lerp(
                matrix.where(matrix.isfinite(), self.precision), blend[:, None]
            )
        found = [
            factorise(structure, x, limits[0] * pivots)
            for x, pivots in zip(matrix, self.pivots, strict=True)
        ]
        pivots, factor = (torch.stack(part) for part in zip(*found, strict=True))
        pivots = pivots.minimum(limits[1] * self.pivots)
        if self.sums:
            old = strength_of(self.log_strength)
            strength = old.lerp(tame(strength).view_as(old), blend[:, None, None])
            factor = torch.cat([factor, logarithm(strength).flatten(1)], 1)
        log_scale = torch.cat([-pivots.log() / 2, self.tensors[0][:, size:]], 1)
        new = Sparse(log_scale, factor, *self.tensors[2:], structure=structure)

        # The globals' curvature with the locals refitted, in their whitened coordinates.
        local, own = self.split(tame(images).reshape(self.count, shared, self.dim))
        local, root = local * blend[:, None, None], self.globals_.root
        corner = root.mT @ (own * blend[:, None, None] - self.coupling.mT @ local)
        values, vectors = spectrum(corner)
        blended, stiffest = values + 1 - blend[:, None], values.abs().sum(-1) / max(shared, 1)
        if size > _MANY_LOCALS:
            blended = blended.where(
                values.abs() > _COLLAPSED * blend[:, None], blended.clamp(max=0.25)
            )
        across = new.local_root(local, transpose=True)
        values, vectors = spectrum(with_locals_refitted(blended, vectors, across.mT @ across))
        values = values.clamp(*limits)
        values = values.maximum(1e-12 * values.sum(-1, keepdim=True))
        inverse = torch.linalg.cholesky_ex(from_spectrum(vectors, 1 / values)).L
        response = new.local_root(across)
        coupling = self.tensors[2] + COUPLING_UNIT * self.globals_.unwhiten_gradient(response)
        new = Sparse(log_scale, factor, coupling, self.tensors[3], structure=structure)
        new = new.with_globals(root @ inverse)
        if overlap.shape[1]:
            new = new.exp((-h[:, None] * tame(overlap)).clamp(-0.5, 0.5))
        if min_factor is None or not (shared and size):
            return self._update(new, mean, h, min_factor)
        # Blending leaves a far too wide global its whole step, however short h is.
        pace = (h + (1 - h) * blend / stiffest).clamp(max=1)
        # A scale would collapse onto locals that have not yet spread to their data.
        ratios = pivots / self.pivots
        too_narrow = 1 + (median(ratios, -1) - 1) / h < math.exp(-_UNFITTED)
        too_narrow &= size > _MANY_LOCALS * shared  # fewer do not force a collapse
        unfitted = too_narrow | (ratios.log().abs().mean(-1) > _UNFITTED)
        return self._update(new, mean, h, min_factor, pace.where(~unfitted, 0.0))


def with_locals_refitted(values: Tensor, vectors: Tensor, refit: Tensor) -> Tensor:
    """The matrix of this spectrum less ``refit``, kept positive definite."""
    roots = values.abs().clamp(min=NEWTON_RANGE[0]).sqrt()
    root, inverse = from_spectrum(vectors, roots), from_spectrum(vectors, 1 / roots)
    shares, vectors = spectrum(inverse @ refit @ inverse)
    return root @ from_spectrum(vectors, (1 - shares).abs().clamp(1 - _MAX_REFIT, 1)) @ root
