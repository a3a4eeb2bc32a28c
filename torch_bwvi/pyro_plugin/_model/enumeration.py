"""Sum discrete latents out of the log joint, by Pyro's tensor variable elimination."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable

import torch
from pyro.distributions.util import scale_and_mask
from pyro.ops.contract import contract_to_tensor
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.numerics import has_float64
from . import log_einsum
from .messages import Message, is_data, is_enumerated, unmasked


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


def leave_one_out(sites: Iterable[Message], nesting: int) -> dict[str, Tensor]:
    """For the data that depend on enumerated latents, each point's log density given all others.

    With ``f(z)`` a point's density, the slope of the log marginal in ``log f(z)`` is the posterior
    probability of ``z``. Divided by ``f(z)``, that sums to one over what is wanted. In a mixture it
    is the point's own marginal.
    """

    def values_of(term: Tensor) -> list[int]:
        return list(range(term.dim() - nesting))

    coupled, terms = [], []
    for site in sites:
        fn = site["fn"]
        if is_enumerated(site):
            term = unmasked(fn).log_prob(site["value"])
        else:
            term = fn.log_prob(site["value"], *site["args"], **site["kwargs"])
            term = scale_and_mask(term, mask=site["mask"])
        if term.dim() > nesting:
            term = term.double() if has_float64(term.device) else term
            if is_data(site):
                # A probability that underflows would drop its z from the sum.
                depth = math.log(torch.finfo(term.dtype).tiny) / 2
                term = term.maximum(term.amax(values_of(term), keepdim=True) + depth)
            coupled.append({**site, "scale": 1.0})
            terms.append(term)
    shares = torch.func.grad(lambda x: sum_out(coupled, x, None))(terms)
    return {
        site["name"]: -(share.log() - term).logsumexp(values_of(term))
        for site, share, term in zip(coupled, shares, terms, strict=True)
        if is_data(site)
    }
