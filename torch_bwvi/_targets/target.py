"""A density on the route that suits it, in chunks that bound memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._numerics import narrow, widen
from . import routes
from .capture import GraphCache
from .density import Density

#: Bytes of intermediate results for one chunk of points. A CPU is quickest on chunks that stay
#: in its caches, and an accelerator on wide ones.
_CPU_CHUNK_BYTES = 2**25
_ACCELERATOR_CHUNK_BYTES = 2**29
#: Chunks stay this wide, so that data are read once for several points, until they take this.
_MIN_CHUNK, _MAX_CHUNK_BYTES = 8, 2**28


class Target:
    """Takes float64 points ``[..., d]``, evaluates in the user's dtype, and answers in float64.

    The route is chosen at ``points`` (a few, where the density is finite). Where the density does
    not exist, the answers are not finite.
    """

    #: False where other processes would be left waiting.
    can_stop_alone = True

    def __init__(self, density: Density, points: Tensor, outer_graph: bool = False) -> None:
        self.density = density
        self.num_evaluations = 0
        #: The relative rounding error of the density.
        self.eps = torch.finfo(density.like.dtype).eps
        points = narrow(points, density.like)
        with torch.enable_grad():
            leaves = points.detach().requires_grad_()
            values = routes.LOOP.values(density, leaves)
            operations, entries, others = _survey(values, leaves)
            reference = values.detach(), routes.gradients(values.sum(), [leaves])[0]
        #: Whether anything but the point asks for a gradient.
        self.has_other_leaves = others
        outer_graph = bool(density.parameters) or (outer_graph and others)
        self.route = routes.choose_route(density, points, reference, outer_graph)
        #: Whether extra evaluations, which are not needed for the fit itself, should be few.
        self.is_slow = self.route is routes.LOOP
        self._entries_per_operation = entries / max(operations, 1)
        self._point_bytes = (entries // len(points) + points.shape[-1]) * points.element_size()
        self._hessians_batch: bool | None = None
        self._graphs: GraphCache | None = None

    @property
    def parameters(self) -> list[Tensor]:
        return list(self.density.parameters)

    def values(self, points: Tensor) -> Tensor:
        """The log density, ``[...]``."""
        with torch.no_grad():
            return self._map(lambda part: (self._values(part),), points)[0]

    def values_and_grads(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density ``[...]`` and its gradient ``[..., d]``."""
        values, grads = self._map(self._values_and_grads, points)
        return values, grads

    def hessians(self, points: Tensor) -> Tensor:
        """The Hessian of the log density, ``[..., d, d]``."""
        # Some densities are smooth but coded with a kink, such as Binomial at a logit of exactly
        # zero. A nudge in the last digits steps off it.
        ramp = torch.linspace(1, 2, points.shape[-1], dtype=points.dtype, device=points.device)
        nudge = ramp.sqrt() * (4 * self.eps * points.abs() + 1e-30)
        return self._map(self._hessians, points + nudge, cost=3 * points.shape[-1])[0]

    def weighted_sum(self, points: Tensor, weights: Tensor) -> Tensor:
        """``sum(weights * log density)``, differentiable in everything that the density reads."""
        flat = narrow(points, self.density.like).reshape(-1, points.shape[-1])
        self.num_evaluations += len(flat)
        parts = flat.split(self._chunk_size())
        evaluate: Callable[[Tensor], Tensor] = self._values
        if len(parts) > 1:
            evaluate = partial(checkpoint, self._values, use_reentrant=False)
        values = torch.cat([evaluate(part) for part in parts])
        return (values * narrow(weights, values).flatten()).sum()

    def parameter_derivatives(self, points: Tensor, weights: Tensor, second: bool) -> list[Tensor]:
        """:meth:`weighted_sum`; its flat gradient in :attr:`parameters` and in a shift of all
        points; and with ``second``, the parameters' Hessian, or zero if torch has none."""
        shift = torch.zeros_like(points[0, 0], requires_grad=True)

        def flat_gradient(output: Tensor, inputs: list[Tensor], **options: bool) -> Tensor:
            parts = routes.gradients(output, inputs, **options)
            return torch.cat([part.to(points.device).to(points.dtype).flatten() for part in parts])

        sums: list[Tensor] = []
        with torch.enable_grad():
            for share in self.density.batches():
                total = self.weighted_sum(points + shift, share * weights)
                slope = flat_gradient(total, [*self.parameters, shift], create_graph=second)
                terms, own = [total, slope], slope[: -len(shift)]
                if second:
                    try:
                        rows = [flat_gradient(x, self.parameters, retain_graph=True) for x in own]
                    except (NotImplementedError, RuntimeError):
                        rows = [torch.zeros_like(own)] * len(own)
                    terms.append(torch.stack(rows))
                terms = [widen(term) for term in terms]
                sums = [x + term for x, term in zip(sums, terms, strict=True)] if sums else terms
        return sums

    def anywhere(self, flag: bool) -> bool:
        """Whether ``flag`` holds in any process that shares this target."""
        return flag

    def common(self, seed: int) -> int:
        """One seed for all processes that share this target."""
        return seed

    def together(self) -> AbstractContextManager[None]:
        """A block in which an error in one such process raises in all."""
        return nullcontext()

    def use_all_data(self) -> bool:
        """From now on, add up minibatches to the exact density. False if that changes nothing."""
        return self.anywhere(self.density.use_all_data())

    @contextmanager
    def capturing(self) -> Iterator[None]:
        """Allow graph capture in a block during which the density's inputs cannot change."""
        if self.route == routes.Route("vmap") and not (self.density.is_noisy or self.parameters):
            self._graphs = GraphCache(self.density, self._entries_per_operation)
        try:
            yield
        finally:
            self._graphs = None

    def _chunk_size(self, cost: int = 1) -> int:
        on_cpu = self.density.like.device.type == "cpu"
        budget = _CPU_CHUNK_BYTES if on_cpu else _ACCELERATOR_CHUNK_BYTES
        each = cost * self._point_bytes
        size = max(budget // each, min(_MIN_CHUNK, _MAX_CHUNK_BYTES // each), 1)
        return min(size, 32) if self.route is routes.LOOP else size

    def _map(
        self, function: Callable[[Tensor], tuple[Tensor, ...]], points: Tensor, cost: int = 1
    ) -> list[Tensor]:
        flat = narrow(points.detach(), self.density.like).reshape(-1, points.shape[-1])
        parts = flat.chunk(math.ceil(len(flat) / self._chunk_size(cost)))
        outputs: list[Tensor] = []
        for share in self.density.batches():
            self.num_evaluations += len(flat)
            done = 0
            for part in parts:
                results = function(part)
                # Filled in place: small results kept among large temporaries fragment the heap.
                outputs = outputs or [points.new_zeros(len(flat), *x.shape[1:]) for x in results]
                for output, result in zip(outputs, results, strict=True):
                    output[done : done + len(part)].add_(result.to(output.device), alpha=share)
                done += len(part)
        return [x.reshape(points.shape[:-1] + x.shape[1:]) for x in outputs]

    def _values(self, points: Tensor) -> Tensor:
        return self._on_route(lambda route: route.values(self.density, points))

    def _values_and_grads(self, points: Tensor) -> tuple[Tensor, Tensor]:
        def eager() -> tuple[Tensor, Tensor]:
            return self._on_route(lambda route: route.values_and_grads(self.density, points))

        return eager() if self._graphs is None else self._graphs.evaluate(points, eager)

    def _on_route(self, evaluate: Callable[[routes.Route], Any]) -> Any:
        try:
            return evaluate(self.route)
        except Exception as error:
            if not routes.is_numerical(error):
                raise
            return evaluate(routes.LOOP)  # one bad point must not spoil its batch

    def _hessians(self, points: Tensor) -> tuple[Tensor]:
        if self._hessians_batch is None:
            expected = routes.looped_hessians(self.density, points[:1])
            self._hessians_batch = routes.attempt(
                lambda: routes.agree(
                    routes.batched_hessians(self.density, points[[0, 0]])[1:], expected, points
                )
            )
        if self._hessians_batch:
            try:
                return (routes.batched_hessians(self.density, points),)
            except Exception as error:
                if not routes.is_numerical(error):
                    raise
        return (routes.looped_hessians(self.density, points),)


def _survey(output: Tensor, points: Tensor) -> tuple[int, int, bool]:
    """Count the graph's operations and the entries they produce, and look for other leaves."""
    seen: set[Any] = set()
    pending: list[Any] = [output.grad_fn]
    entries, others = 0, False
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        entries += sum(math.prod(result.shape) for result in node._input_metadata)
        others |= getattr(node, "variable", points) is not points
        pending += [parent for parent, _ in node.next_functions]
    return len(seen), entries, others
