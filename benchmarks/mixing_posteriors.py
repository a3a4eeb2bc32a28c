"""Posteriors on which Markov chains are known to struggle, with simulated data.

Each is written once for Pyro and NumPyro, as in posteriors.py.
"""

import numpy as np
from posteriors import normals, observe


def sparse_dirichlet(b):
    """Half of the categories are empty, and their shares span hundreds of decades."""
    counts = b.array(np.array([31, 0, 0, 12, 0, 3, 0, 9]))

    def model():
        shares = b.sample("shares", b.dist.Dirichlet(b.array(np.full(8, 0.05))))
        b.sample("counts", b.dist.Multinomial(55, shares), obs=counts)

    return model


def saturation(b):
    """Sales that saturate in the spending on two channels, over a narrow range of it."""
    rng = np.random.default_rng(0)
    spend = rng.uniform(0.25, 1.8, (80, 2))
    y = 2 + (spend**1.3 / (spend**1.3 + 0.6**1.3)) @ [1.5, 0.8] + rng.normal(0, 0.15, 80)
    logs, y = b.array(np.log(spend)), b.array(y)

    def model():
        base = b.sample("base", b.dist.Normal(0.0, 4.0))
        noise = b.sample("noise", b.dist.HalfNormal(1.0))
        with b.plate("channels", 2):
            half = b.sample("half", b.dist.Gamma(3.0, 5.0))
            shape = b.sample("shape", b.dist.Gamma(4.0, 3.0))
            top = b.sample("top", b.dist.HalfNormal(2.0))
        effects = top / (1 + b.xp.exp(shape * (b.xp.log(half) - logs)))
        observe(b, b.dist.Normal(base + effects.sum(-1), noise), y)

    return model


def _elimination(xp, top, half, start):
    """Michaelis and Menten's equation, by the midpoint rule."""
    levels = [start]
    for _ in range(16):
        middle = levels[-1] * xp.exp(-0.25 * top / (half + levels[-1]))
        levels.append(levels[-1] * xp.exp(-0.5 * top / (half + middle)))
    return xp.stack(levels[1:])


def ode_rates(b):
    """The data fix little more than the ratio of two rates."""
    levels = _elimination(np, 3.0, 12.0, 5.0)
    y = b.array(levels * np.exp(np.random.default_rng(0).normal(0, 0.08, 16)))

    def model():
        top = b.sample("top", b.dist.LogNormal(0.0, 1.5))
        half = b.sample("half", b.dist.LogNormal(1.0, 1.5))
        start = b.sample("start", b.dist.LogNormal(1.5, 1.0))
        noise = b.sample("noise", b.dist.HalfNormal(0.5))
        observe(b, b.dist.LogNormal(b.xp.log(_elimination(b.xp, top, half, start)), noise), y)

    return model


def _infections(xp, growth):
    past = [12.0] * 3
    for rate in growth:
        past.append(rate * (0.3 * past[-1] + 0.45 * past[-2] + 0.25 * past[-3]))
    return xp.stack(past[3:])


def renewal(b):
    """An epidemic whose reproduction number takes a random walk that is not centred."""
    rng = np.random.default_rng(0)
    walk = 0.35 - 0.007 * np.arange(35) + rng.normal(0, 0.05, 35).cumsum()
    y = b.array(rng.poisson(_infections(np, np.exp(walk))))

    def model():
        first = b.sample("first", b.dist.Normal(0.0, 0.5))
        step = b.sample("step", b.dist.HalfNormal(0.1))
        walk = first + step * b.xp.cumsum(b.sample("shocks", normals(b, 0.0, 1.0, 35)), -1)
        observe(b, b.dist.Poisson(_infections(b.xp, b.xp.exp(walk))), y)

    return model


def truncated_hierarchy(b):
    """Three positive rates from a truncated normal, each seen once through much noise."""
    y = b.array(np.array([0.4, 1.6, 0.9]))

    def model():
        loc = b.sample("loc", b.dist.HalfNormal(1.5))
        scale = b.sample("scale", b.dist.HalfNormal(0.5))
        rates = b.sample("rates", b.dist.HalfNormal(1.0).expand([3]).to_event(1).mask(False))
        share = b.dist.Normal(0.0, 1.0).cdf(loc / scale)
        b.factor("prior", (b.dist.Normal(loc, scale).log_prob(rates) - b.xp.log(share)).sum())
        observe(b, b.dist.Normal(rates, 1.0), y)

    return model


def item_response(b):
    """Two parameters for each of 15 items, and 100 abilities. Only the priors fix the scale."""
    rng = np.random.default_rng(0)
    logits = np.exp(rng.normal(0, 0.3, 15)) * (rng.normal(size=(100, 1)) - rng.normal(size=15))
    y = b.array(rng.random((100, 15)) < 1 / (1 + np.exp(-logits)))

    def model():
        spreads = b.sample("spreads", b.dist.HalfCauchy(2.0).expand([3]).to_event(1))
        level = b.sample("level", b.dist.Normal(0.0, 3.0))
        ability = b.sample("ability", normals(b, 0.0, spreads[0], 100))
        difficulty = b.sample("difficulty", normals(b, level, spreads[1], 15))
        slope = b.xp.exp(b.sample("log_slope", normals(b, 0.0, spreads[2], 15)))
        answers = b.dist.Bernoulli(logits=slope * (ability[:, None] - difficulty))
        b.sample("y", answers.to_event(2), obs=y)

    return model


def laplace_funnel(b):
    """A lasso of 30 weak effects, centred on a scale that may be near zero."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 30))
    x, y = b.array(x), b.array(x @ rng.laplace(0, 0.05, 30) + rng.normal(size=60))

    def model():
        scale = b.sample("scale", b.dist.HalfNormal(1.0))
        noise = b.sample("noise", b.dist.HalfNormal(2.0))
        weights = b.sample("weights", b.dist.Laplace(0.0, scale).expand([30]).to_event(1))
        observe(b, b.dist.Normal(x @ weights, noise), y)

    return model


CASES = {
    case.__name__: case
    for case in (
        sparse_dirichlet,
        saturation,
        ode_rates,
        renewal,
        truncated_hierarchy,
        item_response,
        laplace_funnel,
    )
}
