"""Models with a scale whose posterior is known, on a grid."""

from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch


class Scale(NamedTuple):
    """A model, and the posterior of its site "scale"."""

    model: object
    grid: torch.Tensor
    weights: torch.Tensor

    @property
    def mean(self):
        return float(self.weights @ self.grid)

    @property
    def sd(self):
        return float(self.weights @ (self.grid - self.mean) ** 2) ** 0.5

    def errors(self, table):
        """Of a summary's mean in standard deviations, and of its standard deviation as a share."""
        return abs(float(table["mean"]) - self.mean) / self.sd, float(table["sd"]) / self.sd - 1

    def below(self, value):
        return float(self.weights[self.grid < value].sum())


def on_grid(model, log_likelihood, most):
    """Under a half-normal prior of scale three."""
    grid = torch.linspace(0, most, 2001, dtype=torch.float64)[1:]
    return Scale(model, grid, (log_likelihood(grid) - grid**2 / 18).softmax(0))


def normal_groups(groups, scale):
    """One observation with unit noise in each. Their squares have exactly the expected mean."""
    y = torch.randn(groups)
    y = y * ((1 + scale**2) / y.square().mean()).sqrt()

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(3.0))
        with pyro.plate("groups", groups):
            effect = pyro.sample("effect", dist.Normal(0.0, scale))
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    def log_likelihood(grid):
        return dist.Normal(0.0, (1 + grid[:, None] ** 2).sqrt()).log_prob(y).sum(1)

    return on_grid(model, log_likelihood, 2 * scale + 1)


def binary_groups(groups, answers, scale):
    y = dist.Binomial(answers, logits=scale * torch.randn(groups)).sample()

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(3.0))
        with pyro.plate("groups", groups):
            effect = pyro.sample("effect", dist.Normal(0.0, scale))
            pyro.sample("y", dist.Binomial(answers, logits=effect), obs=y)

    def log_likelihood(grid):
        nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(120))
        values, counts = y.double().unique(return_counts=True)
        each = dist.Binomial(answers, logits=grid[:, None, None] * nodes).log_prob(values[:, None])
        return (each.exp() @ weights).log() @ counts.double()

    return on_grid(model, log_likelihood, 2 * scale)


def few_observations(count):
    """The scale of a small normal sample is skewed."""
    y = torch.randn(count)
    y = y / y.square().mean().sqrt()

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(3.0))
        pyro.sample("y", dist.Normal(0.0, scale).expand([count]).to_event(1), obs=y)

    return on_grid(model, lambda grid: dist.Normal(0.0, grid[:, None]).log_prob(y).sum(1), 15)
