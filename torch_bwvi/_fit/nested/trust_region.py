"""A quasi-Newton model of the globals' profile, and how far it is trusted.

Vectors are whitened by the globals' curvature with the locals' precision held. The profile's own
curvature is a share of that, which changes little where the curvature itself changes manyfold.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import eye, spectrum
from ..settings import LINE_SEARCH, NESTED


class Trial(NamedTuple):
    whitened: Tensor
    predicted_decrease: float
    length: float
    is_at_reach: bool


class TrustRegion(NamedTuple):
    curvature: Tensor  # [g, g]
    units: Tensor  # [g], of the reach
    radius: float = math.inf  # of a whitened move
    reach: float = 1.0  # of any one global
    is_confirmed: bool = False  # whether the last step found about the curvature that it expected

    @classmethod
    def of(cls, units: Tensor) -> TrustRegion:
        return cls(eye(units), units)

    def move(self, descent: Tensor, root: Tensor) -> Trial:
        """Levenberg and Marquardt's step, with the least damping that keeps it in the region."""
        root = root / self.units[:, None]
        penalty = eye(root) / min(self.radius, 1e10) ** 2 + root.T @ root / self.reach**2
        lower = torch.linalg.cholesky_ex(self.curvature).L
        inverse = torch.linalg.solve_triangular(lower, eye(lower), upper=False)
        values, vectors = spectrum(inverse @ penalty @ inverse.T)
        basis = vectors.T @ inverse
        # Dampings a factor of two apart, from none to any that float32's range can ask for.
        dampings = 2 ** torch.arange(-20, 130, dtype=root.dtype, device=root.device)
        moves = (basis @ descent / (1 + dampings[:, None] * values.clamp(min=0))) @ basis
        furthest = (moves @ root.T).abs().amax(1) / self.reach
        excess = furthest.maximum(moves.norm(dim=1) / self.radius)
        index = (excess < 2).int().argmax()[None]
        share = 1 / excess[index].clamp(min=1)
        move = share * moves[index][0]
        predicted = move @ (descent - self.curvature @ move / 2)
        numbers = torch.stack([predicted, move.norm(), (share * furthest[index])[0]])
        decrease, length, extent = numbers.tolist()
        return Trial(move, decrease, length, extent > 0.9)

    def learned(self, s: Tensor, y: Tensor) -> TrustRegion:
        """BFGS from a step ``s`` that changed the gradient by ``y``. As Powell damps it, a concave
        stretch lowers the curvature by no more than a fixed factor."""
        image = self.curvature @ s
        expected, found = s @ image, s @ y
        least = NESTED.damping * expected
        y = y.lerp(image, ((least - found) / (expected - found)).where(found < least, 0.0))
        update = torch.outer(y, y) / (s @ y) - torch.outer(image, image) / expected
        curvature = self.curvature + update.nan_to_num(0.0, 0.0, 0.0)
        return self._replace(curvature=curvature, is_confirmed=bool(found >= least))

    def resized(self, move: Trial, decrease: float) -> TrustRegion:
        if not decrease > 0:
            return self._replace(radius=move.length / LINE_SEARCH.backtrack)
        if decrease < NESTED.delivered * move.predicted_decrease:
            return self
        radius = max(self.radius, LINE_SEARCH.radius_growth * move.length)
        return self._replace(radius=radius, reach=self.reach * (1 + move.is_at_reach))
