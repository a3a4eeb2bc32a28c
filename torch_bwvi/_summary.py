"""A table of posterior moments and quantiles by site."""

from __future__ import annotations

import html
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._numerics import widen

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
            table = torch.stack([column.flatten() for column in columns.values()], -1).tolist()
            indices = itertools.product(*map(range, columns["mean"].shape))
            for position, (index, numbers) in enumerate(zip(indices, table, strict=True)):
                if position < _EDGE_ROWS or position >= len(table) - _EDGE_ROWS:
                    rows.append([name + (str(list(index)) if index else ""), *_cells(numbers)])
                elif position == _EDGE_ROWS:
                    rows.append(["...", *[""] * len(numbers)])
        return rows


def _cells(numbers: list[float]) -> list[str]:
    """Format a row to three digits of its standard deviation, which comes second."""
    sd = numbers[1]
    if not 1e-5 < sd < 1e7:
        return [f"{x:.4g}" for x in numbers]
    return [f"{x:.{max(0, 2 - math.floor(math.log10(sd)))}f}" for x in numbers]


def summarise(draws: dict[str, Tensor], levels: Sequence[float]) -> Summary:
    summary = Summary()
    for name, values in draws.items():
        dtype = values.dtype if values.is_floating_point() else torch.float32
        wide = widen(values)
        ordered = wide.sort(0).values
        columns = {"mean": wide.mean(0), "sd": wide.std(0)}
        for level in levels:
            columns[f"{100 * level:g}%"] = ordered[round(level * (len(values) - 1))]
        summary[name] = {key: x.to(dtype).to(values.device) for key, x in columns.items()}
    return summary
