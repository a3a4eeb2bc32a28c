"""Which moves make one iteration, and how often: by what each achieves for its cost."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..._fit.refit import Laplace
from ..._gaussian import Particles
from ..._gaussian.sparse import Structure
from ..draws import Thinned
from ..kernels.state import ChainState
from .base import Context, Move, RecentDraws
from .moves import Carry, ComponentHMC, Jump, LocalHMC, Locals, WhitenedHMC

#: Moves are refitted to at most this many draws, of at most this many bytes.
_WINDOW_DRAWS, _WINDOW_BYTES = 2048, 2**27
#: Carrying is tried at once if the locals' Gaussian costs no more than this many gradients. Later
#: it is tried if it costs less than an effective draw has.
_FIRST_GRADIENTS = 12
#: A cycle with carrying counts as this many times as good. HMC's jumps look as long in a funnel
#: whose neck it never enters.
_CARRYING_BONUS = 2.0
#: A cycle counts as half as good if this share of its trajectories diverges. At twice that share,
#: its draws could not be vouched for.
_DIVERGENT = 0.005
#: One move is taken to leave at least this autocorrelation, since the tails mix no faster.
_LEAST_CORRELATION = 0.2

Counts = Mapping[Move, int]


class Progress(NamedTuple):
    """Of one window."""

    effective_draws: float  # of the slowest latent, in each chain
    change: float  # in a global's mean or log scale since the last window, in standard deviations


class Cycle:
    """The moves of an iteration, and what they have achieved since they were last refitted."""

    _window: Thinned

    def __init__(
        self,
        context: Context,
        q: Particles,
        globals_: Tensor,
        structure: Structure | None,
        dtype: torch.dtype,
    ) -> None:
        self.num_chains, lead = context.num_chains, q.heaviest()
        self._moves: list[Move] = [WhitenedHMC(context, lead, globals_)]
        if q.count > 1:
            self._moves += [Jump(context, q), ComponentHMC(context, q)]
        self._globals, self._conditional_cost = globals_, 0.0
        if structure is not None:
            locals_ = Locals(context, Laplace(lead, structure, dtype))
            self._moves += [Carry(context, lead, locals_), LocalHMC(context, locals_)]
            self._globals = torch.cat([globals_, locals_.laplace.entries])
            self._conditional_cost = locals_.cost
        self._moments: tuple[Tensor, Tensor] | None = None
        self._counts: Counts = {}
        self._try_all(_FIRST_GRADIENTS * context.costs.call(self.num_chains))

    @property
    def cost(self) -> float:
        return self._cost(self._counts)

    @property
    def hardness(self) -> float:
        return max(move.hardness for move in self._counts)

    def describe(self) -> str:
        return ", ".join(x.describe() + f" ({n} times)" * (n > 1) for x, n in self._counts.items())

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, dict[str, Tensor]]:
        """The next state, and the iteration's statistics."""
        infos, first = [], state.points
        for move, count in self._counts.items():
            for _ in range(count):
                before, (state, info) = state.points, move.step(state, tuning)
                infos.append((info.acceptance, info.diverged & move.is_gradual))
                if move.is_gradual:  # as some move of every cycle is
                    energy = info.energy
                if tuning:
                    self._jumps[move] += (state.points - before).square().mean(0) / count
        self._window = self._window.plus({"points": state.points, "grads": state.grads})
        acceptance, diverged = (torch.stack(x) for x in zip(*infos, strict=True))
        return state, {
            "lp": state.log_density,
            "acceptance_rate": acceptance.mean(0),
            "energy": energy,
            "diverging": diverged.any(0),
            "moved": (state.points != first).any(-1),
        }

    def forget(self) -> None:
        self._jumps: dict[Move, Tensor | float] = dict.fromkeys(self._counts, 0.0)
        self._window = Thinned(_WINDOW_BYTES, 2)

    def refit(self, is_first: bool) -> Progress:
        """Refit the moves to the draws since the last time, and pick their mix. The first window
        drops no carrying, whose proposal had not been fitted."""
        window, seen = self._recent(), self._window.seen
        sd = window.points.std(0)
        # The least of many noisy estimates is too low, by about this factor.
        noise = math.exp(math.sqrt(4 * math.log(len(sd)) / (seen * self.num_chains)))
        allowance = torch.full_like(sd, noise).index_fill(0, self._globals, 1)
        unit = 2 * seen * sd.square() / allowance
        found = {move: (jumps / unit).nan_to_num(0.0) for move, jumps in self._jumps.items()}
        achieved, best = _efficiency(self._counts, found), self._best(found)
        for move in self._counts:
            move.refit(window)
        self._counts = self._counts if is_first and not _carries(best) else best
        self.forget()
        return Progress(seen * achieved, self._change(window.points[:, self._globals]))

    def reconsider(self, cost_of_a_draw: float) -> None:
        """Learn from the draws so far, and try again the moves that were dropped or too dear."""
        window = self._recent()
        for move in self._counts:
            move.refit(window)
        self._try_all(cost_of_a_draw)

    def _recent(self) -> RecentDraws:
        rows = self._window.rows
        rows = rows[:: math.ceil(len(rows) * self.num_chains / max(_WINDOW_DRAWS, self.num_chains))]
        return RecentDraws(
            *(torch.cat([row[name] for row in rows]) for name in RecentDraws._fields)
        )

    def _change(self, values: Tensor) -> float:
        if not values.numel():
            return 0.0
        before, (mean, sd) = self._moments, (values.mean(0), values.std(0))
        self._moments = mean, sd
        if before is None:
            return math.inf
        return float(((mean - before[0]) / sd).abs().maximum((sd / before[1]).log().abs()).max())

    def _try_all(self, affordable: float) -> None:
        may_carry = _carries(self._counts) or self._conditional_cost <= affordable
        self._counts = {move: 1 for move in self._moves if may_carry or not move.is_conditional}
        self.forget()

    def _cost(self, counts: Counts) -> float:
        is_mixed = len({move.is_conditional for move in counts}) > 1
        return sum(n * move.cost for move, n in counts.items()) + is_mixed * self._conditional_cost

    def _best(self, decorrelations: Mapping[Move, Tensor]) -> Counts:
        """The counts with the most effective draws of the slowest latent for their cost."""

        def worth(counts: Counts) -> float:
            trust = _CARRYING_BONUS if _carries(counts) else 1.0
            trust /= 1 + sum(move.divergent for move in counts) / _DIVERGENT
            return trust * _efficiency(counts, decorrelations) / self._cost(counts)

        cycles = (
            {move: n for move, n in zip(self._counts, choice, strict=True) if n}
            for choice in itertools.product(*(move.counts for move in self._counts))
        )
        return max(filter(_moves_everything, cycles), key=worth)


def _carries(counts: Counts) -> bool:
    return Carry in map(type, counts)


def _moves_everything(counts: Counts) -> bool:
    kinds = set(map(type, counts))
    if kinds & {Carry, LocalHMC}:
        return kinds >= {Carry, LocalHMC}
    return bool(kinds & {WhitenedHMC, ComponentHMC})


def _efficiency(counts: Counts, decorrelations: Mapping[Move, Tensor]) -> float:
    """Effective draws of the slowest latent in an iteration. Each move multiplies its
    autocorrelation by one less its mean squared jump, in units of twice the variance."""
    factors = [
        (1 - decorrelations[x]).clamp(min=_LEAST_CORRELATION) ** n for x, n in counts.items()
    ]
    correlation = float(torch.stack(factors).prod(0).max())
    return (1 - correlation) / (1 + correlation)
