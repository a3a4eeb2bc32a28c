"""A Pyro ELBO that evaluates a full set of quadrature nodes in one batched call."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from pyro import poutine
from pyro.distributions.util import is_identically_zero
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoGuideList
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .._core.atomic import interruptible
from .._core.errors import Refusal
from .._core.numerics import choose, narrow, own_autograd
from .._fit.base import not_dense
from .._fit.gradient import (
    Curvature,
    Gradient,
    Probe,
    estimate,
    mean_energy,
    probe,
    require_curvature,
)
from .._fit.settings import LINE_SEARCH
from .._fit.stepping import not_our_guide
from .._gaussian import Nodes, Particles, interaction
from .._target.checks import gradient_fault
from .._target.target import Target
from ..quadrature import SphericalRadial, _require_rule, _Rule
from .guide import meeting
from .guide.backward_log import Counted
from .guide.base import ParticleGuide
from .guide.loss_targets import LossTargets
from .guide.meeting import Arguments
from .model.execution import Call
from .model.handlers import PYRO_LOCK, OuterHandlers, restoring

#: A component that is this many nats worse than the best loses weight no faster for being worse.
_MAX_EXCESS = 1e4
#: A component that reaches too far into where the target is not finite is told that the curvature
#: is this many times its own, so that it shrinks.
_SHRINKING = 4.0


class BuresWassersteinELBO(ELBO):
    """The negative ELBO, with the gradient from a full set of quadrature points at every step.

    It serves ``SVI``, and ``elbo(model, guide)`` is a module for a PyTorch loop. In an
    ``AutoGuideList`` the other guides are drawn once a step, and must be reparameterised. It
    follows scales and masks that are put around it, and evaluates the model without autocast.

    The gradient in a sparse or low-rank covariance's parameters is preconditioned: it points along
    Newton's step, and is zero where the true one is.

    Args:
        quadrature: The rule for a dense covariance. The default is ``SphericalRadial()``.
        curvature: "stein" for gradients alone, or "hessian", which needs a dense covariance.

    >>> from pyro.infer import SVI
    >>> guide = bw.BuresWassersteinGuide(model)
    >>> svi = SVI(model, guide, bw.BuresWassersteinOptim(guide), BuresWassersteinELBO())
    >>> losses = [svi.step(y) for _ in range(30)]
    >>> round(losses[-1], 3)  # the fit is exact, so this is the negative log evidence
    5.95
    """

    _cached: LossTargets | None

    def __init__(self, quadrature: _Rule | None = None, curvature: Curvature = "stein") -> None:
        super().__init__()
        self._rule = SphericalRadial() if quadrature is None else quadrature
        _require_rule(self._rule)
        require_curvature(curvature)
        self._curvature, self._cached = curvature, None

    def loss(self, model: Callable[..., Any], guide: Any, *args: Any, **kwargs: Any) -> float:
        with torch.no_grad():
            return float(self.differentiable_loss(model, guide, *args, **kwargs))

    def loss_and_grads(
        self, model: Callable[..., Any], guide: Any, *args: Any, **kwargs: Any
    ) -> float:
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        loss.backward()
        return float(loss.detach())

    @interruptible
    def differentiable_loss(
        self, model: Callable[..., Any], guide: Any, *args: Any, **kwargs: Any
    ) -> Tensor:
        """The loss as a scalar, whose first derivatives are those of the negative ELBO."""
        with PYRO_LOCK, own_autograd():
            call = Call(model, args, kwargs).differentiable()
            return restoring(partial(self._loss, call, guide), guide)

    def _loss(self, call: Call, guide: Any) -> Tensor:
        ours, outer = _find_ours(guide), OuterHandlers.active()
        is_plain = self._rule == SphericalRadial() and self._curvature == "stein"
        if guide is ours or ours._layout is not None:  # a list sets its parts up itself
            meeting.before_our_loss(ours, Arguments(call.args, call.kwargs), is_plain)
        given, others_log_q = _draw_others(ours, guide, call)
        view, weight = ours._view, outer.entropy_weight(ours._latent_name)
        view.declare()
        if not view.kind.has_exact_nodes and self._curvature != "stein":
            raise not_dense(f'curvature="{self._curvature}"', view.kind.name)
        self._cached = self._cached or LossTargets()
        target, q, rows, multiple = self._cached.prepare(ours, call, given, outer, weight)
        nodes = self._nodes(q)
        like = view.leaves()[0]

        if not torch.is_grad_enabled():
            points = q.place(nodes.z)
            excess = interaction.log_density_at(q, nodes.z, points) - target.values(points)
            _require_finite(target, points, excess.isfinite())
            value = multiple * weight * q.weights @ mean_energy(nodes, excess)
            return narrow(value, like) + others_log_q

        found, reads_leaves = target.watched(lambda: probe(target, q, nodes, self._curvature))
        _require_finite(target, found.points, found.values.isfinite())
        gradient = estimate(target, q, found)
        if self._cached.review(ours, q, gradient, rows):
            return self._loss(call, guide)
        surrogate = view.surrogate(*_euclidean(q, gradient, target.eps), rows)
        is_full = not view.kind.has_exact_nodes or nodes.z.shape[1] >= 2 * q.dim
        draws = math.inf if is_full else nodes.z.shape[1] * q.count
        surrogate = Counted.apply(multiple * surrogate, view.log, draws)
        if reads_leaves:
            surrogate = surrogate - multiple * _log_density(target, q, found).to(like.dtype)
        value = narrow(-multiple * gradient.elbo(q), like)
        return weight * (value + (surrogate - surrogate.detach())) + others_log_q

    def _nodes(self, q: Particles) -> Nodes:
        if q.covariance.has_exact_nodes:
            return self._rule._nodes(q.loc, None)
        return q.covariance.nodes(partial(SphericalRadial()._nodes, q.loc, None), None, 1)

    def _get_trace(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError("BuresWassersteinELBO makes no single trace. Use Trace_ELBO.")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cached": None}


def _require_finite(target: Target, points: Tensor, finite: Tensor) -> None:
    if not finite.any():
        fault = target.explain(points[0, 0], finite=False)
        fault = fault or gradient_fault(target.space, *target.values_and_grads(points[0, :1]))
        raise Refusal(fault or "The log density is not finite near the guide.")


def _log_density(target: Target, q: Particles, found: Probe) -> Tensor:
    """Its mean over the nodes, differentiable in everything but the guide."""
    finite = found.values.isfinite()
    safe = found.points.flatten(0, 1)[finite.flatten().to(torch.int8).argmax()[None]]
    weights = q.weights.unsqueeze(-1) * found.nodes.weights * finite
    return target.weighted_sum(choose(finite, found.points, safe.expand_as(found.points)), weights)


def _find_ours(guide: Any) -> ParticleGuide:
    parts = guide.modules() if isinstance(guide, ParticleGuide | AutoGuideList) else ()
    for part in parts:
        if isinstance(part, ParticleGuide):
            return part
    raise not_our_guide(guide, "BuresWassersteinELBO")


def _draw_others(ours: ParticleGuide, guides: Any, call: Call) -> tuple[dict[str, Tensor], Tensor]:
    """The rows of the guides' plates; and one draw from the other guides in a list, with its log
    density."""
    given: dict[str, Tensor] = {}
    log_q = torch.zeros((), device="cpu")
    if guides is ours and not ours._chooses_rows:
        return given, log_q
    function = ours._create_plates if guides is ours else guides
    trace: Any = poutine.trace(function).get_trace(*call.args, **call.kwargs)
    own = {*ours._ready(call.args, call.kwargs).sites, ours._latent_name}
    for name, site in trace.nodes.items():
        if site["type"] != "sample" or name in own:
            continue
        given[name] = site["value"]
        if not site_is_subsample(site):
            parts = (
                site["fn"].score_parts(site["value"]).scale_and_mask(site["scale"], site["mask"])
            )
            if not is_identically_zero(parts.score_function):
                raise Refusal(
                    f"BuresWassersteinELBO needs the other guides to be reparameterised, and site "
                    f"'{name}' is not. Use Trace_ELBO or TraceEnum_ELBO with BuresWassersteinOptim."
                )
            log_q = log_q + parts.entropy_term.sum()
    return given, log_q


def _euclidean(q: Particles, gradient: Gradient, eps: float) -> tuple[list[Tensor], Tensor]:
    """The negative ELBO's derivatives in the means and the family's parameters; and the weights."""
    family = q.covariance
    by_loc = family.unwhiten_gradient(gradient.mean.unsqueeze(1))[:, 0]
    by_family = family.parameter_gradients(gradient.mean, gradient.curvature, eps)
    lost = gradient.missing > LINE_SEARCH.max_missing
    shrinking = [
        torch.full_like(by_family[0], _SHRINKING - 1),
        *map(torch.zeros_like, by_family[1:]),
    ]
    grads = [by_loc, *(choose(lost, a, b) for a, b in zip(shrinking, by_family, strict=True))]
    excess = (gradient.energy - gradient.energy.min()).clamp(max=_MAX_EXCESS)
    return [x * q.weights.view(-1, *[1] * (x.dim() - 1)) for x in grads], excess
