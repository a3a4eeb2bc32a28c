"""Fit a plain log density, with no Pyro model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, MultivariateNormal

from .._compile import Mode
from .._core.atomic import interruptible
from .._core.errors import Refusal
from .._core.numerics import diagonal, own_autograd, widen
from .._core.randomness import draw_seed, new_generator, randn
from .._fit.base import Method, Problem
from .._fit.driver import Driver, Options, Step
from .._fit.forms.choice import Request
from .._gaussian import Diagonal, Particles, Posterior
from .._gaussian.distribution import StructuredNormal
from .._report.modes import recalled
from .._report.result import FitResult
from .._target.checks import open_target
from .._target.density import FunctionDensity
from ..methods import Whitened

#: The search's starts spread from as far as the given one to this many times as far.
_FURTHEST = 10.0


@interruptible
def fit(
    log_prob: Callable[[Tensor], Tensor],
    init: Tensor | Posterior,
    *,
    covariance: str = "auto",
    rank: int | None = None,
    method: Method | None = None,
    learn_weights: bool | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
    callback: Callable[[Step], Any] | None = None,
    compile: Mode = "auto",
    search: bool = True,
) -> FitResult:
    """Fit a Gaussian, or a mixture of Gaussians, to an unnormalised log density.

    Args:
        log_prob: Maps one point of shape ``[d]`` to a scalar, differentiably.
        init: The start, which also sets the number of components, the dtype and device: a point
            ``[d]`` (for a Gaussian with identity covariance), a ``MultivariateNormal``, or a
            ``MixtureSameFamily`` of them. Pass ``result.posterior`` to go on from a fit.
        covariance: "auto", "dense", "sparse", "low_rank" or "diagonal", as for
            :class:`BuresWassersteinGuide`.
        rank: Of a "low_rank" precision. Left out, it grows as needed.
        method: One of ``torch_bwvi.methods``. The default is ``Whitened()``.
        learn_weights: Whether a mixture's weights move. Left out, they do under ``Whitened`` only.
        max_steps: A limit for ``Whitened``, and the exact count for the other methods. Left out,
            the fit runs until it converges, for 5,000 steps at most.
        max_seconds: Return after this much time, to within a tenth or one evaluation.
        progress: Whether to show a progress bar.
        callback: Called after each step with an object that has ``number``, ``elbo`` and
            ``posterior``. It stops the fit by returning True.
        compile: As in :meth:`BuresWassersteinGuide.fit`.
        search: Likewise. It looks around ``init``, at up to ten times its spread.

    Warns:
        ConvergenceWarning: If the fit stops without converging.

    >>> result = fit(lambda x: -2 * (x - 3).square().sum(), torch.zeros(2), progress=False)
    >>> result.converged, result.posterior.mean.round(decimals=3), result.posterior.stddev
    (True, tensor([3., 3.]), tensor([0.5000, 0.5000]))
    """
    method, request = Whitened() if method is None else method, Request(covariance, rank)
    options = Options(method, request, max_steps, max_seconds, progress, callback, compile, search)
    with own_autograd():
        q, like = read_start(init)
        learn_weights = method._learns_weights(learn_weights, q.count)
        generator = new_generator(q.loc, draw_seed())
        q = request.for_method(method).without_search(q) or q
        target, q = open_target(density := FunctionDensity(log_prob, like), q)
        is_cold = isinstance(init, Tensor)
        problem = Problem(target, generator, learn_weights, partial(_draw_like, q), is_cold)
        if not is_cold:
            problem = replace(problem, known_modes=recalled(init, density, target))
        driver = Driver(problem, q, options, isinstance(init, MixtureSameFamily))
        return FitResult._of(driver, density)


def read_start(init: Tensor | Posterior) -> tuple[Particles, Tensor]:
    """Check a user's start. Returns it, and a vector with its dtype and device."""
    if isinstance(init, Tensor) and init.dim() == 1 and len(init) and init.is_floating_point():
        loc = widen(init).clone()[None]
        q, like = Particles.of(loc, Diagonal.independent(torch.ones_like(loc))), init
    elif isinstance(init, MultivariateNormal | MixtureSameFamily) and _is_single(init):
        parts: Any = init if isinstance(init, MultivariateNormal) else init.component_distribution
        if not isinstance(parts, StructuredNormal):
            tril = parts.scale_tril
            if not (
                tril.isfinite().all() and (diagonal(tril) > 0).all() and not tril.triu(1).any()
            ):
                raise Refusal(
                    "The covariance of init is not positive definite. Give a scale_tril that is "
                    "lower triangular with a positive diagonal, or start from a point."
                )
        like = parts.mean.reshape(-1, *init.event_shape)[0]
        q = Particles.from_distribution(init)
    else:
        got = f"{init.dtype} of shape {tuple(init.shape)}" if isinstance(init, Tensor) else init
        raise Refusal(
            "init must be a floating-point tensor of shape [d], a MultivariateNormal, or a "
            f"MixtureSameFamily of them, with no batch dimensions. Got {got}."
        )
    if not (q.loc.isfinite().all() and q.log_weights.isfinite().all()):
        raise Refusal("init holds NaN or infinite numbers. Give a finite start.")
    return q, like.detach().clone()


def _is_single(init: Posterior) -> bool:
    parts = init if isinstance(init, MultivariateNormal) else init.component_distribution
    return isinstance(parts, MultivariateNormal) and not init.batch_shape


def _draw_like(start: Particles, count: int, generator: torch.Generator) -> Tensor:
    """The start's centre, and draws from Gaussians about it with its extent or more."""
    centre = start.loc.mean(0)
    spread = (start.loc.var(0, correction=0) + start.scales.square().mean(0)).sqrt()
    wider = _FURTHEST ** torch.linspace(0, 1, count, dtype=centre.dtype, device=centre.device)
    wider[0] = 0
    return centre + wider.unsqueeze(-1) * spread * randn((count, start.dim), centre, generator)
