"""How the entries of a model's flat vector correspond to those that it had on less data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.errors import Refusal

#: By site, in its unconstrained shape: where each entry lies in the flat vector, or -1 if nowhere.
Places = Mapping[str, Tensor]


class Growth(NamedTuple):
    #: For each entry, the nearest old one in its site, or -1 if it has none.
    sources: Tensor
    #: Whether it is that very one.
    is_old: Tensor

    @classmethod
    def between(cls, old: Places, new: Places, device: torch.device) -> Growth:
        """A site may have grown at the end of any of its dimensions, and there may be new sites."""
        size = 1 + max(int(x.max()) for x in new.values() if x.numel())
        sources, is_old = torch.full((size,), -1, device="cpu"), torch.zeros(size, device="cpu") > 0
        for name, before in old.items():
            now = new.get(name)
            if now is None or not _fits_into(before.shape, now.shape):
                raise Refusal(
                    f"init_from has the site '{name}' with unconstrained shape "
                    f"{tuple(before.shape)}, and the model has "
                    f"{'none' if now is None else tuple(now.shape)}. Sites may grow or be added, "
                    "but not shrink or go. Leave init_from out."
                )
            if not before.numel():
                continue
            nearest, now, is_own = before.cpu(), now.cpu(), torch.zeros_like(now, device="cpu") > 0
            is_own[tuple(map(slice, before.shape))] = nearest >= 0
            for dim, (few, many) in enumerate(zip(before.shape, now.shape, strict=True)):
                nearest = nearest.index_select(
                    dim, torch.arange(many, device="cpu").clamp(max=few - 1)
                )
            kept = now >= 0
            sources[now[kept]], is_old[now[kept]] = nearest[kept], is_own[kept]
        return cls(sources.to(device), is_old.to(device))

    def is_none(self, dim: int) -> bool:
        """Whether the flat vector is the one that had ``dim`` entries."""
        return torch.equal(self.sources, torch.arange(dim, device=self.sources.device))

    def carried(self, old: Tensor, others: Tensor) -> Tensor:
        """Values ``[..., old d]`` at the new entries. Those with no source take ``others``."""
        return old[..., self.sources].where(self.sources >= 0, others)


def _fits_into(before: torch.Size, now: torch.Size) -> bool:
    return len(before) == len(now) and all(a <= b for a, b in zip(before, now, strict=True))
