"""What a user asks of a run."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from .._compile import Mode, require_mode
from .._core.errors import require_count, require_field, require_positive

MIN_ESS = 400


@dataclass(frozen=True)
class Settings:
    min_ess: int
    num_chains: int | None
    max_seconds: float | None
    progress: bool
    compile: Mode = "auto"
    #: The fewest draws to keep, of all chains together.
    num_samples: int | None = None
    #: Whether chains that have converged go on until ``max_seconds``.
    uses_all_time: bool = False
    began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if isinstance(self.min_ess, float) and self.min_ess % 1 == 0:
            object.__setattr__(self, "min_ess", int(self.min_ess))
        require_mode(self.compile)
        require_field(self, "min_ess", require_count)
        if self.num_chains is not None:
            require_field(self, "num_chains", require_count, 2)
        if self.num_samples is not None:
            require_field(self, "num_samples", require_count)
        if self.max_seconds is not None:
            require_field(self, "max_seconds", require_positive)
