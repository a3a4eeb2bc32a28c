"""The proposal of the globals, fitted to their draws.

A chain sticks wherever the posterior is far denser than the proposal. The globals are often skewed,
or form a funnel of their own, which a few components follow better than one.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core.numerics import lower_factor
from ..kernels.carry import Proposal

#: A component is fitted for each this many draws of each global.
_DRAWS_A_COMPONENT, _MAX_COMPONENTS = 25, 4
#: Steps of expectation-maximisation.
_STEPS = 10
#: Each component is shrunk towards the covariance of all draws, as if by this many more, and this
#: share of them: those of a chain are not independent.
_PRIOR_DRAWS, _PRIOR_SHARE = 2, 0.005
#: One more component has this weight, and this many times the width of all draws. It covers the
#: tails that the warm-up has not seen.
_WIDE_WEIGHT, _WIDER = 0.15, 2.0


def first_proposal(loc: Tensor, root: Tensor) -> Proposal:
    return _with_wide(Proposal(loc[None], root[None], loc.new_zeros(1), root), loc)


def refitted(old: Proposal, values: Tensor) -> Proposal:
    """To draws ``[n, globals]``. Its random walk has their covariance."""
    (count, dim), mean = values.shape, values.mean(0)
    # The old walk counts for one draw, so that the new one is not singular.
    root = lower_factor(torch.cat([(values - mean).T, old.walk], 1) / count**0.5)
    size = min(1 + count // (_DRAWS_A_COMPONENT * dim), _MAX_COMPONENTS)
    roots, prior = root.expand(size, -1, -1), _PRIOR_DRAWS + _PRIOR_SHARE * count
    found = Proposal(values[-size:], roots, mean.new_zeros(size), root)
    for _ in range(_STEPS):
        shares = found.log_terms(values).softmax(0)
        totals = shares.sum(1, keepdim=True)
        locs = (shares @ values + mean) / (totals + 1)
        offsets = (values.T - locs.unsqueeze(-1)) * shares.sqrt().unsqueeze(1)
        spread = torch.cat([offsets, prior**0.5 * roots], 2) / (totals + prior).sqrt()[..., None]
        log_weights = (totals[:, 0] + prior).log().log_softmax(0)
        found = Proposal(locs, lower_factor(spread), log_weights, root)
    return _with_wide(found, mean)


def _with_wide(fitted: Proposal, loc: Tensor) -> Proposal:
    weights = torch.cat(
        [(1 - _WIDE_WEIGHT) * fitted.log_weights.exp(), loc.new_tensor([_WIDE_WEIGHT])]
    )
    roots = torch.cat([fitted.roots, _WIDER * fitted.walk[None]])
    return Proposal(torch.cat([fitted.locs, loc[None]]), roots, weights.log(), fitted.walk)
