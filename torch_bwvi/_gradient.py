"""The Bures-Wasserstein gradient of ``KL(q || target)``, estimated on quadrature nodes."""

from __future__ import annotations

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from . import _interaction
from ._errors import Refusal
from ._families import LOG_SQRT_2PI, Particles
from ._numerics import choose, eye, is_usable, matvec, symmetric
from ._targets.target import Target
from .quadrature import _Nodes

Curvature = Literal["stein", "hessian"]


def require_curvature(curvature: object) -> None:
    if curvature not in ("stein", "hessian"):
        raise Refusal(f'curvature must be "stein" or "hessian", but got {curvature!r}.')


class Probe(NamedTuple):
    """The target at every node of every component."""

    nodes: _Nodes
    points: Tensor  # [K, N, d]
    values: Tensor  # [K, N], log density; NaN where it or a derivative is not finite
    grads: Tensor  # [K, N, d]
    hessians: Tensor | None  # [K, N, d, d]

    def where(self, keep: Tensor, other: Probe) -> Probe:
        """This probe for the components in ``keep``, and one on the same nodes for the rest."""
        hessians = self.hessians
        if hessians is not None and other.hessians is not None:
            hessians = choose(keep, hessians, other.hessians)
        return Probe(
            self.nodes,
            choose(keep, self.points, other.points),
            choose(keep, self.values, other.values),
            choose(keep, self.grads, other.grads),
            hessians,
        )

    def take(self, index: Tensor) -> Probe:
        nodes = _Nodes(self.nodes.z[index], self.nodes.weights[index])
        hessians = None if self.hessians is None else self.hessians[index]
        return Probe(nodes, self.points[index], self.values[index], self.grads[index], hessians)


class Gradient(NamedTuple):
    """For each component, with ``f = log q - log target`` and ``x = loc + root z``."""

    mean: Tensor  # [K, d], E grad_z f
    slope: Tensor  # [K, d, d], E hess_z f; symmetric only up to quadrature error
    energy: Tensor  # [K], E f
    missing: Tensor  # [K], the share of nodes at which the target was not finite

    def elbo(self, q: Particles) -> Tensor:
        return -(q.weights * self.energy).sum()

    def gains(self) -> Tensor:
        """What a full step gains in ELBO, to second order, for each component."""
        return self.mean.square().sum(-1) / 2 + symmetric(self.slope).square().sum((-1, -2)) / 4

    def tangent(self, q: Particles) -> tuple[Tensor, Tensor]:
        """The gradient ``(E grad f, E hess f)`` in the target's own coordinates."""
        back = q.inverse_root.mT
        return matvec(back, self.mean), symmetric(back @ self.slope @ back.mT)


def probe(target: Target, q: Particles, nodes: _Nodes, curvature: Curvature = "stein") -> Probe:
    """Evaluate the target on all nodes of all components, in one batch."""
    points = q.place(nodes.z)
    values, grads = target.values_and_grads(points)
    usable = is_usable(values, grads)
    hessians = None
    if curvature == "hessian":
        hessians = target.hessians(points)
        usable &= hessians.sum((-1, -2)).isfinite()
    return Probe(nodes, points, values.where(usable, torch.nan), grads, hessians)


def own_log_density(q: Particles, z: Tensor) -> Tensor:
    """Each component's log density at its own whitened nodes."""
    return -0.5 * z.square().sum(-1) - (q.log_det + q.dim * LOG_SQRT_2PI).unsqueeze(-1)


def log_density_at(q: Particles, z: Tensor, points: Tensor) -> Tensor:
    """``log q`` at ``points = q.place(z)``."""
    return own_log_density(q, z) if q.count == 1 else _interaction.log_density(q, points)


def mean_energy(nodes: _Nodes, excess: Tensor) -> Tensor:
    """Integrate ``log q - log target``. A node without a value counts as the worst one."""
    finite = excess.isfinite()
    worst = excess.where(finite, -torch.inf).amax(-1, keepdim=True)
    return nodes.mean(excess.where(finite, worst)).nan_to_num(1e300, 1e300, 1e300)


def estimate(q: Particles, found: Probe, interacting: bool = True) -> Gradient:
    """The gradient from a probe. Without ``interacting``, each component is fitted alone.

    A component's own entropy is differentiated in closed form, as in the paper. A node where the
    target is not finite pulls in no direction. A component too narrow to be resolved is taken to
    overlap no other: the mixture's density at its points would be rounding error.
    """
    z, weights = found.nodes
    finite = found.values.isfinite()
    interacting = interacting and q.count > 1
    if interacting:
        log_q, score = _interaction.log_density_and_score(q, found.points)
        log_q = choose(q.resolved, log_q, own_log_density(q, z) + q.log_weights.unsqueeze(-1))
        pull = torch.baddbmm(
            choose(q.resolved, z, 0 * z), choose(q.resolved, score, 0 * z) - found.grads, q.root
        )
    else:
        log_q, pull = own_log_density(q, z), -found.grads @ q.root
    pull = choose(finite, pull, z) * weights.unsqueeze(-1)
    if found.hessians is None:
        slope = pull.mT @ z - eye(z)  # Stein's identity
    else:
        hessians, kept = -found.hessians, weights * finite
        alone = kept.sum(-1)
        if interacting:
            mixed = hessians + _interaction.log_density_hessian(q, found.points)
            hessians, alone = choose(q.resolved, mixed, hessians), alone * ~q.resolved
        average = torch.einsum("kn,knij->kij", kept, hessians.nan_to_num(0.0, 0.0, 0.0))
        slope = q.root.mT @ average @ q.root - alone[:, None, None] * eye(z)
    energy = mean_energy(found.nodes, log_q - found.values)
    return Gradient(pull.sum(1), slope, energy, (~finite).to(z.dtype).mean(-1))
