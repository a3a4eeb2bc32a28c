"""The families by name, and particles as tensors and plain containers, bit for bit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .base import Family
from .dense import Dense
from .diagonal import Diagonal
from .low_rank import LowRank, Rank
from .particles import Particles
from .sparse import Sparse

#: The values of ``covariance=``, besides "auto".
FAMILIES: dict[str, type[Family]] = {x.name: x for x in (Dense, Sparse, LowRank, Diagonal)}


def save_particles(q: Particles) -> dict[str, Any]:
    family = q.covariance.settled()
    return {
        "loc": q.loc,
        "log_weights": q.log_weights,
        "form": family.name,
        "tensors": list(family.tensors),
        "pattern": family.saved_structure(),
        "fixed_rank": family.structure.fixed if isinstance(family, LowRank) else None,
    }


def load_particles(saved: Mapping[str, Any]) -> Particles:
    kind = FAMILIES[saved["form"]]
    # A dense root that is settled is triangular.
    known: dict[type[Family], Any] = {Dense: True, LowRank: Rank(saved["fixed_rank"])}
    structure = known.get(kind) or kind.load_structure(saved["pattern"])
    family = kind(*saved["tensors"], structure=structure)
    return Particles(saved["loc"], family, saved["log_weights"])
