"""A table of posterior moments and quantiles by site."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.errors import Refusal
from .._core.moments import Moments, nan_remark
from .._core.numerics import has_float64, narrow, widen
from .._core.text import as_html
from .._gaussian import Particles
from .._gaussian.diagonal import Diagonal
from .._target.likelihood import SiteValues
from .._target.source import Source
from .._target.space import Space, in_one_turn

#: Gauss-Hermite points for the moments of a site on an interval.
_HERMITE_POINTS = 32
#: Quantiles come from no more draws of a site than make this many entries,
_KEPT_ENTRIES = 2**25
#: but from no fewer than this.
_FEWEST_KEPT = 200
#: Longer sites print this many entries at each end.
_EDGE_ROWS = 10
#: A message lists this many sites.
_NAMED = 20
#: Of the columns that are not in the units of the site.
_FORMATS = {"r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}

Levels = float | Sequence[float] | Tensor
SiteNames = str | Sequence[str] | None


class Summary(dict[str, dict[str, Tensor]]):
    """``summary[site][column]`` is a tensor of the site's shape. It prints as a table."""

    #: Sentences that are printed under it.
    _remarks: tuple[str, ...] = ()
    #: The sites that are not printed.
    _folded: tuple[str, ...] = ()

    def remark(self, *sentences: str) -> None:
        self._remarks += tuple(filter(None, sentences))

    def fold(self, names: Iterable[str]) -> None:
        """Leave those of these sites that are large out of the printed table."""
        sizes = {name: self[name]["mean"].numel() for name in names if name in self}
        self._folded = tuple(name for name, size in sizes.items() if size > 2 * _EDGE_ROWS)
        if self._folded:
            listed = ", ".join(
                f"{name} ({sizes[name]:,} entries)" for name in self._folded[:_NAMED]
            )
            more = ", ..." * (len(self._folded) > _NAMED)
            self.remark(f"Not printed: {listed}{more}. Name them in sites= to see them.")

    def to_dataframe(self) -> Any:
        """A pandas ``DataFrame``, with a row for every entry of every site."""
        import pandas

        frames = []
        for name, columns in self.items():
            labels = [_label(name, index) for index in np.ndindex(columns["mean"].shape)]
            values = {column: widen(x).flatten().cpu().numpy() for column, x in columns.items()}
            frames.append(pandas.DataFrame(values, index=labels))
        return pandas.concat(frames)

    def __repr__(self) -> str:
        tables = []
        for rows in self._tables():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            aligns = ["<"] + [">"] * (len(widths) - 1)
            lines = (
                "  ".join(f"{cell:{a}{w}}" for cell, a, w in zip(row, aligns, widths, strict=True))
                for row in rows
            )
            tables.append("\n".join(lines))
        return "\n".join(["\n\n".join(tables), *self._remarks])

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text(repr(self))  # type: ignore[attr-defined]

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            # A notebook reads what lies between dollar signs as TeX, unless a tag parts them.
            cells = (html.escape(x).replace("$", "<span>$</span>") for x in row)
            return "<tr>" + "".join(f"<{tag}>{x}</{tag}>" for x in cells) + "</tr>"

        tables = (
            f"<table>{line(head, 'th')}{''.join(line(row, 'td') for row in body)}</table>"
            for head, *body in self._tables()
        )
        return "".join([*tables, *map(as_html, self._remarks)])

    def _tables(self) -> Iterable[list[list[str]]]:
        """One for each set of columns."""
        tables: dict[tuple[str, ...], list[list[str]]] = {}
        for name, columns in self.items():
            if name in self._folded:
                continue
            rows, shape = tables.setdefault((*columns,), [["", *columns]]), columns["mean"].shape
            table = torch.stack([x.flatten() for x in columns.values()], -1)
            shown = range(len(table))
            if len(table) > 2 * _EDGE_ROWS:
                shown = [*shown[:_EDGE_ROWS], *shown[-_EDGE_ROWS:]]  # type: ignore[assignment]
            for position, numbers in zip(shown, table[list(shown)].tolist(), strict=True):
                if position == len(table) - _EDGE_ROWS > _EDGE_ROWS:
                    rows.append(["...", *[""] * len(numbers)])
                label = _label(name, np.unravel_index(position, shape))
                rows.append([label, *_cells(columns, numbers)])
        return tables.values()


def _label(name: str, index: Sequence[Any]) -> str:
    return name + (str([*map(int, index)]) if index else "")


def _cells(columns: Iterable[str], numbers: list[float]) -> list[str]:
    """Format a row to three digits of its standard deviation, which comes second."""
    sd = numbers[1]
    usual = f".{max(0, 2 - math.floor(math.log10(sd)))}f" if 1e-5 < sd < 1e7 else ".4g"
    forms = (".3f" if name.startswith("P(") else _FORMATS.get(name, usual) for name in columns)
    return [*map(format, numbers, forms)]


def _columns(
    mean: Tensor, sd: Tensor, quantiles: Iterable[Tensor], levels: Sequence[float], like: Tensor
) -> dict[str, Tensor]:
    like = like if like.is_floating_point() else like.float()
    names = ["mean", "sd", *(f"{100 * level:g}%" for level in levels)]
    return {name: narrow(x, like) for name, x in zip(names, [mean, sd, *quantiles], strict=True)}


