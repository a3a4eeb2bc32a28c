"""The plates in which a guide draws its sites."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from torch import Tensor

from ..._core.errors import Refusal
from ..model.execution import require_same_size
from ..model.layout import Layout
from .epochs import Epochs


def own_plates(
    guide: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, pyro.plate]:
    """Those of the user's ``create_plates``, and one for each other plate of a latent."""
    maker = guide._plate_maker.value
    made = () if maker is None else maker(*args, **kwargs)
    made = [made] if isinstance(made, pyro.plate) else made
    if made is None or not all(isinstance(plate, pyro.plate) for plate in made):
        raise Refusal("create_plates must return a pyro.plate, or a list of them.")
    return other_plates(guide, {plate.name: plate for plate in made}, subsample=True)


def other_plates(guide: Any, made: dict[str, pyro.plate], subsample: bool) -> dict[str, pyro.plate]:
    assert guide._layout is not None
    groups = guide._layout.groups
    for name, frame in guide._prototype_frames.items():
        if name in made:
            continue
        if (own := guide._layout.own_groups) is not None and name == own.plate:
            made[name] = pyro.plate(name, own.size, subsample=own.rows, dim=frame.dim)
            continue
        device = guide._layout.device_of(name)
        size, batch_size = None if frame.size == -1 else frame.size, None
        if groups is not None and name == groups.plate:
            size, batch_size = groups.size, groups.batch_size if subsample else None
            if subsample and torch.is_grad_enabled() and not torch.jit.is_tracing():
                rows = vars(guide).setdefault("_epochs", Epochs()).draw(groups, device)
                made[name] = pyro.plate(name, size, subsample=rows, dim=frame.dim)
                continue
        made[name] = pyro.plate(name, size, batch_size, dim=frame.dim, device=device)
    return made


def rows_of(layout: Layout, plates: Mapping[str, pyro.plate]) -> Tensor | None:
    """The groups of the subsampled plate in this call, if it holds latents."""
    if layout.groups is None:
        return None
    plate = plates[layout.groups.plate]
    require_same_size(plate.name, layout.groups.size, plate.size)
    return plate.indices
