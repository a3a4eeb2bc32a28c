"""A density with the batching that suits it, in chunks that bound memory."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._compile import Compiler, is_recording
from .._core.limits import check_time
from .._core.numerics import narrow, widen
from . import batching, second_order
from .batching import LOOP, Batching
from .chunking import Chunking
from .density import Batch, Density
from .evaluator import Evaluator
from .graph import Survey, survey
from .likelihood import Likelihood
from .partition import Partition
from .placement import without_default_device
from .precision import without_autocast
from .space import Space

#: A loop keeps the graphs of a whole chunk, and gains nothing from a wide one.
_MAX_LOOP_CHUNK = 32
#: A graph that can be differentiated again is about this many times as large.
_SECOND_ORDER_COST = 3
#: Gradients are divided by their node's weight, so no weight may be smaller than this.
_MIN_WEIGHT = 1e-10

#: The log density ``[...]`` and its gradient at points ``[..., d]``, all in float64.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]
P = ParamSpec("P")
T = TypeVar("T")
_PLAIN = Evaluator(Compiler(False), 1, 1, 1, False, True)


class Reference(NamedTuple):
    """Plain autograd at the first of a few points, against which batching is checked."""

    points: Tensor
    values: Tensor
    grads: Tensor
    graph: Survey

    @classmethod
    def at(cls, density: Density, points: Tensor) -> Reference:
        with torch.enable_grad():
            points = narrow(points, density.like).detach().requires_grad_()
            values = LOOP.values(density, points[:1])
            graph = survey(values, points)
            # Retained: the graph may reach into the user's own, such as an encoder's.
            (grads,) = batching.gradients(values.sum(), [points], retain_graph=True)
        return cls(points.detach(), values.detach(), grads[:1], graph)


def _halving(method: Callable[Concatenate[Target, P], T]) -> Callable[Concatenate[Target, P], T]:
    """Where the device runs out of memory, start again with chunks of half the size."""

    @wraps(method)
    def call(target: Target, /, *args: P.args, **kwargs: P.kwargs) -> T:
        evaluate = partial(method, target, *args, **kwargs)
        if is_recording():  # which must start again as a whole
            return evaluate()
        return target._chunking.halving(evaluate, target._point_bytes(), target._evaluator.release)

    return call


class Target:
    """Takes float64 points ``[..., d]``, evaluates in the user's dtype, and answers in float64.

    Where the density does not exist, the answers are not finite.
    """

    #: False where other processes would be left waiting.
    can_stop_alone = True
    #: Why its batching is not vmap, if it is not.
    obstacle = ""
    _compiled: Evaluator | None = None

    def __init__(self, density: Density, reference: Reference) -> None:
        self._density = density
        self.num_evaluations = self.num_calls = 0
        #: The relative rounding error of the density.
        self.eps = torch.finfo(density.like.dtype).eps
        #: The tensors, other than the points, that ask for a gradient.
        self.leaves = reference.graph.leaves
        density.parameters = [p for p in density.parameters if any(p is x for x in self.leaves)]
        self.batching, self.obstacle = batching.choose(density, *reference[:3])
        #: Whether extra evaluations, which are not needed for the fit itself, should be few.
        self.is_slow = self.batching is LOOP
        #: Entries of intermediate results at one point: a measure of cost that, unlike time, is the
        #: same in every run.
        self.work = reference.graph.entries + 1
        #: How many operations make them, which is the cost of a call however few its points.
        self.operations = reference.graph.operations + 1
        #: False where torch has no second derivative, or where that misses a kink or is NaN.
        self.trusts_hessians = True
        self._watch: list[bool] | None = None
        self._second_order = second_order.SecondOrder()
        self._batch_number = 0
        self._chunking = Chunking(density.like.device)
        if not density.like.is_cpu:
            density.points_at_once = max(density.points_at_once, self.chunk_size())

    # The density, as far as algorithms may know it

    @property
    def space(self) -> Space:
        return self._density.space

    @property
    def partition(self) -> Partition | None:
        """That of :meth:`by_blocks`."""
        return self._density.partition

    @property
    def like(self) -> Tensor:
        """A vector with the length, dtype and device of the points that the density sees."""
        return self._density.like

    @property
    def parameters(self) -> list[Tensor]:
        """Leaves that a fit optimises beside the posterior."""
        return list(self._density.parameters)

    @property
    def is_noisy(self) -> bool:
        """Whether its values are estimates that :meth:`refresh` draws again."""
        return self._density.is_noisy

    @property
    def draws_randomly(self) -> bool:
        """Whether they are so even on all the data."""
        return self._density.draws_randomly

    @property
    def has_groups(self) -> bool:
        """Whether its batches are independent groups of latents."""
        return self._density.has_groups

    def refresh(self, generator: torch.Generator | None) -> None:
        """Draw the next minibatch. All evaluations see the same one until then."""
        self._density.refresh(generator)

    def use_all_data(self, wanted: bool = True) -> bool:
        """From now on, add up minibatches to the exact density; or stop that. False if that changes
        nothing."""
        return self.anywhere(self._density.use_all_data(wanted))

    @torch.no_grad()
    def sites(self, points: Tensor, seed: int = 0) -> dict[str, Tensor]:
        """Points ``[n, d]`` in the user's terms, as :meth:`Density.sites` gives them."""
        return self._density.sites(narrow(points, self.like), seed)

    def explain(self, point: Tensor, finite: bool, start: bool = True) -> str | None:
        """What is wrong at ``point``, as :meth:`Density.explain` says."""
        return self._density.explain(narrow(point, self.like), finite, start)

    def landmarks(self) -> Tensor:
        return self._density.landmarks()

    def partitions(self) -> list[Partition]:
        return self._density.partitions()

    @torch.no_grad()
    def priors(self, points: Tensor) -> Tensor:
        return widen(self._density.priors(narrow(points, self.like)))

    def spread(self, count: int, generator: torch.Generator) -> Tensor:
        return self._density.spread(count, generator)

    def likelihood(self) -> Likelihood | None:
        return self._density.likelihood()

    # Evaluations

    @contextmanager
    def compiling(self, compiler: Compiler) -> Iterator[None]:
        """A block in which repeated evaluations grow quicker. Only the parameters may change."""
        before, sizes = self._compiled, (self.operations, self.work, len(self.like))
        self._compiled = Evaluator(compiler, *sizes, self.is_slow, self.like.is_cpu)
        try:
            # Handing each backward pass to a GPU's own thread takes as long as a small one.
            with torch.autograd.set_multithreading_enabled(False), without_default_device():
                yield
        finally:
            self._compiled = before
            compiler.release()

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """A block in which no fit moves the parameters, and no point makes the model raise."""
        held, self._density.parameters = self._density.parameters, []
        try:
            with batching.exploring():
                yield
        finally:
            self._density.parameters = held

    @contextmanager
    def briefly(self) -> Iterator[None]:
        """A block of a few calls that may be the job's last, for which nothing new is recorded."""
        self._evaluator.is_ending = True
        try:
            yield
        finally:
            self._evaluator.is_ending = False

    def describe(self) -> str:
        """How it has been evaluated in this block, and what kept that from being quicker."""
        assert self._compiled is not None
        compiler, refusal = self._compiled.compiler, self._compiled.refusal
        if compiler.mode and self.is_noisy:
            refusal = "it draws minibatches or other random numbers"
        reasons = [
            self.obstacle and f"Not by vmap, since {self.obstacle}",
            refusal and f"Not replayed, since {refusal}",
            compiler.obstacle,
        ]
        return "\n  ".join([f"by {self.batching.name}, in {compiler.tier}", *filter(None, reasons)])

    def expect(self, count: int) -> None:
        """Gradients will be taken at so many points at once, very often."""
        if self._compiled is not None:
            self._compiled.expect(self._values_and_grads, self._even_chunk(count))

    @_halving
    def run(self, step: Callable[..., T], *args: Any) -> T:
        """A pure step of an algorithm, by :meth:`Compiler.run`. Evaluations within it may not be
        counted."""
        return self._evaluator.step(step, *args)

    def with_density(self, density: Density) -> Target:
        """A twin on a twin of the density, outside any block of :meth:`compiling`."""
        twin = copy.copy(self)
        twin._density, twin._compiled = density, None
        return twin

    def in_float64(self) -> Target:
        """A twin with less rounding, at several times the cost. It may fail on any call."""
        twin = copy.copy(self)
        twin._density = self._density.in_float64()
        return twin

    def for_hmc(self) -> Target:
        """A twin on :meth:`Density.for_hmc`."""
        twin = copy.copy(self)
        twin._density = self._density.for_hmc()
        return twin

    def by_blocks(self, partition: Partition) -> Target:
        """A twin whose values have one more dimension, for one of :meth:`partitions`."""
        twin = copy.copy(self)
        twin._density = copy.copy(self._density)
        twin._density.partition = partition
        return twin

    @_halving
    def values(self, points: Tensor) -> Tensor:
        """The log density, ``[...]``."""
        values = points.new_zeros(points.shape[:-1].numel(), *self._density.value_shape)
        with torch.no_grad():
            for batch, rows, part in self._chunks(points):
                (found,) = self._evaluator.by_rows(self._only_values, self._batch_number, part)
                values[rows].add_(found.to(values.device), alpha=batch.weight)
        return self._reduce([values])[0].reshape(points.shape[:-1] + values.shape[1:])

    def values_and_grads(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density ``[...]`` and its gradient ``[..., d]``."""
        return self.derivatives(points)[:2]

    @_halving
    def derivatives(
        self, points: Tensor, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """:meth:`values_and_grads`, and from the same pass the flat gradient of
        ``sum(weights * log density)`` in :attr:`parameters`. Without weights, that is empty."""
        count, dim = points.shape[:-1].numel(), points.shape[-1]
        parameters = [] if weights is None else self.parameters
        values, grads = (
            points.new_zeros(count, *self._density.value_shape),
            points.new_zeros(count, dim),
        )
        by_parameters = points.new_zeros(sum(p.numel() for p in parameters))
        if weights is not None and parameters:
            weights = weights.where(weights.abs() > _MIN_WEIGHT, _MIN_WEIGHT).flatten()
        with without_autocast(self.like.device):
            for batch, rows, part in self._chunks(points):
                if weights is not None and parameters:
                    given = part, narrow(weights[rows], part)
                    found = self._evaluator.with_sums(
                        self._with_parameters, self._batch_number, *given
                    )
                    by_parameters.add_(_flat(found[2:], points), alpha=batch.weight)
                else:
                    found = self._evaluator.by_rows(
                        self._values_and_grads, self._batch_number, part
                    )
                values[rows].add_(found[0].to(values.device), alpha=batch.weight)
                _accumulate(grads[rows], found[1], batch)
        values, grads, by_parameters = self._reduce([values, grads, by_parameters])
        values = values.reshape(points.shape[:-1] + values.shape[1:])
        return values, grads.reshape(points.shape), by_parameters

    def watched(self, evaluate: Callable[[], T]) -> tuple[T, bool]:
        """Run some evaluations, and say whether they read any tensor that asks for a gradient.

        That can change from one call to the next, as a network is unfrozen.
        """
        self._watch = seen = list[bool]()
        try:
            return evaluate(), any(seen)
        finally:
            self._watch = None

    @_halving
    def hessians(self, points: Tensor) -> Tensor:
        """The Hessian of the log density, ``[..., d, d]``."""
        dim = points.shape[-1]
        total = points.new_zeros(points.shape[:-1].numel(), dim, dim)
        for batch, rows, part in self._chunks(self._nudged(points), 3 * dim, select=False):
            found = self._second_order.hessians(self._density, part)
            total[rows].add_(found.to(total.device), alpha=batch.weight)
        return self._reduce([total])[0].reshape(*points.shape, dim)

    @_halving
    def hessian_products(
        self, points: Tensor, weights: Tensor, vectors: Tensor, held: frozenset[str] = frozenset()
    ) -> Tensor | None:
        """``sum_n weights[n] H(points[n]) v`` for each row ``v`` of ``vectors``, or None if the
        density has no second derivative, or no finite one at these points.

        The vectors must be zero on the sites that are ``held``, and the products mean nothing
        there. That spares all derivatives in them, such as those of a kernel's Cholesky factor.
        """
        total, given = torch.zeros_like(vectors), narrow(vectors, self.like)
        try:
            for batch, rows, part in self._chunks(self._nudged(points), _SECOND_ORDER_COST):
                own = given if batch.columns is None else given[:, batch.columns]
                key, shares = (self._batch_number, held), narrow(weights[rows], part)
                products = self._evaluator.products(self._products, key, part, shares, own)
                _accumulate(total, products, batch)
            failed = False
        except second_order.NoSecondDerivative:
            failed = True
        if self.anywhere(failed):
            self.trusts_hessians = False
            return None
        (total,) = self._reduce([total])
        return total if total.sum().isfinite() else None

    def weighted_sum(self, points: Tensor, weights: Tensor) -> Tensor:
        """``sum(weights * log density)`` on the current batch, differentiable in all it reads."""
        flat = narrow(points, self.like).reshape(-1, points.shape[-1])
        self.num_evaluations += len(flat)
        check_time()
        parts = flat.split(self.chunk_size())
        evaluate: Callable[[Tensor], Tensor] = self._graph
        if len(parts) > 1:
            evaluate = partial(checkpoint, self._graph, use_reentrant=False)
        values = torch.cat([evaluate(part) for part in parts])
        return (values * narrow(weights, values).flatten()).sum()

    @_halving
    def parameter_derivatives(self, points: Tensor, weights: Tensor, second: bool) -> list[Tensor]:
        """:meth:`weighted_sum`; its flat gradient in :attr:`parameters` and in a shift of all
        points; and with ``second``, the parameters' Hessian, or zero if torch has none."""
        shift = torch.zeros_like(points[0, 0], requires_grad=True)

        def flat_gradient(output: Tensor, inputs: list[Tensor], **options: bool) -> Tensor:
            return _flat(batching.gradients(output, inputs, **options), points)

        sums: list[Tensor] = []
        with torch.enable_grad():
            for batch in self._density.batches():
                total = self.weighted_sum(points + shift, batch.weight * weights)
                slope = flat_gradient(total, [*self.parameters, shift], create_graph=second)
                terms, own = [total, slope], slope[: -len(shift)]
                if second:
                    try:
                        rows = [flat_gradient(x, self.parameters, retain_graph=True) for x in own]
                    except (NotImplementedError, RuntimeError):
                        rows = [torch.zeros_like(own)] * len(own)
                    terms.append(torch.stack(rows))
                terms = [widen(term).to(points.device) for term in terms]
                sums = [x + term for x, term in zip(sums, terms, strict=True)] if sums else terms
        return self._reduce(sums)

    def anywhere(self, flag: bool) -> bool:
        """Whether ``flag`` holds in any process that shares this target."""
        return flag

    def common(self, seed: int) -> int:
        """One seed for all processes that share this target."""
        return seed

    def together(self) -> AbstractContextManager[None]:
        """A block in which an error in one such process raises in all."""
        return nullcontext()

    def chunk_size(self, cost: int = 1) -> int:
        """How many points to evaluate at once, if each takes ``cost`` times the usual memory."""
        size = self._chunking.size(cost * self._point_bytes())
        return min(size, _MAX_LOOP_CHUNK) if self.batching is LOOP else size

    def count_batches(self) -> int:
        """How many batches of data one evaluation adds up, in the first process."""
        return self.common(sum(1 for _ in self._density.batches()))

    def site_entries(self, point: Tensor) -> int:
        """The size of one draw, with its deterministic sites, in the first process."""
        sites = self.sites(point.reshape(1, -1))
        return self.common(sum(x.numel() for x in sites.values()))

    def _reduce(self, parts: list[Tensor]) -> list[Tensor]:
        """Combine this process's results with those of the others."""
        return parts

    def _point_bytes(self) -> int:
        return self.work * self.like.element_size()

    def _even_chunk(self, count: int, cost: int = 1) -> int:
        return math.ceil(count / math.ceil(count / self.chunk_size(cost)))

    def _chunks(
        self, points: Tensor, cost: int = 1, select: bool = True
    ) -> Iterator[tuple[Batch, slice, Tensor]]:
        """Each chunk of points on each batch of data. Callers add results into tensors that they
        made beforehand: small results kept among large temporaries fragment the heap."""
        flat = narrow(points.detach(), self.like).reshape(-1, points.shape[-1])
        size = self._even_chunk(len(flat), cost)
        for number, batch in enumerate(self._density.batches()):
            self._batch_number = number
            self.num_calls += 1
            self.num_evaluations += len(flat)
            read = flat if batch.columns is None or not select else flat[:, batch.columns]
            for first in range(0, len(flat), size):
                check_time()
                yield batch, slice(first, first + size), read[first : first + size].contiguous()

    def _nudged(self, points: Tensor) -> Tensor:
        # Some densities are smooth but coded with a kink, such as Binomial at a logit of exactly
        # zero. A nudge in the last digits steps off it.
        ramp = torch.linspace(1, 2, points.shape[-1], dtype=points.dtype, device=points.device)
        return points.abs().mul_(4 * self.eps).add_(1e-30).mul_(ramp.sqrt_()).add_(points)

    @property
    def _evaluator(self) -> Evaluator:
        return _PLAIN if self._compiled is None or self.is_noisy else self._compiled

    def _values(self, points: Tensor) -> Tensor:
        return self._batched(lambda way: way.values(self._density, points))

    def _only_values(self, _batch: int, points: Tensor) -> list[Tensor]:
        return [self._values(points)]

    def _values_and_grads(self, _batch: int, points: Tensor) -> Sequence[Tensor]:
        return self._batched(lambda way: way.values_and_grads(self._density, points, self._watch))

    def _products(
        self, key: tuple[int, frozenset[str]], points: Tensor, weights: Tensor, vectors: Tensor
    ) -> Tensor:
        shift = torch.zeros_like(points[0], requires_grad=True)
        with torch.enable_grad(), without_autocast(points.device):
            with self._density.holding(key[1]):
                values = self._graph(points + shift)
            width = max(1, self._chunking.budget // (len(points) * self._point_bytes()))
            return self._second_order.products(values @ weights.to(values), shift, vectors, width)

    def _graph(self, points: Tensor) -> Tensor:
        """Values that can be differentiated afterwards."""
        return LOOP.values(self._density, points) if self.batching.inside else self._values(points)

    def _with_parameters(self, _batch: int, points: Tensor, weights: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = self._graph(points)
            total = values @ weights.to(values.dtype)
            grads, *rest = batching.gradients(total, [points, *self.parameters])
        return [values.detach(), grads / weights.unsqueeze(-1), *rest]

    def _batched(self, evaluate: Callable[[Batching], Any]) -> Any:
        for mode in (nullcontext(), batching.NanFactors()):
            try:
                with mode:
                    return evaluate(self.batching)
            except Exception as error:
                if not batching.means_no_density(error):
                    raise
        return evaluate(LOOP)  # one bad point must not spoil its batch


def _flat(parts: Any, like: Tensor) -> Tensor:
    """One vector, from tensors that may lie on different devices."""
    return torch.cat([part.to(like.device).to(like.dtype).flatten() for part in parts])


def _accumulate(total: Tensor, part: Tensor, batch: Batch) -> None:
    part = part.to(total.device)
    if batch.columns is None:
        total.add_(part, alpha=batch.weight)
    else:
        columns = batch.columns.to(total.device).expand_as(part)
        total.scatter_add_(1, columns, batch.weight * part.to(total))
