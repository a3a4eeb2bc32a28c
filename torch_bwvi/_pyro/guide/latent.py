"""The distributions of a guide's sites, with gradients made for Pyro's own losses."""

from __future__ import annotations

import copy
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.kl import register_kl

from ..._core.errors import Refusal
from ..._gaussian import Particles, interaction
from ..._gaussian.distribution import LOG_SQRT_2PI
from ..._target.precision import without_autocast
from .backward_log import BackwardLog, Counted

#: A draw that is this many nats better or worse than usual says no more by being further off.
_MAX_ADVANTAGE = 100.0
#: The baseline remembers about ten draws, since the ELBO rises quickly at first.
_BASELINE_RATE = 0.1


class Constrained(dist.Delta):
    """A site's value, with the Jacobian of its map from the flat latent as ``log_density``."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> Constrained:
        return super().expand(batch_shape, self._get_checked_instance(Constrained, _instance))


@register_kl(Constrained, Distribution)
def _no_closed_form(p: Constrained, q: Distribution) -> Tensor:
    # Pyro's KL for a Delta drops the Jacobian. Without one, TraceMeanField_ELBO uses the draw.
    raise NotImplementedError


class Latent(TorchDistribution):
    """A Gaussian mixture, drawn pathwise from one component.

    The weights get a score-function gradient.

    Args:
        q: Differentiable particles, in the user's dtype.
        baseline: The running ELBO and whether it is known yet; None if the weights are fixed.
        multiples: How often each coordinate counts, if ``q`` is a minibatch of groups.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self, q: Particles, baseline: Tensor | None, log: BackwardLog, multiples: Tensor | None
    ) -> None:
        self._q, self._baseline, self._log, self._multiples = q, baseline, log, multiples
        self._is_gaussian = len(q.loc) == 1
        self._drawn: tuple[Tensor, Tensor, Tensor | None] | None = None
        super().__init__(torch.Size(), q.loc.shape[1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Latent:
        twin = copy.copy(self)
        twin._batch_shape = torch.Size(batch_shape)
        return twin

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        q, shape = self._q, self._extended_shape(torch.Size(sample_shape))
        z = torch.randn(shape, dtype=q.loc.dtype, device=q.loc.device).reshape(1, -1, shape[-1])
        with without_autocast(z.device):
            each = q.place(z.expand(len(q.loc), -1, -1))
        if self._is_gaussian:
            value, choice = each.reshape(shape), None
        else:
            uniform = torch.rand_like(z[0, :, :1])
            # Not cumsum, which CUDA refuses under deterministic algorithms.
            edges = q.log_weights.detach().exp().expand(len(q.loc) - 1, -1).tril().sum(-1)
            choice = (edges < uniform).sum(-1)
            value = each.take_along_dim(choice[None, :, None], 0).reshape(shape)
        self._drawn = value, z, choice
        return value

    def log_prob(self, value: Tensor) -> Tensor:
        q = self._q
        with without_autocast(value.device):
            if not self._is_gaussian:
                return interaction.log_density(q, value)
            z = q.covariance.whiten(value.reshape(1, -1, value.shape[-1]) - q.loc)
            log_q = self._own(q, z).reshape(value.shape[:-1])
        # A step on groups must know of importance weights, however the loss came by its density.
        return log_q if self._multiples is None else Counted.apply(log_q, self._log, None)

    def _own(self, q: Particles, z: Tensor) -> Tensor:
        if self._multiples is None:
            return q.own_log_density(z)
        terms = z.square() / 2 + q.covariance.conditional_scales.log() + LOG_SQRT_2PI
        return -terms @ self._multiples

    def score_parts(self, value: Tensor) -> ScoreParts:
        if self._drawn is None or value is not self._drawn[0]:
            return super().score_parts(value)
        (_, z, choice), q = self._drawn, self._q
        still = Particles(q.loc, q.covariance, q.log_weights.detach())
        if self._log.drops_score:
            still = Particles(q.loc.detach(), q.covariance.map(Tensor.detach), still.log_weights)
        with without_autocast(value.device):
            if not self._is_gaussian:
                log_q = interaction.log_density(still, value)
            else:  # from z itself, which the rounding of a value far from zero would lose
                log_q = self._own(still, z).reshape(value.shape[:-1])
                if self._log.drops_score:
                    counted = z if self._multiples is None else z * self._multiples
                    score = -still.covariance.unwhiten_gradient(counted).reshape(value.shape)
                    log_q = log_q + (score * (value - value.detach())).sum(-1)
        if self._baseline is None or choice is None:
            log_q = Counted.apply(log_q, self._log, None)
            return ScoreParts(log_q, 0, log_q)  # type: ignore[arg-type]
        chosen = q.log_weights.index_select(0, choice).reshape(value.shape[:-1])
        return ScoreParts(*_Reinforced.apply(log_q, chosen, self._baseline, self._log))


class _Reinforced(torch.autograd.Function):
    """Score parts whose score function is weighted by the draw's ELBO less a baseline.

    A guide never sees the model's density. But the loss multiplies the score function by it, so it
    arrives in the backward pass, as that term's gradient. ``Trace_ELBO`` leaves the density of an
    auxiliary site out of that factor; the enumerating losses, which read ``log_prob`` in place of
    the entropy term, do not.
    """

    @staticmethod
    def forward(
        ctx: Any, log_q: Tensor, chosen: Tensor, baseline: Tensor, log: BackwardLog
    ) -> tuple[Tensor, Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.log_q, ctx.baseline, ctx.log = log_q.detach(), baseline.data, log
        return log_q.clone(), chosen.clone(), log_q.clone()

    @staticmethod
    def backward(
        ctx: Any, by_log_prob: Tensor | None, by_score: Tensor | None, by_entropy: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None, Tensor | None, None]:
        weight = by_entropy if by_entropy is not None else by_log_prob
        if weight is None:
            return None, by_score, None, None
        ctx.log.add(weight.numel(), weight)
        if by_score is None:
            raise Refusal(
                "This loss gives the mixture's weights no gradient. Use BuresWassersteinELBO, "
                "Trace_ELBO or TraceEnum_ELBO, or learn_weights=False."
            )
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
