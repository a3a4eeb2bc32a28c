"""What a run leaves: its draws, and how it went."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._core.moments import Moments
from .convergence import Mixing
from .draws import Draws, Thinned


class Sampled(NamedTuple):
    draws: Draws
    reason: str
    message: str
    #: The moves of an iteration, in words.
    moves: str
    #: How the target was evaluated, in words.
    route: str
    #: The diagnostics of all entries, if the run has computed them for these draws.
    mixing: dict[str, Mixing] | None
    #: The effective size for which it vouches, which also bounds the errors of its moments.
    min_ess: int | None = None
    #: If there are several, the draws have the statistic "mode".
    num_modes: int = 1
    #: What a later run needs to go on: the moves' settings, and this run's own.
    tuning: Mapping[str, Any] | None = None
    #: Whether each block has converged, if they were sampled apart.
    by_block: Tensor | None = None

    @property
    def is_warm(self) -> bool:
        """Whether the draws come from after a warm-up."""
        return self.tuning["is_warm"] if self.tuning else self.reason == "converged"

    def saved(self) -> dict[str, Any]:
        draws = self.draws
        return {
            **{name: getattr(self, name) for name in ("reason", "message", "moves", "route")},
            "min_ess": self.min_ess,
            "num_modes": self.num_modes,
            "tuning": self.tuning,
            "by_block": self.by_block,
            "last": draws.last,
            "sites": _save_rows(draws.sites),
            "points": _save_rows(draws.points),
            "stats": {name: draws.stat(name) for name in draws.stats},
            "moments": {name: x._asdict() for name, x in draws.moments.items()},
            "mixing": self.mixing and {name: x._asdict() for name, x in self.mixing.items()},
        }

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> Sampled:
        sites, points = (_load_rows(saved[name]) for name in ("sites", "points"))
        moments = {name: Moments(**x) for name, x in saved["moments"].items()}
        draws = Draws(sites, points, moments, saved["stats"], len(saved["stats"]["lp"]))
        draws = draws._replace(last=saved.get("last"))
        mixing = saved["mixing"] and {
            name: Mixing(**{k: y.cpu() for k, y in x.items()})
            for name, x in saved["mixing"].items()
        }
        words = (saved[name] for name in ("reason", "message", "moves", "route"))
        later = (
            saved.get("min_ess"),
            saved.get("num_modes", 1),
            saved.get("tuning"),
            saved.get("by_block"),
        )
        return cls(draws, *words, mixing, *later)  # type: ignore[call-arg]


def _save_rows(kept: Thinned) -> dict[str, Any]:
    return {**kept._asdict(), "rows": {name: kept.stacked(name) for name in kept.rows[0]}}


def _load_rows(saved: Mapping[str, Any]) -> Thinned:
    rows = zip(*saved["rows"].values(), strict=True)
    return Thinned(**saved)._replace(
        rows=tuple(dict(zip(saved["rows"], x, strict=True)) for x in rows)
    )
