"""A table of posterior moments and quantiles by site."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.numerics import narrow, widen
from .._targets.density import Density
from ..families import Particles
from ..families.diagonal import Diagonal

#: Gauss-Hermite points for the moments of a transformed marginal.
_HERMITE_POINTS = 32
#: Quantiles come from no more draws of a site than make this many entries, or from the second
#: number.
_KEPT_ENTRIES, _FEWEST_KEPT = 2**25, 200
#: Longer sites print this many entries at each end.
_EDGE_ROWS = 10


class Summary(dict[str, dict[str, Tensor]]):
    """``summary[site][column]`` is a tensor of the site's shape. It prints as a table."""

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligns = ["<"] + [">"] * (len(widths) - 1)
        return "\n".join(
            "  ".join(f"{cell:{a}{w}}" for cell, a, w in zip(row, aligns, widths, strict=True))
            for row in rows
        )

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text(repr(self))  # type: ignore[attr-defined]

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in row) + "</tr>"

        head, *body = self._rows()
        return f"<table>{line(head, 'th')}{''.join(line(row, 'td') for row in body)}</table>"

    def _rows(self) -> list[list[str]]:
        rows = [["", *next(iter(self.values()), {})]]
        for name, columns in self.items():
            table, shape = (
                torch.stack([x.flatten() for x in columns.values()], -1),
                columns["mean"].shape,
            )
            shown = range(len(table))
            if len(table) > 2 * _EDGE_ROWS:
                shown = [*shown[:_EDGE_ROWS], *shown[-_EDGE_ROWS:]]  # type: ignore[assignment]
            for position, numbers in zip(shown, table[list(shown)].tolist(), strict=True):
                if position == len(table) - _EDGE_ROWS > _EDGE_ROWS:
                    rows.append(["...", *[""] * len(numbers)])
                index = [int(i) for i in np.unravel_index(position, shape)]
                rows.append([name + (str(index) if index else ""), *_cells(numbers)])
        return rows


def _cells(numbers: list[float]) -> list[str]:
    """Format a row to three digits of its standard deviation, which comes second."""
    sd = numbers[1]
    if not 1e-5 < sd < 1e7:
        return [f"{x:.4g}" for x in numbers]
    return [f"{x:.{max(0, 2 - math.floor(math.log10(sd)))}f}" for x in numbers]


def _columns(
    mean: Tensor, sd: Tensor, quantiles: Iterable[Tensor], levels: Sequence[float], like: Tensor
) -> dict[str, Tensor]:
    like = like if like.is_floating_point() else like.float()
    names = ["mean", "sd", *(f"{100 * level:g}%" for level in levels)]
    return {name: narrow(x, like) for name, x in zip(names, [mean, sd, *quantiles], strict=True)}


def from_draws(
    chunks: Iterable[dict[str, Tensor]], names: Sequence[str], levels: Sequence[float]
) -> Summary:
    """Moments from all draws, and quantiles from as many as are kept."""
    kept: dict[str, list[Tensor]] = {}
    sums: dict[str, Tensor] = {}
    count = 0
    for chunk in chunks:
        for name in filter(chunk.__contains__, names):
            values = chunk[name]
            if count < max(_FEWEST_KEPT, _KEPT_ENTRIES // max(1, values[0].numel())):
                kept.setdefault(name, []).append(values.clone())
            offsets = widen(values) - widen(kept[name][0][0])
            sums[name] = sums.get(name, 0) + torch.stack([offsets.sum(0), offsets.square().sum(0)])
        count += len(next(iter(chunk.values())))
    summary = Summary()
    for name, parts in kept.items():
        ordered, (first, second) = torch.cat(parts).sort(0).values, sums[name] / count
        sd = ((second - first.square()).clamp(min=0) * count / (count - 1)).sqrt()
        quantiles = (ordered[round(level * (len(ordered) - 1))] for level in levels)
        summary[name] = _columns(widen(parts[0][0]) + first, sd, quantiles, levels, ordered[:0])
    return summary


def from_marginals(
    q: Particles, scales: Tensor, density: Density, levels: Sequence[float]
) -> Summary:
    """The sites that are monotone maps of their own entries, which have these ``scales``."""
    wanted = q.loc.new_tensor(levels)
    marginals = Particles(q.loc, Diagonal.independent(scales), q.log_weights)
    both = marginals.marginal_quantiles(torch.cat([wanted, 1 - wanted]))
    points, weights = map(q.loc.new_tensor, np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS))
    weights = (q.weights[:, None] * weights / weights.sum()).flatten()
    summary = Summary()
    for name, transform in density.elementwise().items():
        span = density.slices[name]

        def mapped(x: Tensor, transform: Any = transform) -> Tensor:
            return widen(transform(narrow(x, density.like).flatten(0, -2)))

        values = mapped(q.loc[:, None, span] + scales[:, None, span] * points[:, None])
        mean = torch.tensordot(weights, values, 1)
        sd = torch.tensordot(weights, (values - mean).square(), 1).sqrt()
        rising, falling = mapped(both[:, span]).unflatten(0, (2, len(levels)))
        quantiles = rising.where(values[_HERMITE_POINTS - 1] >= values[0], falling)
        summary[name] = _columns(mean, sd, quantiles, levels, density.like)
    return summary
