"""What a fit leaves: its state, and how it went."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._compile import Mode
from .._gaussian import Particles
from .._gaussian.saving import load_particles, save_particles
from .search.modes import Modes

#: The reasons that count as converged.
AT_REST = ("converged", "plateau")


class Record(NamedTuple):
    """The names of these fields are part of the saved format."""

    q: Particles
    #: Whether the user is given a mixture, even of one component.
    is_mixture: bool
    elbo: float
    reason: str
    message: str
    #: The covariance's form, in words.
    form: str
    history: list[float]
    #: The state after each step, if it can be plotted.
    path: list[Particles]
    #: The name of the target's batching; and how it was evaluated, in words.
    batching: str
    route: str
    num_evaluations: int
    num_calls: int
    #: What the user asked for.
    compile: Mode = "auto"
    progress: bool = True
    #: None if there was no search.
    modes: Modes | None = None
    #: How many of the calls and of the evaluations were the search's.
    searched: tuple[int, int] = (0, 0)

    def saved(self) -> dict[str, Any]:
        states = {"q": save_particles(self.q), "path": [*map(save_particles, self.path)]}
        return {**self._asdict(), **states, "modes": self.modes and self.modes.saved()}

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> Record:
        q, path = load_particles(saved["q"]), [*map(load_particles, saved["path"])]
        modes = Modes.load(saved["modes"], q) if saved.get("modes") else None
        return cls(**saved)._replace(q=q, path=path, modes=modes)
