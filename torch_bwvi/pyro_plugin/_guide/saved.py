"""The names and shapes of a guide's saved tensors, and the form of covariance that they show."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.errors import Refusal
from ...families import FAMILIES, Dense, Family

SUFFIX = "_unconstrained"
#: The name under which a state dict holds a family's structure. A loaded param store may, too.
PATTERN = "pattern"
WEIGHTS = ("logits", "baseline")
ALL_NAMES = ("loc", *(x for kind in FAMILIES.values() for x in kind.PARAMETERS), *WEIGHTS, PATTERN)


class Form(NamedTuple):
    """What a guide's parameters do not show of its covariance."""

    name: str = Dense.name
    structure: Any = None
    saved: Tensor | None = None

    @classmethod
    def of(cls, family: Family) -> Form:
        return cls(family.name, family.shared_structure, family.saved_structure())


def form_among(names: Collection[str]) -> str | None:
    """The first form whose parameters are all there."""
    return next((k for k, kind in FAMILIES.items() if set(kind.PARAMETERS) <= set(names)), None)


class Expected(NamedTuple):
    """What a guide needs of the tensors that it loads, whatever their form."""

    lead: tuple[int, ...]  # the dimension of a mixture's components
    dim: int
    has_weights: bool
    source: str

    def check(
        self, name: str | None, found: Mapping[str, Tensor]
    ) -> tuple[Form, dict[str, Tensor]]:
        """The form of this name, and its parameters among ``found``."""
        kind, lead, dim = FAMILIES[name or Dense.name], self.lead, self.dim
        self._require(found, "loc", (*lead, dim))
        saved = self._pattern(found) if kind.has_pattern else None
        form = Form(kind.name, kind.load_structure(saved), saved)
        last = self._require(found, kind.PARAMETERS[-1]).shape
        own = kind.parameter_shapes(dim, form.structure, last[-1] if last else 0)
        shapes = {"loc": (*lead, dim)}
        shapes.update((k, (*lead, *x)) for k, x in zip(kind.PARAMETERS, own, strict=True))
        if self.has_weights:
            shapes.update(logits=lead, baseline=(2,))
        return form, {k: self._require(found, k, shape) for k, shape in shapes.items()}

    def _pattern(self, found: Mapping[str, Tensor]) -> Tensor:
        saved = self._require(found, PATTERN)
        if saved.dtype != torch.int64 or saved.dim() != 1 or saved[:1].tolist() != [self.dim]:
            raise Refusal(
                f"'{PATTERN}' in {self.source} must be the vector of int64 that a guide with "
                f"{self.dim:,} latents saved. Leave it out of any cast or average of the tensors."
            )
        return saved.to("cpu", copy=True)

    def _require(
        self, found: Mapping[str, Tensor], name: str, shape: tuple[int, ...] | None = None
    ) -> Tensor:
        if name not in found or shape not in (None, found[name].shape):
            got = f"shape {tuple(found[name].shape)}" if name in found else "none"
            raise Refusal(
                f"The guide needs '{name}'{f' of shape {shape}' * bool(shape)}, but {self.source} "
                f"has {got}. It is for another model or number of components; "
                "pyro.clear_param_store() empties the store."
            )
        return found[name]
