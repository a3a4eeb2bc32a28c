"""Keep the correction from overshooting on constrained sites.

A wider Gaussian for the logarithm of a scale has a far longer upper tail, which the linear response
does not predict. It does predict the variance of the scale itself, and it leaves the scale's mean
where it is. So each entry is skewed and shifted until the site's values have those moments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import narrow, widen
from .._targets.density import Density
from .response import Pulled, Response, skewed

#: Moments come from this many quasi-random draws,
_DRAWS = 4096
#: or from fewer where a site is so large that they would have more entries than this.
_MAX_ENTRIES = 2**22
#: A site is left alone if its moments miss by less than this many standard deviations.
_TOLERANCE = 0.02
#: Bounds on an entry's shift in standard deviations, on the logarithm of its factor, and on its
#: skew. It is never wider than the response says, and its map must keep rising.
_BOUNDS = (-3.0, 3.0), (-3.0, 0.0), (-0.85, 0.85)
#: Each counts as a miss of this share of itself. Skew is cheap, and narrowing is the last resort.
_PENALTIES = 0.0, 0.3, 0.03
#: Of the search. Each entry has three parameters, which hardly touch those of the others.
_ITERATIONS = 40
#: How the covariance responds is read for sites of up to this size, since that takes its square in
#: products; and by a pull of this many standard deviations.
_MAX_PULLED, _PULL = 50, 0.05

Values = Callable[[Tensor], Tensor]


def matched(response: Response, density: Density, pulled: Pulled | None = None) -> Response:
    """``response``, with the shapes that its constrained entries need."""
    shapes = response.shapes.clone()
    for name, transform in density.transforms().items():
        span = density.slices[name]
        (own,) = ((response.entries >= span.start) & (response.entries < span.stop)).nonzero().T
        if not len(own):
            continue
        entries, loc = response.entries[own], response.q.loc[:, span]
        values = partial(_values, transform, loc, entries - span.start, density.like)
        old, new = (x[:, entries].T @ x[:, entries] for x in (response.before, response.after))
        z = _normal_draws(max(min(_DRAWS, _MAX_ENTRIES // loc.numel()), 4 * len(own)), old)
        changes = []
        if pulled and len(own) <= _MAX_PULLED:
            tilts = torch.diag(_PULL * new.diagonal().rsqrt())
            changes = [
                (pulled(entries, pull).covariance.columns(entries)[0][:, entries], pull.sum())
                for pull in tilts
            ]
        mean, sd = _moments(values, z, old, new, changes)
        shapes[:, own] = _match(values, _unwhitened(z, new), mean, sd)
    return replace(response, shapes=shapes)


def _values(transform: Values, loc: Tensor, index: Tensor, like: Tensor, offsets: Tensor) -> Tensor:
    """A site's flattened values, when its entries ``index`` have these offsets from ``loc``."""
    points = loc.expand(len(offsets), -1).index_add(1, index, offsets)
    return transform(narrow(points, like)).reshape(len(points), -1).to(loc.device).to(loc.dtype)


def _moments(
    values: Values, z: Tensor, old: Tensor, new: Tensor, changes: list[tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation that the response predicts for a site's values.

    Pulling a value is pulling the entries at its mean slope. Their means then move by ``new``.
    Their covariance moves too: ``changes`` has it for each entry, with the size of the pull.
    """
    offsets = _unwhitened(z, old)
    y = values(offsets)
    mean, variance = y.mean(0), y.var(0)
    slopes = torch.linalg.solve_ex(old, offsets.T @ (y - mean) / len(z)).result
    added = ((new - old) @ slopes * slopes).sum(0)
    for slope, (covariance, pull) in zip(slopes, changes, strict=False):
        added += 2 * slope * (values(_unwhitened(z, covariance)).mean(0) - mean) / pull
    return mean, (variance + added).maximum(variance / 4).sqrt()


def _match(values: Values, offsets: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The shapes that bring the values at these Gaussian offsets nearest to the moments."""
    varies, scales = sd > 0, offsets.square().mean(0).sqrt()
    shapes, penalties = offsets.new_zeros(3, len(scales)), offsets.new_tensor(_PENALTIES)[:, None]

    def misses(shapes: Tensor) -> Tensor:
        y = values(scales * skewed(offsets / scales, *shapes))[:, varies]
        return torch.cat([(y.mean(0) - mean[varies]) / sd[varies], (y.std(0) / sd[varies]).log()])

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            x = offsets.new_tensor(flat).view(3, -1).requires_grad_()
            total = misses(x).asinh().square().sum() + (penalties * x).square().sum()
            (slope,) = torch.autograd.grad(total, x)
        return float(total.detach().nan_to_num(torch.inf)), slope.flatten().cpu().numpy()

    if (misses(shapes).abs() < _TOLERANCE).all():
        return shapes
    from scipy.optimize import minimize  # slow to import, and seldom needed

    shapes[1] = -scales.log().clamp(min=0)  # where nothing overflows
    bounds = [pair for pair in _BOUNDS for _ in scales]
    start = shapes.flatten().cpu().numpy()
    found = minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": _ITERATIONS})
    return offsets.new_tensor(found.x).view(3, -1)


def _unwhitened(z: Tensor, covariance: Tensor) -> Tensor:
    return z @ torch.linalg.cholesky_ex(covariance).L.T


def _normal_draws(count: int, like: Tensor) -> Tensor:
    """Mirrored, and with exactly unit covariance."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(len(like), scramble=True, seed=0)
        levels = engine.draw(count // 2, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    half = widen(torch.special.ndtri(levels)).to(like)
    lower = torch.linalg.cholesky(half.T @ half / len(half))
    half = torch.linalg.solve_triangular(lower, half.T, upper=False).T
    return torch.cat([half, -half])
