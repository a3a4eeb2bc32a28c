"""Latents in a subsampled plate: the layout of all groups, from that of one batch of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..._core.errors import Refusal
from ..._target.batching import LOOP
from .density import ModelDensity
from .execution import Call
from .layout import Layout, Minibatch, OwnGroups, tensors_in
from .messages import mask_of, subsampled_frames
from .tracing import FirstRun

#: Random halves of a batch that are moved, to see whether the other half feels it.
_SPLITS = 4
_ELSEWHERE = "Sample it outside the subsampled plate and index it, or do not subsample."


def with_all_groups(call: Call, layout: Layout, run: FirstRun, hidden: str) -> Layout:
    """``layout`` itself, unless some latent lies in a subsampled plate."""
    frames = {name: subsampled_frames(run.sites[name]) for name in layout.sites}
    local = {name: found[0] for name, found in frames.items() if found}
    if not local:
        return layout
    first, plate = next(iter(local.items()))
    sites = dict(layout.sites)
    for name, frame in local.items():
        where = f"Latent site '{name}' lies in the subsampled plate '{frame.name}'"
        if len(frames[name]) > 1 or frame.name != plate.name or not frame.vectorized:
            raise Refusal(
                f"{where}, but a guide follows the latents of just one subsampled plate, and only "
                f"of one that is entered by `with`. {_ELSEWHERE}"
            )
        bounds = tensors_in(sites[name].prior.support)
        if name in layout.moving or any(len(x.unique()) > 1 for x in bounds):
            raise Refusal(f"{where}, and its support changes with the batch. {_ELSEWHERE}")
        if isinstance(mask_of(run.sites[name]), Tensor):
            raise Refusal(f"{where}, and is masked, as obs_mask does. {_ELSEWHERE}")
        sites[name] = replace(sites[name], group_dim=len(sites[name].prior.batch_shape) + frame.dim)
    drawn = next((x for x in layout.minibatches if x.plate == plate.name), None)
    if call.is_shard and drawn is None:
        own_groups = OwnGroups(plate.name, plate.full_size, run.rows[plate.name])
        layout = replace(layout, sites=sites, own_groups=own_groups)
        _require_independence(call, layout, run.rows, plate.name)
        return layout
    if plate.name in run.model_rows and plate.name not in run.guide_rows:
        raise Refusal(
            f"Latent site '{first}' lies in the plate '{plate.name}', whose rows the model passes "
            "by subsample=, and a guide would draw other rows. Give the guide create_plates, a "
            "function of the model's arguments that returns the same plate."
        )
    own, rows = run.model_rows.get(plate.name), run.rows[plate.name]
    require_same_rows(plate.name, own, rows)
    groups = drawn or Minibatch(plate.name, plate.full_size, plate.size, rows.device, supplied=True)
    batch = replace(layout, sites=sites)
    if not hidden:
        _require_independence(call, batch, run.rows, plate.name)
    return replace(batch.resized(groups.size), groups=groups)


def require_same_rows(plate: str, own: Tensor | None, given: Tensor) -> None:
    if own is not None and not torch.equal(torch.as_tensor(own, device=given.device), given):
        raise Refusal(
            f"The model and create_plates give the plate '{plate}' different rows. Pass the rows "
            "as an argument, and use that in both."
        )


def _require_independence(
    call: Call, batch: Layout, rows: Mapping[str, Tensor], plate: str
) -> None:
    members, density = batch.members, ModelDensity(call, batch, rows)
    density.draws_randomly = True  # any other randomness is held still
    points = (batch.start + 0.1 * torch.randn_like(batch.start)).repeat(_SPLITS + 1, 1)
    moved = torch.rand(_SPLITS, len(members), device=members.device) < 0.5
    moved[0] = torch.arange(len(members), device=members.device) % 2 == 0
    points[1:, members] += 0.5 * torch.randn_like(points[1:, members]) * moved.unsqueeze(-1)
    grads = LOOP.values_and_grads(density, points)[1][:, members]
    slack = 100 * torch.finfo(grads.dtype).eps * (grads[0].abs() + grads[0].abs().mean(0))
    felt = ((grads[1:] - grads[0]).abs() > slack) & ~moved.unsqueeze(-1)
    if felt.any():
        entry = int(members[felt.any(0)][0])
        name = next(name for name, site in batch.sites.items() if entry < site.span.stop)
        raise Refusal(
            f"The groups of latent site '{name}' depend on each other across the subsampled plate "
            f"'{plate}', so a minibatch of them does not estimate the whole. {_ELSEWHERE}"
        )
