"""Fit a plain log density, with no Pyro model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, MultivariateNormal

from ._driver import Options, Run, Step
from ._errors import Refusal
from ._families import Particles, Posterior, require_memory
from ._numerics import diagonal, draw_seed, eye, new_generator, randn, widen
from ._result import FitResult
from ._targets.checks import open_target
from ._targets.density import FunctionDensity
from .methods import Whitened
from .methods._base import Method, Problem


def fit(
    log_prob: Callable[[Tensor], Tensor],
    init: Tensor | Posterior,
    *,
    method: Method | None = None,
    learn_weights: bool | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    callback: Callable[[Step], Any] | None = None,
) -> FitResult:
    """Fit a Gaussian, or a mixture of Gaussians, to an unnormalised log density.

    Args:
        log_prob: Maps one point of shape ``[d]`` to a scalar, differentiably.
        init: The start, which also sets the family, dtype and device: a point ``[d]`` (for a
            Gaussian with identity covariance), a ``MultivariateNormal``, or a
            ``MixtureSameFamily`` of them. Pass ``result.posterior`` to go on from a fit.
        method: One of ``torch_bwvi.methods``. The default is ``Whitened()``.
        learn_weights: Whether a mixture's weights move. Left out, they do under ``Whitened`` only.
        max_steps: A limit for ``Whitened``, and the exact count for the other methods. Left out,
            the fit runs until it converges, for 5,000 steps at most.
        progress: Whether to show a progress bar.
        callback: Called after each step with an object that has ``number``, ``elbo`` and
            ``posterior``. It stops the fit by returning True.

    Warns:
        ConvergenceWarning: If the fit stops without converging.

    >>> result = fit(lambda x: -2 * (x - 3).square().sum(), torch.zeros(2), progress=False)
    >>> result.converged, result.posterior.mean.round(decimals=3), result.posterior.stddev
    (True, tensor([3., 3.]), tensor([0.5000, 0.5000]))
    """
    options = Options(Whitened() if method is None else method, max_steps, progress, callback)
    q, like = read_start(init)
    learn_weights = options.method._learns_weights(learn_weights, q.count)
    generator = new_generator(q.loc, draw_seed())
    target, q = open_target(FunctionDensity(log_prob, like), q)
    problem = Problem(target, generator, learn_weights, partial(_draw_like, q))
    return Run(problem, q, options, isinstance(init, MixtureSameFamily)).finish()


def read_start(init: Tensor | Posterior) -> tuple[Particles, Tensor]:
    """Check a user's start. Returns it, and a vector with its dtype and device."""
    if isinstance(init, Tensor) and init.dim() == 1 and len(init) and init.is_floating_point():
        require_memory(len(init), 1, init.device)
        loc = widen(init)[None]
        q, like = Particles.from_tril(loc, eye(loc)[None]), init
    elif isinstance(init, MultivariateNormal | MixtureSameFamily) and _is_single(init):
        parts = init if isinstance(init, MultivariateNormal) else init.component_distribution
        like = parts.mean.reshape(-1, *init.event_shape)[0]
        require_memory(len(like), parts.batch_shape.numel(), like.device)
        q = Particles.from_distribution(init)
    else:
        got = f"{init.dtype} of shape {tuple(init.shape)}" if isinstance(init, Tensor) else init
        raise Refusal(
            "init must be a floating-point tensor of shape [d], a MultivariateNormal, or a "
            f"MixtureSameFamily of them, with no batch dimensions. Got {got}."
        )
    if not (q.loc.isfinite().all() and q.log_weights.isfinite().all()):
        raise Refusal("init holds NaN or infinite numbers. Give a finite start.")
    if not (q.root.isfinite().all() and (diagonal(q.root) > 0).all() and not q.root.triu(1).any()):
        raise Refusal(
            "The covariance of init is not positive definite. Give a scale_tril that is lower "
            "triangular with a positive diagonal, or start from a point."
        )
    return q, like.detach()


def _is_single(init: Posterior) -> bool:
    parts = init if isinstance(init, MultivariateNormal) else init.component_distribution
    return isinstance(parts, MultivariateNormal) and not init.batch_shape


def _draw_like(start: Particles, count: int, generator: torch.Generator) -> Particles:
    """New components, spread like the start's: from a Gaussian with its extent."""
    centre = start.loc.mean(0)
    spread = (start.loc.var(0, correction=0) + start.scales.square().mean(0)).sqrt()
    shapes = torch.randint(start.count, (count,), generator=generator, device=centre.device)
    loc = centre + spread * randn((count, start.dim), centre, generator)
    narrower = 0.3 ** torch.linspace(0, 3, count, dtype=loc.dtype, device=loc.device)
    return replace(start.take(shapes), loc=loc).scaled(narrower)
