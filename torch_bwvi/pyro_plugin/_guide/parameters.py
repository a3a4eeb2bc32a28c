"""A guide's particles as Pyro parameters: reading, writing, their gradients and their saving."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import constraints
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.formats import require_format
from ..._core.numerics import choose, narrow, widen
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

#: A dense factor is ``scale[..., None] * scale_tril``, as in AutoMultivariateNormal. All other
#: parameters are unconstrained.
_CONSTRAINTS = {"scale": constraints.positive, "scale_tril": constraints.unit_lower_cholesky}
SUFFIX = "_unconstrained"
#: The name under which a family's structure is saved.
PATTERN = "pattern"
_WEIGHTS = ("logits", "baseline")
_ALL_NAMES = (
    "loc",
    *(x for kind in FAMILIES.values() for x in kind.PARAMETERS),
    *_WEIGHTS,
    PATTERN,
)
#: Log weights are this multiple of ``logits``. Adam moves every parameter at one speed, and at that
#: speed the first component to arrive would take all the weight from those still on their way.
_LOGIT_SCALE = 0.5


class Form(NamedTuple):
    """What a guide's parameters do not show of its covariance."""

    name: str = Dense.name
    structure: Any = None
    saved: Tensor | None = None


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
        if store.uses_store() and not torch.jit.is_tracing():
            self._follow_store(self.leaves()[0].shape[-1])
        with guide._pyro_context:
            values = [getattr(guide, name) for name in guide._pyro_params]
        store.mark_owner(guide, self.leaves()[0])
        if guide._form.saved is not None and store.uses_store():
            store.put_integers(guide, PATTERN, guide._form.saved)
        if not torch.jit.is_tracing():
            self.log.notice(self.leaves()[0]._version)
        return values

    def sync(self) -> None:
        """Enter the parameters in the store, or take over those that were loaded into it."""
        if store.uses_store() and self._guide._pyro_params:
            with poutine.block():
                self.declare()

    def stored(self, dim: int) -> Particles | None:
        """What the store holds for a guide that has no parameters yet."""
        if not store.uses_store():
            return None
        store.claim_name(self._guide, _ALL_NAMES, (*self._lead(), dim))
        found = store.entries(self._guide, _ALL_NAMES)
        if "loc" not in found:
            return None
        form = self._checked_form(found, dim, "the param store")
        values = [widen(found[name]) for name in self._names(form)]
        return self._particles(values, clamp=True, form=form)

    @torch.no_grad()
    def write(self, q: Particles, like: Tensor | None = None) -> None:
        """Set the parameters, in place if their form and shapes allow. ``like`` makes new ones."""
        guide, family = self._guide, q.covariance
        values = {"loc": q.loc, **family.parameters()}
        values = {name: x if guide._is_mixture else x[0] for name, x in values.items()}
        if self._is_weighted():
            baseline = guide._parameters.get("baseline" + SUFFIX, q.loc.new_zeros(2))
            if not guide._pyro_params and store.uses_store():
                baseline = store.entries(guide, ["baseline"]).get("baseline", baseline)
            values.update(logits=q.log_weights / _LOGIT_SCALE, baseline=baseline)
        leaves, structure = self.leaves(), None if isinstance(family, Dense) else family.structure
        form = guide._form
        if form.structure is not structure or form.name != family.name:
            form = Form(family.name, structure, family.saved_structure())
        if list(guide._pyro_params) == list(values) and all(
            leaf.shape == value.shape for leaf, value in zip(leaves, values.values(), strict=True)
        ):
            for leaf, value in zip(leaves, values.values(), strict=True):
                leaf.copy_(narrow(value, leaf))
            if form is not guide._form:
                guide._form = form
                self.sync()
            return
        like = leaves[0] if like is None else like
        self._replace({name: narrow(x, like).clone() for name, x in values.items()}, form)

    def _replace(self, values: Mapping[str, Tensor], form: Form) -> None:
        guide, trained = self._guide, all(leaf.requires_grad for leaf in self.leaves())
        if store.uses_store():
            store.claim_name(guide, _ALL_NAMES, values["loc"].shape)
            store.remove(guide, _ALL_NAMES)
        leaves = {k: torch.nn.Parameter(v.contiguous(), trained) for k, v in values.items()}
        self._register(leaves, form)
        self.sync()

    def _register(self, leaves: Mapping[str, Tensor], form: Form) -> None:
        guide = self._guide
        guide._pyro_params.clear()
        guide._parameters.clear()
        guide._form = form
        for name, leaf in leaves.items():
            guide._pyro_params[name] = (_CONSTRAINTS.get(name, constraints.real), None)
            guide._parameters[name + SUFFIX] = leaf

    def _follow_store(self, dim: int) -> None:
        """Take on the form of what was loaded into the store over this guide's own entries."""
        guide, own = self._guide, self.leaves()
        store.claim_name(guide, _ALL_NAMES, own[0].shape)
        if store.entries(guide, ["loc"]).get("loc", own[0]) is own[0]:
            return
        found = store.entries(guide, _ALL_NAMES)
        loaded = {
            k: v for k, v in found.items() if all(v is not x for x in (*own, guide._form.saved))
        }
        if any(set(kind.PARAMETERS) <= loaded.keys() for kind in FAMILIES.values()):
            form = self._checked_form(
                {**store.entries(guide, (*_WEIGHTS, PATTERN)), **loaded}, dim, "the param store"
            )
            store.remove(guide, found.keys() - {*self._names(form), PATTERN})
            self._register({name: found[name] for name in self._names(form)}, form)

    def load(self, saved: Mapping[str, Tensor]) -> None:
        """Check a state dict, and make parameters of its form for torch to copy it into."""
        require_format(saved.get("format_version"), "state dict")
        found = {name.removesuffix(SUFFIX): value for name, value in saved.items()}
        if "loc" not in found:
            return
        self.sync()
        leaves = self.leaves()
        form = self._checked_form(found, (leaves or [found["loc"]])[0].shape[-1], "the state dict")
        if not all(value.isfinite().all() for value in saved.values()):
            raise Refusal("The state dict holds NaN or infinite numbers. Load an earlier one.")
        names = self._names(form)
        shapes = [found[name].shape for name in names]
        if list(self._guide._pyro_params) == names and [x.shape for x in leaves] == shapes:
            self._guide._form = form
        else:
            like = (leaves or [found["loc"]])[0]
            self._replace(
                {name: narrow(found[name].detach(), like).clone() for name in names}, form
            )

    def _lead(self) -> tuple[int, ...]:
        return (self._guide.num_components,) if self.is_mixture else ()

    def _is_weighted(self) -> bool:
        return self._guide.num_components > 1 and self._guide.learn_weights is not False

    def _names(self, form: Form) -> list[str]:
        return ["loc", *FAMILIES[form.name].PARAMETERS, *_WEIGHTS * self._is_weighted()]

    def _checked_form(self, found: Mapping[str, Tensor], dim: int, source: str) -> Form:
        kind = next((x for x in FAMILIES.values() if set(x.PARAMETERS) <= found.keys()), Dense)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(self._names(Form(kind.name)), ())
        shapes.update({"loc": (*self._lead(), dim), kind.PARAMETERS[0]: (*self._lead(), dim)})
        if kind is Sparse:
            shapes[PATTERN] = ()
        for name, shape in shapes.items():
            if name not in found or (shape and found[name].shape != shape):
                got = f"shape {tuple(found[name].shape)}" if name in found else "none"
                raise Refusal(
                    f"The guide needs '{name}'{f' of shape {shape}' * bool(shape)}, but {source} "
                    f"has {got}. It is for another model or number of components; "
                    "pyro.clear_param_store() empties the store."
                )
        saved = found[PATTERN] if PATTERN in shapes else None
        return Form(kind.name, kind.load_structure(saved), saved)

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
        whole.carry_locals(leaves[0], moved - leaves[0][:, whole.global_entries])
        for leaf, index, value in zip(
            leaves, self._indices(rows), (q.loc, *q.covariance.tensors), strict=True
        ):
            leaf[:, index] = narrow(value, leaf)
