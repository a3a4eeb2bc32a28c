"""A guide's parameters as particles: reading and writing them, whole or for a batch of groups."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core.atomic import all_at_once
from ..._core.errors import Refusal
from ..._core.numerics import narrow, widen
from ..._gaussian import FAMILIES, Particles, Sparse
from ..._gaussian.sparse import groups
from . import store
from .leaves import Leaves
from .saved import SUFFIX, Form

#: Log weights are this multiple of ``logits``. Adam moves every parameter at one speed, and at that
#: speed the first component to arrive would take all the weight from those still on their way.
LOGIT_SCALE = 0.5


class GuideParameters(Leaves):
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
        if "scale" in guide._pyro_params:  # the one that is positive, and not a logarithm
            values[1] = values[1].log()
        baseline = values[-1] if "baseline" in guide._pyro_params else None
        return self._particles(values) if rows is None else self._batch(values, rows), baseline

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
            values.update(logits=q.log_weights / LOGIT_SCALE, baseline=baseline)
        self._set(values, Form.of(family), self.leaves()[0] if like is None else like)

    def update(self, q: Particles, like: Tensor) -> None:
        """:meth:`write`, but parameters that hold ``q`` already stay as they are, bit for bit."""
        if not (self.leaves() and _has_same_numbers(q, self.read().on(q.loc.device))):
            return self.write(q, like)
        self._set(self._named_leaves(), Form.of(q.covariance), like)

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
        q = Particles.of(loc, family, LOGIT_SCALE * values[size])
        return q.reweighted(q.log_weights) if clamp else q

    # Batches of the groups of a subsampled plate

    def _indices(self, rows: Tensor) -> list[Any]:
        assert self.layout is not None
        rows = rows.to(self.layout.start.device)
        structure = self._guide._form.structure.on(rows.device)
        return [self.layout.columns(rows), *groups.indices(structure, rows)]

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

    @torch.no_grad()
    def write_batch(self, q: Particles, rows: Tensor) -> None:
        """Set the globals and these groups. The other groups' means follow the globals."""
        leaves = [x.data if self.is_mixture else x.data.unsqueeze(0) for x in self.leaves()]
        whole = Particles.of(leaves[0], Sparse(*leaves[1:], structure=self.form.structure))
        moved = narrow(q.loc[:, q.covariance.global_entries], leaves[0])
        loc = groups.with_globals_at(whole, moved).loc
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
