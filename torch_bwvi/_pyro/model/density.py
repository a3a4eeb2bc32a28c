"""A Pyro model as a log density over its flat unconstrained vector."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import Distribution

from ..._compile import unrecorded
from ..._core.numerics import is_same
from ..._core.randomness import draw_seed, private_rng
from ..._target import batching
from ..._target.density import Batch, Density, Marginal, missing_model
from ..._target.growth import Places
from ..._target.likelihood import Likelihood
from ..._target.partition import Partition
from ..._target.space import Space
from . import joint, minibatches
from .data_checks import explain
from .decoding import ModelDecoder
from .draws_guide import DrawsGuide
from .enumeration import Enumerate
from .execution import SWITCHES, Call, Execution
from .fitted import FittedParameters, Substituting
from .handlers import PYRO_LOCK, OuterHandlers
from .layout import Layout
from .likelihood import ModelLikelihood
from .messages import Message, innermost, is_deterministic
from .saving import load_layout, save_layout
from .spread import spread_over_prior
from .start import component_centres, location_and_scale

_ANGLES = (dist.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)

_ValuesAndJacobians = tuple[dict[str, Tensor], dict[str, Tensor]]


class ModelDensity(Density, kind="pyro"):
    """The log joint with its Jacobians. Enumerated latents are summed out.

    Args:
        given: Fixed values for sites that belong to other guides, and fixed rows for plates.
    """

    _switches = SWITCHES
    _fitted: FittedParameters | None = None
    _moved: Sequence[tuple[Tensor, Tensor]] = ()

    def __init__(
        self, call: Call, layout: Layout, given: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__(layout.start, _space_of(layout))
        self.call, self.layout, self.given = call, layout, dict(given or {})
        self.is_shard = call.is_shard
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
                        pyro.plate(joint.PARTICLE_PLATE, size, dim=-nesting, device=device)
                    )
                self.call()

        run = Execution(layout, point, given, self._seed, self.outer, self.held, self._fitted)
        return run.run(call, self.call.model, latents_only)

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
            return self.log_prob(points)

    @property
    def has_moving_supports(self) -> bool:
        return self.layout.has_moving_latents

    def marginals(self) -> dict[str, Marginal]:
        return {
            name: Marginal(
                site.constrain,
                "real" if site.is_real else "half-line" if site.is_on_half_line else "other",
            )
            for name, site in self.layout.sites.items()
            if site.is_elementwise and name not in self.layout.moving | self.space.circular
        }

    def partitions(self) -> list[Partition]:
        return [
            Partition(
                {x.name: x.size for x in frames},
                tuple(x.dim for x in frames),
                self.layout.rows_of(frames),
            )
            for frames in (self.layout.outer_plates() if self.share is None else ())
        ]

    def priors(self, points: Tensor) -> Tensor:
        def one(point: Tensor) -> Tensor:
            with self.evaluating():
                messages = self.run(point, latents_only=True).sites
            sites = self.layout.sites.values()
            return torch.cat(
                [location_and_scale(x, messages[x.name]["fn"], point) for x in sites], 1
            )

        return batching.map_rows(one, points, True).transpose(0, 1)

    def spread(self, count: int, generator: torch.Generator) -> Tensor:
        return spread_over_prior(self.layout, count, generator)

    def landmarks(self) -> Tensor:
        """Zero, and the centres of the components of a mixture."""
        rows = [torch.zeros_like(self.like)]
        for site in self.layout.sites.values():
            for number, centres in enumerate(component_centres(site), 1):
                rows += [torch.full_like(self.like, torch.nan)] * (number == len(rows))
                rows[number][site.span] = centres.to(self.like)
        return torch.stack(rows)

    def latents(self, points: Tensor) -> dict[str, Tensor]:
        return self._sites(points, 0, deterministic=False)

    def sites(self, points: Tensor, seed: int = 0) -> dict[str, Tensor]:
        return self._sites(points, seed, bool(self.layout.deterministic))

    def _sites(self, points: Tensor, seed: int, deterministic: bool) -> dict[str, Tensor]:
        layout = self.layout
        found = {site.name: site.transform(free) for site, free in layout.unpack(points)}
        if deterministic or layout.has_moving_latents:
            with PYRO_LOCK, private_rng(points.device, seed):
                live = self._over_all_rows(points, deterministic)
            found.update({k: v for k, v in live.items() if k not in found or k in layout.moving})
        return {name: found[name] for name in self.space.names if name in found}

    def _over_all_rows(self, points: Tensor, deterministic: bool) -> dict[str, Tensor]:
        """Sites, put together from the batches of their plates. A site that changes with the batch
        and lies in no plate has no one value, and is left out."""

        def batch(rows: dict[str, Tensor]) -> dict[str, Tensor]:
            self._rows = rows
            one = partial(self._values_at, deterministic=deterministic, fresh=True)
            is_batched = len(points) > 1 and self._has_batched_noise
            return batching.map_rows(one, points, is_batched, "different", self.points_at_once)[0]

        before = self._rows
        whole, unsteady = minibatches.put_together(self._minibatches, batch, self.layout.plates)
        if unsteady:  # a random site also changes when the batch does not
            first, second = batch(self._rows), batch(self._rows)
            unsteady = {name for name in unsteady if is_same(first[name], second[name])}
        self._rows = before
        return {name: values for name, values in whole.items() if name not in unsteady}

    @cached_property
    def _has_batched_noise(self) -> bool:
        one = partial(self._values_at, deterministic=True, fresh=True)
        with private_rng(self.like.device):
            return batching.attempt(lambda: batching.vmap_reaches_all_noise(one, self.like))

    def constrain(self, points: Tensor) -> _ValuesAndJacobians:
        """Of the latent sites at points ``[n, d]``, on the model's live supports."""
        is_batched = len(points) > 1 and not torch.jit.is_tracing()
        return batching.map_rows(self._values_at, points, is_batched)

    def _values_at(
        self, point: Tensor, deterministic: bool = False, fresh: bool = False
    ) -> _ValuesAndJacobians:
        shapes = {name: site.shape for name, site in self.layout.sites.items()}
        shapes.update(self.layout.deterministic if deterministic else {})
        with self.evaluating(fresh):
            run = self.run(point, latents_only=not deterministic)
        values = {name: site["value"] for name, site in run.sites.items()}
        kept = (name for name in values if name not in self.layout.decoded)
        return {k: values[k] for k in kept if values[k].shape == shapes.get(k)}, run.log_jacobians

    @torch.no_grad()
    def readings(self, point: Tensor) -> dict[str, Tensor]:
        found = {}
        with self.evaluating():
            for name, site in self.run(point).sites.items():
                if not is_deterministic(site):
                    if not joint.is_left_out(site, self.layout):
                        log_prob = joint.log_prob(site, self.layout)
                        found[name] = scale_and_mask(log_prob, site["scale"])
                elif site["value"].shape == self.layout.deterministic.get(name):
                    found[name] = site["value"].clone()
        return found

    def as_fitted(self) -> ModelDensity:
        twin = copy.copy(self)
        twin._fitted = self._fitted or FittedParameters(
            self.layout.parameter_names, self.parameters
        )
        twin._moved = twin._fitted.moved()
        return twin

    def model(self) -> Any:
        model, args, kwargs, create_plates, _ = self.call
        fitted = self._fitted or FittedParameters((), ())
        return {
            "call": (model, args, dict(kwargs), create_plates),
            "handlers": self.outer.handlers,
            "store": fitted.entries,
            "parameters": fitted.values,
        }

    def arguments(self) -> Any:
        found = self.model()
        return {**found, "call": (None, *found["call"][1:3])}

    def with_model(self, function: Callable[..., Any], arguments: Any) -> Density:
        found = arguments or {"call": (None, (), {}), "handlers": (), "store": {}, "parameters": []}
        return Density.load(self.saved(), {**found, "call": (function, *found["call"][1:])})

    def places(self) -> Places:
        return self.layout.places

    def guide(self, draws: Mapping[str, Tensor]) -> DrawsGuide:
        sites = self.layout.sites
        return DrawsGuide({name: (draws[name], x.event_dim, x.frames) for name, x in sites.items()})

    def saved(self) -> dict[str, Any]:
        own = {"layout": save_layout(self.layout), "given": self.given, "weight": self.weight}
        return {**super().saved(), **own}

    @classmethod
    def _built(cls, saved: Mapping[str, Any], model: Any) -> ModelDensity:
        call = Call(missing_model, (), {}) if model is None else Call(*model["call"])
        density = cls(call, load_layout(saved["layout"]), saved["given"])
        density.weight, density._fitted = saved["weight"], FittedParameters((), ())
        if model is not None:
            density.outer = OuterHandlers(model["handlers"])
            density._fitted.entries, density._fitted.values = model["store"], model["parameters"]
        return density

    def likelihood(self) -> Likelihood:
        fresh = partial(self.evaluating, fresh=True)
        return ModelLikelihood(self.call, self.layout, self.outer, fresh, self._fitted, self.weight)

    def decoder(self) -> ModelDecoder:
        fresh = partial(self.evaluating, fresh=True)
        return ModelDecoder(self.call, self.layout, self.outer, fresh, self._fitted)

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
    def evaluating(self, fresh: bool = False) -> Iterator[None]:
        old_values = Substituting(self._moved) if self._moved else nullcontext()
        with PYRO_LOCK, super().evaluating(fresh), old_values:
            yield

    def _terms(self, point: Tensor) -> list[Tensor]:
        options = self.share, self._is_smooth, self.partition
        return joint.terms(self.run(point), self.layout, point, *options)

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


def _space_of(layout: Layout) -> Space:
    sites, passed = layout.sites, ((plate, x.cpu().long()) for plate, x in layout.passed_rows)
    return Space(
        {name: site.span for name, site in sites.items()},
        tuple(name for name in layout.plates if name in sites or name in layout.deterministic),
        frozenset(name for name, site in sites.items() if not site.is_real),
        frozenset(name for name, site in sites.items() if _is_angle(site.prior)),
        layout.plates,
        {plate: x for plate, x in passed if len(x) and (x[0] or (x.diff() != 1).any())},
        tuple(name for name in layout.plates if name in layout.enumerated | layout.decoded),
    )


def _is_angle(prior: Distribution) -> bool:
    prior = innermost(prior)
    return isinstance(innermost(getattr(prior, "component_distribution", prior)), _ANGLES)
