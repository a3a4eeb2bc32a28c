"""The log joint of one run of a model, term by term."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..._core.numerics import has_float64
from ..._target.partition import Partition
from . import log_probs, underflow
from .data_checks import outside_support
from .enumeration import sum_out
from .execution import Execution
from .layout import Layout
from .messages import Message, unmasked

PARTICLE_PLATE = "_bwvi_particles"

_LogProbs = list[tuple[Message, Tensor]]


def terms(
    run: Execution,
    layout: Layout,
    point: Tensor,
    share: Callable[[Message], float] | None,
    is_smooth: bool,
    partition: Partition | None,
) -> list[Tensor]:
    """The summands, each of shape ``point.shape[:-1]``. ``share`` is a factor on each site. With
    a ``partition``, they have one more dimension for its blocks."""
    depth, lead = layout.nesting + point.dim() - 1, point.shape[:-1]
    found = [x * share(run.sites[n]) if share else x for n, x in run.log_jacobians.items()]
    sites = ({**x, "scale": x["scale"] * share(x)} if share else x for x in run.sites.values())
    plain, coupled = log_probs_by_site(sites, layout, depth, is_smooth)
    found += [scale_and_mask(own, site["scale"]) for site, own in plain]
    # Millions of float32 terms add up with an error of whole nats.
    dtype = torch.float64 if has_float64(point.device) else None
    plates, dims = partition[:2] if partition else ({}, ())
    kept = dict(zip([-depth] * len(lead) + [*dims], [*lead, *plates.values()], strict=True))
    sums = [_sum_to(term, kept, depth, dtype) for term in found]
    if coupled:
        names = [PARTICLE_PLATE] * len(lead) + [*plates]
        summed = sum_out([site for site, _ in coupled], [x for _, x in coupled], names)
        sums.append(summed.to(dtype or point.dtype))
    sums = [x.flatten(len(lead)) for x in sums] if partition else sums
    # A prior made of Python numbers lies on the CPU, wherever the data are.
    return [x.to(point.device) for x in sums] or [0 * point.sum(-1)]


def log_probs_by_site(
    sites: Iterable[Message], layout: Layout, depth: int, is_smooth: bool = False
) -> tuple[_LogProbs, _LogProbs]:
    """Of the sites that count: those that depend on no enumerated value, and those that do."""
    found = _LogProbs(), _LogProbs()
    for site in sites:
        if not is_left_out(site, layout):
            own = log_prob(site, layout, is_smooth)
            is_coupled = own.dim() > depth or site["name"] in layout.enumerated
            found[bool(layout.enumerated) and is_coupled].append((site, own))
    return found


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


def _sum_to(term: Tensor, kept: dict[int, int], depth: int, dtype: torch.dtype | None) -> Tensor:
    """Over all dimensions but those ``kept``, which get these sizes."""
    if not kept:
        return term.sum(dtype=dtype)
    term = term.reshape((1,) * (depth - term.dim()) + term.shape)
    term = term.movedim([*kept], [*range(len(kept))])
    return term.reshape(*term.shape[: len(kept)], -1).sum(-1, dtype=dtype).expand(*kept.values())