def from_draws(
    chunks: Iterable[dict[str, Tensor]],
    names: Sequence[str],
    levels: Sequence[float],
    circular: Container[str],
) -> Summary:
    """Moments from all draws, and quantiles from as many as are kept."""
    kept: dict[str, list[Tensor]] = {}
    moments: dict[str, Moments] = {}
    count = 0
    for chunk in chunks:
        for name in filter(chunk.__contains__, names):
            values = chunk[name]
            if count < max(_FEWEST_KEPT, _KEPT_ENTRIES // max(1, values[0].numel())):
                kept.setdefault(name, []).append(values.clone())
            moments[name] = Moments.of(values, moments.get(name))
        count += len(next(iter(chunk.values())))
    summary = Summary()
    for name, parts in kept.items():
        draws = torch.cat(parts)
        flat = draws.reshape(len(draws), -1)
        summary[name] = from_kept(moments[name], [flat], levels, name in circular)
        summary.remark(nan_remark(name, [draws]))
    return summary


def of_decoded(
    source: Source, draws: SiteValues, names: Sequence[str], levels: Sequence[float]
) -> Summary:
    """At these draws of the latents. An enumerated site has probabilities for its quantiles."""
    supports = {name: values for name, values in source.supports().items() if name in names}
    counts: dict[str, Any] = dict.fromkeys(supports, 0)

    def counted(sites: dict[str, Tensor]) -> dict[str, Tensor]:
        for name, values in supports.items():
            counts[name] += torch.stack([(sites[name] == x).sum(0) for x in values])
        return sites

    summary = from_draws(map(counted, source.decoded(draws, 0)), names, levels, ())
    for name, values in supports.items():
        shares = narrow(counts[name] / counts[name].sum(0), summary[name]["mean"])
        summary[name] = {column: summary[name][column] for column in ("mean", "sd")}
        summary[name].update((f"P({x:g})", p) for x, p in zip(values, shares, strict=True))
    return summary


def read_sites(sites: SiteNames, usual: Sequence[str], space: Space) -> list[str]:
    """The ``usual`` ones, unless some are named."""
    if sites is None:
        return [*usual]
    names, known = [sites] if isinstance(sites, str) else sites, [*usual, *space.decoded]
    if not (isinstance(names, Collection) and len(names)) or any(x not in known for x in names):
        raise Refusal(f"sites must be a list of sites from {known[:_NAMED]}, but got {sites!r}.")
    return [*dict.fromkeys(names)]


def from_kept(
    moments: Moments, blocks: Iterable[Tensor], levels: Sequence[float], is_circular: bool
) -> dict[str, Tensor]:
    """One site's columns, with quantiles from ``[draws, entries]`` of its entries in turn.

    An angle has its circular mean. Its other figures are of the turn that is centred there.
    """
    parts = []
    for draws in blocks:
        circle = []
        if is_circular:
            centre = draws.sin().mean(0).atan2(draws.cos().mean(0))
            offsets = in_one_turn(draws - centre)
            draws, circle = centre + offsets, [centre[None], offsets.square().mean(0).sqrt()[None]]
        ordered = draws.sort(0).values
        found = ordered[[round(level * (len(ordered) - 1)) for level in levels]]
        last = ordered[-1]  # where sorting puts any NaN
        parts.append(torch.cat([*circle, last.where(last.isnan(), found)]))
    rows = torch.cat(parts, 1)
    rows = rows.reshape(len(rows), *moments.origin.shape)
    mean, sd, *quantiles = rows if is_circular else (moments.mean, moments.sd, *rows)
    return _columns(mean, sd, quantiles, levels, rows)


def read_levels(quantiles: Levels) -> list[float]:
    with suppress(TypeError, ValueError):
        given = quantiles.tolist() if isinstance(quantiles, Tensor) else quantiles
        levels = [float(x) for x in (given if np.iterable(given) else [given])]
        if all(0 <= level <= 1 for level in levels):
            return levels
    raise Refusal(f"quantiles must be numbers between 0 and 1, but got {quantiles!r}.")


def from_marginals(q: Particles, source: Source, levels: Sequence[float]) -> Summary:
    """The sites that are monotone maps of their own entries."""
    scales, like = q.scales, source.like
    wanted = q.loc.new_tensor(levels)
    marginals = Particles(q.loc, Diagonal.independent(scales), q.log_weights)
    both = marginals.marginal_quantiles(torch.cat([wanted, 1 - wanted]))
    summary = Summary()
    for name, (transform, support) in source.marginals().items():
        span = source.space.slices[name]

        def mapped(x: Tensor, transform: Any = transform) -> Tensor:
            return widen(transform(x if has_float64(like.device) else narrow(x, like)))

        loc = q.loc[:, span]
        means, variances = _moments(mapped, support, loc, scales[:, span])
        mean = torch.tensordot(q.weights, means, 1)
        sd = torch.tensordot(q.weights, variances + (means - mean).square(), 1).sqrt()
        rising, falling = mapped(both[:, span]).unflatten(0, (2, len(levels)))
        quantiles = rising.where(mapped(0 * loc[:1] + 1) >= mapped(0 * loc[:1]), falling)
        summary[name] = _columns(mean, sd, quantiles, levels, like)
    return summary


def _moments(
    mapped: Callable[[Tensor], Tensor], support: str, loc: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a map of each normal."""
    if support == "other":
        points, weights = map(loc.new_tensor, np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS))
        values = mapped((loc + scale * points[:, None, None]).flatten(0, 1))
        values, weights = values.unflatten(0, (len(points), -1)), weights / weights.sum()
        mean = torch.tensordot(weights, values, 1)
        return mean, torch.tensordot(weights, (values - mean).square(), 1)
    if support == "half-line":  # where a log-normal has its mean, and how far on one sd more
        loc, scale = loc + scale.square() / 2, scale.square().expm1().sqrt().log1p()
    mean = mapped(loc)
    return mean, (mapped(loc + scale) - mean).square()
