"""The ways to evaluate a density on a batch of points, and the choice among them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import grad_and_value, vmap

from .._core.limits import check_time
from .density import Density
from .graph import survey


def is_numerical(error: BaseException) -> bool:
    """Whether an error only says that the density does not exist at some point."""
    invalid = ("Expected parameter", "Expected value argument")
    return isinstance(error, torch.linalg.LinAlgError) or (
        type(error) is ValueError and str(error).startswith(invalid)
    )


@dataclass(frozen=True)
class Batching:
    """``name`` is "vmap", "plate" or "loop". ``inside`` differentiates within vmap, not after."""

    name: str
    inside: bool = False

    def values(self, density: Density, points: Tensor) -> Tensor:
        if self.inside:  # only this way has been checked
            return self.values_and_grads(density, points)[0]
        if self.name == "vmap":
            with density.evaluating(), quiet_fallbacks():
                return vmap(density.log_prob, randomness="same")(points)
        if self.name == "plate" and (values := density.batch_log_prob(points)) is not None:
            return values
        return torch.stack([_value_or_nan(density, point) for point in points])

    def values_and_grads(
        self, density: Density, points: Tensor, watch: list[bool] | None = None
    ) -> tuple[Tensor, Tensor]:
        """``watch`` is told whether the values are differentiable in anything but the points."""
        if self.inside:
            with density.evaluating(), quiet_fallbacks():
                evaluate = vmap(grad_and_value(density.log_prob), randomness="same")
                grads, values = evaluate(points.detach())
            if watch is not None:
                watch.append(values.requires_grad)
            return values.detach(), grads.detach()
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = self.values(density, points)
            if watch is not None:
                watch.append(bool(survey(values, points).leaves))
            with quiet_fallbacks():
                return values.detach(), gradients(values.sum(), [points])[0]


LOOP = Batching("loop")
_BATCHED = (Batching("vmap"), Batching("vmap", inside=True), Batching("plate"))
_FALLBACK_FILTER = ("ignore", re.compile("There is a performance drop"), UserWarning, None, 0)


@contextmanager
def quiet_fallbacks() -> Iterator[None]:
    """Hide torch's notice that vmap loops over an operation: a user can do nothing about it."""
    # A filter is added and taken out, since catch_warnings would undo other threads' filters.
    warnings.filters.insert(0, _FALLBACK_FILTER)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        with suppress(ValueError):
            warnings.filters.remove(_FALLBACK_FILTER)  # type: ignore[attr-defined]


def _value_or_nan(density: Density, point: Tensor) -> Tensor:
    check_time()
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
    """Run a check that may fail in any way."""
    try:
        return check()
    except Exception:
        return False


def choose(
    density: Density, points: Tensor, values: Tensor, grads: Tensor, outer_graph: bool
) -> Batching:
    """The quickest batching that reproduces plain autograd's values and gradients at ``points[0]``.

    With ``outer_graph`` the values must also be differentiable in the density's parameters.
    """

    def reproduces(way: Batching) -> bool:
        if way.name == "plate" and density.batch_log_prob(points) is None:
            return False
        pairs = zip(way.values_and_grads(density, points), (values, grads), strict=True)
        return all(agree(found[:1], expected, points) for found, expected in pairs)

    for way in _BATCHED:
        if not (way.inside and outer_graph) and attempt(partial(reproduces, way)):
            return way
    return LOOP
