"""Draw the enumerated sites given the continuous ones, with what depends on them.

Variable elimination runs forward as for the density. But each sum passes its slope to one term,
which it draws by its share. The slope of the total is then one at a draw of all discrete values,
and zero elsewhere: that is backward sampling, for any graph that can be summed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.numerics import has_float64, is_same
from ..._target.decoder import Decoder
from ..._target.likelihood import SiteValues
from . import joint
from .at_draws import ModelAtDraws
from .enumeration import SamplingRing, sum_out
from .messages import Message, plated_shape


@dataclass
class ModelDecoder(ModelAtDraws, Decoder):
    def draw(self, draws: SiteValues) -> dict[str, Tensor]:
        found, unsteady = self.sweep(draws, self._draw, self.layout.plates)
        return {name: x for name, x in found.items() if name not in unsteady}

    def supports(self, draw: SiteValues) -> dict[str, list[float]]:
        found: dict[str, list[float]] = {}

        def read(given: SiteValues) -> dict[str, Tensor]:
            sites = self.sites(given, enumerates=True)
            found.update((x, sites[x]["value"].unique().tolist()) for x in self.layout.enumerated)
            return {}

        self.sweep(draw, read, {}, is_batched=False)
        return found

    def dependents(self, draw: SiteValues) -> frozenset[str]:
        """The deterministic sites that are not the same under enumeration, and with every discrete
        site at its first value or at its last. A count of them keeps its shape in all three."""

        def values(given: SiteValues, enumerates: bool) -> Mapping[str, Message]:
            with self.evaluating():
                return self.sites({**draw, **given}, enumerates)

        summed = values({}, True)
        ends = ({x: _nth(summed[x], i) for x in self.layout.enumerated} for i in (0, -1))
        return frozenset(
            name
            for sites in (values(given, False) for given in ends)
            for name in self.layout.deterministic
            if not is_same(sites[name]["value"], summed[name]["value"])
        )

    def _draw(self, given: SiteValues) -> dict[str, Tensor]:
        layout, sites = self.layout, self.sites(given, enumerates=True)
        coupled = joint.log_probs_by_site(sites.values(), layout, layout.nesting)[1]
        # Gumbel noise in float32 would never pick a value whose probability is below 1e-7.
        terms = [x.double() if has_float64(x.device) else x for _, x in coupled]
        messages = [{**site, "scale": 1.0} for site, _ in coupled]
        picks = torch.func.grad(lambda x: sum_out(messages, x, (), SamplingRing()))(terms)
        found = {
            site["name"]: _picked(site, pick, layout.nesting)
            for site, pick in zip(messages, picks, strict=True)
            if site["name"] in layout.enumerated
        }
        if layout.decoded:
            sites = self.sites({**given, **found}, enumerates=False)
            found.update((name, sites[name]["value"]) for name in layout.decoded)
        return found


def _shape(site: Message, nesting: int) -> torch.Size:
    """The batch shape of an enumerated site, without the values of its parents."""
    own = site["fn"].batch_shape[max(len(site["fn"].batch_shape) - nesting, 0) :]
    first = next((i for i, size in enumerate(own) if size > 1), len(own))
    return plated_shape(site, own[first:])


def _nth(site: Message, index: int) -> Tensor:
    value, event = site["value"][index], site["fn"].event_shape
    shape = plated_shape(site, torch.Size())
    return value.reshape(value.shape[value.dim() - len(shape) - len(event) :]).expand(shape + event)


def _picked(site: Message, pick: Tensor, nesting: int) -> Tensor:
    """``pick`` is one at the drawn values of the site and its parents, in each row."""
    value, event = site["value"], site["fn"].event_shape
    chosen = value * (pick > 0.5)[(..., *[None] * len(event))]
    rows = chosen.sum(list(range(pick.dim() - nesting)), dtype=value.dtype)
    return rows.reshape(_shape(site, nesting) + event)
