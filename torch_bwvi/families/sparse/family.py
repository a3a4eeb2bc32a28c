"""A precision that is as sparse as the model's Hessian, which loses nothing.

The best Gaussian has the precision ``E hess V``, so latents that share no factor of the density
have a zero there. The globals, which share one with nearly everything, are held apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ..._core.memory import require_memory
from ..._core.numerics import diagonal, from_spectrum, median, spectrum, tame
from ..base import BOUNDED_RANGE, NEWTON_RANGE, Derivatives, Family, Proposal
from ..dense import Dense
from ..nodes import Nodes, Rule, mirrored, rotations, signs
from . import sums
from .factor import Factor, factorise
from .structure import Structure

#: Pairs of nodes for the gradient, besides one for each global. Latents this many levels apart
#: share a pair, and are by then all but uncorrelated. Fewer than the first number make the
#: fourth moments noisy.
_MIN_PAIRS, _MAX_PAIRS = 6, 10
#: Pairs of nodes for the Hessian, each of which costs a product for every colour and global.
_HESSIAN_PAIRS = 2
#: From this many colours on, the Hessian at the mean stands in for its average if that loses fewer
#: nats than the second number, or a like share of what the gradient still promises.
_MANY_COLOURS, _CENTRAL_LOSS = 8, 0.02
#: Blocks take their nodes from this many random frames, of at most the second number of entries in
#: all, so that their errors do not add up.
_FRAMES, _FRAME_ENTRIES = 4096, 2**19
#: Refitting the locals takes at most this share from the globals' curvature. More is noise, which
#: adds up over the locals, or a saddle.
_MAX_REFIT = 0.9
#: A sum over this many locals has little noise. So a global whose whitened curvature is below the
#: second number has collapsed, and doubles in width however short the locals' noise keeps the step.
_MANY_LOCALS, _COLLAPSED = 100, 0.05
#: The globals' means wait while a step changes the locals' log precisions by this much on average,
#: or a whole step would lower the typical one by as much.
_UNFITTED = 1.0
#: The whitened curvature of a sum at the start.
_WEAK_SUM = 1e-6
#: Noise in the coupling adds up over the locals, and narrows the globals. Adam moves every
#: parameter at one speed, so the coupling is held times this, which slows it.
_COUPLING_UNIT = 16
#: How many float64 arrays of d by (globals + pairs + colours) a step may hold at once.
_WORKING_COPIES = 24


class Sparse(Family):
    """Globals ``x_g = R_g z_g``, and locals ``x_l = L^-T diag(s) z_l - W x_g`` given them.

    ``L`` is unit lower triangular with the entries ``factor``, and ``coupling [K, n, g]`` is ``16
    W``. ``log_conditional_scale`` holds ``log s`` in the order of elimination, and then the log
    diagonal of ``R_g``, whose rows divided by that diagonal are ``global_factor``.

    If the pattern has ``k`` sums, the last ``k^2`` numbers of ``factor`` are the logarithm of their
    curvature, and :class:`Sums` narrows ``z_l`` by it first.
    """

    name = "sparse"
    PARAMETERS = ("log_conditional_scale", "factor", "coupling", "global_factor")
    structure: Structure

    def __init__(self, *tensors: Tensor, structure: Any = None) -> None:
        super().__init__(*tensors, structure=structure.on(tensors[0].device))

    @classmethod
    def independent(cls, scales: Tensor, structure: Any = None) -> Sparse:
        (count, dim), size = scales.shape, structure.size
        numbers = dim * (3 * (dim - size) + 2 * _MAX_PAIRS) + 2 * len(structure.rows)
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

    def rescaled(self, factors: Tensor) -> Sparse:
        """Exact, except that any sums keep their weights."""
        structure, (log_scale, factor, coupling, shared) = self.structure, self.tensors
        factors, factor = factors[:, structure.order], factor.clone()
        factor[:, : len(structure.rows)] *= (
            factors[:, structure.columns] / factors[:, structure.rows]
        )
        coupling = (
            coupling * factors[:, : structure.size, None] / factors[:, None, structure.size :]
        )
        return Sparse(log_scale + factors.log(), factor, coupling, shared, structure=structure)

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

    @property
    def neighbours(self) -> Tensor:
        return self.structure.neighbours

    @cached_property
    def globals_(self) -> Dense:
        """The globals' marginal covariance."""
        scale = self.tensors[0][:, self.structure.size :]
        return Dense.from_parameters({"scale": scale, "scale_tril": self.tensors[3]})

    @cached_property
    def _coupling(self) -> Tensor:
        return self.tensors[2] / _COUPLING_UNIT

    @cached_property
    def _local_scale(self) -> Tensor:
        return self.tensors[0][:, : self.structure.size, None].exp()

    @cached_property
    def _factors(self) -> list[Factor]:
        return [Factor(self.structure, x[: len(self.structure.rows)]) for x in self.tensors[1]]

    @property
    def _log_strength(self) -> Tensor:
        size = len(self.structure.pattern.sums)
        return self.tensors[1][:, len(self.structure.rows) :].reshape(self.count, size, size)

    @property
    def _sum_weights(self) -> Tensor:
        return self.structure.sum_tensors(self.tensors[0].dtype)[0]

    @cached_property
    def _sums(self) -> sums.Sums | None:
        if not len(self.structure.pattern.sums):
            return None
        directions = self._split(self._sum_weights[None])[0]
        return sums.Sums(
            self._each(Factor.solve, directions) * self._local_scale, self._log_strength
        )

    def _root(self, x: Tensor, inverse: bool = False, transpose: bool = False) -> Tensor:
        """Multiply ``[K, n, N]`` by the root of the locals' covariance given the globals."""
        operation = Factor.multiply if inverse else Factor.solve
        scale = 1 / self._local_scale if inverse else self._local_scale
        narrow = (
            partial(self._sums.apply, inverse=inverse, transpose=transpose) if self._sums else None
        )
        if inverse == transpose:
            return self._each(operation, (narrow(x) if narrow else x) * scale, not transpose)
        x = self._each(operation, x, not transpose) * scale
        return narrow(x) if narrow else x

    @cached_property
    def log_det(self) -> Tensor:
        return self.tensors[0].sum(-1) + (self._sums.log_det if self._sums else 0)

    def _each(self, operation: Callable[..., Tensor], x: Tensor, transpose: bool = False) -> Tensor:
        parts = [operation(f, rows, transpose) for f, rows in zip(self._factors, x, strict=True)]
        return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Locals ``[K, n, N]`` and globals ``[K, g, N]``, from ``[K, N, d]``."""
        x = x.mT.expand(self.count, -1, -1).contiguous().index_select(1, self.structure.order)
        return x[:, : self.structure.size], x[:, self.structure.size :]

    def _join(self, local: Tensor, shared: Tensor) -> Tensor:
        return torch.cat([local, shared], 1).index_select(1, self.structure.position).mT

    def colour(self, z: Tensor) -> Tensor:
        local, shared = self._split(z)
        shared = self.globals_.root @ shared
        return self._join(
            torch.baddbmm(self._root(local), self._coupling, shared, alpha=-1), shared
        )

    def whiten(self, offsets: Tensor) -> Tensor:
        local, shared = self._split(offsets)
        local = self._root(torch.baddbmm(local, self._coupling, shared), inverse=True)
        return self._join(local, self.globals_.whiten(shared.mT).mT)

    def whiten_gradient(self, grads: Tensor) -> Tensor:
        local, shared = self._split(grads)
        shared = self.globals_.root.mT @ (shared - self._coupling.mT @ local)
        return self._join(self._root(local, transpose=True), shared)

    def colour_gradient(self, whitened: Tensor) -> Tensor:
        local, shared = self._split(whitened)
        local = self._root(local, inverse=True, transpose=True)
        shared = self.globals_.colour_gradient(shared.mT).mT + self._coupling.mT @ local
        return self._join(local, shared)

    @cached_property
    def _pivots(self) -> Tensor:
        return self._local_scale[..., 0].pow(-2)

    def _with_globals(self, variances: Tensor) -> Tensor:
        through = (self._coupling @ self.globals_.root).square().sum(-1)
        scales = torch.cat([(variances + through).sqrt(), self.globals_.scales], 1)
        return scales[:, self.structure.position]

    @cached_property
    @torch.no_grad()
    def scales(self) -> Tensor:
        pairs = zip(self._factors, self._pivots, strict=True)
        variances = torch.stack([f.variances(pivots) for f, pivots in pairs])
        if self._sums:
            loadings = self._each(Factor.solve, self._sums.basis * self._local_scale, True)
            variances += ((loadings @ self._sums.stretch).square() - loadings.square()).sum(-1)
        return self._with_globals(variances)

    @cached_property
    def _rough_variances(self) -> Tensor:
        """Of the locals given the globals."""
        draws = self.structure.rough_draws.to(self._local_scale).expand(self.count, -1, -1)
        spread = self._root(draws).square().mean(-1)
        return spread.maximum(1 / self._pivots)

    @cached_property
    def scale_guess(self) -> Tensor:
        return self._with_globals(self._rough_variances)

    @cached_property
    def conditional_scales(self) -> Tensor:
        return self.tensors[0].exp()[:, self.structure.position]

    # A step from the target

    def nodes(self, rule: Rule, generator: torch.Generator | None, effort: int) -> Nodes:
        structure = self.structure
        depth = len(structure.levels) + structure.size - structure.core_start
        pairs = effort * min(max(depth, _MIN_PAIRS), _MAX_PAIRS) + self.dim - structure.size
        for_hessian = mirrored(self._half(effort * _HESSIAN_PAIRS, generator), 1)
        if pairs >= self.dim:
            return rule(2 * pairs)._replace(extra=for_hessian)
        return mirrored(self._half(pairs, generator), self.count, for_hessian)

    def _half(self, pairs: int, generator: torch.Generator | None) -> Tensor:
        """Unit columns ``[pairs, d]``. A latent's is orthogonal to those of all that it depends on,
        as far as there are enough. The nodes then have the right covariance wherever the model
        reads it, so a Gaussian target gives no noise."""
        structure, like = self.structure, self.tensors[0]
        shared = torch.arange(self.dim - structure.size, device=like.device)
        frame = rotations((pairs,), like, generator)
        free = frame[len(shared) :] if pairs > len(shared) + 1 else frame
        count = min(_FRAMES, _FRAME_ENTRIES // len(free) ** 2 + 1, structure.block_count)
        frames = (rotations((count, len(free)), like, generator) @ free).flatten(0, 1)
        local = frames[structure.blocks % count * len(free) + structure.depths % len(free)]
        half = torch.cat([local, frame[shared % pairs]]) * signs((self.dim, 1), like, generator)
        return half[structure.position].T

    def curvature(self, nodes: Nodes, pulls: Tensor, potential: Derivatives) -> Tensor:
        """The locals' Hessian on the pattern; the Hessian times the globals' whitened directions,
        which float32 resolves where it would not the plain axes; and the other components' pull."""
        colours, rows, columns, _ = self.structure.readings
        masks = colours == torch.arange(self.structure.colour_count, device=rows.device)[:, None]
        units = self.conditional_scales * self.structure.signs
        probes = masks * units.unsqueeze(1)
        directions = self._join(-self._coupling @ self.globals_.root, self.globals_.root)
        others = torch.cat([directions, self._anchor_probes()], 1) if self._sums else directions
        products = self._products(nodes, pulls, potential, probes, others)
        strength = sums.strength(self._log_strength) if self._sums else self._log_strength
        if products is None:
            entries = self._by_differences(nodes, masks, potential)
            images = self._images_by_differences(nodes, directions, potential)
        else:
            ends = [len(masks), len(masks) + directions.shape[1]]
            products, images, anchored = products.tensor_split(ends, 1)
            if self._sums:
                _, chosen, left, right = self.structure.sum_tensors(products.dtype)
                anchored = anchored / self.conditional_scales[:, chosen, None]
                strength = left @ anchored @ right
                products = products - probes @ self._sum_weights.T @ strength @ self._sum_weights
            entries = products[:, colours[columns], rows] / units[:, columns]
        parts = [entries, strength.flatten(1), images.flatten(1)]
        if potential.overlap is not None:
            parts.append(self._pathwise(nodes, potential.overlap))
        return torch.cat(parts, 1)

    def _anchor_probes(self) -> Tensor:
        chosen = self.structure.sum_tensors(self.tensors[0].dtype)[1]
        index = torch.arange(self.dim, device=chosen.device)
        return (index == chosen[:, None]) * self.conditional_scales.unsqueeze(1)

    def _products(
        self, nodes: Nodes, pulls: Tensor, potential: Derivatives, probes: Tensor, others: Tensor
    ) -> Tensor | None:
        """The mean Hessian times the colours' ``probes``, and then the ``others``. Many probes are
        taken at the mean alone if one random one shows that to be as good, as it is in a linear
        mixed model."""
        few = self.colour(nodes.extra.z), nodes.extra.weights.expand(self.count, -1)
        if probes.shape[1] < _MANY_COLOURS:
            return potential.products(*few, torch.cat([probes, others], 1))
        centre = few[0][:, -1:], torch.ones_like(few[1][:, :1])
        trial = probes.sum(1, keepdim=True) * nodes.z[:, :1].sign()
        whole = potential.products(*few, torch.cat([trial, others], 1))
        central = potential.products(*centre, trial)
        if whole is None or central is None:
            return None
        missed = self._split((whole[:, :1] - central) * self.conditional_scales[:, None])[0]
        gradient = (nodes.weights.unsqueeze(1) @ pulls).square().sum((1, 2))
        suffices = missed.square().sum((1, 2)) / 4 < _CENTRAL_LOSS * (1 + gradient / 10)
        offsets, weights = centre if suffices.all() else few
        own = potential.products(offsets, weights, probes)
        return None if own is None else torch.cat([own, whole[:, 1:]], 1)

    def _by_differences(self, nodes: Nodes, masks: Tensor, potential: Derivatives) -> Tensor:
        """The Hessian's entries from gradients alone, which also see a kink.

        Latents of one colour are independent given the rest, so mirroring them about their
        conditional means leaves the Gaussian as it is. Stein's identity then holds for each.
        """
        _, rows, columns, _ = self.structure.readings
        diagonals = torch.cat([self._precision[:, : self.structure.size], self.globals_.scales], 1)
        deviations = self.colour_gradient(nodes.z) / diagonals[:, None, self.structure.position]
        offsets, weighted = self.colour(nodes.z), deviations * nodes.weights.unsqueeze(-1)
        entries = offsets.new_zeros(self.count, len(rows))
        for mask, own in zip(masks, self.structure.readings_by_colour, strict=True):
            change = self._change(potential, offsets, 2 * deviations * mask)
            entries[:, own] = (change[..., rows[own]] * weighted[..., columns[own]]).sum(1)
        return entries / (2 * (weighted * deviations).sum(1)[:, columns])

    def _images_by_differences(
        self, nodes: Nodes, directions: Tensor, potential: Derivatives
    ) -> Tensor:
        """Likewise for the globals' whitened ``directions``, by mirroring each in turn."""
        offsets, images = self.colour(nodes.z), torch.empty_like(directions)
        for index, z in enumerate(nodes.z[..., self.global_entries, None].unbind(2)):
            change = self._change(potential, offsets, 2 * z * directions[:, index, None])
            images[:, index] = (z * nodes.weights.unsqueeze(-1) * change).sum(1) / 2
        return images

    def _change(self, potential: Derivatives, offsets: Tensor, moves: Tensor) -> Tensor:
        """How much larger the gradient is at the nodes than ``moves`` back from them. Where that is
        not finite, this Gaussian's own stands in, which asks for no step."""
        change = potential.at_nodes - potential.gradients(offsets - moves)
        if change.sum().isfinite():
            return change
        return change.where(change.isfinite(), self.colour_gradient(self.whiten(moves)))

    def _pathwise(self, nodes: Nodes, grads: Tensor) -> Tensor:
        """The tangent of the mean over the nodes of a function with these gradients."""
        with torch.enable_grad():
            leaves = self.map(lambda x: x.detach().requires_grad_())
            total = (leaves.colour(nodes.z) * grads * nodes.weights.unsqueeze(-1)).sum()
            return self.tangent(torch.autograd.grad(total, leaves.tensors, materialize_grads=True))

    @cached_property
    def _precision(self) -> Tensor:
        pairs = zip(self._factors, self._pivots, strict=True)
        return torch.stack([factor.precision(pivots) for factor, pivots in pairs])

    def newton(
        self, mean: Tensor, curvature: Tensor, h: Tensor, least: Tensor | None, eps: float
    ) -> Proposal:
        structure, size, slots = self.structure, self.structure.size, self.structure.readings[3]
        limits, blend = BOUNDED_RANGE if least is None else NEWTON_RANGE, h
        shared = self.dim - size
        sizes = [len(slots), self._log_strength[0].numel(), shared * self.dim]
        entries, strength, images, overlap = curvature.tensor_split([*accumulate(sizes)], 1)
        matrix = entries.new_zeros(self.count, size + len(structure.rows))
        matrix[:, slots] = entries
        if not (blend.eq(1).all() and entries.isfinite().all()):
            matrix = self._precision.lerp(
                matrix.where(matrix.isfinite(), self._precision), blend[:, None]
            )
        found = [
            factorise(structure, x, limits[0] * pivots)
            for x, pivots in zip(matrix, self._pivots, strict=True)
        ]
        pivots, factor = (torch.stack(part) for part in zip(*found, strict=True))
        pivots = pivots.minimum(limits[1] * self._pivots)
        if self._sums:
            old = sums.strength(self._log_strength)
            strength = old.lerp(tame(strength).view_as(old), blend[:, None, None])
            factor = torch.cat([factor, sums.logarithm(strength).flatten(1)], 1)
        log_scale = torch.cat([-pivots.log() / 2, self.tensors[0][:, size:]], 1)
        new = Sparse(log_scale, factor, *self.tensors[2:], structure=structure)

        # The globals' curvature with the locals refitted, in their whitened coordinates.
        local, own = self._split(tame(images).reshape(self.count, shared, self.dim))
        local, root = local * blend[:, None, None], self.globals_.root
        corner = root.mT @ (own * blend[:, None, None] - self._coupling.mT @ local)
        values, vectors = spectrum(corner)
        blended, stiffest = values + 1 - blend[:, None], values.abs().sum(-1) / max(shared, 1)
        if size > _MANY_LOCALS:
            blended = blended.where(
                values.abs() > _COLLAPSED * blend[:, None], blended.clamp(max=0.25)
            )
        across = new._root(local, transpose=True)
        values, vectors = spectrum(_less(blended, vectors, across.mT @ across))
        values = values.clamp(*limits)
        values = values.maximum(1e-12 * values.sum(-1, keepdim=True))
        inverse = torch.linalg.cholesky_ex(from_spectrum(vectors, 1 / values)).L
        response = new._root(across)
        coupling = self.tensors[2] + _COUPLING_UNIT * self.globals_.colour_gradient(response)
        new = Sparse(log_scale, factor, coupling, self.tensors[3], structure=structure)
        new = new.with_globals(root @ inverse)
        if overlap.shape[1]:
            new = new.exp((-h[:, None] * tame(overlap)).clamp(-0.5, 0.5))
        if least is None or not (shared and size):
            return self._proposal(new, mean, h, least)
        # Blending leaves a far too wide global its whole step, however short h is.
        pace = (h + (1 - h) * blend / stiffest).clamp(max=1)
        # A scale would collapse onto locals that have not yet spread to their data.
        ratios = pivots / self._pivots
        too_narrow = 1 + (median(ratios, -1) - 1) / h < math.exp(-_UNFITTED)
        too_narrow &= size > _MANY_LOCALS * shared  # fewer do not force a collapse
        unfitted = too_narrow | (ratios.log().abs().mean(-1) > _UNFITTED)
        return self._proposal(new, mean, h, least, pace.where(~unfitted, 0.0))

    # Coordinates

    @cached_property
    def _entry_weights(self) -> Tensor:
        variances = self._rough_variances[:, self.structure.rows]
        weights = (self._pivots[:, self.structure.columns] * variances).sqrt()
        return torch.nn.functional.pad(weights, (0, self._log_strength[0].numel()), value=0.5**0.5)

    def _to_chart(self, changes: Sequence[Tensor]) -> list[Tensor]:
        root, scale_change = self.globals_.root, changes[0][:, self.structure.size :, None]
        coupling = self._root(changes[2] @ (root / _COUPLING_UNIT), inverse=True)
        moved = scale_change * root + diagonal(root).unsqueeze(-1) * changes[3].tril(-1)
        within = self.globals_.whiten(moved.mT).mT.tril(-1)
        return [changes[1] * self._entry_weights, coupling, within]

    def _from_chart(self, scale_change: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
        root, scale_change = self.globals_.root, scale_change[:, self.structure.size :]
        coupling = self._root(parts[1])
        moved = root @ (parts[2].tril(-1) + torch.diag_embed(scale_change))
        unit = (moved - scale_change.unsqueeze(-1) * root) / diagonal(root).unsqueeze(-1)
        return [
            parts[0] / self._entry_weights,
            _COUPLING_UNIT * self.globals_.colour_gradient(coupling),
            unit.tril(-1),
        ]

    def _summed_parts(self, tangent: Tensor) -> tuple[Tensor, float]:
        first = self.dim + self.tensors[1].shape[1]
        coupling = tangent[:, first : first + self.tensors[2][0].numel()].view_as(self.tensors[2])
        return coupling.mT, self.structure.multiple

    @property
    def width(self) -> float:
        return 1 + self.tangent_size / self.dim

    def with_globals(self, root: Tensor) -> Sparse:
        """The same locals given the globals, whose covariance has this Cholesky factor."""
        scale, unit = Dense.from_tril(root).parameters().values()
        log_scale = torch.cat([self.tensors[0][:, : self.structure.size], scale], 1)
        return Sparse(log_scale, *self.tensors[1:3], unit, structure=self.structure)

    # Batches of independent groups, for a structure from Structure.of_groups

    def carry_locals(self, loc: Tensor, change: Tensor) -> None:
        """Move the locals' means in place, as they follow a ``change [K, g]`` in the globals'."""
        moves = (self.tensors[2] @ (change.unsqueeze(-1) / -_COUPLING_UNIT))[..., 0]
        loc.scatter_add_(1, self.structure.order[: self.structure.size].expand_as(moves), moves)

    def like_average_group(self, other: Sparse) -> Sparse:
        """This structure, with the globals of ``other`` and its average block in every group."""
        groups, theirs = self.structure.level_sizes[0], other.structure.level_sizes[0]
        size = other.structure.size

        def spread(x: Tensor, blocks: int) -> Tensor:
            mean = x.unflatten(1, (blocks, theirs, -1)).mean(2, keepdim=True)
            return mean.expand(-1, -1, groups, *mean.shape[3:]).flatten(1, 3)

        levels = other.structure.levels
        log_scale, factor, coupling, shared = other.tensors
        return Sparse(
            torch.cat([spread(log_scale[:, :size], len(levels)), log_scale[:, size:]], 1),
            torch.cat([factor[:, :0], *(spread(factor[:, x.entries], 1) for x in levels[:-1])], 1),
            spread(coupling, len(levels)),
            shared,
            structure=self.structure,
        )

    @staticmethod
    def group_indices(structure: Structure, rows: Tensor) -> list[Tensor | slice]:
        """Where the groups ``rows`` and the globals lie along the second dimension of each
        tensor."""
        groups, size = structure.level_sizes[0], len(structure.levels)
        local = (groups * torch.arange(size, device=rows.device)[:, None] + rows).flatten()
        shared = torch.arange(structure.size, structure.pattern.dim, device=rows.device)
        entries = [
            level.entries.start + (rows[:, None] * width + torch.arange(width, device=rows.device))
            for level, width in zip(structure.levels, range(size - 1, -1, -1), strict=True)
        ]
        return [
            torch.cat([local, shared]),
            torch.cat([x.flatten() for x in entries]),
            local,
            slice(None),
        ]


def _less(values: Tensor, vectors: Tensor, refit: Tensor) -> Tensor:
    """The matrix of this spectrum less ``refit``, kept positive definite."""
    roots = values.abs().clamp(min=NEWTON_RANGE[0]).sqrt()
    root, inverse = from_spectrum(vectors, roots), from_spectrum(vectors, 1 / roots)
    shares, vectors = spectrum(inverse @ refit @ inverse)
    return root @ from_spectrum(vectors, (1 - shares).abs().clamp(1 - _MAX_REFIT, 1)) @ root
