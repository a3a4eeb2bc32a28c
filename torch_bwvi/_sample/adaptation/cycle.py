"""One iteration of all moves in use, and their trial and refitting between windows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.randomness import randn
from ..draws import Thinned
from ..kernels.coordinates import Frame, changed
from ..kernels.state import ChainState, Info
from . import mix
from .base import Context, Move, RecentDraws
from .repertoire import Repertoire

#: Moves are refitted to at most this many draws, of at most this many bytes.
_WINDOW_DRAWS, _WINDOW_BYTES = 2048, 2**27
#: Before any draws, an effective one is taken to cost this many gradients.
_FIRST_GRADIENTS = 15
#: A new trajectory that takes less than this off the autocorrelation gets no second window.
_HOPELESS = 0.04
#: Jumps overstate any run's effective size by about this factor, since they miss its tails.
_USUAL_DOUBT = 3.0
#: One run adds at most this factor, since a single visit to a tail can halve its effective size.
#: Less than the second is no reason to warm up again.
_MOST_DOUBT, _LEAST_DOUBT = 3.0, 1.7


class Progress(NamedTuple):
    """Of one window."""

    effective_draws: float  # of the slowest latent, in each chain
    change: float  # in a global's mean or log scale since the last window, in standard deviations
    #: Whether some move has not yet had its trial.
    has_new_moves: bool


class Cycle:
    """The moves of an iteration, and what they have achieved since they were last refitted."""

    _window: Thinned

    def __init__(self, context: Context, repertoire: Repertoire) -> None:
        self._context, self._repertoire = context, repertoire
        self._moments: tuple[Tensor, Tensor] | None = None
        #: How many windows each move that has been built has had.
        self._windows: dict[Move, int] = {}
        self._counts: mix.Counts = {}
        self._correlations: mix.Correlations = {}
        self._forecast = math.inf  # of the cost of an effective draw in each chain
        #: The last state, and the same in the coordinates of the last move.
        self._last: tuple[ChainState, Frame, ChainState] | None = None
        self._iteration, self._first_cost = (
            0,
            _FIRST_GRADIENTS * context.costs.call(self.num_chains),
        )

    def begin(self) -> None:
        """With the moves that are cheap."""
        self._take_on(self._first_cost)

    def resume(self, tuning: Mapping[str, Any], window: RecentDraws, is_same: bool) -> bool:
        """With the moves of an earlier run, as in :meth:`Move.resume`. False if that had none, or
        some are not offered here, so that a warm-up must choose again."""
        known = tuning.get("moves", {})
        self._repertoire.build_towards(known)
        paths = self._repertoire.paths
        if not (is_whole := bool(known) and known.keys() <= {*paths.values()}):
            self._repertoire.moves(self._first_cost)
        for move, path in paths.items():
            self._windows[move] = 2 * is_whole
            if path in known or 0 not in move.counts or not is_whole:
                own = known.get(path, {"count": 1})
                self._counts = {**self._counts, move: own["count"]}
                move.resume(own, window.within(move.context.frame), is_same)
        self._forecast = tuning.get("forecast", math.inf)
        self._change(window.points[:, self._repertoire.globals_])
        self.forget()
        return is_whole

    def tuning(self) -> dict[str, Any]:
        paths = self._repertoire.paths
        moves = {paths[move]: {**move.tuning(), "count": n} for move, n in self._counts.items()}
        return {"moves": moves, "forecast": self._forecast}

    @property
    def num_chains(self) -> int:
        return self._context.num_chains

    @property
    def cost(self) -> float:
        return mix.cost(self._counts, self._context)

    def describe(self) -> str:
        def often(count: float) -> str:
            return f" ({count} times)" if count > 1 else " (at times)" * (count < 1)

        return ", ".join(move.describe() + often(count) for move, count in self._counts.items())

    def step(self, state: ChainState, tuning: bool) -> tuple[ChainState, dict[str, Tensor]]:
        """The next state, and the iteration's statistics."""
        run, infos, gradual = self._context.run, list[Info](), list[Info]()
        # Moves in the same coordinates hand their state on as it is, also between iterations.
        _, frame, own = self._last if self._last and self._last[0] is state else (state, (), state)
        self._iteration += 1
        for move, count in self._counts.items():
            is_due = tuning or self._iteration * count % 1 == 0
            for _ in range(math.ceil(count) * is_due):
                if frame is not move.context.frame:
                    own, frame = run(changed, own, frame, move.context.frame), move.context.frame
                own, info = move.step(own, tuning)
                infos.append(info)
                gradual += [info] * move.is_gradual
                if tuning:
                    before, state = state.points, run(changed, own, frame, ()) if frame else own
                    self._jumps[move] += (state.points - before).square().mean(0) / math.ceil(count)
        if not tuning:
            state = run(changed, own, frame, ()) if frame else own
        self._last = state, frame, own
        self._window = self._window.plus({"points": state.points, "grads": state.grads})
        return state, self._stats(state, infos, gradual)

    def catch_up(self) -> None:
        """After steps that tune."""
        for move in self._counts:
            move.catch_up()

    def diverges_anyway(self, state: ChainState) -> Tensor:
        """Where some move diverges even with the smallest steps that it takes."""
        found = (x.diverges_anyway(changed(state, (), x.context.frame)) for x in self._counts)
        return reduce(or_, found)

    def resize(self, num_chains: int) -> None:
        """Work counts for more with more chains, so another mix may then be best."""
        for context in (self._context, *(move.context for move in self._windows)):
            context.num_chains = num_chains
        if self._counts.keys() <= self._correlations.keys():
            self._counts, _ = mix.best(
                {x: self._correlations[x] for x in self._counts}, self._context
            )
        self.forget()

    def forget(self) -> None:
        self._jumps = {move: torch.zeros_like(self._context.probes.units) for move in self._counts}
        self._window = Thinned(_WINDOW_BYTES, 2)

    def refit(self) -> Progress:
        """Refit the moves to the draws since the last time, and pick their mix. A move is not
        dropped for its first window, in which it had not been fitted."""
        window, seen, globals_ = self._recent(), self._window.seen, self._repertoire.globals_
        jumps = {move: total / seen for move, total in self._jumps.items()}
        found = mix.correlations(jumps, window.points.std(0), globals_, seen * self.num_chains)
        (achieved,) = mix.efficiencies([{x: math.ceil(n) for x, n in self._counts.items()}], found)
        before, (best, self._forecast) = self._forecast, mix.best(found, self._context)
        new = [move for move in found if not self._windows[move]]
        spared = [x for x in new if not (x.is_gradual and found[x].max() > -_HOPELESS)]
        self._counts = {move: best.get(move, 1) for move in found if move in best or move in spared}
        self._correlations = found
        for move in found:
            self._windows[move] += 1
        for move, count in self._counts.items():
            move.refit(window.within(move.context.frame))
            if count >= 1:
                move.promote()
        # A forecast is noisy, so it takes two in a row to call for dearer moves.
        self._take_on(0 if len(new) == len(found) else min(before, self._forecast))
        has_new_moves = any(self._windows[move] < 2 for move in self._counts)
        return Progress(seen * achieved, self._change(window.points[:, globals_]), has_new_moves)

    def drift(self) -> float:
        """:attr:`Progress.change`, without a refit."""
        return self._change(self._recent().points[:, self._repertoire.globals_])

    def may_gain(self, cost_of_a_draw: float) -> bool:
        """Whether :meth:`reconsider` would have reason to choose otherwise."""
        is_doubted = self._doubt(cost_of_a_draw) > _LEAST_DOUBT
        return is_doubted or bool(self._repertoire.due(cost_of_a_draw))

    def reconsider(self, cost_of_a_draw: float) -> None:
        """After a run with this cost of an effective draw in each chain: learn from its draws, and
        try again the moves that were dropped or too dear."""
        if (doubt := self._doubt(cost_of_a_draw)) > 1:
            for move in self._windows:  # other trajectories would have met the same places
                move.doubt *= doubt ** (1 if move in self._counts else move.is_gradual / 2)
                if move in self._counts or move.is_gradual:
                    move.take_care()
        window, moves = self._recent(), self._offered(cost_of_a_draw)
        for move in moves:
            move.refit(window.within(move.context.frame))
        self._windows = dict.fromkeys(moves, 1)
        self._counts = {move: math.ceil(self._counts.get(move, 1)) for move in moves}
        self.forget()

    def _doubt(self, cost_of_a_draw: float) -> float:
        return min(cost_of_a_draw / self._forecast / _USUAL_DOUBT, _MOST_DOUBT)

    def _offered(self, cost_of_a_draw: float) -> list[Move]:
        for move in (moves := self._repertoire.moves(cost_of_a_draw)):
            if move not in self._windows:
                move.begin()
        return moves

    def _take_on(self, cost_of_a_draw: float) -> None:
        new = [move for move in self._offered(cost_of_a_draw) if move not in self._windows]
        self._windows.update(dict.fromkeys(new, 0))
        self._counts = {**self._counts, **dict.fromkeys(new, 1)}
        self.forget()

    def _stats(
        self, state: ChainState, infos: list[Info], gradual: list[Info]
    ) -> dict[str, Tensor]:
        moved = reduce(or_, (info.accepted for info in infos))
        if gradual:
            energy, diverged = gradual[-1].energy, reduce(or_, (info.diverged for info in gradual))
        else:  # that of a trajectory that could start here
            momentum = randn(state.points.shape, state.points, self._context.generator)
            energy = momentum.square().sum(-1) / 2 - state.log_density
            diverged = torch.zeros_like(moved)
        return {
            "lp": state.log_density,
            "acceptance_rate": torch.stack([info.acceptance for info in infos]).mean(0),
            "energy": energy,
            "diverging": diverged,
            "moved": moved,
        }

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
