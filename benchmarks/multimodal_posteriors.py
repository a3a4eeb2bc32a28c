"""Everyday models with several heavy modes, none of them a relabelling. The data are simulated,
from seeds that give two modes much of the mass.

Each is written once for Pyro and NumPyro, as in posteriors.py. With the model comes the site in
whose first entry the modes differ, and that entry's exact mean and standard deviation: from a grid
or an enumeration, with any linear part integrated out.
"""

import itertools

import numpy as np
from posteriors import normals, observe
from scipy import special, stats


def _moments(values, log_weights, variances=0.0):
    weights = special.softmax(log_weights)
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (variances + (values - mean) ** 2)).sum())


def _linear(x, y, prior_sd, noise):
    """For designs ``x [..., n, p]``: the log evidence up to a constant, and the coefficients' means
    and variances."""
    prior_sd = np.broadcast_to(prior_sd, (*x.shape[:-2], x.shape[-1]))
    precision = x.swapaxes(-1, -2) @ x / noise**2 + np.eye(x.shape[-1]) / prior_sd[..., None] ** 2
    covariance, pull = np.linalg.inv(precision), y @ x / noise**2
    mean = (covariance @ pull[..., None])[..., 0]
    evidence = ((pull * mean).sum(-1) - np.linalg.slogdet(precision)[1]) / 2
    return evidence - np.log(prior_sd).sum(-1), mean, np.diagonal(covariance, 0, -1, -2)


def frequency(b):
    """A star that is seen at about the same hour each night, so that its frequency has aliases."""
    rng = np.random.default_rng(0)
    days = np.sort(rng.choice(60, 35, replace=False)) + rng.normal(0, 0.04, 35)
    y = 1.5 * np.sin(2 * np.pi * 0.31 * days + 0.7) + rng.normal(size=35)
    grid = np.linspace(0.05, 2, 40_000)
    angles = 2 * np.pi * grid[:, None] * days
    truth = _moments(grid, _linear(np.stack([np.sin(angles), np.cos(angles)], -1), y, 2.0, 1.0)[0])
    days, y = b.array(days), b.array(y)

    def model():
        angle = 2 * np.pi * days * b.sample("frequency", b.dist.Uniform(0.05, 2.0))
        size = b.sample("size", normals(b, 0.0, 2.0, 2))
        observe(b, b.dist.Normal(size[0] * b.xp.sin(angle) + size[1] * b.xp.cos(angle), 1.0), y)

    return model, "frequency", truth


def _log_level(xp, absorb, clear, hours):
    level = absorb / (absorb - clear) * (xp.exp(-clear * hours) - xp.exp(-absorb * hours))
    return xp.log(xp.clip(level, 1e-30, None))


def oral_dose(b):
    """Quick absorption with slow elimination gives the same curve as the reverse."""
    hours = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12])
    y = _log_level(np, 1.4, 0.25, hours) + np.random.default_rng(0).normal(0, 0.1, 9)
    first, second = np.meshgrid(np.linspace(-3, 2, 700), np.linspace(-3.001, 1.999, 700))
    gaps = y - _log_level(np, np.exp(first)[..., None], np.exp(second)[..., None], hours)
    logs = stats.multivariate_normal(cov=0.01 * np.eye(9) + 4).logpdf(gaps)
    truth = _moments(np.exp(first), logs - (first**2 + (second + 0.5) ** 2) / 4.5)
    hours, y = b.array(hours), b.array(y)

    def model():
        absorb = b.sample("absorb", b.dist.LogNormal(0.0, 1.5))
        clear = b.sample("clear", b.dist.LogNormal(-0.5, 1.5))
        log_volume = b.sample("log_volume", b.dist.Normal(0.0, 2.0))
        observe(b, b.dist.Normal(_log_level(b.xp, absorb, clear, hours) - log_volume, 0.1), y)

    return model, "absorb", truth


def two_lines(b):
    """A robust regression, on points from two lines."""
    rng = np.random.default_rng(3)
    x = rng.uniform(-2, 2, 24)
    y = np.where(np.arange(24) % 2, 1 + 1.8 * x, -0.8 - 1.2 * x) + rng.normal(0, 0.3, 24)
    slope, level = np.meshgrid(*[np.linspace(-4, 4, 500)] * 2)
    logs = stats.cauchy(level[..., None] + slope[..., None] * x, 0.3).logpdf(y).sum(-1)
    truth, x, y = _moments(slope, logs - (slope**2 + level**2) / 50), b.array(x), b.array(y)

    def model():
        line = b.sample("line", normals(b, 0.0, 5.0, 2))
        observe(b, b.dist.Cauchy(line[0] * x + line[1], 0.3), y)

    return model, "line", truth


