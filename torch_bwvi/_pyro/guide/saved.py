"""The names and shapes of a guide's saved tensors, and the form of covariance that they show."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.errors import Refusal
from ..._gaussian import FAMILIES, Dense, Family
from ..model.layout import Layout

SUFFIX = "_unconstrained"
#: The name under which a state dict holds a family's structure. A loaded param store may, too.
PATTERN = "pattern"
WEIGHTS = ("logits", "baseline")
ALL_NAMES = ("loc", *(x for kind in FAMILIES.values() for x in kind.PARAMETERS), *WEIGHTS, PATTERN)
STATE_DICT = "the state dict"
_CLEAR = "pyro.clear_param_store() empties the store."
#: A message lists this many sites at most.
_NAMED = 8

#: Of the latent sites, in their order.
Shapes = dict[str, list[int]]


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
            remedy = "Load it into a guide that is made as the one that saved it was."
            raise Refusal(
                f"The guide needs '{name}'{f' of shape {shape}' * bool(shape)}, but {self.source} "
                f"has {got}. It is for another model or number of components. "
                + (remedy if self.source == STATE_DICT else _CLEAR)
            )
        return found[name]


def require_sites(saved: Shapes | None, size: int, layout: Layout) -> None:
    """Refuse a state of ``size`` latents that was loaded for other sites. An older or a rebuilt
    state dict does not say which it is for. A site may have been renamed."""
    now = shapes_of(layout)
    common = [name for name in saved or () if name in now]
    if saved and (other := [x for x in common if math.prod(saved[x]) != math.prod(now[x])]):
        name = other[0]
        cause = f"site '{name}' has the shape {tuple(now[name])}, and had {tuple(saved[name])}"
    elif saved and common != [name for name in now if name in saved]:
        cause = f"its sites come in the order {list(now)[:_NAMED]}, and not {list(saved)[:_NAMED]}"
    elif size == layout.dim:
        return
    elif saved and (odd := sorted(saved.keys() ^ now.keys())):
        cause = f"site '{odd[0]}' is {'new' if odd[0] in now else 'gone'}"
    else:
        largest = sorted(now, key=lambda name: -math.prod(now[name]))[:_NAMED]
        sites = ", ".join(f"'{name}' {tuple(now[name])}" for name in largest)
        cause = f"it has {layout.dim:,} latents, in {sites}, and not {size:,}"
    raise Refusal(
        f"The state dict that was loaded is for another model than this: {cause}. Make a new "
        "guide, and fit it without loading that."
    )


def shapes_of(layout: Layout) -> Shapes:
    return {name: list(site.shape) for name, site in layout.sites.items()}
