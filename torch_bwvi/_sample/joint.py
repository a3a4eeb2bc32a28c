"""A run in which each chain has one Metropolis test for all its latents."""

from __future__ import annotations

from torch import Tensor

from .._core.numerics import widen
from .._target.globals import global_entries
from . import faults, lines
from .adaptation.base import RecentDraws
from .adaptation.cycle import Cycle
from .adaptation.repertoire import for_all_latents
from .adaptation.starts import overdispersed
from .earlier import Earlier
from .ensemble import Job
from .evaluations import Evaluations
from .extension import Extension
from .faults import SHORTER_TAIL, Fault
from .kernels.state import ChainState
from .probes import Probes
from .run import Sampler

#: Lines are read for at most this many seconds' work.
_LINES = 2


class JointSampler(Sampler):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._globals = global_entries(self._space, job.q.covariance)
        # Branches do what more chains would, and keep the draws.
        if job.settings.num_chains is None and job.target.can_stop_alone and not self._may_branch:
            self._extension = Extension(
                job.settings.min_ess, self._chains.costs, job.q.dim, self._chains.choices
            )

    def _fresh_starts(self, evaluate: Evaluations) -> ChainState:
        """With one in each mode, however light, so that R-hat shows jumps that fail."""
        several = not self._has_one_mode
        given = (
            self._modes.q if several else self._q,
            self._globals,
            self._chains.count,
            self._generator,
        )
        return overdispersed(evaluate, *given, one_in_each=several)

    def _new_cycle(self, evaluate: Evaluations) -> Cycle:
        q, costs = self._q, self._chains.costs
        probes = Probes.of(q.heaviest(), self._space, self._generator)
        suspects = lines.suspects(evaluate.target, evaluate, q.heaviest(), probes)
        evaluate, seen = evaluate.precise_along(suspects, _LINES * costs.second / costs.per_point)
        if evaluate is not self._chains.evaluations:
            self._chains.state = self._starts(evaluate)
        context = self._context(evaluate, probes)
        given = evaluate.target, q, self._globals, seen, self._draws_a_chain
        return Cycle(context, for_all_latents(context, *given, self._modes.is_relabelled))

    def _window(self, earlier: Earlier) -> RecentDraws | None:
        return earlier.window(self._chains.evaluations, self._q, self._chains.count)

    @property
    def _has_one_mode(self) -> bool:
        return self._modes.q.count == 1

    def _loss(self) -> Fault:
        if not (lost := self._chains.evaluations.lost):
            return Fault()
        return Fault(
            "the log density is lost to rounding in a long tail of site "
            f"{self._space.name_entry(lost[0])}",
            SHORTER_TAIL,
        )

    def _fault(self) -> Fault:
        def retry(points: Tensor) -> Tensor:
            assert self._cycle is not None
            return self._cycle.diverges_anyway(
                ChainState.at(self._chains.evaluations, widen(points))
            )

        return faults.find(self._draws, self._space, retry)
