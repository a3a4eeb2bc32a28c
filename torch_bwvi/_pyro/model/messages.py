"""What kind of site a message of Pyro's is."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

Message = Any
WRAPPERS = (Independent, dist.MaskedDistribution, dist.torch_distribution.ExpandedDistribution)


def innermost(fn: Distribution) -> Distribution:
    """A distribution without its masks, expansions and reinterpreted dimensions."""
    while isinstance(fn, WRAPPERS):
        fn = fn.base_dist
    return fn


def unmasked(fn: Distribution) -> Distribution:
    """As in Pyro, the probabilities of an enumerated site add up to one under a mask too."""
    while isinstance(fn, dist.MaskedDistribution):
        fn = fn.base_dist
    return fn


def is_deterministic(site: Message) -> bool:
    """Whether a site only records a value, as ``pyro.deterministic`` and any ``Delta`` do."""
    return isinstance(innermost(site["fn"]), dist.Delta)


def is_data(site: Message) -> bool:
    return site["is_observed"] and not isinstance(innermost(site["fn"]), dist.Delta | dist.Unit)


def is_factor(site: Message) -> bool:
    return isinstance(innermost(site["fn"]), dist.Unit)


def is_enumerated(site: Message) -> bool:
    return not site["is_observed"] and site["infer"].get("enumerate") == "parallel"


def is_latent(site: Message) -> bool:
    return not (site["is_observed"] or is_enumerated(site) or is_deterministic(site))


def mask_of(site: Message) -> Tensor | bool:
    """The site's mask over its batch shape, from handlers and from the distribution."""
    mask = True if site["mask"] is None else site["mask"]
    fn = site["fn"]
    while isinstance(fn, dist.MaskedDistribution):
        mask, fn = mask & fn._mask, fn.base_dist
    return mask


def vectorized_frames(site: Message) -> list[Any]:
    return [frame for frame in site["cond_indep_stack"] if frame.vectorized]


def plated_shape(site: Message, own: torch.Size) -> torch.Size:
    """A batch shape, broadcast over the site's plates."""
    sizes = ((abs(frame.size), *[1] * (-frame.dim - 1)) for frame in vectorized_frames(site))
    return torch.broadcast_shapes(own, *sizes)


def subsampled_frames(site: Message) -> list[Any]:
    frames = site["cond_indep_stack"]
    return [f for f in frames if f.full_size is not None and f.size != f.full_size]
