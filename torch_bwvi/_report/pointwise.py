"""Tables of draws by data point, made in chunks and without the points that are masked."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.errors import Refusal, warn
from .._core.memory import require_memory
from .._target.likelihood import Likelihood, Observed, SiteValues
from .._target.target import Target

#: A chunk of draws makes about this many entries, in the model and in its tables.
_CHUNK_ENTRIES = 2**24
#: ArviZ's LOO holds about this many arrays of the table's size at once.
_COPIES = 4
_CPU = torch.device("cpu")

#: Whether a table is wanted, or of which sites.
SiteChoice = bool | Sequence[str]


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


class Tables:
    """What was asked for of ``count`` draws like the ``two``, or a refusal.

    Attributes:
        data: By site.
        groups: By ArviZ's group, the points of each of its arrays.
        is_one_array: Whether the arrays of log likelihoods are to be put end to end.
    """

    def __init__(
        self,
        target: Target,
        two: SiteValues,
        count: int,
        log_likelihood: SiteChoice,
        predicts: bool,
    ) -> None:
        likelihood, self._rows = _likelihood_of(target), target.space.plate_rows
        names = None if isinstance(log_likelihood, bool | None) else _read_names(log_likelihood)
        self.data, self.is_one_array = self._points(likelihood.observed(two)), names is not None
        self.groups: dict[str, dict[str, Points]] = {}
        self._makers = {
            "log_likelihood": likelihood.log_probs,
            "posterior_predictive": likelihood.replicates,
        }
        if log_likelihood:
            self.groups["log_likelihood"] = self._points(likelihood.points(names))
        if predicts:
            self.groups["posterior_predictive"] = self.data
        if not all(self.groups.values()):
            raise Refusal(
                "The model observes no data, so it has no pointwise likelihood or predictions. "
                "Pass the data as obs= of pyro.sample."
            )
        entries = sum(x.data.value.numel() for own in self.groups.values() for x in own.values())
        held = _COPIES * entries + sum(x[0].numel() for x in two.values())
        require_memory(
            count * held * target.like.element_size(),
            _CPU,
            f"A table of {count:,} draws by {entries:,} entries, with the copies that ArviZ makes,",
            "Pass a smaller num_draws, or ask for one of log_likelihood and posterior_predictive",
        )
        for name, points in self.groups.get("log_likelihood", {}).items():
            if points.data.is_part:
                warn(
                    f"The model has only some rows of the plate of site '{name}', so LOO is of "
                    "those alone. For all of them, pass all, with subsample_size if they are many."
                )
        for name in (k for k, x in self.data.items() if predicts and x.data.has_factor):
            warn(
                f"The new data of site '{name}' are drawn from its own distribution. If the factor "
                "in its plate censors or truncates it, do the same to them before a check."
            )
        self._chunk = max(1, _CHUNK_ENTRIES // (target.work + entries))

    def observed(self) -> dict[str, Tensor]:
        return {name: x.values(x.data.value[None])[0] for name, x in self.data.items()}

    def at(self, group: str, draws: SiteValues) -> dict[str, Tensor]:
        """A group's arrays, from draws ``[chains, draws, ...]``, in the same shape."""
        shape, tables = next(iter(draws.values())).shape[:2], dict[str, Tensor]()
        flat, count = {name: x.flatten(0, 1) for name, x in draws.items()}, shape.numel()
        for start in range(0, count, self._chunk):
            span = slice(start, start + self._chunk)
            found = self._makers[group]({name: x[span] for name, x in flat.items()})
            for name, points in self.groups[group].items():
                select = points.select if group == "log_likelihood" else points.values
                part = select(by_row(found[name], [None, *points.data.plates], self._rows))
                if name not in tables:
                    tables[name] = part.new_empty(*shape, *part.shape[1:])
                tables[name].view(count, *part.shape[1:])[span] = part
        return tables

    def _points(self, sites: Mapping[str, Observed]) -> dict[str, Points]:
        found = {}
        for name, site in sites.items():
            value, seen = (by_row(x, site.plates, self._rows) for x in site[:2])
            found[name] = Points.of(site._replace(value=value, seen=seen))
        return found


def by_row(values: Tensor, plates: Sequence[str | None], rows: Mapping[str, Tensor]) -> Tensor:
    """With the entries along each plate in the order of their ``rows``. ArviZ compares models by
    position."""
    for dim, plate in enumerate(plates):
        if plate and plate in rows:
            values = values.index_select(dim, rows[plate].argsort(stable=True).to(values.device))
    return values


def _read_names(given: object) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(x, str) for x in names):
        raise Refusal(f"log_likelihood must be True, False or a list of sites, but got {given!r}.")
    return list(names)


def _likelihood_of(target: Target) -> Likelihood:
    needs = "log_likelihood and posterior_predictive need"
    if (likelihood := target.likelihood()) is None:
        raise Refusal(
            f"{needs} the observed sites of a Pyro model, and this fit is of a plain log "
            "density. Compute them from the draws, or write the model in Pyro."
        )
    if target.draws_randomly:
        raise Refusal(
            f"{needs} the same data and density in every run, and the model draws random "
            "numbers of its own. Subsample with a plate's subsample_size, or fit all the data."
        )
    return likelihood
