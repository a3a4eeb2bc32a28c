"""The log joint of one run of a model, term by term."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..._core.numerics import has_float64
from . import log_probs, underflow
from .data_checks import outside_support
from .enumeration import sum_out
from .execution import Execution
from .layout import Layout
from .messages import Message, unmasked

PARTICLE_PLATE = "_bwvi_particles"


def terms(
    run: Execution,
    layout: Layout,
    point: Tensor,
    share: Callable[[Message], float] | None,
    is_smooth: bool,
) -> list[Tensor]:
    """The summands, each of shape ``point.shape[:-1]``. ``share`` is a factor on each site."""
    depth = layout.nesting + point.dim() - 1
    found = [x * share(run.sites[n]) if share else x for n, x in run.log_jacobians.items()]
    coupled: list[tuple[Message, Tensor]] = []
    for site in run.sites.values():
        if is_left_out(site, layout):
            continue
        if share is not None:
            site = {**site, "scale": site["scale"] * share(site)}
        own = log_prob(site, layout, is_smooth)
        if layout.enumerated and (own.dim() > depth or site["name"] in layout.enumerated):
            coupled.append((site, own))
        else:
            found.append(scale_and_mask(own, site["scale"]))
    # Millions of float32 terms add up with an error of whole nats.
    dtype = torch.float64 if has_float64(point.device) else None
    if point.dim() == 1:
        sums = [term.sum(dtype=dtype) for term in found]
    else:
        sums = [_sum_by_particle(term, len(point), depth, dtype) for term in found]
    if coupled:
        plate = PARTICLE_PLATE if point.dim() > 1 else None
        summed = sum_out([site for site, _ in coupled], [x for _, x in coupled], plate)
        sums.append(summed.to(dtype or point.dtype))
    # A prior made of Python numbers lies on the CPU, wherever the data are.
    return [x.to(point.device) for x in sums] or [0 * point.sum(-1)]


def is_left_out(site: Message, layout: Layout) -> bool:
    is_masked = site["mask"] is False or getattr(site["fn"], "_mask", None) is False
    return is_masked and site["name"] not in layout.enumerated


def log_prob(site: Message, layout: Layout, is_smooth: bool = False) -> Tensor:
    """Masked, and not scaled. ``is_smooth`` is as in :meth:`Density.for_hmc`."""
    fn, name = site["fn"], site["name"]
    if name in layout.enumerated:
        return unmasked(fn).log_prob(site["value"])
    if site["args"] or site["kwargs"]:
        found = fn.log_prob(site["value"], *site["args"], **site["kwargs"])
    elif (
        "unconstrained" not in site
        or (found := underflow.log_prob(fn, site["unconstrained"])) is None
    ):
        found = log_probs.log_prob(fn, site["value"])
        found = log_probs.smoothed(fn, site["value"], found) if is_smooth else found
    if site["is_observed"] and name in layout.moving:
        found = found.where(~outside_support(fn, site["value"]), -math.inf)
    return scale_and_mask(found, mask=site["mask"])


def _sum_by_particle(term: Tensor, count: int, depth: int, dtype: torch.dtype | None) -> Tensor:
    term = term.reshape((1,) * (depth - term.dim()) + term.shape)
    return term.reshape(len(term), -1).sum(-1, dtype=dtype).expand(count)
