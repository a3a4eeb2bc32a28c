"""The globals' curvature, with the locals' means following them and their precision held."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.numerics import from_spectrum, spectrum
from ....families.sparse.family import with_locals_refitted
from ..settings import NESTED
from .inner import Fit, Inner


class Metric(NamedTuple):
    slopes: Tensor  # [g, d], of all means on the globals
    root: Tensor  # [g, g], the Cholesky factor of the globals' covariance
    bias: Tensor | float = 0.0  # [g], of the slope on the inner solve's nodes, once it is known

    def slope(self, fit: Fit) -> Tensor:
        """Of the profile. Through ``slopes``, it allows for the error left in the locals' means."""
        return self.slopes @ fit.gradient - self.bias

    def measured(self, inner: Inner, fit: Fit) -> Metric | None:
        """The one at ``fit``. It is measured along these slopes, so that only their change is
        taken from the locals' precision."""
        directions = self.root.T @ self.slopes
        images = inner.products(fit, directions)
        if images is None or (response := _response(inner, fit, images)) is None:
            return None
        held = spectrum(images @ directions.T)
        values, vectors = spectrum(with_locals_refitted(*held, images @ response.T))
        inverse = from_spectrum(vectors, 1 / values.maximum(1e-12 * values.sum()))
        turn = torch.linalg.solve_triangular(self.root.T, response, upper=True)
        root = self.root @ torch.linalg.cholesky_ex(inverse).L
        return self._replace(slopes=self.slopes - turn, root=root)


def _response(inner: Inner, fit: Fit, images: Tensor) -> Tensor | None:
    """The locals' inverse Hessian times ``images``. A costly precision is only near that Hessian,
    and then serves as the preconditioner of a few rounds of block conjugate gradients."""
    precision = fit.precision
    response = following = precision.unwhiten(precision.whiten_gradient(images))
    basis = products = images[:0]
    rounds = precision.num_products // (NESTED.products_a_round * len(images))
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
