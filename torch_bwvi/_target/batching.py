"""The ways to evaluate a density on a batch of points, and the choice among them."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.func import grad, vmap
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from .._core.atomic import interruptible
from .._core.errors import at_users_line, first_line, ignoring
from .._core.limits import check_time
from .._core.numerics import is_same
from .._core.randomness import host_rng_state, torch_rng
from .density import ROWS_AT_ONCE, Density
from .graph import survey

#: Calls that must agree. A coin that a generator of the model's own tosses passes once in 128.
_REPEATS = 8

_is_exploring = ContextVar("is_exploring", default=False)

T = TypeVar("T")


def is_numerical(error: BaseException) -> bool:
    """Whether an error only says that the density does not exist at some point."""
    invalid = ("Expected parameter", "Expected value argument")
    return isinstance(error, torch.linalg.LinAlgError) or (
        type(error) is ValueError and str(error).startswith(invalid)
    )


@contextmanager
def exploring() -> Iterator[None]:
    """A block that evaluates a model which is known to work, far from where it has. Whatever it
    raises there, as a solver may, only says that it has no density."""
    token = _is_exploring.set(True)
    try:
        yield
    finally:
        _is_exploring.reset(token)


def means_no_density(error: Exception) -> bool:
    is_forgiven = _is_exploring.get() and not isinstance(error, torch.OutOfMemoryError)
    return is_forgiven or is_numerical(error)


class NanFactors(TorchFunctionMode):
    """A matrix without a Cholesky factor gets NaN for one, so that it does not spoil its batch."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        factor, failed = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
        return factor.masked_fill(failed[..., None, None] > 0, torch.nan)


@dataclass(frozen=True)
class Batching:
    """``name`` is "vmap", "plate" or "loop". ``inside`` differentiates within vmap, not after.
    With ``fills``, the model may write its latents into tensors that it has made."""

    name: str
    inside: bool = False
    fills: bool = False
    #: vmap's. Only a density that does not depend on its random numbers may have "different".
    randomness: str = "same"

    def values(self, density: Density, points: Tensor) -> Tensor:
        if self.inside:  # only this way has been checked
            return self.values_and_grads(density, points)[0]
        if self.name == "vmap":
            log_prob = partial(_filling, density) if self.fills else density.log_prob
            with density.evaluating(), quiet_fallbacks():
                return vmap(log_prob, randomness=self.randomness)(points)
        if self.name == "plate" and (values := density.batch_log_prob(points)) is not None:
            return values
        return torch.stack([_value_or_nan(density, point) for point in points])

    def values_and_grads(
        self, density: Density, points: Tensor, watch: list[bool] | None = None
    ) -> tuple[Tensor, Tensor]:
        """``watch`` is told whether the values are differentiable in anything but the points."""
        if self.inside:
            with density.evaluating(), quiet_fallbacks():
                evaluate = vmap(grad(partial(_summed, density), has_aux=True), randomness="same")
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
_BATCHED = (
    Batching("vmap"),
    Batching("vmap", randomness="different"),
    Batching("vmap", inside=True),
    Batching("plate"),
    Batching("vmap", fills=True),
)


class _BatchedBlanks(TorchFunctionMode):
    """Gives each point its own copy of a blank tensor. Vmap cannot write a batch into one that all
    share, as ``OrderedLogistic`` has it do."""

    def __init__(self, point: Tensor) -> None:
        self._point = point

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in (torch.zeros, torch.empty) and result.is_floating_point():
            return self._point.new_zeros(result.shape, dtype=result.dtype)
        return result


def _summed(density: Density, point: Tensor) -> tuple[Tensor, Tensor]:
    values = density.log_prob(point)
    return values.sum(), values


def _filling(density: Density, point: Tensor) -> Tensor:
    with _BatchedBlanks(point):
        return density.log_prob(point)


def quiet_fallbacks() -> AbstractContextManager[None]:
    """Hide torch's notices that vmap loops over an operation, or resizes a sampler's output: a user
    can do nothing about them."""
    return ignoring("There is a performance drop|An output with one or more elements was resized")


def map_rows(
    function: Callable[[Any], T],
    rows: Any,
    try_vmap: bool,
    randomness: str = "same",
    at_once: int = ROWS_AT_ONCE,
) -> T:
    """Stack what ``function`` gives for each row of a tensor, or of a dict of them. It is batched
    by vmap where that works, and is for values alone: no derivative has been checked."""
    if try_vmap:
        with suppress(Exception), quiet_fallbacks():  # the loop raises what vmap did not cause
            batched = vmap(function, randomness=randomness, chunk_size=at_once)
            return interruptible(batched)(rows)
    count = len(tree_leaves(rows)[0])
    found = [function(tree_map(itemgetter(i), rows)) for i in range(count)]
    return tree_map(lambda *parts: torch.stack(parts), *found)


def vmap_reaches_all_noise(function: Callable[[Tensor], Any], point: Tensor) -> bool:
    """Whether vmap can give each row of ``function`` random numbers of its own. It cannot for those
    of NumPy or Python, which show by moving their stream, or by a result that torch's seed does not
    fix."""
    before, seen = host_rng_state(), []
    for _ in range(_REPEATS):
        with torch_rng(point.device, 0), quiet_fallbacks():
            seen.append(tree_leaves(vmap(function, randomness="different")(point[None])))
    pairs = (pair for run in seen[1:] for pair in zip(seen[0], run, strict=True))
    return before == host_rng_state() and all(is_same(*pair) for pair in pairs)


def _value_or_nan(density: Density, point: Tensor) -> Tensor:
    check_time()
    try:
        with density.evaluating():
            return density.log_prob(point)
    except Exception as error:
        if not means_no_density(error):
            raise
        return point.new_full(density.value_shape, torch.nan)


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
        return interruptible(check)()
    except Exception:
        return False


def choose(density: Density, points: Tensor, values: Tensor, grads: Tensor) -> tuple[Batching, str]:
    """The quickest batching that reproduces plain autograd's values and gradients at ``points[0]``,
    and why vmap does not. The values must also be differentiable in the density's parameters."""
    obstacles = []
    for way in _BATCHED:
        if (way.inside and density.parameters) or (
            way.randomness != "same" and not density.generates
        ):
            continue
        try:
            if way.name == "plate" and interruptible(density.batch_log_prob)(points) is None:
                continue
            results = interruptible(way.values_and_grads)(density, points)
            pairs = zip(results, (values, grads), strict=True)
            if all(agree(found[:1], expected, points) for found, expected in pairs):
                break
            obstacles.append("that gives other values")
        except Exception as error:
            lines = reversed([*traceback.walk_tb(error.__traceback__)])
            obstacles.append(at_users_line(f"that fails with {first_line(error)}", lines))
    else:
        way = LOOP
    return way, "" if way.name == "vmap" else obstacles[0]
