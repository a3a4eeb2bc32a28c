"""The Bures-Wasserstein gradient of ``KL(q || target)``, estimated on quadrature nodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._core.errors import Refusal
from .._core.numerics import choose, eye, is_usable
from .._gaussian import Nodes, Particles, interaction
from .._target.target import Target

Curvature = Literal["stein", "hessian"]


def require_curvature(curvature: object) -> None:
    if curvature not in ("stein", "hessian"):
        raise Refusal(f'curvature must be "stein" or "hessian", but got {curvature!r}.')


class Probe(NamedTuple):
    """The target at every node of every component."""

    nodes: Nodes
    points: Tensor  # [K, N, d]
    values: Tensor  # [K, N], log density; NaN where it or a derivative is not finite
    grads: Tensor  # [K, N, d]
    hessians: Tensor | None  # [K, N, d, d]
    by_parameters: Tensor  # the ELBO's flat gradient in the model's own parameters, if asked for

    def where(self, keep: Tensor, other: Probe) -> Probe:
        """This probe for the components in ``keep``, and one on like nodes for the rest."""
        hessians = self.hessians
        if hessians is not None and other.hessians is not None:
            hessians = choose(keep, hessians, other.hessians)
        nodes = self.nodes
        if nodes.z is not other.nodes.z:
            nodes = nodes._replace(z=choose(keep, nodes.z, other.nodes.z))
        points, values, grads = (
            choose(keep, a, b) for a, b in zip(self[1:4], other[1:4], strict=True)
        )
        return Probe(nodes, points, values, grads, hessians, self.by_parameters)

    def take(self, index: Tensor) -> Probe:
        hessians = None if self.hessians is None else self.hessians[index]
        points, values, grads = (x[index] for x in self[1:4])
        return Probe(self.nodes.take(index), points, values, grads, hessians, self.by_parameters)


class Gradient(NamedTuple):
    """For each component, with ``f = log q - log target`` and ``x = loc + R z``."""

    mean: Tensor  # [K, d], E grad_z f
    curvature: Tensor  # [K, ...], what the family holds of E hess_z f
    energy: Tensor  # [K], E f
    missing: Tensor  # [K], the share of nodes at which the target was not finite

    def elbo(self, q: Particles) -> Tensor:
        return -(q.weights * self.energy).sum()


def probe(
    target: Target,
    q: Particles,
    nodes: Nodes,
    curvature: Curvature = "stein",
    with_parameters: bool = False,
) -> Probe:
    """Evaluate the target on all nodes of all components, in one batch."""
    points = q.place(nodes.z)
    weights = nodes.weights * q.weights.unsqueeze(-1) if with_parameters else None
    values, grads, by_parameters = target.derivatives(points, weights)
    usable = is_usable(values, grads)
    hessians = None
    if curvature == "hessian":
        hessians = target.hessians(points)
        has_hessian = usable & hessians.sum((-1, -2)).isfinite()
        if usable.any() & ~has_hessian.any():
            raise Refusal(
                "The second derivative of the log density is NaN or infinite where its gradient is "
                'finite, as that of a power of zero can be. Use curvature="stein".'
            )
        usable = has_hessian
    return Probe(nodes, points, values.where(usable, torch.nan), grads, hessians, by_parameters)


def mean_energy(nodes: Nodes, excess: Tensor) -> Tensor:
    """Integrate ``log q - log target``."""
    return nodes.mean(worst_where_missing(excess)).nan_to_num(1e300, 1e300, 1e300)


def worst_where_missing(excess: Tensor) -> Tensor:
    """A node without a value counts as the worst one."""
    finite = excess.isfinite()
    return excess.where(finite, excess.where(finite, -torch.inf).amax(-1, keepdim=True))


@dataclass
class _Potential:
    """The derivatives that a family may ask for, beyond the gradients at its nodes."""

    target: Target
    loc: Tensor
    at_nodes: Tensor
    overlap: Tensor | None

    def gradients(self, offsets: Tensor) -> Tensor:
        return -self.target.values_and_grads(self.loc.unsqueeze(1) + offsets)[1]

    def products(self, offsets: Tensor, weights: Tensor, vectors: Tensor) -> Tensor | None:
        found = []
        for parts in zip(self.loc.unsqueeze(1) + offsets, -weights, vectors, strict=True):
            products = self.target.hessian_products(*parts) if self.target.trusts_hessians else None
            if products is None:
                return None
            found.append(products)
        return torch.stack(found)


def estimate(target: Target, q: Particles, found: Probe, interacting: bool = True) -> Gradient:
    """The gradient from a probe. Without ``interacting``, each component is fitted alone.

    A component's own entropy is differentiated in closed form, as in the paper. A node where the
    target is not finite adds no gradient. A component too narrow to be resolved is taken to
    overlap no other: the mixture's density at its points would be rounding error.
    """
    nodes, family = found.nodes, q.covariance
    finite, log_q = found.values.isfinite(), q.own_log_density(nodes.z)
    potential = _Potential(target, q.loc, -found.grads, None)
    grads = potential.at_nodes
    interacting = interacting and q.count > 1
    if interacting:
        mixed, score = interaction.log_density_and_score(q, found.points)
        log_q = choose(q.resolved, mixed, log_q + q.log_weights.unsqueeze(-1))
        overlap = score + family.unwhiten_gradient(nodes.z)
        potential.overlap = choose(q.resolved, overlap, torch.zeros_like(overlap))
        grads = grads + potential.overlap
    weights = nodes.weights.unsqueeze(1)
    if family.has_pattern:  # whose curvature comes from products, and reads only this mean
        total = weights @ grads.where(finite.unsqueeze(-1), 0.0)
        grads = family.whiten_gradient(total) + (weights * ~finite.unsqueeze(1)) @ nodes.z
        mean = grads[:, 0]
    else:
        grads = choose(finite, family.whiten_gradient(grads), nodes.z)
        mean = (weights @ grads)[:, 0]
    if found.hessians is None:
        curvature = family.curvature(nodes, grads, potential)
    else:
        curvature = _from_hessians(q, found, interacting)
    energy = mean_energy(nodes, log_q - found.values)
    return Gradient(mean, curvature, energy, (~finite).to(mean.dtype).mean(-1))


def _from_hessians(q: Particles, found: Probe, interacting: bool) -> Tensor:
    """``E hess_z f``, ``[K, d, d]``."""
    assert found.hessians is not None
    hessians, kept = -found.hessians, found.nodes.weights * found.values.isfinite()
    alone = kept.sum(-1)
    if interacting:
        mixed = hessians + interaction.log_density_hessian(q, found.points)
        hessians, alone = choose(q.resolved, mixed, hessians), alone * ~q.resolved
    average = torch.einsum("kn,knij->kij", kept, hessians.nan_to_num(0.0, 0.0, 0.0))
    whitened = q.covariance.whiten_gradient(q.covariance.whiten_gradient(average).mT)
    return whitened - alone[:, None, None] * eye(q.loc)
