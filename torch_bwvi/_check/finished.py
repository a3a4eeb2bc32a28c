"""A finished fit, and the checks that evaluate its model again."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from .._fit.base import Problem
from .._fit.record import AT_REST, Record
from .._fit.search.modes import Modes
from .._target.globals import global_entries
from .._target.source import Source
from . import correction
from .budget import Budget
from .correction import CheckedResponse
from .diagnosis import Status, diagnose
from .diagnostics import Diagnostics
from .response import Response

#: After these, more steps would not help, and no check is needed to call the fit poor.
_UNSOUND = ("diverged", "not_finite", "rounding", "discontinuous", "circular")


class Finished:
    """``split`` is the globals' response, where other processes hold some of the groups."""

    def __init__(self, record: Record, source: Source, split: Response | None = None) -> None:
        self.record, self.source, self.split, self.q = record, source, split, record.q
        self.modes = record.modes or Modes.of_fit(record.q)
        self._corrections: dict[tuple[int, ...], CheckedResponse] = {}

    @property
    def globals_(self) -> Tensor:
        return global_entries(self.source.space, self.q.covariance)

    @contextmanager
    def evaluating(self, seed: int | None = None) -> Iterator[Problem]:
        with self.source.exactly(seed, self.record.compile and "auto") as found:
            yield Problem(*found)

    def diagnose(self, num_draws: int | None) -> Diagnostics:
        reason, trouble, entries = self.record.reason, None, self.globals_
        if reason not in AT_REST:
            trouble = f"Do not report it. {self.record.message}"
            trouble += " Call fit again to go on." * (reason == "callback")
            trouble += " Or call result.mcmc()." * (reason in ("noise", "biased"))
        status = Status(trouble, reason in _UNSOUND, self.split is not None, self.record.modes)

        def correct(limit: float) -> CheckedResponse | None:
            return self.response(entries, limit, progress=False) if len(entries) else None

        with self.evaluating() as problem:
            return diagnose(problem, self.q, status, self._budget(problem), num_draws, correct)

    def response(
        self, entries: Tensor, limit: float = math.inf, progress: bool = True
    ) -> CheckedResponse | None:
        """Computed once. None if it takes more work than ``limit``."""
        key, is_shown = tuple(entries.tolist()), progress and self.record.progress
        if key not in self._corrections:
            with (
                self.evaluating(0) as problem,
                tqdm(desc="Correcting", disable=not is_shown) as bar,
            ):
                budget = self._budget(problem)
                found = correction.compute(problem, self.q, entries, budget, limit, bar.update)
            if found is None:
                return None
            self._corrections[key] = found
        return self._corrections[key] if self._corrections[key].work < limit else None

    def saved(self) -> dict[str, Any]:
        return {
            "record": self.record.saved(),
            "source": self.source.saved(),
            "split": self.split and self.split.saved(),
            "corrections": {key: x.saved() for key, x in self._corrections.items()},
        }

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> Finished:
        q = (record := Record.load(saved["record"])).q
        split = saved["split"] and Response.load(saved["split"], q)
        found = cls(record, Source.load(saved["source"], q), split)
        found._corrections = {
            k: CheckedResponse.load(x, q) for k, x in saved["corrections"].items()
        }
        return found

    def _budget(self, problem: Problem) -> Budget:
        record = self.record
        calls, points = record.num_calls, record.num_evaluations
        own = calls - record.searched[0], points - record.searched[1]
        return Budget.after_fit(problem.target, self.q, *own)
