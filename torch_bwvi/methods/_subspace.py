"""Whitened steps for one Gaussian in many dimensions, with few nodes and no d^3 work.

A step measures the curvature exactly along a subspace of ``RANK`` directions, and on the diagonal
elsewhere. The residuals then point to where the fit is worst, and span the next subspace.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._families import Particles
from .._gradient import mean_energy, own_log_density
from .._numerics import eye, from_spectrum, is_usable, randn
from ..quadrature import _Nodes, _random_frames
from ._base import Problem
from ._exponential import capped, spectrum

RANK = 64
#: From this many latents on, subspace steps are quicker than dense ones.
MIN_DIM = 400


class Sketch(NamedTuple):
    """What one probe shows of the whitened gradient ``a`` and curvature ``H = I + S``."""

    nodes: _Nodes
    values: Tensor  # [1, N]
    mean: Tensor  # [d], a
    basis: Tensor  # [d, k], orthonormal
    image: Tensor  # [d, k], H basis
    others: Tensor  # [d, k], normal draws orthogonal to the basis
    others_image: Tensor  # [d, k], H others
    elbo: Tensor
    missing: Tensor

    def residuals(self) -> Tensor:
        return self.image - self.basis + (self.others_image - self.others) / RANK**0.5

    def sizes(self) -> tuple[Tensor, Tensor]:
        """``|S|^2`` in the rows and columns of the subspace, and in the rest."""
        within = self.image - self.basis
        seen = 2 * within.square().sum() - (self.basis.T @ within).square().sum()
        rest = self.others_image - self.others
        return seen, (rest - self.basis @ (self.basis.T @ rest)).square().sum() / RANK


def sketch(problem: Problem, q: Particles, guess: Tensor | None) -> Sketch:
    """Probe on the nodes ``+-r u +- v``, with ``u`` in the span of ``guess`` and ``v`` outside."""
    generator, root = problem.generator, q.root[0]
    problem.target.density.refresh(generator)
    spanning = randn((q.dim, RANK), root, generator)
    if guess is not None:
        spanning = guess + 1e-9 * spanning
    rotation, radii = _random_frames((), RANK, root, generator)
    basis = torch.linalg.qr(spanning).Q @ rotation.T
    others = randn((q.dim, RANK), root, generator)
    others = others - basis @ (basis.T @ others)

    halves = torch.cat([basis * radii, others], 1).T
    values, grads = problem.target.values_and_grads(q.loc + _signed(halves @ root.T))
    finite = is_usable(values, grads)
    z, values = _signed(halves), values.where(finite, torch.nan)
    weights = (radii.pow(-2) / (4 * radii.pow(-2).sum())).repeat(4)

    # A group of four with a node that is not finite reports the curvature that q already has.
    whole = finite.view(4, RANK).all(0).unsqueeze(-1)
    pp, pm, mp, mm = -grads.view(4, RANK, -1).where(whole, 0.0)
    even = weights[:RANK] @ (pp + pm + mp + mm)
    pulled = torch.cat([(pp + pm - mp - mm) / 4, (pp - pm + mp - mm) / 4, even[None]]) @ root
    images = pulled[:-1].where(whole.repeat(2, 1), halves).T
    nodes = _Nodes(z[None], weights[None])
    elbo = -mean_energy(nodes, own_log_density(q, nodes.z) - values)[0]
    missing = (~finite).to(root.dtype).mean()
    image, others_image = images[:, :RANK] / radii, images[:, RANK:]
    return Sketch(
        nodes, values[None], pulled[-1], basis, image, others, others_image, elbo, missing
    )


def _signed(halves: Tensor) -> Tensor:
    u, v = halves.split(RANK)
    return torch.cat([u + v, u - v, v - u, -u - v])


class Move(NamedTuple):
    q: Particles
    length: Tensor  # squared
    guess: Tensor  # spans the next subspace


def move(
    q: Particles,
    seen: Sketch,
    h: float,
    limits: tuple[float, float],
    radius: float = torch.inf,
    power: float = 1.0,
    least: Tensor | float = 0.0,
) -> Move:
    """Step by ``P = I + hS``, with its eigenvalues within ``limits``, raised to ``power``.

    No standard deviation is multiplied by less than ``least``.

    ``P`` is known on the subspace. Elsewhere it is completed as in block BFGS, on a diagonal.
    """
    image = seen.basis + h * (seen.image - seen.basis)
    others_image = seen.others + h * (seen.others_image - seen.others)
    scales = _diagonal(seen, image, others_image, limits).clamp(*limits).sqrt().unsqueeze(-1)

    # In coordinates scaled by that diagonal, P is the identity outside a span of 2k directions.
    frame, parts = torch.linalg.qr(torch.cat([scales * seen.basis, image / scales], 1))
    columns = torch.linalg.solve_triangular(
        parts[:RANK, :RANK], parts[:, RANK:], upper=True, left=False
    )
    values, vectors = _positive(columns[:RANK], limits)
    corner, across = from_spectrum(vectors, values), columns[RANK:]
    rest = eye(corner) + across @ from_spectrum(vectors, 1 / values) @ across.T
    block = torch.cat([torch.cat([corner, across.T], 1), torch.cat([across, rest], 1)])
    values, vectors = _positive(block, limits)
    frame = frame @ vectors

    def stretch(x: Tensor, factors: Tensor) -> Tensor:
        return x + frame @ ((factors - 1).unsqueeze(-1) * (frame.T @ x))

    newton = stretch(seen.mean.unsqueeze(-1) / scales, 1 / values) / scales
    shift = capped(-h * power * newton[:, 0], radius)
    factors, shrink = values.pow(-power / 2).clamp(min=least), scales.pow(-power).clamp(min=least)
    root = q.root[0] * shrink.T
    root.addmm_((root @ frame) * (factors - 1), frame.T)
    logs = torch.cat([factors, shrink[:, 0]]).log()
    moved = Particles(q.loc + q.root[0] @ shift, root[None], q.log_weights, q.log_det + logs.sum())
    guess = stretch(shrink * seen.residuals(), factors)
    return Move(moved, shift.square().sum() + 2 * logs.square().sum(), guess)


def _positive(matrix: Tensor, limits: tuple[float, float]) -> tuple[Tensor, Tensor]:
    values, vectors = spectrum(matrix)
    return values.abs().clamp(*limits), vectors


def _diagonal(
    seen: Sketch, image: Tensor, others_image: Tensor, limits: tuple[float, float]
) -> Tensor:
    """The diagonal of what the subspace leaves unexplained, shrunk as far as it is noise."""
    basis, others = seen.basis, seen.others
    values, vectors = _positive(basis.T @ image, (limits[0], torch.inf))
    rest = others_image - image @ (from_spectrum(vectors, 1 / values) @ (image.T @ others))
    rest = rest - basis @ (basis.T @ rest) - others
    energy = others.square().sum(-1)
    each = (rest * others).sum(-1) / energy
    variance = (rest - each.unsqueeze(-1) * others).square().mean(-1) / energy
    # An entry that stands well clear of its noise is kept. The others get the common value.
    common = each.median()
    excess = each - common
    clear = 2 * torch.log(energy.new_tensor(len(energy))) * variance
    return 1 + common + excess * (1 - clear / excess.square()).nan_to_num(0.0).clamp(min=0)
