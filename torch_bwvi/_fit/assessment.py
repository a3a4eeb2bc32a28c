"""Measure a finished fit on fresh nodes, which the fit cannot have been tuned to."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.randomness import randn
from .._gaussian import Nodes, Particles, interaction
from .base import Problem
from .gradient import estimate, mean_energy
from .objective import Objective

#: The ELBO's standard error is brought to this,
_ELBO_ERROR = 0.02
#: which past this many latents grows with the root of their number, as the fit's tolerance does,
_SMALL_DIM = 50
#: from this many draws at first,
_FIRST_DRAWS = 32
#: with at most this many over all components,
_MAX_DRAWS = 1024
#: or this many for a model that needs a loop.
_MAX_LOOP_DRAWS = 128
#: The most intermediate entries for all those draws: about a second.
_MAX_WORK = 2e8
#: Past a tenth of that, they are at most this share of the fit's own.
_FREE_WORK, _SHARE = 2e7, 0.25
#: Minibatches over which a target that draws random numbers is averaged.
_RANDOM_TARGET_REPEATS = 32
#: Nodes for the gradient over all components, and for a model that needs a loop.
_GRADIENT_NODES, _LOOP_GRADIENT_NODES = 256, 64


class Score(NamedTuple):
    elbo: float
    error: float  # its standard error
    spread: float  # the standard deviation of log target - log q


def score(problem: Problem, q: Particles) -> Score:
    """The ELBO, from as many mirrored draws as its noise asks for."""
    target = problem.target
    if target.is_noisy:
        runs = [_from_draws(problem, q, _FIRST_DRAWS) for _ in range(_RANDOM_TARGET_REPEATS)]
        elbos = torch.tensor([run.elbo for run in runs], dtype=torch.float64, device="cpu")
        return Score(float(elbos.mean()), float(elbos.std()) / len(runs) ** 0.5, runs[0].spread)
    found = _from_draws(problem, q, _FIRST_DRAWS)
    budget = _MAX_LOOP_DRAWS if target.is_slow else _MAX_DRAWS // q.count
    each = q.count * (target.work + 10 * q.dim)
    work = min(max(_FREE_WORK, _SHARE * target.num_evaluations * target.work), _MAX_WORK)
    budget = min(budget, int(work / each))
    error = _ELBO_ERROR * max(1.0, q.dim / _SMALL_DIM) ** 0.5
    if not found.error > error or budget < 2 * _FIRST_DRAWS:
        return found
    wanted = _FIRST_DRAWS * min(found.error / error, 1e3) ** 2
    return _from_draws(problem, q, int(min(wanted, budget)))


def _from_draws(problem: Problem, q: Particles, count: int) -> Score:
    problem.target.refresh(problem.generator)
    half = randn((q.count, count // 2, q.dim), q.loc, problem.generator)
    z = torch.cat([half, -half], 1)
    return _on_nodes(problem, q, Nodes(z, torch.full_like(z[..., 0], 1 / z.shape[1])))


def _on_nodes(problem: Problem, q: Particles, nodes: Nodes) -> Score:
    points, pairs = q.place(nodes.z), nodes.z.shape[1] // 2
    excess = interaction.log_density_at(q, nodes.z, points) - problem.target.values(points)
    mirrored = excess[:, : 2 * pairs].view(-1, 2, pairs)
    variance = q.weights.square() @ mirrored.mean(1).var(-1) / pairs
    spread = q.weights @ mirrored.flatten(1).std(-1)
    numbers = torch.stack([-q.weights @ mean_energy(nodes, excess), variance.sqrt(), spread])
    return Score(*numbers.nan_to_num(math.inf).tolist())


def left_out(problem: Problem, q: Particles, is_converged: bool) -> float:
    """Roughly the nats that the form of ``q`` loses against the best of all Gaussians."""
    if q.covariance.is_complete:
        return 0.0
    gradient = estimate(problem.target, q, Objective(problem).fresh(q))
    return q.covariance.left_out(gradient.curvature, is_converged)


def remaining_gain(problem: Problem, q: Particles) -> float:
    """What a full whitened step would gain, in nats: half the squared size of the gradient."""
    return squared_gradient(problem, q) / 2


def squared_gradient(problem: Problem, q: Particles) -> float:
    """In the Fisher metric. Noise cancels in a product of two estimates."""
    target, family = problem.target, q.covariance
    nodes = _LOOP_GRADIENT_NODES if target.is_slow else _GRADIENT_NODES // q.count
    nodes = min(nodes, int(_MAX_WORK / 10 / target.work))
    node_multiple = max(1, nodes // max(16, 2 * q.dim)) if family.has_exact_nodes else 1
    # A very short step is the gradient itself. On inexact nodes only a whole one has no bias.
    h = torch.full_like(q.log_weights, 1e-6 if family.has_exact_nodes else 1.0)

    def draw() -> Tensor:
        gradient = estimate(target, q, Objective(problem).fresh(q, node_multiple))
        step = family.newton(gradient.mean, gradient.curvature, h, None, target.eps)
        return torch.cat([gradient.mean, step.stretch / h.unsqueeze(-1)], -1)

    return max(0.0, float((q.weights @ (draw() * draw()).sum(-1)).nan_to_num(torch.inf)))
