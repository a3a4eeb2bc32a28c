"""Hessians and Hessian-vector products, batched where that gives the right answer."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

from .._compile import unrecorded
from .._core.errors import Refusal
from .._core.limits import check_time
from .batching import LOOP, agree, attempt, gradients, is_numerical, quiet_fallbacks
from .density import Density


class NoSecondDerivative(Exception):
    pass


class SecondOrder:
    """Remembers, for one target, whether vmap has reproduced a plain loop."""

    def __init__(self) -> None:
        self._batches_hessians: bool | None = None
        self._batches_products: bool | None = None

    def hessians(self, density: Density, points: Tensor) -> Tensor:
        if self._batches_hessians is None:
            expected = _looped_hessians(density, points[:1])
            self._batches_hessians = attempt(
                lambda: agree(_batched_hessians(density, points[[0, 0]])[1:], expected, points)
            )
        if self._batches_hessians:
            try:
                return _batched_hessians(density, points)
            except Exception as error:
                if not is_numerical(error):
                    raise
        return _looped_hessians(density, points)

    def products(self, output: Tensor, point: Tensor, vectors: Tensor, width: int) -> Tensor:
        """The Hessian of ``output`` in ``point`` times each vector, ``width`` of them at a time."""

        def product(vector: Tensor) -> Tensor:
            check_time()
            seed[:] = [vector]
            return gradients(total, [point], retain_graph=True)[0]

        def batched(rows: Tensor) -> Tensor:
            with quiet_fallbacks():
                return vmap(product, chunk_size=width)(rows)

        try:
            (slope,) = gradients(output, [point], create_graph=True)
            # By a hook, since grad_outputs imports SymPy, which takes as long as a small fit.
            seed: list[Tensor] = []
            slope = slope.clone()
            if slope.requires_grad:
                slope.register_hook(lambda _: seed[0])
            total = slope.sum()
            if width > 1 and len(vectors) > 2:
                if self._batches_products is None:
                    with unrecorded():
                        first = product(vectors[0])
                        self._batches_products = attempt(
                            lambda: agree(batched(vectors[:2])[:1], first[None], point)
                        )
                if self._batches_products:
                    return batched(vectors)
            return torch.stack([product(vector) for vector in vectors])
        except torch.OutOfMemoryError:
            raise
        except (NotImplementedError, RuntimeError) as error:
            raise NoSecondDerivative from error


def _batched_hessians(density: Density, points: Tensor) -> Tensor:
    # Not torch.func.hessian: under vmap its forward mode is silently wrong for solve and logdet.
    with density.evaluating(), quiet_fallbacks():
        return vmap(jacrev(grad(density.log_prob)), randomness="same")(points).detach()


def _looped_hessians(density: Density, points: Tensor) -> Tensor:
    hessians = []
    with torch.enable_grad():
        for point in points.detach():
            point = point.requires_grad_()
            (slope,) = gradients(LOOP.values(density, point[None])[0], [point], create_graph=True)
            try:
                rows = [gradients(entry, [point], retain_graph=True)[0] for entry in slope]
            except (NotImplementedError, RuntimeError) as error:
                raise Refusal(
                    f"The target has no second derivative in torch ({error}). "
                    'Use curvature="stein", which needs only gradients.'
                ) from error
            hessians.append(torch.stack(rows))
    return torch.stack(hessians)
