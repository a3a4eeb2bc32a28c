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
#: Further components cover the tails that the warm-up has not seen. One has this weight, and is
#: this many times as wide as all draws.
_WIDE_WEIGHT, _WIDER = 0.08, 2.0
#: And each global has one for its own tail, since a log scale near zero has a very long one. It is
#: this many standard deviations wide, and lies this many towards the skew.
_TAIL_WIDTH, _TAIL_SHIFT = 4.0, 3.0
#: Those share this weight by their squared skewness, to which this much is added.
_TAIL_WEIGHT, _LEAST_SKEW = 0.17, 0.03


def first_proposal(loc: Tensor, root: Tensor) -> Proposal:
    return _with_tails(Proposal(loc[None], root[None], loc.new_zeros(1), root), loc, 0 * loc)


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
    return _with_tails(found, mean, ((values - mean) / root.norm(dim=1)).pow(3).mean(0))


def _with_tails(fitted: Proposal, mean: Tensor, skew: Tensor) -> Proposal:
    root = fitted.walk
    axes, shares = torch.diag(root.norm(dim=1)), skew.square() + _LEAST_SKEW
    long = torch.cat([root.expand(len(mean), -1, -1), _TAIL_WIDTH * axes.unsqueeze(-1)], 2)
    weights = [
        (1 - _WIDE_WEIGHT - _TAIL_WEIGHT) * fitted.log_weights.exp(),
        mean.new_tensor([_WIDE_WEIGHT]),
        _TAIL_WEIGHT * shares / shares.sum(),
    ]
    return Proposal(
        torch.cat([fitted.locs, mean[None], mean + _TAIL_SHIFT * skew.sign() * axes]),
        torch.cat([fitted.roots, _WIDER * root[None], lower_factor(long)]),
        torch.cat(weights).log(),
        root,
    )
