"""Carry a covariance over into another form, by fitting that form to the old Gaussian."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._core.limits import check_time
from ..._core.randomness import new_generator, randn
from ..._gaussian import Dense, Diagonal, Family, LowRank, Particles
from ..._gaussian.low_rank import Rank
from ...quadrature import SphericalRadial

#: A sparse form takes two to five Newton steps. Subspace iteration has most of its gain by this.
_MAX_STEPS = 12
#: They end at a step whose squared length, for each latent, is below this.
_ARRIVED = 1e-10
#: A loss of fewer nats than this is no more than a fit's own error,
_SLIGHT = 0.02
#: with this added for each latent, which is worth 1% of its standard deviation.
_SLIGHT_EACH = 1e-4
#: Draws that measure the loss, to within a factor of two if it lies in one direction.
_DRAWS = 8


def convert(q: Particles, kind: type[Family], structure: Any = None) -> Particles:
    """``q`` in another form: the same Gaussians if that can hold them, and else ones with the same
    marginals and what it can hold of their correlations."""
    old = q.covariance
    if isinstance(old, LowRank) and kind is LowRank and structure.fixed in (None, old.rank):
        if structure == old.structure:
            return q
        return replace(q, covariance=LowRank(*old.tensors, structure=structure))
    if isinstance(old, kind) and kind in (Dense, Diagonal):
        return q
    if isinstance(old, Diagonal) or kind is Diagonal:
        return replace(q, covariance=kind.independent(old.scales, structure))
    if kind is Dense:
        Dense.require_fit(q.count, q.dim, q.loc.device)
        return replace(q, covariance=Dense.from_tril(old.scale_tril()))
    new = fitted(kind.independent(old.conditional_scales, structure), old)
    if nats_lost(old, new):
        # Entries outside a pattern disturb the reading of those in it, and may spoil them all.
        new = _closer(
            old, new.rescaled(old.scales / new.scales), kind.independent(old.scales, structure)
        )
    return replace(q, covariance=new)


def convert_like(q: Particles, like: Particles) -> Particles:
    """So that the two can be joined. They must have the same pattern, if any."""
    family = like.covariance
    if isinstance(family, LowRank):
        tensors = convert(q, LowRank, Rank(family.rank)).covariance.tensors
        return replace(q, covariance=LowRank(*tensors, structure=family.structure))
    return q.settled()


def nats_lost(old: Family, new: Family) -> float:
    """Roughly the KL divergence between them, in the worst component. Zero if it is slight."""
    nats = float(_divergence(old, new).max())
    return 0.0 if nats < _SLIGHT + _SLIGHT_EACH * old.dim else nats


def _closer(old: Family, first: Family, second: Family) -> Family:
    """For each component on its own, so that an idle one does not spoil the rest."""
    return first.where(_divergence(old, first) < _divergence(old, second), second)


def _divergence(old: Family, new: Family) -> Tensor:
    """``[K]``, to second order and from a few draws."""
    like = old.tensors[0]
    z = randn((1, _DRAWS, old.dim), like, new_generator(like, 0)).expand(old.count, -1, -1)
    error = old.whiten_gradient(_precision_times(new, old.unwhiten(z))) - z
    return error.square().sum(-1).mean(-1).nan_to_num(math.inf, math.inf) / 4


def _precision_times(family: Family, offsets: Tensor) -> Tensor:
    return family.unwhiten_gradient(family.whiten(offsets))


@dataclass
class _Centred:
    """A centred Gaussian, as the target of :meth:`Family.curvature`."""

    family: Family
    at_nodes: Tensor
    overlap: Tensor | None = None

    def gradients(self, offsets: Tensor) -> Tensor:
        return _precision_times(self.family, offsets)

    def products(self, offsets: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
        return _precision_times(self.family, vectors)


def fitted(new: Family, old: Family, steps: int = _MAX_STEPS) -> Family:
    """``new``, brought as near to ``old`` as its form allows."""
    centre = torch.zeros_like(new.tensors[0])
    generator, one = new_generator(centre, 0), torch.ones_like(new.log_det)
    rule, eps = partial(SphericalRadial()._nodes, centre, generator), torch.finfo(one.dtype).eps
    best = new
    for _ in range(steps):
        check_time()
        nodes = new.nodes(rule, generator, 1)
        target = _Centred(old, _precision_times(old, new.unwhiten(nodes.z)))
        curvature = new.curvature(nodes, new.whiten_gradient(target.at_nodes), target)
        step = new.newton(centre, curvature, one, 1e-3 * one, eps)
        new = step.covariance
        best = _closer(old, new, best)
        if step.squared_stretch.max() < _ARRIVED * new.dim:
            break
    return best
