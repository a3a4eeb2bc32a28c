"""A layout as tensors and plain containers, for a saved result. Priors keep only their supports."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame

from ..._core.errors import Refusal
from ..._core.packing import pack, unpack
from .layout import Layout, Minibatch, OwnGroups, Site

#: The fields that are saved as they are, and the sets, which are saved as lists.
_OF_SITE = ("name", "free_shape", "unused", "group_dim", "kept")
_OF_LAYOUT = ("start", "nesting", "deterministic", "plates", "parameter_names", "passed_rows")
_SETS = ("enumerated", "moving", "host_plates", "decoded")


def save_layout(layout: Layout) -> dict[str, Any]:
    return {
        **{name: getattr(layout, name) for name in _OF_LAYOUT},
        **{name: sorted(getattr(layout, name)) for name in _SETS},
        "sites": [*map(_save_site, layout.sites.values())],
        "minibatches": [*map(_save_minibatch, layout.minibatches)],
        "groups": layout.groups and _save_minibatch(layout.groups),
        "own_groups": layout.own_groups and layout.own_groups._asdict(),
        "sees_part": layout.sees_part,
    }


def load_layout(saved: Mapping[str, Any]) -> Layout:
    def minibatch(fields: Mapping[str, Any]) -> Minibatch:
        device = torch.device("cpu") if fields["device"] == "cpu" else saved["start"].device
        return Minibatch(**fields)._replace(device=device)

    fields = {name: saved[name] for name in _OF_LAYOUT}
    fields.update((name, frozenset(saved.get(name, ()))) for name in _SETS)
    return Layout(
        **fields,
        sites={site["name"]: _load_site(site) for site in saved["sites"]},
        minibatches=tuple(map(minibatch, saved["minibatches"])),
        groups=saved["groups"] and minibatch(saved["groups"]),
        own_groups=saved["own_groups"] and OwnGroups(**saved["own_groups"]),
        sees_part=saved["sees_part"],
    )


def _save_minibatch(plate: Minibatch) -> dict[str, Any]:
    return {**plate._asdict(), "device": plate.device.type}


def _save_site(site: Site) -> dict[str, Any]:
    if (support := pack(site.prior.support)) is None:
        raise Refusal(
            f"The support of site '{site.name}' cannot be pickled. Define its constraint at the "
            "top level of a module."
        )
    return {
        **{name: getattr(site, name) for name in _OF_SITE},
        "support": support,
        "shapes": (site.prior.batch_shape, site.prior.event_shape),
        "span": (site.span.start, site.span.stop),
        "frames": [frame._asdict() for frame in site.frames],
    }


def _load_site(saved: Mapping[str, Any]) -> Site:
    if (support := unpack(saved["support"])) is None:
        raise Refusal(
            f"The support of site '{saved['name']}' is a constraint that is not defined here. "
            "Define it, and load the result again."
        )
    return Site(
        **{name: saved[name] for name in _OF_SITE},
        prior=dist.ImproperUniform(support, *saved["shapes"]),
        span=slice(*saved["span"]),
        frames=tuple(CondIndepStackFrame(**frame) for frame in saved["frames"]),
    )
