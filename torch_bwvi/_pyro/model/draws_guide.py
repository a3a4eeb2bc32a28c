"""Draws of the latents as a Pyro guide."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


class DrawsGuide:
    """Each call picks one draw, or one for each particle of the plates around it.

    Args:
        sites: By name: the draws, how many of their dimensions are events, and the site's plates.
    """

    def __init__(self, sites: Mapping[str, tuple[Tensor, int, tuple[Any, ...]]]) -> None:
        self._sites = sites

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        first = next(iter(self._sites.values()))[0]
        choice = dist.Uniform(torch.zeros((), dtype=torch.float64, device="cpu"), len(first))
        level = pyro.sample("_draw", choice.mask(False), infer={"is_auxiliary": True})
        index, plates, found = level.long().to(first.device), dict[str, Any](), {}
        for name, (draws, event_dim, frames) in self._sites.items():
            own = draws.shape[1:]
            # Particle plates leave singleton dimensions for the site's own.
            outer = index.shape[: max(0, index.dim() - len(own) + event_dim)]
            with ExitStack() as stack:
                for frame in frames:
                    if frame.name not in plates:
                        size = own[frame.dim - event_dim]
                        plates[frame.name] = pyro.plate(frame.name, size, dim=frame.dim)
                    stack.enter_context(plates[frame.name])
                value = draws[index].reshape(outer + own)
                found[name] = pyro.sample(name, dist.Delta(value, event_dim=event_dim))
        return found
