"""Sum discrete latents out of the log joint, by Pyro's tensor variable elimination."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence

import torch
from pyro.distributions.util import scale_and_mask
from pyro.ops.contract import contract_to_tensor
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.numerics import has_float64
from . import log_einsum, sampling_einsum
from .messages import Message, is_enumerated, unmasked
from .terms import rows_of


class _PlainLogRing(LogRing):
    """Pyro's own contracts through an autograd function that vmap cannot run."""

    _backend = log_einsum.__name__


class SamplingRing(LogRing):
    _backend = sampling_einsum.__name__


class Enumerate(EnumMessenger):
    """Pyro's own reads each value's shape through ``.data``, which vmap forbids."""

    def _pyro_post_sample(self, msg: Message) -> None:
        value = msg["value"]
        msg["value"] = torch.empty(value.shape, device="meta")
        super()._pyro_post_sample(msg)
        msg["value"] = value


def sum_out(
    sites: list[Message], log_probs: list[Tensor], kept: Sequence[str], ring: LogRing | None = None
) -> Tensor:
    """The scaled log marginal of sites that depend on enumerated values, with a dimension for each
    plate that is ``kept``.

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
    dims = [symbols[plate] for plate in kept]
    found = contract_to_tensor(tree, enumerated, frozenset(dims), ring=ring or _PlainLogRing())
    return scales[0] * found.permute([found._pyro_dims.index(dim) for dim in dims])


def leave_one_out(
    sites: Iterable[Message], nesting: int, arrays: Mapping[str, str]
) -> dict[str, Tensor]:
    """For the sites that depend on enumerated latents, each point's log density given all others.
    Sites that have the same entry in ``arrays`` are left out together: the first gets their joint
    density, and the others zero.

    With ``f(z)`` a point's density, the slope of the log marginal in ``log f(z)`` is the posterior
    probability of ``z``. Divided by ``f(z)``, that sums to one over what is wanted. In a mixture it
    is the point's own marginal.
    """

    def values_of(term: Tensor) -> list[int]:
        return list(range(term.dim() - nesting))

    coupled: dict[str, tuple[Message, Tensor]] = {}
    found, firsts = {}, dict[str, str]()
    for site in sites:
        fn, name = site["fn"], site["name"]
        if is_enumerated(site):
            term = unmasked(fn).log_prob(site["value"])
        else:
            term = fn.log_prob(site["value"], *site["args"], **site["kwargs"])
            term = scale_and_mask(term, mask=site["mask"])
        if term.dim() > nesting:
            own = {**site, "scale": 1.0}, term.double() if has_float64(term.device) else term
            first = firsts.setdefault(arrays[name], name) if name in arrays else name
            coupled[first] = own if first == name else _together(coupled[first], own)
            found[name] = term.new_zeros(())
    for name in firsts.values():
        site, term = coupled[name]
        # A probability that underflows would drop its z from the sum.
        depth = math.log(torch.finfo(term.dtype).tiny) / 2
        coupled[name] = site, term.maximum(term.amax(values_of(term), keepdim=True) + depth)
    messages, terms = [x[0] for x in coupled.values()], [x[1] for x in coupled.values()]
    shares = torch.func.grad(lambda x: sum_out(messages, x, ()))(terms)
    for name, share, term in zip(coupled, shares, terms, strict=True):
        if name in arrays:
            found[name] = -(share.log() - term).logsumexp(values_of(term))
    return found


def _together(*parts: tuple[Message, Tensor]) -> tuple[Message, Tensor]:
    """Two sites in the same plates, as one."""
    (site, first), (other, second) = parts
    own, others = (
        {
            dim: z
            for dim, z in x["infer"]["_dim_to_id"].items()
            if -dim <= y.dim() and y.shape[dim] > 1
        }
        for x, y in parts
    )
    if rows_of(site) != rows_of(other) or any(others.get(k, z) != z for k, z in own.items()):
        raise Refusal(
            f"Sites '{site['name']}' and '{other['name']}' depend on enumerated latents in other "
            "plates or at distant steps, so they cannot be left out together. Name one of them in "
            "log_likelihood, or add them up in one site."
        )
    return {**site, "infer": {**site["infer"], "_dim_to_id": own | others}}, first + second
