"""Draws, data and pointwise tables in the format of the ArviZ that is installed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import Refusal, ignoring
from .._target.space import Space
from .pointwise import Points, Tables, by_row

Coords = Mapping[str, Any] | None
Dims = Mapping[str, Sequence[str | None]] | None

_SAMPLE_DIMS = ("chain", "draw")


class Library(NamedTuple):
    """The parts in which the two lines of ArviZ differ."""

    to_dataset: Callable[..., Any]
    #: Its argument for the dimensions in front of a site's own.
    leading: str
    combine: Callable[[dict[str, Any]], Any]


def library() -> Library:
    """ArviZ 0.2x reads only its own ``InferenceData``, and 1.x is built on ``arviz_base``."""
    for find in (_inference_data, _tree):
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
    space: Space,
    tables: Tables | None,
    coords: Coords,
    dims: Dims,
) -> Any:
    """From groups of tensors ``[chains, draws, ...]``, with each site's plates as dimensions."""
    name_axes = partial(_axes, rows=space.plate_rows, coords=coords or {}, dims=dims or {})

    def axes_of(arrays: Mapping[str, Points]) -> dict[str, list[_Axis]]:
        # An array of log likelihoods has the first dimensions of its data.
        data = {k: (tables.data if tables else {}).get(k, x).data for k, x in arrays.items()}
        whole = {k: name_axes(k, x.value.shape, x.plates) for k, x in data.items()}
        return _apart({k: _kept(whole[k], x) for k, x in arrays.items()})

    draws, own = groups["posterior"], space.plates
    parts = {name: _Group(x, {}, 2) for name, x in groups.items()}
    parts["posterior"] = _Group(
        {k: by_row(x, [None, None, *own.get(k, ())], space.plate_rows) for k, x in draws.items()},
        {k: name_axes(k, x.shape[2:], own.get(k, ())) for k, x in draws.items()},
        2,
    )
    if tables is not None:
        if tables.data:
            parts["observed_data"] = _Group(tables.observed(), axes_of(tables.data), 0)
        for name, arrays in tables.groups.items():
            parts[name] = _Group(tables.at(name, draws), axes_of(arrays), 2)
        if tables.is_one_array and len(tables.groups["log_likelihood"]) > 1:
            parts["log_likelihood"] = _end_to_end(parts["log_likelihood"])
    names = _legal_names(parts.values())

    @ignoring("(More|Found) chain")  # ArviZ takes many short chains for swapped axes
    def dataset(group: _Group) -> Any:
        axes = group.own_axes()
        return arviz.to_dataset(
            {names.sites[k]: _numpy(x) for k, x in group.arrays.items()},
            dims={names.sites[k]: [names.axes[a.name] for a in x] for k, x in axes.items()},
            coords={
                names.axes[a.name]: a.labels
                for x in axes.values()
                for a in x
                if a.labels is not None
            },
            **{arviz.leading: list(_SAMPLE_DIMS[: group.lead])},
        )

    return arviz.combine({name: dataset(group) for name, group in parts.items()})


class _Group(NamedTuple):
    arrays: Mapping[str, Tensor]
    axes: Mapping[str, list[_Axis]]
    #: How many of the chain and the draw come before those.
    lead: int

    def own_axes(self) -> dict[str, list[_Axis]]:
        return {k: self.axes.get(k, [])[: x.dim() - self.lead] for k, x in self.arrays.items()}


def _end_to_end(group: _Group) -> _Group:
    """One array of all points, which are labelled as ``site[row]``."""
    labels = []
    for name, axes in group.own_axes().items():
        sizes = zip(axes, group.arrays[name].shape[2:], strict=True)
        places = product(*(range(n) if x.labels is None else x.labels for x, n in sizes))
        labels += [f"{name}[{', '.join(map(str, x))}]" if x else name for x in places]
    whole = torch.cat([x.reshape(*x.shape[:2], -1) for x in group.arrays.values()], -1)
    return _Group({"points": whole}, {"points": [_Axis("point", np.array(labels))]}, 2)


class _Names(NamedTuple):
    sites: dict[str, str]
    axes: dict[str, str]


def _legal_names(groups: Collection[_Group]) -> _Names:
    """A netCDF file takes a slash for a path, and xarray drops an array that is named as a
    dimension. So a slash becomes a dot, and a name that is taken gains an underscore."""
    taken = set(_SAMPLE_DIMS)

    def legal(names: list[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for name in sorted(set(names), key=lambda x: ("/" in x or x in taken, x)):
            new = name.replace("/", ".").lstrip(".") if "/" in name else name
            while new in taken:
                new += "_"
            taken.add(found.setdefault(name, new))
        return found

    axes = legal([a.name for group in groups for x in group.axes.values() for a in x])
    return _Names(legal([name for group in groups for name in group.arrays]), axes)


def _numpy(x: Tensor) -> np.ndarray:
    """ArviZ 1.x cannot summarise truth values, so those become zeros and ones."""
    return (x.to(torch.int8) if x.dtype == torch.bool else x).detach().cpu().numpy()


def _axes(
    site: str,
    shape: Sequence[int],
    plates: Sequence[str | None],
    rows: Mapping[str, Tensor],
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
        plate = plates[i] if i < len(plates) else None
        name = name or (plate not in _SAMPLE_DIMS and plate) or f"{site}_dim_{i}"
        labels, own = coords.get(name), rows[plate].numpy() if plate and plate in rows else None
        if labels is not None:
            labels = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
            if own is not None and labels.ndim == 1 and len(labels) > own.max():
                labels = labels[own]  # they are of all the plate's rows
            if labels.shape != (length,):
                raise Refusal(
                    f"coords['{name}'] must have {length:,} labels, as site '{site}' has entries "
                    f"along it, but has the shape {labels.shape}."
                )
        if own is not None:
            labels = (own if labels is None else labels)[own.argsort(kind="stable")]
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
