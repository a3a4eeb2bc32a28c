"""A Pyro ELBO that evaluates a full set of quadrature nodes in one batched call."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from pyro import poutine
from pyro.distributions.util import is_identically_zero
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoGuideList
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .._errors import Refusal
from .._families import Particles
from .._gradient import Curvature, Gradient, estimate, probe, require_curvature
from .._numerics import choose, eye, matvec, narrow, private_rng, symmetric
from .._stepping import not_our_guide
from .._targets.checks import open_target
from .._targets.target import Target
from ..methods._approach import TOO_MANY_MISSING
from ..quadrature import SphericalRadial, _require_rule, _Rule
from ._execution import Call
from ._guide import ParticleGuide
from ._latent import Counted
from ._layout import Layout, tensors_in
from ._model import ModelDensity
from ._prototype import layout_within

#: A component that is this many nats worse than the best loses weight no faster for being worse.
_MAX_EXCESS = 1e4


class _Cached(NamedTuple):
    model: Callable[..., Any]
    guide_layout: Layout
    layout: Layout
    target: Target
    arguments: list[tuple[Tensor, int]]  # the tensors last checked, with their versions


class BuresWassersteinELBO(ELBO):
    """The negative ELBO, with the gradient from all nodes of every component.

    It serves ``SVI``, and ``elbo(model, guide)`` is a module for a PyTorch loop. In an
    ``AutoGuideList`` the other guides are drawn once a step, and must be reparameterised.

    Args:
        quadrature: The rule for the expectations. The default is ``SphericalRadial()``.
        curvature: "stein" for gradients alone, or "hessian".

    >>> from pyro.infer import SVI
    >>> guide = bw.BuresWassersteinGuide(model)
    >>> svi = SVI(model, guide, bw.BuresWassersteinOptim(guide), BuresWassersteinELBO())
    >>> losses = [svi.step(y) for _ in range(30)]
    >>> round(losses[-1], 3)  # the fit is exact, so this is the negative log evidence
    5.95
    """

    def __init__(self, quadrature: _Rule | None = None, curvature: Curvature = "stein") -> None:
        super().__init__()
        self._rule = SphericalRadial() if quadrature is None else quadrature
        _require_rule(self._rule)
        require_curvature(curvature)
        self._curvature = curvature
        self._cached: _Cached | None = None

    def loss(self, model: Callable[..., Any], guide: Any, *args: Any, **kwargs: Any) -> float:
        with torch.no_grad():
            return float(self.differentiable_loss(model, guide, *args, **kwargs))

    def loss_and_grads(
        self, model: Callable[..., Any], guide: Any, *args: Any, **kwargs: Any
    ) -> float:
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        loss.backward()
        return float(loss.detach())

    def differentiable_loss(
        self, model: Callable[..., Any], guide: Any, *args: Any, **kwargs: Any
    ) -> Tensor:
        """The loss as a scalar, whose first derivatives are those of the negative ELBO."""
        ours = _find_ours(guide)
        given, others_log_q = _draw_others(ours, guide, args, kwargs)
        guide_layout = ours._ready(*args, **kwargs)
        loc, tril, log_weights, baseline = ours._factors()
        q = ours._read()
        with torch.inference_mode(False):
            target = self._target(Call(model, args, kwargs), guide_layout, given, q)
            target.density.refresh(None)
            nodes = self._rule._nodes(q.loc, None)
            found = probe(target, q, nodes, self._curvature)
        gradient = estimate(q, found)
        if (gradient.missing == 1).all():
            fault = target.density.explain(narrow(found.points[0, 0], loc), finite=False)
            raise Refusal(fault or "The log density has no finite gradient near the guide.")

        by_loc, by_tril, by_weights = (narrow(x, loc) for x in _euclidean(q, gradient))
        surrogate = (by_weights * log_weights.exp()).sum() + others_log_q
        for value, slope in ((loc, by_loc), (tril, by_tril)):
            surrogate = surrogate + (slope.nan_to_num() * (value - value.detach())).sum()
        if baseline is not None:  # DistributedDataParallel wants a gradient for every parameter
            surrogate = surrogate + 0 * baseline.sum()
        draws = math.inf if nodes.z.shape[1] >= 2 * q.dim else nodes.z.shape[1] * q.count
        surrogate = Counted.apply(surrogate, ours._tally, draws)
        if target.has_other_leaves and torch.is_grad_enabled():
            finite = found.values.isfinite()
            safe = found.points.flatten(0, 1)[finite.flatten().to(torch.int8).argmax()[None]]
            weights = q.weights.unsqueeze(-1) * nodes.weights * finite
            points = choose(finite, found.points, safe.expand_as(found.points))
            surrogate = surrogate - target.weighted_sum(points, weights).to(loc.dtype)
        value = narrow(-gradient.elbo(q), loc) + others_log_q.detach()
        return value + (surrogate - surrogate.detach())

    def _target(
        self, call: Call, guide_layout: Layout, given: dict[str, Tensor], q: Particles
    ) -> Target:
        """A target for this call. The route is chosen once, and new data are checked."""
        cached = self._cached
        arguments = [(x, _version(x)) for x in tensors_in([call.args, dict(call.kwargs)])]
        if cached is None or cached.model != call.model or cached.guide_layout is not guide_layout:
            with poutine.block():
                layout = layout_within(call, guide_layout, given)
                target, _ = open_target(ModelDensity(call, layout, given), q, outer_graph=True)
            target.has_other_leaves |= any(x.requires_grad for x in given.values())
            cached = _Cached(call.model, guide_layout, layout, target, arguments)
        target = copy.copy(cached.target)  # a loss that awaits its backward pass keeps its own
        target.density = cached.target.density.rebound(call, given)  # type: ignore[attr-defined]
        if [(id(x), v) for x, v in arguments] != [(id(x), v) for x, v in cached.arguments]:
            with private_rng(guide_layout.start.device):
                point = narrow(q.loc[q.log_weights.argmax()], guide_layout.start)
                if fault := target.density.explain(point, finite=True):
                    raise Refusal(fault)
        self._cached = cached._replace(arguments=arguments)
        return target

    def _get_trace(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError("BuresWassersteinELBO makes no single trace. Use Trace_ELBO.")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cached": None}


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _find_ours(guide: Any) -> ParticleGuide:
    parts = guide.modules() if isinstance(guide, ParticleGuide | AutoGuideList) else ()
    for part in parts:
        if isinstance(part, ParticleGuide):
            return part
    raise not_our_guide(guide, "BuresWassersteinELBO")


def _draw_others(
    ours: ParticleGuide, guides: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[dict[str, Tensor], Tensor]:
    """One draw from the other guides in a list, and its log density."""
    given: dict[str, Tensor] = {}
    log_q = torch.zeros((), device="cpu")
    if guides is ours:
        return given, log_q
    trace: Any = poutine.trace(guides).get_trace(*args, **kwargs)
    own = {*ours._ready(*args, **kwargs).sites, f"_{ours._pyro_name}_latent"}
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


def _euclidean(q: Particles, gradient: Gradient) -> tuple[Tensor, Tensor, Tensor]:
    """The negative ELBO's derivatives in the means, the Cholesky factors and the weights."""
    # A component that reaches too far into where the target is not finite is told to shrink.
    lost = gradient.missing > TOO_MANY_MISSING
    slope = choose(lost, 3 * eye(q.root).expand_as(q.root), symmetric(gradient.slope))
    back = q.weights[:, None, None] * q.inverse_root.mT
    excess = (gradient.energy - gradient.energy.min()).clamp(max=_MAX_EXCESS)
    return matvec(back, gradient.mean), back @ slope, excess
