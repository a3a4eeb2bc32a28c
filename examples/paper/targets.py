"""The targets and starts of the paper's experiments."""

import math
from contextlib import suppress

import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal
from torch.nn.functional import logsigmoid

import torch_bwvi as bw


def mixture(weights, locs, covariances):
    locs = torch.as_tensor(locs)
    components = MultivariateNormal(locs, covariances.expand(len(locs), -1, -1))
    return MixtureSameFamily(Categorical(torch.as_tensor(weights)), components)


def bimodal():
    shapes = torch.diag_embed(torch.tensor([[3.0, 1.0], [1.0, 3.0]]))
    return mixture([0.5, 0.5], [[5.0, 3.3], [5.0, -3.3]], shapes)


def four_modes(weights=(0.25,) * 4, variance=2.0):
    return mixture(weights, [[3.0, 3], [3, -3], [-3, 3], [-3, -3]], variance * torch.eye(2))


def six_modes():
    angles = torch.arange(6) * math.pi / 3
    outwards = torch.stack([angles.cos(), angles.sin()], -1)
    return mixture(
        [1.0] * 6, 6 * outwards, 0.7 * torch.eye(2) + 1.3 * outwards[:, None] * outwards[..., None]
    )


def logistic(dim, rows, separation):
    """The flat-prior posterior of a logistic regression on two Gaussian classes, and its Laplace
    approximation. Data that are separable, or nearly so, are drawn again: they make it improper,
    or too wide for the flow to fill in the paper's 300 steps."""
    while True:
        signs = 2 * torch.bernoulli(torch.full((rows, 1), 0.5)) - 1
        x = (signs * separation / 2 + torch.randn(rows, dim)) / dim**0.5

        def log_prob(z, signed=signs * x):
            return logsigmoid(z @ signed.T).sum(-1)

        with suppress(ValueError):
            laplace = bw.laplace(log_prob, torch.zeros(dim))
            if laplace.stddev.max() < 2:
                return log_prob, laplace


def particles_in_a_disc(count, radius):
    angles, radii = 2 * math.pi * torch.rand(count), radius * torch.rand(count, 1).sqrt()
    return mixture(
        [1.0] * count, radii * torch.stack([angles.cos(), angles.sin()], -1), torch.eye(2)
    )
