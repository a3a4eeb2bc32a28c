"""Sum discrete latents out of the log joint, by Pyro's tensor variable elimination."""

from __future__ import annotations

from collections import OrderedDict

import torch
from pyro.ops.contract import contract_to_tensor
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from ..._core.errors import Refusal
from . import log_einsum
from .messages import Message


class _PlainLogRing(LogRing):
    """Pyro's own contracts through an autograd function that vmap cannot run."""

    _backend = log_einsum.__name__


class Enumerate(EnumMessenger):
    """Pyro's own reads each value's shape through ``.data``, which vmap forbids."""

    def _pyro_post_sample(self, msg: Message) -> None:
        value = msg["value"]
        msg["value"] = torch.empty(value.shape, device="meta")
        super()._pyro_post_sample(msg)
        msg["value"] = value


def sum_out(sites: list[Message], log_probs: list[Tensor], keep_plate: str | None) -> Tensor:
    """The scaled log marginal of sites that depend on enumerated values.

    ``log_probs`` are masked but not scaled: a minibatch's scale belongs outside the sum.
    """
    scales = [site["scale"] for site in sites]
    for site, scale in zip(sites, scales, strict=True):
        if isinstance(scale, Tensor) and scale.dim() or abs(scale / scales[0] - 1) > 1e-6:
            raise Refusal(
                f"Sites '{sites[0]['name']}' and '{site['name']}' depend on enumerated latents "
                "but are scaled differently, so the sum over them would be biased. Keep "
                "enumerated sites inside the subsampled plate, or do not subsample."
            )
    trace = Trace()
    for site, log_prob in zip(sites, log_probs, strict=True):
        trace.add_node(
            site["name"], **{**site, "unscaled_log_prob": log_prob, "log_prob": log_prob}
        )
    trace.pack_tensors()
    symbols = trace.plate_to_symbol
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    for node in trace.nodes.values():
        ordinal = frozenset(symbols[f.name] for f in node["cond_indep_stack"] if f.vectorized)
        tree.setdefault(ordinal, []).append(node["packed"]["log_prob"])
    enumerated = set(trace.symbol_to_dim) - set(symbols.values())
    kept = frozenset([symbols[keep_plate]] if keep_plate else [])
    return scales[0] * contract_to_tensor(tree, enumerated, kept, ring=_PlainLogRing())
