"""How much of each site's density is one process's, when the data are split among several."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..._core.errors import Refusal
from ..._target.shards import Ranks
from .density import ModelDensity
from .messages import Message, subsampled_frames

_Key = tuple[str, ...]


def find_shares(density: ModelDensity, point: Tensor, ranks: Ranks) -> Callable[[Message], float]:
    """The factor on each site for which the mean of the ranks' densities is that of all the data.

    A rank scales its shard of a plate up to the whole. So each site counts by its own plates' share
    of the rows, and a site in no such plate must be the same on every rank.
    """
    drawn = frozenset(plate.plate for plate in density.layout.minibatches)
    with torch.no_grad(), density.evaluating():
        sites = density.run(point).sites.values()
        fractions = dict(_fraction(site, drawn) for site in sites)
        terms = {site["name"]: (_fraction(site, drawn)[0], _term(site)) for site in sites}
    everyone = ranks.gather((fractions, terms))
    # A rank that holds a whole plate, beside ranks that hold parts, counts as having all its rows.
    split = {key for other, _ in everyone for key, fraction in other.items() if fraction < 1}
    for _, theirs in everyone:
        for name, (key, value) in theirs.items():
            first = everyone[0][1].get(name, (key, math.nan))
            if not {key, first[0]} & split and not math.isclose(
                value, first[1], rel_tol=1e-4, abs_tol=1e-4
            ):
                raise Refusal(
                    "process_group needs each shard scaled up to all the data, and site "
                    f"'{name}' differs between the ranks and is not. Observe it in "
                    'pyro.plate("data", total_rows, subsample=shard_indices).'
                )
    totals = {key: sum(other.get(key, 0.0) for other, _ in everyone) for key in fractions}
    return partial(_share, drawn, {key: ranks.size / total for key, total in totals.items()})


def _share(drawn: frozenset[str], factors: dict[_Key, float], site: Message) -> float:
    key, fraction = _fraction(site, drawn)
    return fraction * factors.get(key, 1.0)


def _fraction(site: Message, drawn: frozenset[str]) -> tuple[_Key, float]:
    """What the site is split by, and the share of that which it holds here."""
    frames = subsampled_frames(site)
    if shards := [frame for frame in frames if frame.name not in drawn]:
        key = tuple(sorted(frame.name for frame in shards))
        return key, math.prod(frame.size / frame.full_size for frame in shards)
    scale = site["scale"] * math.prod(frame.size / frame.full_size for frame in frames)
    if isinstance(scale, Tensor) and scale.dim():  # weights of rows say nothing of a shard
        return ("site", site["name"]), 1.0
    return ("site", site["name"]), min(1.0, round(1 / float(scale), 12))


def _term(site: Message) -> float:
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    return float(scale_and_mask(log_prob, site["scale"], site["mask"]).sum())
