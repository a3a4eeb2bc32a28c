"""The chains of a run: where they are, their steps, and the draws that those leave."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._compile import Compiler
from .._core.limits import OutOfTime, check_time
from .._core.memory import require_memory
from .._core.numerics import evenly
from .._fit.search.modes import Modes
from .._gaussian import Particles, interaction
from .._target.costs import Costs
from .._target.target import Target
from . import branches, sizing
from .adaptation.cycle import Cycle
from .collection import Collection
from .earlier import Earlier
from .evaluations import Evaluations
from .kernels.state import ChainState
from .settings import Settings

#: No more work is counted on than this many times what has been done. Early diagnostics are noisy.
FORESIGHT = 10


class Job(NamedTuple):
    """Chains on ``target``, from the fit ``q``, which covers any ``modes``."""

    target: Target
    q: Particles
    modes: Modes
    generator: torch.Generator
    settings: Settings
    earlier: Earlier | None


class Ensemble:
    evaluations: Evaluations
    state: ChainState
    kept: Collection
    bar: tqdm[Any]

    def __init__(self, job: Job) -> None:
        self._job, (target, q, modes, _, settings, _) = job, job
        self.compiler, self.costs = Compiler(settings.compile), Costs.of(target, q.dim)
        #: The numbers of chains that suit the device.
        self.choices = sizing.choices(target, q.loc[0])
        wanted = settings.min_ess, settings.num_samples or 0, q.dim
        count = sizing.best_count(self.choices, self.costs, *wanted)
        self.count = settings.num_chains or max(count, modes.q.count)
        self._fewest_kept = sizing.fewest_kept(self.count, *wanted)
        require_memory(
            2 * self._fewest_kept * self.count * q.dim * target.like.element_size(),
            target.like.device,
            f"The draws of {q.dim:,} latents",
            "Lower min_ess, num_samples or num_chains if you have raised them. R-hat needs the "
            "rest, so otherwise report the fit, or take a machine with more memory",
        )
        self.spent, self._spent_before, self._lapses = 0.0, 0.0, 0

    def start(self, evaluations: Evaluations, state: ChainState) -> None:
        job, lp = self._job, state.log_density.reshape(self.count, -1).sum(1)
        self.evaluations, self.state = evaluations, state
        never = torch.zeros_like(lp, dtype=torch.bool)
        stats = {"lp": lp, "acceptance_rate": torch.ones_like(lp), "energy": -lp}
        stats.update(diverging=never, moved=~never)
        sizes = self._fewest_kept, job.settings.min_ess, job.generator.initial_seed()
        self.kept = Collection(job.target, state.points, self._with_mode(stats, state), *sizes)

    def move_to(self, points: Tensor) -> None:
        self.state = ChainState.at(self.evaluations, points)

    def spread_over(self, points: Tensor, count: int, cycle: Cycle) -> None:
        """Become so many chains, at some of these draws."""
        self.move_to(points[evenly(count, len(points), points.device)])
        self.count = count
        cycle.resize(count)

    def advance(self, cycle: Cycle, count: int, tuning: bool) -> None:
        """Iterations that tune are not kept beside draws that count."""
        limit, kept = self._job.settings.max_seconds, self.kept
        for _ in range(count):
            check_time()
            if limit and not kept.has_time(limit) and self._job.target.can_stop_alone:
                raise OutOfTime
            self.state, stats = cycle.step(self.state, tuning)
            self.spent += cycle.cost
            if not (tuning and kept.is_warm):
                kept.add(self.state.points, self._with_mode(stats, self.state))
            self.bar.update()
        cycle.catch_up()

    def branch_out(self, cycle: Cycle, count: int, time: float) -> None:
        """Make up to so many iterations in branches, if that pays at this autocorrelation time."""
        plan = branches.plan(count, self.count, time, self.choices, self.costs, self._job.q.dim)
        if plan is None:
            return
        state = ChainState.at(self.evaluations, plan.starts(self.state.points, self.kept.draws))
        made = list[branches.Iteration]()
        cycle.resize(len(state.points))
        self.evaluations.target.expect(len(state.points))
        try:
            for _ in range(plan.length):
                state, stats = cycle.step(state, False)
                self.spent += cycle.cost
                made.append((state.points, self._with_mode(stats, state)))
                self.bar.update(plan.number)
        finally:
            for points, row in plan.end_to_end(made):
                self.kept.add(points, row)
            cycle.resize(self.count)
        self.state = ChainState(*(x[-self.count :] for x in state))

    def credit(self, work: float) -> None:
        """That an earlier run has done."""
        self.spent = self._spent_before = work

    def expect(self, ahead: float) -> None:
        """Tell the compiler how much work is left."""
        if (done := self.spent - self._spent_before) > 0:
            self.compiler.expect(min(ahead, FORESIGHT * self.spent) / done)
        self._spent_before = self.spent

    @property
    def has_new_lapses(self) -> bool:
        return self.compiler.lapses > self._lapses

    def was_misled(self) -> bool:
        """Whether compiled code has failed a late check. Its draws are then dropped."""
        is_new, self._lapses = self._job.target.anywhere(self.has_new_lapses), self.compiler.lapses
        if is_new:
            self.move_to(self.state.points)
            self.kept.drop_phase()
        return is_new

    def _with_mode(self, stats: dict[str, Tensor], state: ChainState) -> dict[str, Tensor]:
        if (modes := self._job.modes.q).count > 1:
            stats["mode"] = interaction.likeliest(modes, state.points)
        return stats
