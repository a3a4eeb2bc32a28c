"""Draws of the discrete latents that a density has summed out."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from .likelihood import SiteValues


class Decoder(ABC):
    @abstractmethod
    def draw(self, draws: SiteValues) -> dict[str, Tensor]:
        """The sites of :attr:`Space.decoded`, given each draw of the latents and the data."""

    @abstractmethod
    def supports(self, draw: SiteValues) -> dict[str, list[float]]:
        """The values that an entry of each enumerated site can take. ``draw`` has one row."""
