"""A Pyro model as a log density over its flat unconstrained vector."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..._compile import unrecorded
from ..._core.numerics import has_float64
from ..._core.randomness import draw_seed
from ..._targets import batching
from ..._targets.density import Batch, Density
from ..._targets.likelihood import Likelihood
from . import log_probs, minibatches
from .data_checks import explain, outside_support
from .enumeration import Enumerate, sum_out
from .execution import SWITCHES, Call, Execution
from .handlers import PYRO_LOCK, OuterHandlers
from .layout import Layout
from .likelihood import ModelLikelihood
from .messages import Message, innermost, unmasked

_PARTICLE_PLATE = "_bwvi_particles"
_ANGLES = (dist.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)


class ModelDensity(Density):
    """The log joint with its Jacobians. Enumerated latents are summed out.

    Args:
        given: Fixed values for sites that belong to other guides, and fixed rows for plates.
    """

    _switches = SWITCHES

    def __init__(
        self, call: Call, layout: Layout, given: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__(layout.start)
        self.call, self.layout, self.given = call, layout, dict(given or {})
        self.slices = {name: site.span for name, site in layout.sites.items()}
        self.constrained = {name for name, site in layout.sites.items() if not site.is_real}
        self.circular = {
            n for n, s in layout.sites.items() if isinstance(innermost(s.prior), _ANGLES)
        }
        self.plates = layout.plates
        self.has_groups = layout.group_plate is not None
        self.outer = OuterHandlers()
        #: A factor on the whole density, and a term that is then added.
        self.weight = 1.0
        self.extra: Callable[[Tensor], Tensor] | None = None
        #: A factor on each site, by its message, where other processes hold the rest of the data.
        self.share: Callable[[Message], float] | None = None
        self._minibatches = [x for x in layout.minibatches if x.plate not in self.given]
        self._rows: dict[str, Tensor] = {}
        self._sweeping = False
        self._plate_calls: Counter[int] = Counter()
        self._wrong_sizes: set[int] = set()
        if layout.groups is not None and layout.groups.plate not in self.given:
            # A minibatch says nothing of the other groups' latents, so all are always swept.
            self._sweeping = True
            self._rows = next(minibatches.sweep(self._minibatches))[1]

    def rebound(self, call: Call, given: Mapping[str, Tensor]) -> ModelDensity:
        """The same model on other arguments, keeping what has been learned about it."""
        twin = copy.copy(self)
        twin.call, twin.given = call, dict(given)
        return twin

    def log_prob(self, point: Tensor) -> Tensor:
        return self._total(point)

    def _total(self, point: Tensor) -> Tensor:
        total = torch.stack(self._terms(point)).sum(0)
        total = total if self.weight == 1 else self.weight * total
        return total if self.extra is None else total + self.extra(point)

    def run(self, point: Tensor, latents_only: bool = False) -> Execution:
        """Run the model at one point ``[d]``, or at ``[n, d]`` in a particle plate."""
        layout, given = self.layout, {**self.given, **self._rows}
        if layout.groups is not None:
            rows = given[layout.groups.plate]
            if point.shape[-1] == layout.dim:
                point = point[..., layout.columns(rows)]
            layout = layout.batch(len(rows))

        def call() -> None:
            with ExitStack() as stack:
                nesting = layout.nesting + point.dim() - 1
                if layout.enumerated:
                    stack.enter_context(Enumerate(first_available_dim=-nesting - 1))
                if point.dim() > 1:
                    size, device = len(point), str(point.device)
                    stack.enter_context(
                        pyro.plate(_PARTICLE_PLATE, size, dim=-nesting, device=device)
                    )
                self.call()

        execution = Execution(layout, point, given, self._seed, self.outer, self.held)
        return execution.run(call, latents_only)

    def batch_log_prob(self, points: Tensor) -> Tensor | None:
        """By a particle plate. A model not written for one can broadcast wrongly and not fail, and
        at some batch sizes only, so each size is checked term by term, ever more rarely."""
        size = len(points)
        self._plate_calls[size] += 1
        calls = self._plate_calls[size]
        with unrecorded():
            if not (calls & (calls - 1) or batching.attempt(lambda: self._plate_is_right(points))):
                self._wrong_sizes.add(size)
        if size in self._wrong_sizes:
            return None
        with self.evaluating():
            return self._total(points)

    @property
    def site_names(self) -> list[str]:
        return [x for x in self.plates if x in self.slices or x in self.layout.deterministic]

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        return {name: x.constrain for name, x in self.layout.sites.items() if not x.is_real}

    def elementwise(self) -> dict[str, Callable[[Tensor], Tensor]]:
        return {
            name: site.constrain
            for name, site in self.layout.sites.items()
            if site.is_elementwise and name not in self.layout.moving
        }

    def sites(self, points: Tensor) -> dict[str, Tensor]:
        layout = self.layout
        found = {site.name: site.transform(free) for site, free in layout.unpack(points)}
        if layout.deterministic or layout.has_moving_latents:
            live = self._over_all_rows(points)
            found.update({k: v for k, v in live.items() if k not in found or k in layout.moving})
        return {name: found[name] for name in self.site_names if name in found}

    def _over_all_rows(self, points: Tensor) -> dict[str, Tensor]:
        """Deterministic sites, put together from the batches of their plates. A site that changes
        with the batch and lies in no plate has no one value, and is left out."""
        before = self._rows

        def batch(rows: dict[str, Tensor]) -> dict[str, Tensor]:
            self._rows = rows
            return self.constrain(points, deterministic=True)[0]

        whole, unsteady = minibatches.put_together(self._minibatches, batch, self.plates)
        self._rows = before
        return {name: values for name, values in whole.items() if name not in unsteady}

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

        return batching.map_rows(one, points, len(points) > 1 and not torch.jit.is_tracing())

    def likelihood(self) -> Likelihood:
        leaves = list(self.parameters)
        return ModelLikelihood(
            self.call, self.layout, self.outer, self.evaluating, self.weight, leaves
        )

    @property
    def is_noisy(self) -> bool:
        return self.draws_randomly or (bool(self._minibatches) and not self._sweeping)

    def refresh(self, generator: torch.Generator | None) -> None:
        # Always drawn, so that processes that share a generator stay in step.
        self._seed = draw_seed(generator)

    def use_all_data(self, wanted: bool = True) -> bool:
        if self.layout.groups is not None or not minibatches.can_sweep(self._minibatches):
            return False
        changes = bool(self._minibatches) and self._sweeping != wanted
        self._sweeping, self._rows = wanted, {}
        return changes

    def batches(self) -> Iterator[Batch]:
        groups = self.layout.groups
        swept = self._minibatches if self._sweeping else ()
        for weight, self._rows in minibatches.sweep(swept):
            rows = None if groups is None else {**self.given, **self._rows}[groups.plate]
            yield Batch(weight, None if rows is None else self.layout.columns(rows))

    def explain(self, point: Tensor, finite: bool, start: bool = True) -> str | None:
        # The start saw only one minibatch.
        check_data = start or bool(self._minibatches)
        try:
            for _ in [None] if start else self.batches():
                with torch.no_grad(), self.evaluating():
                    sites = self.run(point).sites
                    if fault := explain(sites, self.layout, self.call, finite, start, check_data):
                        return fault
        except Exception as error:
            if not batching.is_numerical(error):
                raise
            if start:
                return (
                    f"The model fails at the start: {error} Give init_loc_fn a start where it runs."
                )
        return None

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with PYRO_LOCK, super().evaluating():
            yield

    def _terms(self, point: Tensor) -> list[Tensor]:
        """The summands of the log density, each of shape ``point.shape[:-1]``."""
        run = self.run(point)
        depth = self.layout.nesting + point.dim() - 1
        terms = [
            x * self.share(run.sites[n]) if self.share else x for n, x in run.log_jacobians.items()
        ]
        coupled: list[tuple[Message, Tensor]] = []
        for site in run.sites.values():
            if site["name"] not in self.layout.enumerated and (
                site["mask"] is False or getattr(site["fn"], "_mask", None) is False
            ):
                continue
            if self.share is not None:
                site = {**site, "scale": site["scale"] * self.share(site)}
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
            summed = sum_out([site for site, _ in coupled], [x for _, x in coupled], plate)
            sums.append(summed.to(dtype or point.dtype))
        # A prior made of Python numbers lies on the CPU, wherever the data are.
        return [x.to(point.device) for x in sums] or [0 * point.sum(-1)]

    def _log_prob(self, site: Message) -> Tensor:
        fn, name = site["fn"], site["name"]
        if name in self.layout.enumerated:
            return unmasked(fn).log_prob(site["value"])
        if site["args"] or site["kwargs"]:
            log_prob = fn.log_prob(site["value"], *site["args"], **site["kwargs"])
        else:
            log_prob = log_probs.log_prob(fn, site["value"])
        if site["is_observed"] and name in self.layout.moving:
            log_prob = log_prob.where(~outside_support(fn, site["value"]), -math.inf)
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
