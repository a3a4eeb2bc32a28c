"""The distribution of a guide's flat latent site, with gradients made for Pyro's own losses."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import constraints

from .._errors import warn
from .._families import LOG_SQRT_2PI
from .._numerics import diagonal
from ..methods._base import Evidence

#: A draw that is this many nats better or worse than usual says no more by being further off.
_MAX_ADVANTAGE = 100.0
_BASELINE_RATE = 0.1


class Tally:
    """Counts, during backward passes, the draws behind ``.grad`` and their total weight."""

    def __init__(self) -> None:
        self._draws = 0.0
        self._weights: list[Tensor] = []

    def add(self, draws: float, weight: Tensor) -> None:
        self._draws += draws
        self._weights = [weight.detach().sum() + sum(self._weights)]

    def take(self, eps: float) -> Evidence:
        scale = abs(float(sum(self._weights)))
        evidence = Evidence(self._draws or 1.0, scale if 0 < scale < math.inf else 1.0, eps)
        self._draws, self._weights = 0.0, []
        return evidence


class Latent(TorchDistribution):
    """A Gaussian mixture, drawn pathwise from one component.

    Its score parts leave out the term of the gradient whose mean is zero (Roeder et al., 2017), so
    an exact fit has no gradient noise. The weights get a score-function gradient.

    Args:
        loc, tril, log_weights: ``[K, d]``, ``[K, d, d]`` and ``[K]``.
        baseline: The running ELBO and whether it is known yet; None if the weights are fixed.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self, loc: Tensor, tril: Tensor, log_weights: Tensor, baseline: Tensor | None, tally: Tally
    ) -> None:
        self.loc, self.tril, self.log_weights = loc, tril, log_weights
        self._baseline, self._tally = baseline, tally
        self._is_gaussian = len(loc) == 1
        self._drawn: tuple[Tensor, Tensor, Tensor | None] | None = None
        super().__init__(torch.Size(), loc.shape[1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Latent:
        twin = copy.copy(self)
        twin._batch_shape = torch.Size(batch_shape)
        return twin

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        z = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        if self._is_gaussian:
            value, choice = self.loc[0] + z @ self.tril[0].mT, None
        else:
            uniform = torch.rand_like(z[..., :1])
            choice = (self.log_weights.detach().exp().cumsum(0)[:-1] < uniform).sum(-1)
            each = self.loc + torch.einsum("kij,...j->...ki", self.tril, z)
            value = each.take_along_dim(choice[..., None, None], -2).squeeze(-2)
        self._drawn = value, z, choice
        return value

    def log_prob(self, value: Tensor) -> Tensor:
        return _log_density(self.loc, self.tril, self.log_weights, value)

    def score_parts(self, value: Tensor) -> ScoreParts:
        if self._drawn is None or value is not self._drawn[0]:
            return super().score_parts(value)
        _, z, choice = self._drawn
        tril = self.tril.detach()
        if self._is_gaussian:
            # From z itself, which the rounding of a value far from zero would lose.
            rows = z.reshape(-1, z.shape[-1])
            score = -torch.linalg.solve_triangular(tril[0], rows, upper=False, left=False)
            path = (score.reshape(z.shape) * (value - value.detach())).sum(-1)
            log_q = path - (0.5 * z.square() + diagonal(tril[0]).log() + LOG_SQRT_2PI).sum(-1)
        else:
            log_q = _log_density(self.loc.detach(), tril, self.log_weights.detach(), value)
        if self._baseline is None or choice is None:
            log_q = Counted.apply(log_q, self._tally, None)
            return ScoreParts(log_q, 0, log_q)  # type: ignore[arg-type]
        chosen = self.log_weights.take(choice)
        return ScoreParts(*_Reinforced.apply(log_q, chosen, self._baseline, self._tally))


def _log_density(loc: Tensor, tril: Tensor, log_weights: Tensor, value: Tensor) -> Tensor:
    rows = value.reshape(-1, value.shape[-1]) - loc.unsqueeze(1)
    z = torch.linalg.solve_triangular(tril.mT, rows, upper=True, left=False)
    constant = log_weights - (diagonal(tril).log() + LOG_SQRT_2PI).sum(-1)
    terms = constant.unsqueeze(-1) - 0.5 * z.clamp(-1e17, 1e17).square().sum(-1)
    return terms.logsumexp(0).reshape(value.shape[:-1])


class Counted(torch.autograd.Function):
    """The identity, whose backward pass tells a tally of ``draws`` (by default, one an entry)."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, tally: Tally, draws: float | None) -> Tensor:
        ctx.tally, ctx.draws = tally, draws
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        ctx.tally.add(ctx.draws or grad.numel(), grad)
        return grad, None, None


class _Reinforced(torch.autograd.Function):
    """Score parts whose score function is weighted by the draw's ELBO less a baseline.

    A guide never sees the model's density. But the loss multiplies the score function by it, so it
    arrives in the backward pass, as that term's gradient. ``Trace_ELBO`` leaves the density of an
    auxiliary site out of that factor; the enumerating losses, which read ``log_prob`` in place of
    the entropy term, do not.
    """

    @staticmethod
    def forward(
        ctx: Any, log_q: Tensor, chosen: Tensor, baseline: Tensor, tally: Tally
    ) -> tuple[Tensor, Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.log_q, ctx.baseline, ctx.tally = log_q.detach(), baseline.data, tally
        return log_q.clone(), chosen.clone(), log_q.clone()

    @staticmethod
    def backward(
        ctx: Any, by_log_prob: Tensor | None, by_score: Tensor | None, by_entropy: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None, Tensor | None, None]:
        weight = by_entropy if by_entropy is not None else by_log_prob
        if weight is None:
            return None, by_score, None, None
        ctx.tally.add(weight.numel(), weight)
        if by_score is None:
            warn(
                "This loss gives the mixture's weights no gradient, so they stay as they are. Use "
                "BuresWassersteinELBO, Trace_ELBO or TraceEnum_ELBO, or learn_weights=False."
            )
            return weight, None, torch.zeros_like(ctx.baseline), None
        reward = -by_score / weight - (ctx.log_q if by_entropy is not None else 0)
        usual, known = ctx.baseline.clone()
        reward = reward.where(reward.isfinite(), usual - _MAX_ADVANTAGE)
        if reward.numel() > 1:  # the median of many draws is all but independent of each
            usual = usual.where(known > 0.5, reward.median())
        else:
            usual = usual.where(known > 0.5, reward.sum())
        advantage = (reward - usual).clamp(-_MAX_ADVANTAGE, _MAX_ADVANTAGE)
        # The baseline rises at once to a far better draw, and sinks slowly to a far worse one.
        change = (reward - usual).mean().clamp(min=-10 * _MAX_ADVANTAGE)
        rate = torch.where(change > _MAX_ADVANTAGE, 0.5, _BASELINE_RATE)
        ctx.baseline.copy_(torch.stack([usual + rate * change, torch.ones_like(usual)]))
        return weight, -weight * advantage, torch.zeros_like(ctx.baseline), None
