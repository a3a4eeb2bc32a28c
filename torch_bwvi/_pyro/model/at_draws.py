"""Run a model at given draws of its latents, in a batch and over all rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..._target import batching
from ..._target.likelihood import SiteValues
from . import minibatches
from .enumeration import Enumerate
from .execution import Call, Execution
from .fitted import FittedParameters
from .handlers import OuterHandlers
from .layout import Layout
from .messages import Message, is_enumerated, plated_shape


class _DrawEnumerated(Messenger):
    def _pyro_sample(self, msg: Message) -> None:
        if is_enumerated(msg):
            msg["value"] = msg["fn"].expand(plated_shape(msg, msg["fn"].batch_shape)).sample()


@dataclass
class ModelAtDraws:
    call: Call
    layout: Layout
    outer: OuterHandlers
    evaluating: Callable[[], AbstractContextManager[None]]
    parameters: FittedParameters | None

    def sites(self, given: SiteValues, enumerates: bool) -> dict[str, Message]:
        """Of one run. Enumerated sites that are not summed out, or ``given``, are drawn."""
        layout = self.layout
        bare = replace(layout, sites={})  # every latent is given, on its own support

        def call() -> None:
            is_summed = enumerates and layout.enumerated
            with Enumerate(-layout.nesting - 1) if is_summed else _DrawEnumerated():
                self.call()

        run = Execution(bare, layout.start[:0], given, 0, self.outer, parameters=self.parameters)
        return run.run(call, self.call.model).sites

    def sweep(
        self,
        draws: SiteValues,
        read: Callable[[SiteValues], dict[str, Tensor]],
        plates: Mapping[str, Sequence[str | None]],
        is_batched: bool = True,
    ) -> tuple[dict[str, Tensor], set[str]]:
        """What ``read`` makes of each draw with a batch's rows, by :func:`put_together`."""
        layout = self.layout

        def batch(rows: Mapping[str, Tensor]) -> dict[str, Tensor]:
            def one(latents: SiteValues) -> dict[str, Tensor]:
                with self.evaluating():
                    return read({**latents, **rows})

            latents = {name: draws[name] for name in layout.sites}
            for name, site in layout.sites.items():
                if site.group_dim is not None and layout.groups is not None:
                    own = rows[layout.groups.plate].to(layout.start.device)
                    latents[name] = latents[name].index_select(1 + site.group_dim, own)
            return batching.map_rows(one, latents, is_batched, "different")

        with torch.no_grad():
            return minibatches.put_together(layout.minibatches, batch, plates)
