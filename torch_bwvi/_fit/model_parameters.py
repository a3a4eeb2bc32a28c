"""Steps on a model's own parameters.

A few of them move with one Gaussian, as if they were latents with no spread: by Newton's step, in
the same line search and the same L-BFGS. Otherwise they take L-BFGS steps of their own on the ELBO,
with the posterior's shape held still. Its mean then moves along with them, since a prior's location
and its latents are so tightly coupled that alternating would take thousands of steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import capped, diagonal, from_spectrum, narrow, spectrum, widen
from .._gaussian import Nodes, Particles
from .._target.target import Target

#: Iterations of L-BFGS in one step. The next step goes on from there, on fresh nodes.
_ITERATIONS = 12
#: Up to this many parameters, their Hessian whitens the search, so that no scale matters.
_MAX_WHITENED = 32
#: That Hessian only sets a scale, so this many nodes are enough for it.
_HESSIAN_NODES = 2
#: An untested step is no longer than this, in the parameters' own standard errors.
_MAX_STEP = 3.0


def moves_jointly(target: Target, q: Particles) -> bool:
    return q.count == 1 and 0 < sum(p.numel() for p in target.parameters) <= _MAX_WHITENED


class ParameterStep(NamedTuple):
    gain: float  # of the whole way to the optimum on these nodes
    change: Tensor  # the step taken, flat: the parameters' and then the mean's
    gradient: Tensor  # the ELBO's gradient before it, likewise

    def carry(self, q: Particles) -> Particles:
        return replace(q, loc=q.loc + self.change[-q.dim :])


class ParameterMetric(NamedTuple):
    """Coordinates for the parameters in which the ELBO's curvature is about one."""

    target: Target
    root: Tensor

    @classmethod
    def at(cls, target: Target, points: Tensor) -> ParameterMetric:
        points = points[:, :_HESSIAN_NODES]
        weights = torch.full_like(points[..., 0], 1 / points.shape[1])
        _, gradient, hessian = target.parameter_derivatives(points, weights, True)
        if not (hessian.sum().isfinite() & hessian.any()):  # torch has none, or a NaN
            hessian = _by_differences(target, points, weights, gradient)
        return cls(target, _whitening(hessian))

    def whiten(self, gradient: Tensor) -> Tensor:
        return (self.root.T @ gradient).nan_to_num(0.0, 0.0, 0.0)

    @contextmanager
    def trial(self, step: Tensor) -> Iterator[Callable[[bool], None]]:
        """Take a whitened step, and undo it afterwards unless the block says to keep it."""
        start, kept = read_parameters(self.target).to(step), [False]
        assign_parameters(self.target, start + self.root @ step)
        try:
            yield kept.append
        finally:
            if not kept[-1]:
                assign_parameters(self.target, start)

    def step(self, gradient: Tensor, share: float) -> ParameterStep:
        """Move the parameters, in place, by ``share`` of Newton's step."""
        step = capped(self.whiten(gradient), _MAX_STEP / share)
        change = share * self.root @ step
        assign_parameters(self.target, read_parameters(self.target).to(change) + change)
        return ParameterStep(float(step @ step) / 2, change, gradient.nan_to_num(0.0, 0.0, 0.0))


def improve_parameters(
    target: Target, q: Particles, nodes: Nodes, share: float, with_mean: bool = True
) -> ParameterStep:
    """Move the parameters, in place, ``share`` of the way to their optimum on ``nodes``."""
    points, weights = q.place(nodes.z), nodes.weights * q.weights.unsqueeze(-1)
    start = read_parameters(target).to(points)
    size = len(start)
    first, ascent, *hessian = target.parameter_derivatives(points, weights, size <= _MAX_WHITENED)
    z = torch.zeros_like(ascent)
    best = 0.0, z.clone()
    if not (first + ascent.sum()).isfinite():
        return ParameterStep(0.0, z, z)
    own_root = _whitening(hessian[0]) if hessian else None
    family = q.heaviest().covariance

    def stretch(x: Tensor, transpose: bool = False) -> Tensor:
        own, mean = x.split([size, q.dim])
        if own_root is not None:
            own = (own_root.T if transpose else own_root) @ own
        mean = (family.whiten_gradient if transpose else family.unwhiten)(mean[None, None])[0, 0]
        return torch.cat([own, mean * with_mean])

    def closure() -> float:
        nonlocal best
        change, total, gradient = stretch(z), first, ascent
        if z.any():
            assign_parameters(target, start + change[:size])
            total, gradient = target.parameter_derivatives(points + change[size:], weights, False)
        usable = (total + gradient.sum()).isfinite()
        gain, gradient = float((total - first).where(usable, -1e30)), gradient.where(usable, 0.0)
        if abs(gain) < 100 * target.eps * abs(float(first)):  # too slight for the values to show
            gain = float((ascent + gradient) @ change) / 2
        best = (gain, change) if gain > best[0] else best
        z.grad = -stretch(gradient, transpose=True)
        return -gain

    try:
        torch.optim.LBFGS(
            [z], max_iter=_ITERATIONS, tolerance_grad=1e-4, line_search_fn="strong_wolfe"
        ).step(closure)
    except BaseException:
        assign_parameters(target, start)
        raise
    assign_parameters(target, start + share * best[1][:size])
    return ParameterStep(best[0], share * best[1], ascent)


def _by_differences(target: Target, points: Tensor, weights: Tensor, gradient: Tensor) -> Tensor:
    """The parameters' Hessian, from their ``gradient`` and one more for each."""
    start, rows = read_parameters(target).to(points), []
    steps = target.eps**0.5 * 10 * start.abs().clamp(min=1)  # a difference keeps over two digits
    try:
        for change in torch.diag(steps):
            assign_parameters(target, start + change)
            rows.append(target.parameter_derivatives(points, weights, False)[1] - gradient)
    finally:
        assign_parameters(target, start)
    return torch.stack(rows)[:, : len(start)] / steps[:, None]


def _whitening(hessian: Tensor) -> Tensor:
    """A matrix ``R`` for which ``R^T hessian R`` has eigenvalues near one in size."""
    scales = diagonal(hessian).abs().rsqrt().nan_to_num(1.0, 1.0)
    values, vectors = spectrum(scales[:, None] * hessian * scales)
    # The symmetric root, so that its axes do not jump from one Hessian to the next.
    lengths = values.abs().where(values.abs() > 1e-6, 1.0).rsqrt()
    return scales[:, None] * from_spectrum(vectors, lengths)


def read_parameters(target: Target) -> Tensor:
    """One flat vector. A scalar parameter may lie on the CPU beside data on another device."""
    like = widen(target.like[:0])
    return torch.cat([like, *(widen(p).to(like.device).flatten() for p in target.parameters)])


@torch.no_grad()
def assign_parameters(target: Target, values: Tensor) -> None:
    parts = values.split([p.numel() for p in target.parameters])
    for parameter, part in zip(target.parameters, parts, strict=True):
        parameter.copy_(narrow(part, parameter).view_as(parameter))
