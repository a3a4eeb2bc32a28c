"""Name the site at which a model's data or shapes are wrong."""

from __future__ import annotations

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import constraints

from .._errors import Refusal
from ._execution import Call, Message, innermost, is_data, mask_of
from ._layout import Layout, tensors_in


def explain(sites: dict[str, Message], layout: Layout, call: Call, finite: bool) -> str | None:
    """The first fault in one run, whose density and gradient were ``finite`` or not."""
    log_probs = {name: _unmasked_log_prob(site) for name, site in sites.items()}
    for name, site in sites.items():
        _require_plate_shape(site, log_probs[name], layout)
        _require_same_mask(site, layout)
        if is_data(site) and (fault := _outside_support(site)):
            return fault
    if finite:
        return None
    for name, site in sites.items():
        if not scale_and_mask(log_probs[name], mask=mask_of(site)).isfinite().all():
            return _not_finite(site, call)
    for name, site in sites.items():
        if mask_of(site) is not False and not log_probs[name].isfinite().all():
            return (
                f"Site '{name}' has NaN, infinite or impossible data under a mask. A mask hides "
                "their density but not their gradient, so fill them with any valid number, for "
                "example by torch.nan_to_num, and keep the mask."
            )
    return None


def _unmasked_log_prob(site: Message) -> Tensor:
    fn = site["fn"]
    while hasattr(fn, "_mask") and fn._mask is not False:
        fn = fn.base_dist
    return fn.log_prob(site["value"], *site["args"], **site["kwargs"])


def _require_plate_shape(site: Message, log_prob: Tensor, layout: Layout) -> None:
    """Refuse a plated site with a dimension outside its plates: that is a broadcasting slip."""
    plates = {frame.dim: frame for frame in site["cond_indep_stack"] if frame.vectorized}
    if not plates or not is_data(site):
        return
    for dim in range(-min(log_prob.dim(), layout.nesting), 0):
        size = log_prob.shape[dim]
        if size != 1 and (dim not in plates or plates[dim].size not in (size, -1)):
            raise Refusal(
                f"Site '{site['name']}' has a log_prob of shape {tuple(log_prob.shape)}, which "
                f"its plates {[frame.name for frame in plates.values()]} do not account for. "
                "Check the shapes of the data and the distribution, or use .to_event()."
            )


def _require_same_mask(site: Message, layout: Layout) -> None:
    unused = layout.sites[site["name"]].unused if site["name"] in layout.sites else None
    if unused is not None and (unused & mask_of(site)).any():
        raise Refusal(
            f"The mask of latent site '{site['name']}' has changed since the guide was set up. "
            "Keep it fixed during SVI, or call guide.fit with the new data."
        )


def _outside_support(site: Message) -> str | None:
    fn, value = site["fn"], site["value"]
    if innermost(fn)._validate_args is False or mask_of(site) is False:
        return None
    try:
        if fn.support is None or constraints.is_dependent(fn.support):
            return None
        outside = ~fn.support.check(value)
    except NotImplementedError:
        return None
    finite = value.isfinite()
    for _ in range(value.dim() - outside.dim()):
        finite = finite.all(-1)
    count = int((outside & finite & mask_of(site)).sum())
    if not count:
        return None
    return (
        f"Site '{site['name']}' has {count} observations outside the support of "
        f"{type(innermost(fn)).__name__}, which is {fn.support}. Correct or mask them, or choose "
        "a distribution that allows them."
    )


def _not_finite(site: Message, call: Call) -> str:
    name = site["name"]
    if is_data(site) and not site["value"].isfinite().all():
        return (
            f"Site '{name}' has NaN or infinite observations. Drop them, or fill them by "
            "torch.nan_to_num and mask them with obs_mask or poutine.mask."
        )
    for label, argument in [*enumerate(call.args), *call.kwargs.items()]:
        if not all(torch.isfinite(tensor).all() for tensor in tensors_in(argument)):
            return (
                f"The log density of site '{name}' is not finite, and the model's argument "
                f"{label!r} holds NaN or infinite numbers. Drop or fill them."
            )
    return (
        f"The log density of site '{name}' is not finite. Look for NaN or infinite data that it "
        "reads, or give init_loc_fn a start where it is finite."
    )
