"""A guide's parameter tensors: setting and replacing them, and keeping the store in step."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import constraints
from torch import Tensor

from ..._core.atomic import all_at_once
from ..._core.errors import Refusal
from ..._core.formats import require_format
from ..._core.numerics import narrow, own_autograd
from ..._gaussian import FAMILIES, Family
from ..model.handlers import restoring
from ..model.layout import Layout
from . import store
from .backward_log import BackwardLog
from .saved import PATTERN, STATE_DICT, SUFFIX, Expected, Form, Shapes, form_among, require_sites

#: A dense factor is ``scale[..., None] * scale_tril``, as in AutoMultivariateNormal. All other
#: parameters are unconstrained.
_CONSTRAINTS = {"scale": constraints.positive, "scale_tril": constraints.unit_lower_cholesky}


class Leaves:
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
            restoring(poutine.block(self.declare), self._guide)

    @property
    def loaded_sites(self) -> Shapes | None:
        """Those of a state dict that was loaded before the guide had seen its model."""
        return self._guide._loaded_sites if self.layout is None else None

    def load(self, saved: Mapping[str, Tensor], sites: Shapes | None) -> None:
        """Check a state dict, which may say for which ``sites`` it is, and take it on with its
        form."""
        require_format(saved.get("format_version"), "state dict")
        found = {name.removesuffix(SUFFIX): value.detach() for name, value in saved.items()}
        if "loc" not in found:
            return
        self.sync()
        if self.layout is not None and found["loc"].dim():
            require_sites(sites, found["loc"].shape[-1], self.layout)
        like = (self.leaves() or [found["loc"]])[0]
        expected = self._expected(like.shape[-1], STATE_DICT)
        form, values = expected.check(form_among(found), found)
        if not all(value.isfinite().all() for value in saved.values()):
            raise Refusal("The state dict holds NaN or infinite numbers. Load an earlier one.")
        self._guide._watch, self._guide._loaded_sites = None, sites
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


def _as_parameter(value: Tensor, like: Tensor, trained: bool) -> Tensor:
    """The very tensor if it will do, since others may hold it."""
    if isinstance(value, torch.nn.Parameter) and narrow(value, like) is value:
        return value
    return torch.nn.Parameter(narrow(value.detach(), like).contiguous(), trained)
