"""The globals' curvature, with the locals' means following them and their precision held."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import from_spectrum, solve_triangular, spectrum
from ..._gaussian.sparse.family import with_locals_refitted
from ..settings import NESTED
from .inner import Inner, LocalFit


class GlobalMetric(NamedTuple):
    slopes: Tensor  # [g, d], of all means on the globals
    root: Tensor  # [g, g], the Cholesky factor of the globals' covariance
    #: ``[g]``, the least curvature. That of a scale vanishes on a plateau, and then says nothing.
    floor: Tensor

    def slope(self, fit: LocalFit) -> Tensor:
        """Of the profile. Through ``slopes``, it allows for the error left in the locals' means."""
        return self.slopes @ fit.gradient

    def measured(self, inner: Inner, fit: LocalFit) -> GlobalMetric | None:
        """The one at ``fit``. It is measured along these slopes, so that only their change is
        taken from the locals' precision; and again, while that change is most of the curvature."""
        metric = self
        for _ in range(NESTED.measurements):
            directions = metric.root.T @ metric.slopes
            images = inner.products(fit, directions)
            if images is None or (response := _response(inner, fit, images)) is None:
                return None
            held, refit = spectrum(images @ directions.T), images @ response.T
            curvature = with_locals_refitted(*held, refit)
            floor = metric.root.T * self.floor @ metric.root
            values, vectors = spectrum(curvature + floor)
            inverse = from_spectrum(vectors, 1 / values.maximum(1e-12 * values.sum()))
            turn = solve_triangular(metric.root.T, response, upper=True)
            root = metric.root @ torch.linalg.cholesky_ex(inverse).L
            metric = self._replace(slopes=metric.slopes - turn, root=root)
            if not (refit * inverse).sum() > NESTED.most_refitted:
                break
        return metric

    def without_spread(self, inner: Inner, fit: LocalFit) -> Tensor | None:
        """The whitened curvature with the locals at their means."""
        directions = self.root.T @ self.slopes
        images = inner.target.hessian_products(fit.loc[None], -fit.loc.new_ones(1), directions)
        return None if images is None else images @ directions.T


def _response(inner: Inner, fit: LocalFit, images: Tensor) -> Tensor | None:
    """The locals' inverse Hessian times ``images``. A precision of low rank, or from the centre, is
    only near that Hessian, and preconditions a few rounds of block conjugate gradients."""
    precision = fit.precision
    response = following = precision.unwhiten(precision.whiten_gradient(images))
    basis = products = images[:0]
    rounds = max(1, precision.num_products // (NESTED.products_a_round * len(images)))
    is_exact = not (inner.is_central or precision.left_out)
    if is_exact or (images * response).sum() < NESTED.small_response:
        return response
    for _ in range(min(rounds, NESTED.max_rounds)):
        if (found := inner.local_products(fit.loc, fit.offsets, following)) is None:
            return None
        units = (found * following).sum(1, keepdim=True).abs().clamp(min=1e-300).rsqrt()
        basis, products = (
            torch.cat([basis, units * following]),
            torch.cat([products, units * found]),
        )
        values, vectors = spectrum(basis @ products.T)
        # Below this, directions repeat each other to within float32's rounding.
        weights = images @ basis.T @ from_spectrum(vectors, (1 / values).where(values > 1e-4, 0.0))
        response, left = weights @ basis, precision.whiten_gradient(images - weights @ products)
        if left.square().sum() < NESTED.response_error:
            break
        following = precision.unwhiten(left)
    return response
