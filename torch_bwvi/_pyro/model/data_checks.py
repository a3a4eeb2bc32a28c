"""Name the site at which a model's data or shapes are wrong."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints

from ..._core.errors import Refusal
from .execution import Call
from .layout import Layout, tensors_in
from .messages import Message, innermost, is_data, mask_of


def explain(
    sites: dict[str, Message], layout: Layout, call: Call, finite: bool, start: bool, data: bool
) -> str | None:
    """The first fault in one run, whose density and gradient were ``finite`` or not.

    Past the ``start``, a point at which the density does not exist is no fault of the model's.
    """
    for site in sites.values():
        fault = _invalid_parameter(site)
        if fault and (start or _unmasked_log_prob(site).isfinite().all()):
            return fault
    if not data:
        return None
    log_probs = {name: _unmasked_log_prob(site) for name, site in sites.items()}
    for name, site in sites.items():
        _require_plate_shape(site, log_probs[name], layout)
        _require_same_mask(site, layout)
        # A support that moves with the latents only makes the density zero in places.
        moves = name in layout.moving and (finite or not start)
        if is_data(site) and not moves and (fault := _observed_outside(site)):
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


def _parts(fn: Distribution) -> Iterator[Distribution]:
    yield fn
    for part in vars(fn).values():
        if isinstance(part, Distribution):
            yield from _parts(part)


def _invalid_parameter(site: Message) -> str | None:
    """Evaluation runs without torch's validation, and some densities clamp what it would refuse."""
    if innermost(site["fn"])._validate_args is False or (mask := mask_of(site)) is False:
        return None
    for fn in _parts(site["fn"]):
        try:
            rules = fn.arg_constraints
        except NotImplementedError:
            continue
        # Only what was passed is checked: the other of probs and logits may have been cached.
        for name, rule in rules.items():
            value = vars(fn).get(name)
            derived = name in ("probs", "logits") and getattr(fn, "_param", value) is not value
            if not isinstance(value, Tensor) or derived or constraints.is_dependent(rule):
                continue
            if rule.event_dim > 1 or isinstance(
                getattr(rule, "base_constraint", rule), type(constraints.real)
            ):
                continue  # a bad matrix fails by itself
            # Zero is what a positive number underflows to.
            wrong = value < 0 if rule is constraints.simplex else ~rule.check(value)
            if wrong.shape == value.shape:
                wrong = wrong & value.isfinite() & (value != 0)
            if isinstance(mask, Tensor) and wrong.shape == site["fn"].batch_shape:
                wrong = wrong & mask
            if wrong.any():
                hint = " If those are logits, pass them as logits=." * (name == "probs")
                return (
                    f"Site '{site['name']}' gives {type(fn).__name__} an invalid parameter: {name} "
                    f"must satisfy {rule}, and ranges from {value.min():.3g} to {value.max():.3g}."
                    f"{hint} Transform it, or give the latents that it comes from a prior that "
                    "keeps it valid."
                )
    return None


def has_hidden_bound(fn: Distribution) -> bool:
    """Whether a transform of a bounded distribution claims a wider support than it has."""
    fn = innermost(fn)
    if (
        not isinstance(fn, TransformedDistribution)
        or "support" in vars(type(fn))
        and type(fn).__name__ != "TransformedDistribution"
    ):
        return False
    support = innermost(fn.base_dist).support
    return not isinstance(getattr(support, "base_constraint", support), type(constraints.real))


def outside_support(fn: Distribution, value: Tensor) -> Tensor:
    """For each batch entry. A shifted exponential, say, is checked through its base."""
    outside = ~fn.support.check(value)  # type: ignore[union-attr]
    if has_hidden_bound(fn):
        inner: TransformedDistribution = innermost(fn)  # type: ignore[assignment]
        for transform in reversed(inner.transforms):
            value = transform.inv(value)
        hidden = ~inner.base_dist.support.check(value)  # type: ignore[union-attr]
        while hidden.dim() > max(outside.dim(), len(fn.batch_shape)):
            hidden = hidden.any(-1)
        outside = outside | hidden
    return outside


def _observed_outside(site: Message) -> str | None:
    fn, value = site["fn"], site["value"]
    if innermost(fn)._validate_args is False or mask_of(site) is False:
        return None
    try:
        if fn.support is None or constraints.is_dependent(fn.support):
            return None
        outside = outside_support(fn, value)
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
