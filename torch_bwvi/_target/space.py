"""What the entries of the flat unconstrained vector mean. None of this needs the model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Space:
    #: Which entries belong to which latent site.
    slices: Mapping[str, slice]
    #: The latent and the deterministic sites, in the model's order.
    names: tuple[str, ...] = ()
    #: The sites whose values are not their entries.
    constrained: frozenset[str] = frozenset()
    #: The sites that are angles, in which the density repeats for ever.
    circular: frozenset[str] = frozenset()
    #: For each site, the name of the plate on each of its dimensions, or None.
    plates: Mapping[str, list[str | None]] = field(default_factory=dict)
    #: For each plate whose entries are not its rows 0, 1, ..., the rows that they are.
    plate_rows: Mapping[str, Tensor] = field(default_factory=dict)
    #: The enumerated sites, and the deterministic ones that depend on them.
    decoded: tuple[str, ...] = ()

    @property
    def derived(self) -> list[str]:
        """The deterministic sites that follow from the latents here."""
        return [x for x in self.names if x not in self.slices and x not in self.decoded]

    def is_plated(self, name: str) -> bool:
        return any(self.plates.get(name, ()))

    def entries(self, names: Iterable[str]) -> list[int]:
        """Of these sites, in order."""
        spans = map(self.slices.__getitem__, set(names))
        return sorted(i for span in spans for i in range(span.start, span.stop))

    def mask(self, names: Iterable[str], like: Tensor) -> Tensor:
        """Which entries of ``like [..., d]`` belong to these sites."""
        flags = torch.zeros_like(like, dtype=torch.bool)
        for name in names:
            flags[..., self.slices[name]] = True
        return flags

    def places_like(self, others: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Its entries by site, in the shapes of the ``others`` that are of the same size."""
        found = {k: torch.arange(x.start, x.stop, device="cpu") for k, x in self.slices.items()}
        alike = (k for k, x in found.items() if k in others and others[k].numel() == len(x))
        return found | {name: found[name].view(others[name].shape) for name in alike}

    def site_of(self, index: int) -> str:
        return next(name for name, span in self.slices.items() if index < span.stop)

    def sites_of(self, entries: Tensor) -> list[str]:
        return list(dict.fromkeys(map(self.site_of, entries.tolist())))

    def name_entry(self, index: int) -> str:
        """For a message."""
        if not self.slices:
            return f"number {index}"
        span = self.slices[name := self.site_of(index)]
        return f"'{name}'" + f" (entry {index - span.start})" * (span.stop > span.start + 1)

    def wrapped(self, points: Tensor) -> Tensor:
        """With all angles between -pi and pi."""
        points = points.clone() if self.circular else points
        for span in map(self.slices.__getitem__, self.circular):
            points[..., span] = in_one_turn(points[..., span])
        return points

    def saved(self) -> dict[str, Any]:
        return {
            "slices": {name: (span.start, span.stop) for name, span in self.slices.items()},
            "names": self.names,
            "constrained": sorted(self.constrained),
            "circular": sorted(self.circular),
            "plates": dict(self.plates),
            "plate_rows": dict(self.plate_rows),
            "decoded": self.decoded,
        }

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> Space:
        return cls(
            {name: slice(*span) for name, span in saved["slices"].items()},
            saved["names"],
            frozenset(saved["constrained"]),
            frozenset(saved["circular"]),
            saved["plates"],
            {plate: rows.cpu() for plate, rows in saved["plate_rows"].items()},
            saved.get("decoded", ()),
        )


def in_one_turn(angles: Tensor) -> Tensor:
    return angles - 2 * math.pi * (angles / (2 * math.pi)).round()
