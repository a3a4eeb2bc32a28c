"""Tables of draws by data point, made in chunks and without the points that are masked."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.errors import Refusal, warn
from .._core.memory import require_memory
from .._targets.likelihood import Draws, Likelihood, Observed
from .._targets.target import Target

#: A chunk of draws makes about this many entries, in the model and in its tables.
_CHUNK_ENTRIES = 2**24
#: ArviZ's LOO holds about this many arrays of the table's size at once.
_COPIES = 4
_CPU = torch.device("cpu")


class Points(NamedTuple):
    """Those of a site's data points that were observed."""

    data: Observed
    #: The dimensions along which some are left out. They become one, in the place of the first.
    axes: list[int]
    #: ``[points left along those, len(axes)]``.
    kept: Tensor

    @classmethod
    def of(cls, data: Observed) -> Points:
        count = len(data.plates)
        seen = data.seen.cpu().reshape(*data.seen.shape[:count], -1).any(-1)
        axes = [i for i in range(count) if not (seen == seen.narrow(i, 0, 1)).all()]
        along = seen[tuple(slice(None) if i in axes else 0 for i in range(count))]
        return cls(data, axes, along.nonzero())

    def select(self, table: Tensor) -> Tensor:
        """From ``[n, *points, ...]``, and on the CPU."""
        if not self.axes:
            return table.cpu()
        front = list(range(len(self.axes)))
        table = table.cpu().movedim([1 + i for i in self.axes], front)
        return table[tuple(self.kept.T)].movedim(0, 1 + self.axes[0])

    def values(self, table: Tensor) -> Tensor:
        """:meth:`select`, with NaN for an entry that is masked within a point."""
        table, seen = self.select(table), self.select(self.data.seen[None])
        return table if seen.all() else table.where(seen, math.nan)


@dataclass(frozen=True)
class Tables:
    """What was asked for of one fit, which is known to fit in memory."""

    points: dict[str, Points]
    _makers: dict[str, Callable[[Draws], dict[str, Tensor]]]
    _chunk: int

    def observed(self) -> dict[str, Tensor]:
        return {name: x.values(x.data.value[None])[0] for name, x in self.points.items()}

    def at(self, draws: Draws) -> dict[str, dict[str, Tensor]]:
        """By ArviZ's group and by site, from draws ``[chains, draws, ...]``, in the same shape."""
        shape = next(iter(draws.values())).shape[:2]
        flat, count = {name: x.flatten(0, 1) for name, x in draws.items()}, shape.numel()
        groups: dict[str, dict[str, Tensor]] = {group: {} for group in self._makers}
        for start in range(0, count, self._chunk):
            span = slice(start, start + self._chunk)
            for group, make in self._makers.items():
                found, tables = make({name: x[span] for name, x in flat.items()}), groups[group]
                for name, points in self.points.items():
                    select = points.select if group == "log_likelihood" else points.values
                    part = select(found[name])
                    if name not in tables:
                        tables[name] = part.new_empty(*shape, *part.shape[1:])
                    tables[name].view(count, *part.shape[1:])[span] = part
        return groups


class Source(NamedTuple):
    """What a fit keeps for its tables."""

    target: Target
    likelihood: Likelihood | None

    def tables(
        self, two: Draws, count: int, log_likelihood: bool, posterior_predictive: bool
    ) -> Tables:
        """For ``count`` draws like these two, or a refusal."""
        likelihood = self._require_likelihood()
        points = {name: Points.of(data) for name, data in likelihood.observed(two).items()}
        data = [x.data for x in points.values()]
        makers: dict[str, Callable[[Draws], dict[str, Tensor]]] = {}
        entries = 0
        if log_likelihood:
            makers["log_likelihood"] = likelihood.log_probs
            entries += sum(x.value.shape[: len(x.plates)].numel() for x in data)
        if posterior_predictive:
            makers["posterior_predictive"] = likelihood.replicates
            entries += sum(x.value.numel() for x in data)
        held = _COPIES * entries + sum(x[0].numel() for x in two.values())
        require_memory(
            count * held * self.target.density.like.element_size(),
            _CPU,
            f"A table of {count:,} draws by {entries:,} entries, with the copies that ArviZ makes,",
            "Pass a smaller num_draws, or ask for one of log_likelihood and posterior_predictive",
        )
        for name in (k for k, x in points.items() if log_likelihood and x.data.is_weighted):
            warn(
                f"The fit weighed site '{name}' by a scale, or took its rows for part of more. Its "
                "log likelihood is of the rows given, without that scale, so LOO is not that of "
                "the whole fit. Fit all the rows, with subsample_size if they are many."
            )
        return Tables(points, makers, max(1, _CHUNK_ENTRIES // (self.target.work + entries)))

    def _require_likelihood(self) -> Likelihood:
        needs = "log_likelihood and posterior_predictive need"
        if self.likelihood is None:
            raise Refusal(
                f"{needs} the observed sites of a Pyro model, and this fit is of a plain log "
                "density. Compute them from the draws, or write the model in Pyro."
            )
        if self.target.density.draws_randomly:
            raise Refusal(
                f"{needs} the same data and density in every run, and the model draws random "
                "numbers of its own. Subsample with a plate's subsample_size, or fit all the data."
            )
        return self.likelihood
