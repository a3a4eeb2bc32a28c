"""The step on a model's own parameters: L-BFGS on the ELBO, with the posterior's shape held still.

The posterior's mean moves along with them. Where a parameter is a prior's location, the two are so
tightly coupled that alternating between them would take thousands of steps.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._families import Particles
from .._numerics import diagonal, narrow, widen
from .._targets.target import Target
from ..quadrature import _Nodes
from ._exponential import spectrum

_ITERATIONS = 12
#: Up to this many parameters, their Hessian whitens the search, so that no scale matters.
_MAX_WHITENED = 32


class ParameterStep(NamedTuple):
    gain: float  # of the whole way to the optimum on these nodes
    change: Tensor  # the step taken, flat: the parameters' and then the mean's
    slope: Tensor  # the ELBO's gradient before it, likewise

    def carry(self, q: Particles) -> Particles:
        return replace(q, loc=q.loc + self.change[-q.dim :])


def improve_parameters(
    target: Target, q: Particles, nodes: _Nodes, share: float, with_mean: bool = True
) -> ParameterStep:
    """Move the parameters, in place, ``share`` of the way to their optimum on ``nodes``."""
    points, weights = q.place(nodes.z), nodes.weights * q.weights.unsqueeze(-1)
    start = torch.cat([widen(p).flatten() for p in target.parameters])
    size = len(start)
    first, slope, *hessian = target.parameter_derivatives(points, weights, size <= _MAX_WHITENED)
    z = torch.zeros_like(slope)
    best = 0.0, z.clone()
    if not (first + slope.sum()).isfinite():
        return ParameterStep(0.0, z, z)
    own_root = _whitening(hessian[0]) if hessian else None
    mean_root = q.root[q.log_weights.argmax()] * with_mean

    def stretch(x: Tensor, transpose: bool = False) -> Tensor:
        blocks = zip((own_root, mean_root), x.split([size, q.dim]), strict=True)
        return torch.cat([v if m is None else (m.T if transpose else m) @ v for m, v in blocks])

    def closure() -> float:
        nonlocal best
        change, total, gradient = stretch(z), first, slope
        if z.any():
            _assign(target, start + change[:size])
            total, gradient = target.parameter_derivatives(points + change[size:], weights, False)
        usable = (total + gradient.sum()).isfinite()
        gain, gradient = float((total - first).where(usable, -1e30)), gradient.where(usable, 0.0)
        if abs(gain) < 100 * target.eps * abs(float(first)):  # too slight for the values to show
            gain = float((slope + gradient) @ change) / 2
        best = (gain, change) if gain > best[0] else best
        z.grad = -stretch(gradient, transpose=True)
        return -gain

    try:
        torch.optim.LBFGS(
            [z], max_iter=_ITERATIONS, tolerance_grad=1e-4, line_search_fn="strong_wolfe"
        ).step(closure)
    except BaseException:
        _assign(target, start)
        raise
    _assign(target, start + share * best[1][:size])
    return ParameterStep(best[0], share * best[1], slope)


def _whitening(hessian: Tensor) -> Tensor:
    """A matrix ``R`` for which ``R^T hessian R`` has eigenvalues near one in size."""
    scales = diagonal(hessian).abs().rsqrt().nan_to_num(1.0, 1.0)
    values, vectors = spectrum(scales[:, None] * hessian * scales)
    return scales[:, None] * vectors * values.abs().where(values.abs() > 1e-6, 1.0).rsqrt()


@torch.no_grad()
def _assign(target: Target, values: Tensor) -> None:
    parts = values.split([p.numel() for p in target.parameters])
    for parameter, part in zip(target.parameters, parts, strict=True):
        parameter.copy_(narrow(part, parameter).view_as(parameter))
