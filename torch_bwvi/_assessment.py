"""Measure a finished fit on fresh nodes, which the fit cannot have been tuned to."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._families import Particles
from ._gradient import estimate, log_density_at, mean_energy, probe
from ._numerics import randn, symmetric
from ._targets.target import Target
from .methods._base import Problem
from .quadrature import SphericalRadial, _Nodes

#: The ELBO's standard error is brought to this, with at most so many nodes.
_ELBO_ERROR, _MAX_NODES = 0.02, 1024
_RANDOM_TARGET_REPEATS = 32


def final_elbo(problem: Problem, q: Particles) -> float:
    """The ELBO, from as many antithetic draws as its noise asks for."""
    target = problem.target
    if target.density.is_noisy:
        runs = [_elbo(problem, q, 32)[0] for _ in range(_RANDOM_TARGET_REPEATS)]
        return sum(runs) / len(runs)
    elbo, error = _elbo(problem, q, 32)
    if not error > _ELBO_ERROR:
        return elbo
    budget = 128 if target.is_slow else _MAX_NODES // q.count
    return _elbo(problem, q, int(max(32, min(32 * (error / _ELBO_ERROR) ** 2, budget))))[0]


def _elbo(problem: Problem, q: Particles, count: int) -> tuple[float, float]:
    problem.target.density.refresh(problem.generator)
    pairs = count // 2
    half = randn((q.count, pairs, q.dim), q.loc, problem.generator)
    z = torch.cat([half, -half], 1)
    points = q.place(z)
    excess = log_density_at(q, z, points) - problem.target.values(points)
    energy = mean_energy(_Nodes(z, torch.full_like(excess, 0.5 / pairs)), excess)
    variance = q.weights.square() @ excess.view(-1, 2, pairs).mean(1).var(-1) / pairs
    elbo, error = torch.stack([-q.weights @ energy, variance.sqrt()]).tolist()
    return elbo, error


def remaining_gain(problem: Problem, q: Particles) -> float:
    """What a full whitened step would gain, in nats: half the squared size of the gradient."""
    return squared_gradient(problem.target, q, problem.generator) / 2


def squared_gradient(target: Target, q: Particles, generator: torch.Generator) -> float:
    """``sum_k w_k (|a_k|^2 + |S_k|^2 / 2)``. Noise cancels in a product of two estimates."""
    rule = SphericalRadial(64 if target.is_slow else math.ceil(256 / q.count))

    def draw() -> Tensor:
        target.density.refresh(generator)
        gradient = estimate(q, probe(target, q, rule._nodes(q.loc, generator)))
        return torch.cat([gradient.mean, symmetric(gradient.slope).flatten(1) / math.sqrt(2)], -1)

    return max(0.0, float((q.weights @ (draw() * draw()).sum(-1)).nan_to_num(torch.inf)))
