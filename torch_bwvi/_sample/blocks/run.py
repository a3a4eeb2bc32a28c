"""A run that gives up on blocks one by one, and has a verdict for each."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.numerics import evenly
from ..._fit.outcome import coarseness
from ..._gaussian.particles import RUNAWAY
from ..._target.partition import Partition
from .. import errors, faults, sizing
from ..adaptation.base import RecentDraws
from ..adaptation.cycle import Cycle
from ..earlier import Earlier, staleness
from ..ensemble import Job
from ..evaluations import Evaluations
from ..faults import Fault
from ..kernels.state import ChainState
from ..monitor import Worst, of_sites, shortfalls
from ..probes import Probes
from ..run import Sampler
from ..sampled import Sampled
from . import peaks, verdict
from .cycle import BlockCycle
from .evaluations import BlockEvaluations
from .frame import ByBlock, block_sites
from .repertoire import prepare

#: A block that is given up has run away if it is this many times as wide as the fit, and as one.
_WIDER = 1e4
#: All entries are looked at from this multiple of the fewest draws that R-hat is expected to need.
_LOOKED_AT = 1.1


class BlockSampler(Sampler):
    """No fault ends it: a chain that is stuck shows in R-hat, and divergences count in each block's
    verdict."""

    def __init__(self, job: Job, partition: Partition) -> None:
        # Each block's own modes are searched for, so those of their product say nothing.
        super().__init__(job._replace(modes=job.modes._replace(is_complete=True)))
        self._partition = partition
        self._is_given_up = torch.zeros(len(partition.members), dtype=torch.bool, device="cpu")
        #: Those that have reached the end of the range. They may look as if they mixed well there.
        self._is_out = self._is_given_up.clone()
        self._is_rounded = (coarseness(job.q, job.target.eps)[partition.members] > 1).any(1).cpu()
        self._num_modes: Tensor | None = None

    def _start(self) -> None:
        super()._start()
        shapes = {name: x.shape[1:] for name, x in self._draws.sites.rows[0].items()}
        self._sizes = {name: shape.numel() for name, shape in shapes.items()}
        self._owners = {k: self._partition.owners(self._space, k, x) for k, x in shapes.items()}
        if self._settings.max_seconds is not None:
            self._chains.kept.monitor.watch_all()
        self._give_up(self._is_rounded)

    def _first_evaluations(self) -> Evaluations:
        return BlockEvaluations(self._target.by_blocks(self._partition).for_hmc(), self._q)

    def _fresh_starts(self, evaluate: Evaluations) -> ChainState:
        """Until the blocks' modes are known."""
        return ChainState.at(evaluate, self._q.sample(self._chains.count, self._generator)[0])

    def _new_cycle(self, evaluate: Evaluations) -> Cycle:
        assert isinstance(evaluate, BlockEvaluations)
        frame, generator = ByBlock.of(evaluate, self._partition), self._generator
        given = self._q.heaviest(), block_sites(self._space, len(frame.members)), generator
        found, self._has_too_many = peaks.find(evaluate, frame, *given)
        # The fit may be far from a block's mass, or far too narrow there.
        around = BlockEvaluations(evaluate.target, q := found.as_diagonal(frame))
        probes = Probes.of(q, self._space, generator)
        evaluate, seen = around.precise_along(around.suspects(q, probes), math.inf)
        frame, context = ByBlock.of(evaluate, self._partition), self._context(evaluate, probes)
        repertoire, starts = prepare(
            context, frame, evaluate.target, found, seen, self._draws_a_chain
        )
        is_cold = self._num_modes is None and not (self._earlier and self._earlier.sampled)
        self._num_modes = found.log_mass.isfinite().sum(0).cpu()
        self._chains.move_to(starts if is_cold else self._chains.state.points)
        return BlockCycle(context, repertoire, frame)

    def _window(self, earlier: Earlier) -> RecentDraws:
        """Where a block's draws are stale, its starts stand in."""
        points, chains = earlier.points, self._chains
        if earlier.sampled is None:
            frame = ByBlock.of(chains.evaluations, self._partition)
            least = chains.state.log_density.amin(0) - staleness(frame.members.shape[1])
            starts = chains.state.points[evenly(len(points), chains.count, points.device)]
            is_sound = (chains.evaluations.values(points) > least).unsqueeze(-1)
            points = frame.joined(frame.split(points).where(is_sound, frame.split(starts)))
        return RecentDraws(points, chains.evaluations(points)[1])

    @property
    def _has_one_mode(self) -> bool:
        return self._num_modes is not None and int(self._num_modes.max()) == 1

    def _draw(self, cycle: Cycle, number: int) -> tuple[str, Worst, Fault]:
        while (found := super()._draw(cycle, number))[0] == "slow":
            length, needs = self._draws.length, self._needs()
            is_hopeless = (needs - 1) * length * cycle.cost > self._budget
            if not self._give_up(is_hopeless):
                break
        return found

    def _look(self, may_look_at_all: bool = True) -> tuple[Worst, float, float]:
        """Among thousands of entries, R-hat fails on a short run however well it mixes, and a
        look at them all takes as long as a third of it."""
        fewest = sizing.fewest_kept(self._chains.count, 0, 0, self._q.dim)
        lack = _LOOKED_AT * fewest / self._draws.length
        worst, shortfall, rough = super()._look(lack <= 1)
        return worst, max(shortfall, lack), rough

    def _check_range(self) -> None:
        extents = self._chains.state.points.abs().amax(0)[self._partition.members].amax(1)
        self._is_out |= (extents > RUNAWAY / 100).cpu()
        self._give_up(self._is_out)
        if (self._is_given_up | self._is_out).all():
            super()._check_range()

    def _give_up(self, blocks: Tensor) -> bool:
        """False if none of them is new, or no other would be left."""
        blocks = blocks | self._is_given_up
        if blocks.all() or blocks.equal(self._is_given_up):
            return False
        self._is_given_up, self._errors = blocks, None
        self._chains.kept.monitor.excuse({name: self._excused(name) for name in self._owners})
        return True

    def _excused(self, name: str) -> Tensor:
        """A site outside the plates may depend on any block."""
        if (owners := self._owners[name]) is None:
            return self._is_given_up.any().expand(self._sizes[name])
        return self._is_given_up[owners]

    def _needs(self) -> Tensor:
        """How many times as long the run must be, for each block."""
        monitor, sites = self._chains.kept.monitor, self._draws.sites
        if monitor.whole is None:
            monitor.take_in(sites, of_sites(sites))
        needs = torch.zeros_like(self._is_given_up, dtype=torch.float64)
        for name, found in (monitor.whole or {}).items():
            if (owners := self._owners[name]) is not None:
                needs.scatter_reduce_(0, owners, shortfalls(found, self._settings.min_ess), "amax")
        # A block that has never moved has no figures at all.
        return needs.masked_fill(needs == 0, math.inf)

    def _measure_errors(self) -> dict[str, errors.MomentErrors]:
        return {
            name: errors.MomentErrors(
                *(x.masked_fill(self._excused(name), math.nan) for x in found)
            )
            for name, found in super()._measure_errors().items()
        }

    def _report(self, reason: str, worst: Worst, fault: Fault, lacks: Sequence[str]) -> Sampled:
        sampled = super()._report(reason, worst, fault, lacks)
        troubles, is_late = {"rounded": self._is_rounded}, reason in ("interrupted", "max_seconds")
        is_short = (self._needs() > 1) | (not self._chains.kept.is_warm)
        if isinstance(self._cycle, BlockCycle):
            troubles["runaway"] = self._is_out | is_short & self._has_run_away()
            troubles["lost"], troubles["modes"] = self._is_lost(), self._has_too_many.cpu()
            troubles["divergent"] = self._cycle.unmended() > faults.MAX_DIVERGENT
        troubles["late" if is_late else "slow"] = is_short
        mixing = self._chains.kept.monitor.whole
        sampled = sampled._replace(mixing=mixing)
        return verdict.of_blocks(sampled, self._partition, troubles, self._num_modes)

    def _is_lost(self) -> Tensor:
        """Whether rounding error hides much of a block's mass, or is where its chains are."""
        evaluations, members = self._chains.evaluations, self._partition.members
        assert isinstance(evaluations, BlockEvaluations)
        is_cut = torch.isin(members, members.new_tensor(evaluations.lost)).any(1)
        return (is_cut | evaluations.is_noisy_at(self._chains.state.points).any(0)).cpu()

    def _has_run_away(self) -> Tensor:
        kept = self._draws.points.stacked("points").flatten(0, 1)
        spread = kept[evenly(min(len(kept), 64), len(kept), kept.device)].double().std(0)
        is_wide = spread > _WIDER * self._q.heaviest().covariance.scale_guess[0].clamp(min=1)
        return is_wide[self._partition.members].any(1).cpu()
