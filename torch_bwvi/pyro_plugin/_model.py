"""A Pyro model as a log density over its flat unconstrained vector."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from .._errors import Refusal
from .._numerics import draw_seed, has_float64
from .._targets import routes
from .._targets.density import Density
from ._data_checks import explain
from ._enumeration import Enumerate, sum_out
from ._execution import Call, Execution, Message, without_validation
from ._layout import Layout

_PARTICLE_PLATE = "_bwvi_particles"


class ModelDensity(Density):
    """The log joint with its Jacobians. Enumerated latents are summed out.

    Args:
        given: Fixed values for sites that belong to other guides.
    """

    def __init__(
        self, call: Call, layout: Layout, given: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__(layout.start)
        self.call, self.layout, self.given = call, layout, dict(given or {})
        self.slices = {name: site.span for name, site in layout.sites.items()}
        self.constrained = {name for name, site in layout.sites.items() if not site.is_real}
        self.plates = layout.plates
        batch = layout.minibatch
        self._minibatch = batch if batch and batch.plate not in self.given else None
        self._sweeping = False
        self._plate_calls: Counter[int] = Counter()
        self._wrong_sizes: set[int] = set()
        self._draw_minibatch()

    def rebound(self, call: Call, given: Mapping[str, Tensor]) -> ModelDensity:
        """The same model on other arguments, keeping what has been learned about it."""
        twin = copy.copy(self)
        twin.call, twin.given = call, dict(given)
        twin._draw_minibatch()
        return twin

    def log_prob(self, point: Tensor) -> Tensor:
        return torch.stack(self._terms(point)).sum()

    def run(self, point: Tensor, latents_only: bool = False) -> Execution:
        """Run the model at one point ``[d]``, or at ``[n, d]`` in a particle plate."""

        def call() -> None:
            with ExitStack() as stack:
                nesting = self.layout.nesting + point.dim() - 1
                if self.layout.enumerated:
                    stack.enter_context(Enumerate(first_available_dim=-nesting - 1))
                if point.dim() > 1:
                    size, device = len(point), str(point.device)
                    stack.enter_context(
                        pyro.plate(_PARTICLE_PLATE, size, dim=-nesting, device=device)
                    )
                self.call()

        return Execution(self.layout, point, self.given).run(call, latents_only)

    def batch_log_prob(self, points: Tensor) -> Tensor | None:
        """By a particle plate. A model not written for one can broadcast wrongly and not fail, and
        at some batch sizes only, so each size is checked term by term, ever more rarely."""
        size = len(points)
        self._plate_calls[size] += 1
        calls = self._plate_calls[size]
        if calls & (calls - 1) == 0 and not routes.attempt(lambda: self._plate_is_right(points)):
            self._wrong_sizes.add(size)
        if size in self._wrong_sizes:
            return None
        with self.evaluating():
            return torch.stack(self._terms(points)).sum(0)

    def sites(self, points: Tensor) -> dict[str, Tensor]:
        layout = self.layout
        if not (layout.deterministic or layout.has_moving_latents):
            return {site.name: site.transform(free) for site, free in layout.unpack(points)}
        return self.constrain(points, deterministic=True)[0]

    def constrain(
        self, points: Tensor, deterministic: bool = False
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Values and log Jacobians by site at points ``[n, d]``, on the model's live supports."""
        shapes = {name: site.shape for name, site in self.layout.sites.items()}
        shapes.update(self.layout.deterministic if deterministic else {})

        def one(point: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
            with self.evaluating():
                run = self.run(point, latents_only=not deterministic)
            values = {name: site["value"] for name, site in run.sites.items()}
            # A value that has gained a dimension depends on an enumerated latent, and is left out.
            return {k: v for k, v in values.items() if v.shape == shapes.get(k)}, run.log_jacobians

        if len(points) > 1 and not torch.jit.is_tracing():
            try:
                return torch.func.vmap(one, randomness="same", chunk_size=256)(points)
            except Refusal:
                raise
            except Exception:
                pass  # the loop below raises again if vmap was not the cause
        values, log_jacobians = (
            {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
            for rows in zip(*map(one, points.unbind(0)), strict=True)
        )
        return values, log_jacobians

    @property
    def is_noisy(self) -> bool:
        return self.draws_randomly or (self._minibatch is not None and not self._sweeping)

    def refresh(self, generator: torch.Generator | None) -> None:
        # Always drawn, so that processes that share a generator stay in step.
        self._seed = draw_seed(generator)
        self._draw_minibatch()

    def use_all_data(self) -> bool:
        changes = self._minibatch is not None and not self._sweeping
        self._sweeping = True
        return changes

    def batches(self) -> Iterator[float]:
        if self._minibatch is None or not self._sweeping:
            yield 1.0
            return
        plate, size, batch_size, device = self._minibatch
        padding = -size % batch_size
        rows = torch.arange(size + padding, device=device)
        for self.given[plate] in rows.where(rows < size, 0).split(batch_size):
            yield batch_size / size
        if padding:  # the last batch was filled with copies of row 0: take those out again
            self.given[plate] = torch.zeros_like(rows[:batch_size])
            yield -padding / size

    def explain(self, point: Tensor, finite: bool) -> str | None:
        try:
            with torch.no_grad(), self.evaluating():
                return explain(self.run(point).sites, self.layout, self.call, finite)
        except Exception as error:
            if not routes.is_numerical(error):
                raise
            return f"The model fails at the start: {error} Give init_loc_fn a start where it runs."

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with without_validation(), super().evaluating():
            yield

    def _draw_minibatch(self) -> None:
        if self._minibatch is not None and not self._sweeping:
            plate, size, batch_size, device = self._minibatch
            generator = torch.Generator(device).manual_seed(self._seed)
            self.given[plate] = torch.randperm(size, generator=generator, device=device)[
                :batch_size
            ]

    def _terms(self, point: Tensor) -> list[Tensor]:
        """The summands of the log density, each of shape ``point.shape[:-1]``."""
        run = self.run(point)
        depth = self.layout.nesting + point.dim() - 1
        terms = list(run.log_jacobians.values())
        coupled: list[tuple[Message, Tensor]] = []
        for site in run.sites.values():
            if site["mask"] is False or getattr(site["fn"], "_mask", None) is False:
                continue
            log_prob = self._log_prob(site)
            if self.layout.enumerated and (
                log_prob.dim() > depth or site["name"] in self.layout.enumerated
            ):
                coupled.append((site, log_prob))
            else:
                terms.append(scale_and_mask(log_prob, site["scale"]))
        # Millions of float32 terms add up with an error of whole nats.
        dtype = torch.float64 if has_float64(point.device) else None
        if point.dim() == 1:
            sums = [term.sum(dtype=dtype) for term in terms]
        else:
            sums = [_sum_by_particle(term, len(point), depth, dtype) for term in terms]
        if coupled:
            plate = _PARTICLE_PLATE if point.dim() > 1 else None
            sums.append(sum_out(*map(list, zip(*coupled, strict=True)), plate).to(sums[0].dtype))  # type: ignore[call-arg,arg-type]
        return sums

    def _log_prob(self, site: Message) -> Tensor:
        log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
        if site["is_observed"] and site["name"] in self.layout.moving:
            log_prob = log_prob.where(site["fn"].support.check(site["value"]), -math.inf)
        return scale_and_mask(log_prob, mask=site["mask"])

    @torch.no_grad()
    def _plate_is_right(self, points: Tensor) -> bool:
        with self.evaluating():
            batched = torch.stack(self._terms(points))
        for row in (0, len(points) // 2):
            with self.evaluating():
                alone = torch.stack(self._terms(points[row]))
            slack = 300 * torch.finfo(points.dtype).eps * (alone.abs() + 1)
            if not (((batched[:, row] - alone).abs() <= slack) | ~alone.isfinite()).all():
                return False
        return True


def _sum_by_particle(term: Tensor, count: int, depth: int, dtype: torch.dtype | None) -> Tensor:
    term = term.reshape((1,) * (depth - term.dim()) + term.shape)
    return term.reshape(len(term), -1).sum(-1, dtype=dtype).expand(count)
