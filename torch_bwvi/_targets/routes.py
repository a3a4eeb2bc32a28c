"""The ways to evaluate a density on a batch of points, and the choice among them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import grad, grad_and_value, jacrev, vmap

from .._errors import Refusal
from .density import Density


def is_numerical(error: BaseException) -> bool:
    """Whether an error only says that the density does not exist at some point."""
    invalid = ("Expected parameter", "Expected value argument")
    return isinstance(error, torch.linalg.LinAlgError) or (
        type(error) is ValueError and str(error).startswith(invalid)
    )


@dataclass(frozen=True)
class Route:
    """``name`` is "vmap", "plate" or "loop". ``inside`` differentiates within vmap, not after."""

    name: str
    inside: bool = False

    def values(self, density: Density, points: Tensor) -> Tensor:
        if self.inside:  # only this way has been checked
            return self.values_and_grads(density, points)[0]
        if self.name == "vmap":
            with density.evaluating():
                return vmap(density.log_prob, randomness="same")(points)
        if self.name == "plate" and (values := density.batch_log_prob(points)) is not None:
            return values
        return torch.stack([_value_or_nan(density, point) for point in points])

    def values_and_grads(self, density: Density, points: Tensor) -> tuple[Tensor, Tensor]:
        if self.inside:
            with density.evaluating():
                grads, values = vmap(grad_and_value(density.log_prob), randomness="same")(points)
            return values.detach(), grads.detach()
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = self.values(density, points)
            return values.detach(), gradients(values.sum(), [points])[0]


LOOP = Route("loop")
_BATCHED = (Route("vmap"), Route("vmap", inside=True), Route("plate"))


def _value_or_nan(density: Density, point: Tensor) -> Tensor:
    try:
        with density.evaluating():
            return density.log_prob(point)
    except Exception as error:
        if not is_numerical(error):
            raise
        return point.new_full((), torch.nan)


def gradients(output: Tensor, inputs: Sequence[Tensor], **options: Any) -> tuple[Tensor, ...]:
    """``autograd.grad``, with zeros where the output does not depend on an input."""
    if not output.requires_grad:
        return tuple(torch.zeros_like(x) for x in inputs)
    return torch.autograd.grad(output, inputs, materialize_grads=True, **options)


def agree(candidate: Tensor, reference: Tensor, like: Tensor) -> bool:
    """Whether two evaluations differ by no more than rounding in the dtype of ``like`` could."""
    if candidate.shape != reference.shape:
        return False
    size = reference.nan_to_num(0.0, 0.0, 0.0).abs()
    eps = torch.finfo(like.dtype).eps
    slack = eps**0.4 * size + 100 * eps * (size.max() + (reference.dim() == 1))
    return bool((((candidate - reference).abs() <= slack) | ~reference.isfinite()).all())


def attempt(check: Callable[[], bool]) -> bool:
    """Run a check on a route that may fail in any way, quietly."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return check()
    except Exception:
        return False


def choose_route(
    density: Density, points: Tensor, reference: tuple[Tensor, Tensor], outer_graph: bool
) -> Route:
    """The quickest route that reproduces plain autograd's values and gradients at ``points``.

    With ``outer_graph`` the values must also be differentiable in the density's parameters.
    """

    def reproduces(route: Route) -> bool:
        if route.name == "plate" and density.batch_log_prob(points) is None:
            return False
        pairs = zip(route.values_and_grads(density, points), reference, strict=True)
        return all(agree(found, expected, points) for found, expected in pairs)

    for route in _BATCHED:
        if not (route.inside and outer_graph) and attempt(partial(reproduces, route)):
            return route
    return LOOP


def batched_hessians(density: Density, points: Tensor) -> Tensor:
    # Not torch.func.hessian: under vmap its forward mode is silently wrong for solve and logdet.
    with density.evaluating():
        return vmap(jacrev(grad(density.log_prob)), randomness="same")(points).detach()


def looped_hessians(density: Density, points: Tensor) -> Tensor:
    hessians = []
    with torch.enable_grad():
        for point in points.detach():
            point = point.requires_grad_()
            (slope,) = gradients(_value_or_nan(density, point), [point], create_graph=True)
            try:
                rows = [gradients(entry, [point], retain_graph=True)[0] for entry in slope]
            except (NotImplementedError, RuntimeError) as error:
                raise Refusal(
                    f"The target has no second derivative in torch ({error}). "
                    'Use curvature="stein", which needs only gradients.'
                ) from error
            hessians.append(torch.stack(rows))
    return torch.stack(hessians)
