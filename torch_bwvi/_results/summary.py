"""A table of posterior moments and quantiles by site."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.errors import Refusal
from .._core.moments import Moments
from .._core.numerics import narrow, widen
from .._targets.density import Density
from ..families import Particles
from ..families.diagonal import Diagonal

#: Gauss-Hermite points for the moments of a transformed marginal.
_HERMITE_POINTS = 32
#: Quantiles come from no more draws of a site than make this many entries,
_KEPT_ENTRIES = 2**25
#: but from no fewer than this.
_FEWEST_KEPT = 200
#: Longer sites print this many entries at each end.
_EDGE_ROWS = 10
#: Of the columns that are not in the units of the site.
_FORMATS = {"r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}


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
                rows.append([name + (str(index) if index else ""), *_cells(columns, numbers)])
        return rows


def _cells(columns: Iterable[str], numbers: list[float]) -> list[str]:
    """Format a row to three digits of its standard deviation, which comes second."""
    sd = numbers[1]
    usual = f".{max(0, 2 - math.floor(math.log10(sd)))}f" if 1e-5 < sd < 1e7 else ".4g"
    return [format(x, _FORMATS.get(name, usual)) for name, x in zip(columns, numbers, strict=True)]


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
    moments: dict[str, Moments] = {}
    count = 0
    for chunk in chunks:
        for name in filter(chunk.__contains__, names):
            values = chunk[name]
            if count < max(_FEWEST_KEPT, _KEPT_ENTRIES // max(1, values[0].numel())):
                kept.setdefault(name, []).append(values.clone())
            moments[name] = Moments.of(values, moments.get(name))
        count += len(next(iter(chunk.values())))
    return Summary(
        (name, from_kept(moments[name], [torch.cat(parts)[:, None]], levels))
        for name, parts in kept.items()
    )


def from_kept(
    moments: Moments, blocks: Iterable[Tensor], levels: Sequence[float]
) -> dict[str, Tensor]:
    """One site's columns, with quantiles from ``[draws, chains, ...]`` of its entries in turn."""
    parts = []
    for block in blocks:
        ordered = block.flatten(0, 1).sort(0).values
        parts.append(ordered[[round(level * (len(ordered) - 1)) for level in levels]])
    quantiles = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
    quantiles = quantiles.reshape(len(levels), *moments.origin.shape)
    return _columns(moments.mean, moments.sd, quantiles, levels, quantiles)


def require_levels(quantiles: Sequence[float]) -> None:
    if not all(0 <= level <= 1 for level in quantiles):
        raise Refusal(f"quantiles must lie between 0 and 1, but got {quantiles!r}.")


def from_marginals(
    q: Particles,
    density: Density,
    levels: Sequence[float],
    shape: Callable[[Tensor, int], Tensor] = lambda x, first: x,
) -> Summary:
    """The sites that are monotone maps of their own entries, after a rising map ``shape`` of the
    entries from a given one on."""
    scales = q.scales
    wanted = q.loc.new_tensor(levels)
    marginals = Particles(q.loc, Diagonal.independent(scales), q.log_weights)
    both = marginals.marginal_quantiles(torch.cat([wanted, 1 - wanted]))
    points, weights = map(q.loc.new_tensor, np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS))
    weights = (q.weights[:, None] * weights / weights.sum()).flatten()
    summary = Summary()
    for name, transform in density.elementwise().items():
        span = density.slices[name]

        def mapped(x: Tensor, transform: Any = transform, first: int = span.start) -> Tensor:
            return widen(transform(narrow(shape(x, first), density.like).flatten(0, -2)))

        values = mapped(q.loc[:, None, span] + scales[:, None, span] * points[:, None])
        mean = torch.tensordot(weights, values, 1)
        sd = torch.tensordot(weights, (values - mean).square(), 1).sqrt()
        rising, falling = mapped(both[:, span]).unflatten(0, (2, len(levels)))
        quantiles = rising.where(values[_HERMITE_POINTS - 1] >= values[0], falling)
        summary[name] = _columns(mean, sd, quantiles, levels, density.like)
    return summary
