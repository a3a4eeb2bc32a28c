"""A guide's particles as Pyro parameters: reading, writing, their gradients and their saving."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import constraints
from torch import Tensor

from ..._core.atomic import all_at_once
from ..._core.errors import Refusal
from ..._core.formats import require_format
from ..._core.numerics import choose, narrow, own_autograd, widen
from ..._fitting.conversion import convert
from ..._fitting.forms import Request
from ..._targets.density import name_entry
from ...families import FAMILIES, Dense, Family, Particles, Sparse
from ...methods._base import LossInfo
from ...methods._gradient import Gradient
from .._model.blocks import modules_of
from .._model.layout import Layout
from . import store
from .backward_log import BackwardLog
from .saved import PATTERN, SUFFIX, Expected, Form, form_among  # pickles look for Form here

#: A dense factor is ``scale[..., None] * scale_tril``, as in AutoMultivariateNormal. All other
#: parameters are unconstrained.
_CONSTRAINTS = {"scale": constraints.positive, "scale_tril": constraints.unit_lower_cholesky}
#: Log weights are this multiple of ``logits``. Adam moves every parameter at one speed, and at that
#: speed the first component to arrive would take all the weight from those still on their way.
_LOGIT_SCALE = 0.5


class GuideParameters:
    """A view of one guide's module. It holds nothing itself, so a guide is freed at once."""

    def __init__(self, guide: Any) -> None:
        self._guide = guide
        self.log: BackwardLog = guide._tally
        self.is_mixture: bool = guide._is_mixture

    @property
    def layout(self) -> Layout | None:
        return self._guide._layout

    @property
    def form(self) -> Form:
        return self._guide._form

    @property
    def kind(self) -> type[Family]:
        return FAMILIES[self._guide._form.name]

    def leaves(self) -> list[Tensor]:
        """The means, the family's parameters, and any logits and baseline. Empty before set-up."""
        return [self._guide._parameters[name + SUFFIX] for name in self._guide._pyro_params]

    def read(self, rows: Tensor | None = None) -> Particles:
        """In float64. With ``rows``, only the globals and these groups of the subsampled plate."""
        if rows is not None:
            return self._batch(self.leaves(), rows, wide=True)
        return self._particles([widen(leaf).clone() for leaf in self.leaves()], clamp=True)

    def differentiable(self, rows: Tensor | None = None) -> tuple[Particles, Tensor | None]:
        """The particles in the parameters' own dtype, and the baseline if weights are learned.

        With ``rows``, only the globals and these groups of the subsampled plate.
        """
        guide = self._guide
        if not guide._pyro_params:
            raise Refusal(
                "The guide is not set up. Call guide.fit(...), or call it once with data."
            )
        values = self.declare()
        if self.kind is Dense:
            values[1] = values[1].log()
        baseline = values[-1] if "baseline" in guide._pyro_params else None
        return self._particles(values) if rows is None else self._batch(values, rows), baseline

    def declare(self) -> list[Tensor]:
        """The constrained values, by ``pyro.param`` statements that handlers and the store see."""
        guide = self._guide
        self.follow_store()
        with guide._pyro_context:
            values = [getattr(guide, name) for name in guide._pyro_params]
        if not torch.jit.is_tracing():
            if store.uses_store():
                store.mark(guide, self.leaves(), guide._form)
            self.log.notice(self.leaves()[0]._version)
        return values

    def sync(self) -> None:
        """Enter the parameters in the store, or take over those that were loaded into it."""
        if store.uses_store() and self._guide._pyro_params:
            with poutine.block():
                self.declare()

    def held(self, dim: int) -> Particles | None:
        """The guide's state; or if it has no parameters yet, what the store holds for it."""
        if self.leaves():
            return self.read()
        if not store.uses_store():
            return None
        store.claim_name(self._guide, (*self._lead(), dim))
        name, found = store.loaded(self._guide)
        if "loc" not in found:
            return None
        form, values = self._expected(dim, "the param store").check(name, found)
        return self._particles([widen(x) for x in values.values()], clamp=True, form=form)

    @torch.no_grad()
    def write(self, q: Particles, like: Tensor | None = None) -> None:
        """Set the parameters. ``like`` gives the dtype and device of a guide's first ones."""
        guide, family = self._guide, q.covariance
        values = {"loc": q.loc, **family.parameters()}
        values = {name: x if guide._is_mixture else x[0] for name, x in values.items()}
        if self._is_weighted():
            baseline = guide._parameters.get("baseline" + SUFFIX, q.loc.new_zeros(2))
            if not guide._pyro_params and store.uses_store():
                baseline = store.entries(guide, ["baseline"]).get("baseline", baseline)
            values.update(logits=q.log_weights / _LOGIT_SCALE, baseline=baseline)
        self._set(values, Form.of(family), self.leaves()[0] if like is None else like)

    def update(self, q: Particles, like: Tensor) -> None:
        """:meth:`write`, but parameters that hold ``q`` already stay as they are, bit for bit."""
        if not (self.leaves() and _has_same_numbers(q, self.read())):
            return self.write(q, like)
        self._set(self._named_leaves(), Form.of(q.covariance), like)

    def load(self, saved: Mapping[str, Tensor]) -> None:
        """Check a state dict, and take it on with its form."""
        require_format(saved.get("format_version"), "state dict")
        found = {name.removesuffix(SUFFIX): value.detach() for name, value in saved.items()}
        if "loc" not in found:
            return
        self.sync()
        like = (self.leaves() or [found["loc"]])[0]
        expected = self._expected(like.shape[-1], "the state dict")
        form, values = expected.check(form_among(found), found)
        if not all(value.isfinite().all() for value in saved.values()):
            raise Refusal("The state dict holds NaN or infinite numbers. Load an earlier one.")
        self._guide._watch = None
        self._set(values, form, like)

    def follow_store(self) -> None:
        """Take on what was loaded into the store over this guide's own entries, with its form."""
        guide, own = self._guide, self._named_leaves()
        if not own or not store.uses_store() or torch.jit.is_tracing():
            return
        store.claim_name(guide, (like := own["loc"]).shape)
        if all(x is own[name] for name, x in store.entries(guide, own).items()):
            return
        name, found = store.loaded(guide)
        if name in (None, guide._form.name):  # perhaps only some entries were set
            name, found = guide._form.name, {**own, PATTERN: guide._form.saved, **found}
        form, values = self._expected(like.shape[-1], "the param store").check(name, found)
        guide._watch = None
        self._replace(values, form, like)

    @torch.no_grad()
    def _set(self, values: Mapping[str, Tensor], form: Form, like: Tensor) -> None:
        """In place, if the names and shapes allow."""
        guide, own = self._guide, self._named_leaves()
        if [(k, x.shape) for k, x in own.items()] != [(k, x.shape) for k, x in values.items()]:
            with own_autograd():
                return self._replace({k: x.clone() for k, x in values.items()}, form, like)
        is_new = form.name != guide._form.name or form.structure is not guide._form.structure
        values = {name: narrow(x, own[name]) for name, x in values.items() if x is not own[name]}

        def change() -> None:
            for name, value in values.items():
                own[name].copy_(value)
            if is_new:
                guide._form = form
                self.sync()

        all_at_once(change)

    def _replace(self, values: Mapping[str, Tensor], form: Form, like: Tensor) -> None:
        guide, old = self._guide, self.leaves()
        with own_autograd():
            trained = all(leaf.requires_grad for leaf in old)
            leaves = {name: _as_parameter(x, like, trained) for name, x in values.items()}
        if store.uses_store():
            store.claim_name(guide, leaves["loc"].shape)

        def change() -> None:
            if store.uses_store():
                store.vacate(guide, old)
            guide._pyro_params.clear()
            guide._parameters.clear()
            guide._form = form
            for name, leaf in leaves.items():
                guide._pyro_params[name] = (_CONSTRAINTS.get(name, constraints.real), None)
                guide._parameters[name + SUFFIX] = leaf
            self._retire(old[:1], leaves["loc"])
            self.sync()

        all_at_once(change)

    def _retire(self, old: list[Tensor], new: Tensor) -> None:
        """Give replaced means a zero gradient. An optimizer that still holds them then gives itself
        away, by clearing it or by taking a step."""
        known = [*self._guide._retired, *((weakref.ref(x), x._version) for x in old)]
        self._guide._retired = [x for x in known if x[0]() is not None and x[0]() is not new]
        for leaf in old:
            if leaf is not new:
                leaf.grad = torch.zeros_like(leaf)

    def require_no_stale_optimizer(self) -> None:
        for reference, version in self._guide._retired:
            leaf = reference()
            if leaf is not None and (leaf.grad is None or leaf._version != version):
                self._guide._retired = ()
                raise Refusal(
                    "The guide has new parameters, because its covariance changed in form or "
                    "pattern, and an optimizer still holds the old ones. Build it again from "
                    "guide.parameters(), or use optim.BuresWasserstein or one of Pyro's, which "
                    'follow such a change. With covariance="dense" there is none.'
                )

    def _named_leaves(self) -> dict[str, Tensor]:
        return dict(zip(self._guide._pyro_params, self.leaves(), strict=True))

    def _lead(self) -> tuple[int, ...]:
        return (self._guide.num_components,) if self.is_mixture else ()

    def _is_weighted(self) -> bool:
        return self._guide.num_components > 1 and self._guide.learn_weights is not False

    def _expected(self, dim: int, source: str) -> Expected:
        return Expected(self._lead(), dim, self._is_weighted(), source)

    def _particles(
        self, values: list[Tensor], clamp: bool = False, form: Form | None = None
    ) -> Particles:
        form = form or self._guide._form
        kind = FAMILIES[form.name]
        size = 1 + len(kind.PARAMETERS)
        loc, *own = (x if self.is_mixture else x.unsqueeze(0) for x in values[:size])
        family = kind.from_parameters(dict(zip(kind.PARAMETERS, own, strict=True)), form.structure)
        if len(values) == size:
            return Particles.of(loc, family)
        q = Particles.of(loc, family, _LOGIT_SCALE * values[size])
        return q.reweighted(q.log_weights) if clamp else q

    # Gradients, for the optimizers

    def gradient(self, q: Particles, rows: Tensor | None = None) -> Gradient | None:
        """The whitened gradient that ``.grad`` holds, for each unit of a component's weight."""
        leaves = self.leaves()
        if all(leaf.grad is None for leaf in leaves):
            return None
        grads = [torch.zeros_like(x) if x.grad is None else x.grad for x in leaves]
        size = 1 + len(self.kind.PARAMETERS)
        own = [x if self.is_mixture else x.unsqueeze(0) for x in grads[:size]]
        if rows is not None:
            own = [x[:, index] for x, index in zip(own, self._indices(rows), strict=True)]
        by_loc, *by_family = (widen(x) / q.weights.view(-1, *[1] * (x.dim() - 1)) for x in own)
        mean = q.covariance.whiten_gradient(by_loc.unsqueeze(1))[:, 0]
        tangent = q.covariance.tangent(by_family)
        energy = widen(grads[size]) / (_LOGIT_SCALE * q.weights) if grads[size:] else 0 * q.weights
        finite = (mean.sum(-1) + tangent.flatten(1).sum(-1)).isfinite()
        mean, tangent = (choose(finite, x, torch.zeros_like(x)) for x in (mean, tangent))
        return Gradient(mean, tangent, energy.nan_to_num(0.0, 0.0, 0.0), (~finite).to(mean.dtype))

    def surrogate(self, grads: list[Tensor], by_weights: Tensor, rows: Tensor | None) -> Tensor:
        """Zero, with these gradients in the means, the family's parameters and the weights."""
        self.declare()
        leaves = self.leaves()
        own = [x if self.is_mixture else x.unsqueeze(0) for x in leaves[: len(grads)]]
        if rows is not None:
            own = [x[:, index] for x, index in zip(own, self._indices(rows), strict=True)]
        terms = [
            (narrow(grad, x).nan_to_num() * (x - x.detach())).sum()
            for x, grad in zip(own, grads, strict=True)
        ]
        if self._is_weighted():  # DistributedDataParallel wants a gradient for the baseline too
            weights = (_LOGIT_SCALE * leaves[-2]).softmax(0)
            terms += [
                narrow(by_weights, weights) @ (weights - weights.detach()),
                0 * leaves[-1].sum(),
            ]
        return torch.stack(terms).sum()

    def attach(self, needs_dense: bool) -> None:
        """Note that one of our optimizers takes the steps."""
        self.log.is_ours = True
        if needs_dense and self._guide._request.covariance == "auto":
            self._guide._request = Request(Dense.name)
            if self.leaves() and self.kind is not Dense:
                self.write(convert(self.read(), Dense))

    def take_loss_info(self) -> LossInfo:
        leaves = self.leaves()
        return self.log.take(torch.finfo(leaves[0].dtype).eps if leaves else 0.0)

    def model_parameters(self) -> list[Tensor]:
        """Those of the model itself first, and then those of modules that it wraps."""
        model, params = self._guide._model.value, pyro.get_param_store()._params
        names = self.layout.parameter_names if self.layout else ()
        own = model.parameters() if isinstance(model, torch.nn.Module) else ()
        wrapped = (p for module in modules_of(model) for p in module.parameters())
        found = [
            *own,
            *(params[name] for name in (*names, *self._guide._seen_names) if name in params),
            *wrapped,
        ]
        return list(dict.fromkeys(found))

    def site_of(self, index: int, rows: Tensor | None) -> str:
        if rows is not None and self.layout is not None:
            index = int(self.layout.columns(rows)[index])
        sites = self.layout.sites if self.layout else {}
        return name_entry({name: site.span for name, site in sites.items()}, index)

    # Batches of the groups of a subsampled plate

    def _indices(self, rows: Tensor) -> list[Any]:
        assert self.layout is not None
        rows = rows.to(self.layout.start.device)
        structure = self._guide._form.structure.on(rows.device)
        return [self.layout.columns(rows), *Sparse.group_indices(structure, rows)]

    def _batch(self, values: list[Tensor], rows: Tensor, wide: bool = False) -> Particles:
        assert self.layout is not None
        own = (x if self.is_mixture else x.unsqueeze(0) for x in values)
        parts = [x[:, index] for x, index in zip(own, self._indices(rows), strict=True)]
        loc, *tensors = map(widen, parts) if wide else parts
        batch = self.layout.batch(len(rows))
        structure = self._guide._form.structure.for_groups(
            len(rows), lambda: batch.members.cpu().numpy()
        )
        return Particles.of(loc, Sparse(*tensors, structure=structure))

    def rows_with_gradient(self) -> tuple[Tensor, int] | None:
        """The groups that the last backward passes reached, and how many there are in all. None
        without a subsampled plate."""
        if self.layout is None or self.layout.groups is None:
            return None
        count, (loc, scale, *_) = self.layout.groups.size, self.leaves()
        reached = torch.zeros(count, dtype=torch.bool, device=loc.device)
        if loc.grad is not None and scale.grad is not None:
            first = self._guide._form.structure.on(loc.device).order[:count]
            reached = (loc.grad.flatten()[first] != 0) | (scale.grad.flatten()[:count] != 0)
        return reached.nonzero()[:, 0], count

    @torch.no_grad()
    def write_batch(self, q: Particles, rows: Tensor) -> None:
        """Set the globals and these groups. The other groups' means follow the globals."""
        leaves = [x.data if self.is_mixture else x.data.unsqueeze(0) for x in self.leaves()]
        whole = Sparse(*leaves[1:], structure=self._guide._form.structure)
        moved = narrow(q.loc[:, q.covariance.global_entries], leaves[0])
        loc = leaves[0].clone()
        whole.carry_locals(loc, moved - loc[:, whole.global_entries])
        values = [narrow(x, loc) for x in (q.loc, *q.covariance.tensors)]
        indices = self._indices(rows)

        def change() -> None:
            leaves[0].copy_(loc)
            for leaf, index, value in zip(leaves, indices, values, strict=True):
                leaf[:, index] = value

        all_at_once(change)


def _has_same_numbers(q: Particles, other: Particles) -> bool:
    first, second = ((x.loc, x.log_weights, *x.covariance.tensors) for x in (q, other))
    return len(first) == len(second) and all(map(torch.equal, first, second))


def _as_parameter(value: Tensor, like: Tensor, trained: bool) -> Tensor:
    """The very tensor if it will do, since others may hold it."""
    if isinstance(value, torch.nn.Parameter) and narrow(value, like) is value:
        return value
    return torch.nn.Parameter(narrow(value.detach(), like).contiguous(), trained)