def two_lengths(b):
    """A Gaussian process, which is short with little noise or long with much."""
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 10, 30))
    y = np.sin(0.5 * x) + 0.25 * np.sin(5 * x) + rng.normal(0, 0.05, 30)
    squares, lengths, noises = (x[:, None] - x) ** 2, *np.mgrid[-3:3:300j, -6:1:300j]
    values, vectors = np.linalg.eigh(np.exp(-squares / 2 / np.exp(2 * lengths[:, :1, None])))
    variances = values[:, None] + np.exp(2 * noises)[..., None] + 1e-4
    logs = -((y @ vectors)[:, None] ** 2 / variances + np.log(variances)).sum(-1) / 2
    truth = _moments(np.exp(lengths), logs - (lengths**2 + (noises + 1.5) ** 2) / 2)
    squares, unit, y = b.array(squares), b.array(np.eye(30)), b.array(y)

    def model():
        length = b.sample("length", b.dist.LogNormal(0.0, 1.0))
        noise = b.sample("noise", b.dist.LogNormal(-1.5, 1.0))
        covariance = b.xp.exp(-squares / 2 / length**2) + (noise**2 + 1e-4) * unit
        b.sample("y", b.dist.MultivariateNormal(0 * y, covariance), obs=y)

    return model, "length", truth


def beacons(b):
    """A position from its distances to four beacons that lie nearly in a line."""
    spots = np.array([[0, -9], [0.1, -3], [-0.1, 3], [0.05, 9]])
    y = np.linalg.norm([6, 2] - spots, axis=1) + np.random.default_rng(0).normal(0, 0.2, 4)
    grid = np.stack(np.mgrid[-8:8:800j, 0:4:200j], -1)
    logs = stats.norm(np.linalg.norm(grid[..., None, :] - spots, axis=-1), 0.2).logpdf(y).sum(-1)
    truth = _moments(grid[..., 0], logs - (grid**2).sum(-1) / 200)
    spots, y = b.array(spots), b.array(y)

    def model():
        place = b.sample("place", normals(b, 0.0, 10.0, 2))
        observe(b, b.dist.Normal(((place - spots) ** 2).sum(-1) ** 0.5, 0.2), y)

    return model, "place", truth


def changepoint(b):
    """One change of level, in a series that has two."""
    days, grid = np.arange(120.0), np.linspace(0, 120, 6000)
    y = 1.5 * ((days >= 30) & (days < 90)) + np.random.default_rng(1).normal(0, 0.7, 120)
    after = special.expit(days - grid[:, None])
    truth = _moments(grid, _linear(np.stack([1 - after, after], -1), y, 3.0, 0.7)[0])
    days, y = b.array(days), b.array(y)

    def model():
        after = (1 + b.xp.tanh((days - b.sample("day", b.dist.Uniform(0.0, 120.0))) / 2)) / 2
        level = b.sample("level", normals(b, 0.0, 3.0, 2))
        observe(b, b.dist.Normal(level[0] * (1 - after) + level[1] * after, 0.7), y)

    return model, "day", truth


def spike_and_slab(b):
    """Eight predictors, of which the first two are nearly the same. Either will do."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(60, 8))
    x[:, 1] = x[:, 0] + rng.normal(0, 0.1, 60)
    y = 2 * x[:, 0] - 1.5 * x[:, 4] + rng.normal(size=60)
    is_in = np.array(list(itertools.product([False, True], repeat=8)))
    designs = np.broadcast_to(x, (256, 60, 8))
    logs, means, variances = _linear(designs, y, np.where(is_in, 3.0, 0.02), 1.0)
    truth = _moments(means[:, 0], logs + is_in.sum(1) * np.log(1 / 9), variances[:, 0])
    x, y, odds, widths = map(b.array, (x, y, np.array([0.9, 0.1]), np.array([0.02, 3.0])))

    def model():
        parts = b.dist.Categorical(odds), b.dist.Normal(0 * widths, widths)
        weight = b.sample("weight", b.dist.MixtureSameFamily(*parts).expand([8]).to_event(1))
        observe(b, b.dist.Normal(x @ weight, 1.0), y)

    return model, "weight", truth


def signed_groups(b):
    """2,000 groups about the square of an amplitude, whose prior leans to one sign."""
    rng = np.random.default_rng(0)
    y, grid = 4 + rng.normal(size=2000) + rng.normal(size=(2, 2000)), np.linspace(-3, 3, 20_000)
    logs = -2000 / 1.5 * (y.mean() - grid**2) ** 2 / 2 - (grid - 0.5) ** 2 / 4.5
    truth, y = _moments(grid, logs), b.array(y)

    def model():
        amplitude = b.sample("amplitude", b.dist.Normal(0.5, 1.5))
        effect = b.sample("effect", normals(b, 0.0, 1.0, 2000))
        b.sample("y", b.dist.Normal(amplitude**2 + effect + 0 * y, 1.0).to_event(2), obs=y)

    return model, "amplitude", truth


CASES = {
    case.__name__: case
    for case in (
        frequency, oral_dose, two_lines, two_lengths, beacons, changepoint, spike_and_slab,
        signed_groups,
    )
}  # fmt: skip
