"""A density's data, point by point, for checks of predictions and comparisons of models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

#: Constrained values by site, each ``[n, *site shape]``.
SiteValues = Mapping[str, Tensor]


class Observed(NamedTuple):
    """One site's data, over all its rows."""

    value: Tensor
    #: In the same shape: False for an entry that is masked or missing.
    seen: Tensor
    #: The plate on each dimension that counts data points, or None. Any others lie within a point.
    plates: list[str | None]
    #: Whether the model has only some of the rows of its plates.
    is_part: bool
    #: Whether a factor lies in its rows, which may censor or truncate it.
    has_factor: bool = False


class Likelihood(ABC):
    """What the observed sites make of draws of the latents. :meth:`observed` comes first."""

    @abstractmethod
    def observed(self, draws: SiteValues) -> dict[str, Observed]:
        """Two different draws tell data from values that the model computes from its latents."""

    @abstractmethod
    def points(self, names: Sequence[str] | None) -> dict[str, Observed]:
        """Choose the sites of the likelihood, and give the arrays that they make. Only the shape
        of their values has a meaning."""

    @abstractmethod
    def log_probs(self, draws: SiteValues) -> dict[str, Tensor]:
        """For those arrays: of each data point given the others, ``[n, *points]``."""

    @abstractmethod
    def replicates(self, draws: SiteValues) -> dict[str, Tensor]:
        """New data in the place of the old, ``[n, *value shape]``."""
