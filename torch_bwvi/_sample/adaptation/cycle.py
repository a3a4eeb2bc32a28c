"""Which moves make one iteration, and how often: by what each achieves for its cost."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.randomness import randn
from ..draws import Thinned
from ..kernels.state import ChainState
from .base import Context, Move, RecentDraws
from .repertoire import Repertoire

#: Moves are refitted to at most this many draws, of at most this many bytes.
_WINDOW_DRAWS, _WINDOW_BYTES = 2048, 2**27
#: Before any draws, an effective one is taken to cost this many gradients.
_FIRST_GRADIENTS = 15
#: The Python and the noise around any move take as long as this many operations.
_MOVE_OPERATIONS = 200
#: Keeping an iteration's draws and diagnosing them takes this many operations, and passes over the
#: latents.
_KEEPING_OPERATIONS, _KEEPING_PASSES = 40, 300
#: A cycle that leaps counts as this many times as good. HMC's jumps look as long in a funnel
#: whose neck it never enters.
_LEAPING_BONUS = 2.0
#: One move is taken to leave at least this autocorrelation, since the tails mix no faster.
_LEAST_CORRELATION = 0.2
#: A new trajectory that takes less than this off the autocorrelation gets no second window.
_HOPELESS = 0.04
#: Jumps overstate any run's effective size by about this factor, since they miss its tails.
_USUAL_DOUBT = 3.0
#: The mix is chosen for this many of the slowest latents of each move.
_SLOWEST = 50

Counts = Mapping[Move, float]


class Progress(NamedTuple):
    """Of one window."""

    effective_draws: float  # of the slowest latent, in each chain
    change: float  # in a global's mean or log scale since the last window, in standard deviations
    #: Whether some move has not yet had its trial.
    has_new_moves: bool


class Cycle:
    """The moves of an iteration, and what they have achieved since they were last refitted.

    A window is too short to show an effective size, so the mix goes by the moves' squared jumps.
    Once a move has had a run, those count only as far as the effective size bore them out.
    """

    _window: Thinned

    def __init__(self, context: Context, repertoire: Repertoire, dim: int) -> None:
        self._context, self._repertoire, self._dim = context, repertoire, dim
        self._moments: tuple[Tensor, Tensor] | None = None
        self._iteration, self._windows = 0, dict[Move, int]()
        self._forecast = math.inf  # of the cost of an effective draw in each chain
        self._counts: Counts = {}
        self._logs: dict[Move, Tensor] = {}  # the last window's log autocorrelations
        self._take_on(_FIRST_GRADIENTS * context.costs.call(self.num_chains))

    @property
    def num_chains(self) -> int:
        return self._context.num_chains

    @property
    def cost(self) -> float:
        return self._cost(self._counts)

    def describe(self) -> str:
        def often(count: float) -> str:
            return f" ({count} times)" if count > 1 else " (at times)" * (count < 1)

        return ", ".join(move.describe() + often(count) for move, count in self._counts.items())

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, dict[str, Tensor]]:
        """The next state, and the iteration's statistics."""
        acceptances, diverged, energy, first = [], None, None, state.points
        self._iteration += 1
        for move, count in self._counts.items():
            is_due = tuning or self._iteration * count % 1 == 0
            for _ in range(math.ceil(count) * is_due):
                before, (state, info) = state.points, move.step(state, tuning)
                acceptances.append(info.acceptance)
                if move.is_gradual:
                    energy = info.energy
                    diverged = info.diverged if diverged is None else diverged | info.diverged
                if tuning:
                    self._jumps[move] += (state.points - before).square().mean(0) / math.ceil(count)
        self._window = self._window.plus({"points": state.points, "grads": state.grads})
        if energy is None or diverged is None:  # then that of a trajectory that could start here
            momentum = randn(first.shape, first, self._context.generator)
            energy = momentum.square().sum(-1) / 2 - state.log_density
            diverged = torch.zeros_like(info.accepted)
        return state, {
            "lp": state.log_density,
            "acceptance_rate": torch.stack(acceptances).mean(0),
            "energy": energy,
            "diverging": diverged,
            "moved": (state.points != first).any(-1),
        }

    def diverges_anyway(self, state: ChainState) -> Tensor:
        """Where some move diverges even with the smallest steps that it takes."""
        return torch.stack([move.diverges_anyway(state) for move in self._counts]).any(0)

    def resize(self, num_chains: int) -> None:
        """Work counts for more with more chains, so other moves may then be best."""
        self._context.num_chains = num_chains
        known = {move: self._logs[move] for move in self._counts if move in self._logs}
        if len(known) == len(self._counts):
            self._counts, _ = self._best([*known], torch.stack([*known.values()]))
        self.forget()

    def forget(self) -> None:
        self._jumps: dict[Move, Tensor | float] = dict.fromkeys(self._counts, 0.0)
        self._window = Thinned(_WINDOW_BYTES, 2)

    def refit(self) -> Progress:
        """Refit the moves to the draws since the last time, and pick their mix. A move is not
        dropped for its first window, in which it had not been fitted."""
        window, seen = self._recent(), self._window.seen
        moves, logs = list(self._counts), self._log_correlations(window.points.std(0), seen)
        (achieved,) = _efficiencies(
            logs.new_tensor([[*map(math.ceil, self._counts.values())]]), logs
        )
        before, (best, self._forecast) = self._forecast, self._best(moves, logs)
        self._logs = dict(zip(moves, logs, strict=True))
        for move in moves:
            self._windows[move] += 1
        is_new = {move: self._windows[move] == 1 for move in moves}
        is_hopeless = {x: x.is_gradual and self._logs[x].max() > -_HOPELESS for x in moves}
        kept = (x for x in moves if x in best or (is_new[x] and not is_hopeless[x]))
        self._counts = {x: best.get(x, 1) for x in kept}
        for move, count in self._counts.items():
            move.refit(window)
            if count >= 1:
                move.promote()
        # A forecast is noisy, so it takes two in a row to call for dearer moves.
        self._take_on(0 if all(is_new.values()) else min(before, self._forecast))
        change = self._change(window.points[:, self._repertoire.globals_])
        return Progress(seen * achieved, change, min(map(self._windows.get, self._counts)) < 2)  # type: ignore[type-var, operator]

    def reconsider(self, cost_of_a_draw: float) -> None:
        """After a run with this cost of an effective draw in each chain: learn from its draws, and
        try again the moves that were dropped or too dear."""
        if (doubt := cost_of_a_draw / self._forecast / _USUAL_DOUBT) > 1:
            for move in self._windows:  # other trajectories would have met the same places
                move.doubt *= doubt ** (1 if move in self._counts else move.is_gradual / 2)
                move.take_care()
        window, moves = self._recent(), self._repertoire.moves(cost_of_a_draw)
        for move in moves:
            move.refit(window)
        self._windows = {move: 1 for move in moves}
        self._counts = {move: math.ceil(self._counts.get(move, 1)) for move in moves}
        self.forget()

    def _take_on(self, cost_of_a_draw: float) -> None:
        new = [move for move in self._repertoire.moves(cost_of_a_draw) if move not in self._windows]
        self._windows.update(dict.fromkeys(new, 0))
        self._counts = {**self._counts, **dict.fromkeys(new, 1)}
        self.forget()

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

    def _cost(self, counts: Counts) -> float:
        """How the locals lie must be found again, once a move that does not know them was made."""
        kinds = {move.locals_ for move in counts}
        again = sum(x.cost for x in kinds if x is not None) if len(kinds) > 1 else 0.0
        keeping = _KEEPING_OPERATIONS * self._context.costs.operation
        keeping += _KEEPING_PASSES * self._dim * self.num_chains
        each = _MOVE_OPERATIONS * self._context.costs.operation
        return sum(n * (move.cost + each) for move, n in counts.items()) + again + keeping

    def _log_correlations(self, sd: Tensor, iterations: int) -> Tensor:
        """``[moves, latents]``, of the slowest latents. A move multiplies the autocorrelation by one
        less its mean squared jump, in units of twice the variance."""
        globals_ = self._repertoire.globals_
        # The least of many noisy estimates is too low, by about this factor.
        noise = math.exp(math.sqrt(4 * math.log(len(sd)) / (iterations * self.num_chains)))
        unit = 2 * iterations * sd.square() / torch.full_like(sd, noise).index_fill(0, globals_, 1)
        found = torch.stack([move.own(jumps / unit) for move, jumps in self._jumps.items()])
        logs = (1 - found.nan_to_num(0.0)).clamp(min=_LEAST_CORRELATION).log()
        slowest = torch.cat([logs, logs.sum(0, keepdim=True)]).topk(min(_SLOWEST, len(sd))).indices
        return logs[:, torch.cat([slowest.flatten(), globals_]).unique()].cpu()

    def _best(self, moves: list[Move], logs: Tensor) -> tuple[Counts, float]:
        """The counts with the cheapest effective draw of the slowest latent, and its cost."""
        products = itertools.product(*(move.counts for move in moves))
        choices = [
            *filter(
                _is_sound,
                ({x: n for x, n in zip(moves, row, strict=True) if n} for row in products),
            )
        ]
        rows = logs.new_tensor([[counts.get(move, 0) for move in moves] for counts in choices])
        doubts = logs.new_tensor([move.doubt for move in moves])
        pairs = zip(choices, _efficiencies(rows / doubts, logs), strict=True)
        costs = [self._cost(counts) / max(efficiency, 1e-6) for counts, efficiency in pairs]
        bonuses = (_LEAPING_BONUS ** any(move.leaps for move in counts) for counts in choices)
        return min(zip(choices, costs, bonuses, strict=True), key=lambda x: x[1] / x[2])[:2]


def _is_sound(counts: Counts) -> bool:
    """Some move must follow the density. That may be seldom, where independent ones do the work."""
    return (
        any(x.is_gradual for x in counts)
        and (min(counts.values()) >= 1 or any(x.is_independent for x in counts))
        and any(x.leaps for x in counts) >= any(x.needs_leaps for x in counts)
    )


def _efficiencies(counts: Tensor, logs: Tensor) -> list[float]:
    """Effective draws of the slowest latent in an iteration, for each row of ``counts``."""
    return (-(counts @ logs).amax(1) / 2).tanh().tolist()
