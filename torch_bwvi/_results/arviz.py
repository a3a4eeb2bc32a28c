"""Draws, data and pointwise tables in the format of the ArviZ that is installed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._core.errors import Refusal, ignoring
from .pointwise import Points, Tables

Coords = Mapping[str, Any] | None
Dims = Mapping[str, Sequence[str | None]] | None

_SAMPLE_DIMS = ("chain", "draw")


class Library(NamedTuple):
    """The parts in which the two lines of ArviZ differ."""

    to_dataset: Callable[..., Any]
    #: Its argument for the dimensions in front of a site's own.
    leading: str
    combine: Callable[[dict[str, Any]], Any]


def library(prefers_tree: bool = False) -> Library:
    """ArviZ 0.2x reads only its own ``InferenceData``, and 1.x is built on ``arviz_base``."""
    for find in (_tree, _inference_data)[:: 1 if prefers_tree else -1]:
        with suppress(ImportError):
            return find()
    raise ImportError("to_arviz needs ArviZ, 0.20 or later: pip install arviz")


def _tree() -> Library:
    from arviz_base import dict_to_dataset
    from xarray import DataTree

    return Library(dict_to_dataset, "sample_dims", DataTree.from_dict)


def _inference_data() -> Library:
    import arviz

    if not arviz.__version__.startswith("0."):
        raise ImportError
    return Library(arviz.dict_to_dataset, "default_dims", lambda x: arviz.InferenceData(**x))


class _Axis(NamedTuple):
    name: str
    labels: np.ndarray | None  # if not 0, 1, ...


def export(
    arviz: Library,
    groups: Mapping[str, Mapping[str, Tensor]],
    plates: Mapping[str, Sequence[str | None]],
    tables: Tables | None,
    coords: Coords,
    dims: Dims,
) -> Any:
    """From groups of tensors ``[chains, draws, ...]``, with each site's plates as dimensions."""
    name_axes = partial(_axes, coords=coords or {}, dims=dims or {})

    @ignoring("(More|Found) chain")  # ArviZ takes many short chains for swapped axes
    def dataset(group: Mapping[str, Tensor], axes: Mapping[str, list[_Axis]], lead: int) -> Any:
        own = {name: axes.get(name, [])[: x.dim() - lead] for name, x in group.items()}
        return arviz.to_dataset(
            {name: x.detach().cpu().numpy() for name, x in group.items()},
            dims={name: [axis.name for axis in x] for name, x in own.items()},
            coords={a.name: a.labels for x in own.values() for a in x if a.labels is not None},
            **{arviz.leading: list(_SAMPLE_DIMS[:lead])},
        )

    draws = groups["posterior"]
    axes = {name: name_axes(name, x.shape[2:], plates.get(name, ())) for name, x in draws.items()}
    datasets = {k: dataset(x, axes if k == "posterior" else {}, 2) for k, x in groups.items()}
    if tables is not None:
        whole = {
            k: name_axes(k, x.data.value.shape, x.data.plates) for k, x in tables.points.items()
        }
        axes = _apart({k: _kept(whole[k], x) for k, x in tables.points.items()})
        datasets["observed_data"] = dataset(tables.observed(), axes, 0)
        datasets.update({k: dataset(x, axes, 2) for k, x in tables.at(draws).items()})
    return arviz.combine(datasets)


def _axes(
    site: str,
    shape: Sequence[int],
    plates: Sequence[str | None],
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str | None]],
) -> list[_Axis]:
    given = dims.get(site, [None] * len(shape))
    if isinstance(given, str) or len(given) != len(shape):
        raise Refusal(
            f"dims['{site}'] must be a list with a name, or None, for each dimension of the site's "
            f"shape {tuple(shape)}, but got {given!r}."
        )
    axes = []
    for i, (length, name) in enumerate(zip(shape, given, strict=True)):
        plate = plates[i] if i < len(plates) and plates[i] not in _SAMPLE_DIMS else None
        name = name or plate or f"{site}_dim_{i}"
        labels = coords.get(name)
        if labels is not None:
            labels = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
            if labels.shape != (length,):
                raise Refusal(
                    f"coords['{name}'] must have {length:,} labels, as site '{site}' has entries "
                    f"along it, but has the shape {labels.shape}."
                )
        axes.append(_Axis(name, labels))
    return axes


def _kept(axes: list[_Axis], points: Points) -> list[_Axis]:
    """The axes of the observed points, which keep the labels that they had among all."""
    if not points.axes:
        return axes
    parts = [
        index if axes[i].labels is None else axes[i].labels[index]  # type: ignore[index]
        for i, index in zip(points.axes, points.kept.T.numpy(), strict=True)
    ]
    labels = parts[0]
    if len(parts) > 1:
        labels = np.array([", ".join(map(str, x)) for x in zip(*parts, strict=True)])
    merged = _Axis("_".join(axes[i].name for i in points.axes), labels)
    first = points.axes[0]
    rest = [x for i, x in enumerate(axes) if i not in points.axes]
    return [*rest[:first], merged, *rest[first:]]


def _apart(axes: dict[str, list[_Axis]]) -> dict[str, list[_Axis]]:
    """Sites that keep different rows of a plate cannot share its dimension."""
    first: dict[str, Any] = {}
    clashes = {
        axis.name
        for own in axes.values()
        for axis in own
        if not np.array_equal(first.setdefault(axis.name, axis.labels), axis.labels)  # type: ignore[arg-type]
    }
    return {
        site: [x._replace(name=f"{site}_{x.name}") if x.name in clashes else x for x in own]
        for site, own in axes.items()
    }
