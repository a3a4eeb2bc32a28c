"""Draws in ArviZ's format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor


def to_data_tree(plates: Mapping[str, list[str | None]], **groups: Mapping[str, Tensor]) -> Any:
    """From groups of tensors ``[chains, draws, ...]``, with each site's plates as dimensions."""
    try:
        from arviz_base import from_dict
    except ImportError as error:
        raise ImportError(
            "to_arviz needs ArviZ 1.x: pip install 'arviz>=1', or before Python 3.12, pip "
            "install arviz-base. The extra torch_bwvi[arviz] picks the right one."
        ) from error
    dims = {
        name: [plate or f"{name}_dim_{i}" for i, plate in enumerate(names)]
        for name, names in plates.items()
        if name in groups["posterior"]
    }
    arrays = {key: {k: x.cpu().numpy() for k, x in group.items()} for key, group in groups.items()}
    return from_dict(arrays, dims=dims)
