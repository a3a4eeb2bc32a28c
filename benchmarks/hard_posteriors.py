"""Simulated posteriors that are each hard in one way. A case returns a guide to fit."""

import multimodal_posteriors
import posteriors
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_value

import torch_bwvi as bw


def normals(name, scale, *shape):
    return pyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


def positive(name, scale=2.0):
    return pyro.sample(name, dist.HalfNormal(scale))


def observe(fn, y):
    pyro.sample("y", fn.expand(y.shape).to_event(y.dim()), obs=y)


def unscaled_counts():
    """A Poisson regression whose rates overflow at the start."""
    x = torch.cat([torch.ones(300, 1), 40 + 10 * torch.randn(300, 4)], 1)
    y = torch.poisson((1 + 0.02 * x[:, 1:].sum(1)).exp())
    return bw.BuresWassersteinGuide(
        lambda: observe(dist.Poisson((x @ normals("w", 10.0, 5)).exp()), y)
    )


def unscaled_prices():
    """A regression whose noise is ten thousand times the start's."""
    x = torch.cat([torch.ones(300, 1), 70 + 4 * torch.randn(300, 1)], 1)
    y = 1500 * x[:, 1] + 2e4 * torch.randn(300)

    def model():
        noise = pyro.sample("noise", dist.HalfNormal(1.0).mask(False))
        line = pyro.sample("line", dist.Normal(0.0, 1.0).expand([2]).to_event(1).mask(False))
        observe(dist.Normal(x @ line, noise), y)

    return bw.BuresWassersteinGuide(model)


def groups(y, noise=None, **options):
    def model():
        effects = normals("effects", positive("scale"), len(y))
        observe(dist.Normal(effects.unsqueeze(-1), noise or positive("noise")), y)

    return bw.BuresWassersteinGuide(model, **options)


def weak_groups():
    return groups(0.4 * torch.randn(80, 1) + torch.randn(80, 2))


def equal_groups():
    """The scale's posterior lies against zero."""
    return groups(torch.randn(1500, 2))


def collapsed(count, **options):
    start = init_to_value(values={"scale": torch.tensor(1e-4), "effects": torch.zeros(count)})
    return groups(
        1.05 * torch.randn(count, 1),
        0.3,
        init_loc_fn=start,
        init_scale={"effects": 1e-4},
        **options,
    )


def collapsed_dense():
    return collapsed(60)


def collapsed_sparse():
    return collapsed(1000)


def collapsed_mean_field():
    """The nested search does not serve this form."""
    return collapsed(1000, covariance="diagonal")


def binary_groups():
    y = torch.bernoulli((1.5 * torch.randn(2000, 1)).sigmoid().expand(-1, 3))
    return bw.BuresWassersteinGuide(
        lambda: observe(dist.Bernoulli(logits=normals("effects", positive("scale"), 2000, 1)), y)
    )


def smooth_trend():
    """A twice-summed walk, not centred: as its scale halves, its shocks double."""
    y = 10 + (0.2 + 0.04 * torch.randn(40).cumsum(0)).cumsum(0) + torch.randn(40)

    def model():
        line, slopes = normals("line", 30.0, 2), positive("bend", 3.0) * normals("shocks", 1.0, 40)
        observe(dist.Normal(line[0] + (line[1] + slopes.cumsum(0)).cumsum(0), positive("noise")), y)

    return bw.BuresWassersteinGuide(model)


def learned_trend():
    """Nor does it serve a model with a parameter of its own."""
    trend = smooth_trend().model

    def model():
        trend()
        pyro.sample("one", dist.Normal(pyro.param("loc", torch.zeros(())), 1.0), obs=torch.ones(()))

    return bw.BuresWassersteinGuide(model)


def chain(y, link, step=dist.Normal, memory=0.98):
    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0).expand(y.shape).to_event(1).mask(False))
        pyro.factor("walk", step(memory * level[:-1], positive("scale")).log_prob(level[1:]).sum())
        observe(link(level), y)

    return bw.BuresWassersteinGuide(model)


def volatility():
    y = torch.randn(1000) * (0.03 * torch.randn(1000).cumsum(0)).exp()
    return chain(y, lambda level: dist.Normal(0.0, (level / 2).exp()))


def heavy_tailed_chain():
    y = 0.1 * dist.StudentT(4.0).sample((300,)).cumsum(0) + 0.3 * torch.randn(300)
    return chain(y, lambda level: dist.Normal(level, 0.3), lambda *x: dist.StudentT(4.0, *x))


def horseshoe(rows=60, columns=15):
    x = torch.randn(rows, columns)
    y = x[:, 0] - x[:, 1] + torch.randn(rows)

    def model():
        local = pyro.sample("local", dist.HalfCauchy(1.0).expand([columns]).to_event(1))
        observe(dist.Normal(x @ (positive("scale") * local * normals("w", 1.0, columns)), 1.0), y)

    return bw.BuresWassersteinGuide(model)


def wide_horseshoe():
    return horseshoe(100, 200)


def factorisation():
    """Each rating links two small vectors, and all of them can turn together."""
    user, film = torch.randint(400, (10_000,)), torch.randint(300, (10_000,))

    def ratings(a, b):
        return dist.Normal((a[user] * b[film]).sum(-1), 0.7)

    y = ratings(0.7 * torch.randn(400, 3), 0.7 * torch.randn(300, 3)).sample()
    return bw.BuresWassersteinGuide(
        lambda: observe(ratings(normals("a", 0.7, 400, 3), normals("b", 0.7, 300, 3)), y)
    )


def wide(covariance, start):
    """A regression of 20 rows on 600 columns that learns its prior's scale."""
    x = torch.randn(20, 600)
    y = x @ (0.1 * torch.randn(600))

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 10.0))
        observe(dist.Normal(x @ normals("w", scale, 600), 1.0), y)

    values = init_to_value(values={"scale": torch.tensor(start), "w": torch.zeros(600)})
    return bw.BuresWassersteinGuide(model, values, {"w": min(start, 0.1)}, covariance=covariance)


def wide_low_rank():
    return wide("low_rank", 1.0)


def wide_collapsed():
    return wide("low_rank", 1e-5)


def wide_dense():
    return wide("dense", 1.0)


def wide_counts():
    x = torch.randn(40, 2500)
    y = torch.poisson((4 + x @ (0.02 * torch.randn(2500))).exp())
    return bw.BuresWassersteinGuide(
        lambda: observe(dist.Poisson((4 + x @ normals("w", 0.02, 2500)).exp()), y)
    )


def wide_logistic():
    """Dense, in subspace steps, and with no scale for the nested search to hold."""
    x = torch.randn(900, 450) / 10
    y = torch.bernoulli((x @ torch.randn(450)).sigmoid())
    return bw.BuresWassersteinGuide(
        lambda: observe(dist.Bernoulli(logits=x @ normals("w", 1.0, 450)), y)
    )


def mean_field():
    x = 0.3 * torch.randn(400, 1) + torch.randn(400, 100)
    y = torch.bernoulli((0.1 * x @ torch.randn(100)).sigmoid())
    return bw.BuresWassersteinGuide(
        lambda: observe(dist.Bernoulli(logits=x @ normals("w", 1.0, 100)), y), covariance="diagonal"
    )


def network(inputs, hidden, covariance):
    x = torch.randn(100, inputs)
    y = (2 * x[:, 0]).tanh() + 0.1 * torch.randn(100)

    def model():
        w = normals("w", 1.0, inputs + 2, hidden)
        observe(dist.Normal((x @ w[2:] / inputs**0.5 + w[1]).tanh() @ w[0] / 2, 0.2), y)

    return bw.BuresWassersteinGuide(model, covariance=covariance)


def dense_network():
    return network(1, 12, "dense")


def low_rank_network():
    return network(6, 25, "low_rank")


def costly_kernel():
    """Each evaluation factorises a matrix, and the user stops the fit early."""
    x = torch.randn(250, 40)
    y = x[:, :2].sum(1) + 0.2 * torch.randn(250)

    def model():
        scaled = x * pyro.sample("relevance", dist.HalfCauchy(0.1).expand([40]).to_event(1))
        kernel = scaled @ scaled.T + (positive("noise") ** 2 + 1e-4) * torch.eye(250)
        pyro.sample("y", dist.MultivariateNormal(0 * y, kernel), obs=y)

    return bw.BuresWassersteinGuide(model)


def clusters():
    """The start treats both clusters alike."""
    y = torch.tensor([-6.0, -5, -5.5, 4, 5, 6])

    def model():
        parts = dist.Normal(
            normals("centres", 10.0, 2), pyro.sample("sd", dist.LogNormal(0.0, 2.0))
        )
        observe(dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts), y)

    return bw.BuresWassersteinGuide(model)


def learned_prior():
    y = 2 + torch.randn(40, 1) + torch.randn(40, 3)

    def model():
        loc, scale = pyro.param("prior", torch.zeros(2))
        observe(dist.Normal(loc + normals("effects", scale.exp(), 40, 1), 1.0), y)

    return bw.BuresWassersteinGuide(model)


def six_modes():
    parts = dist.Independent(dist.Normal(40 * torch.rand(6, 5) - 20, 1.5), 1)
    target = dist.MixtureSameFamily(dist.Categorical(torch.ones(6)), parts)

    def model():
        x = normals("x", 15.0, 5)
        pyro.factor("modes", target.log_prob(x) - dist.Normal(0.0, 15.0).log_prob(x).sum(-1))

    return bw.GaussianParticleMixtureGuide(model, num_components=8)


def aliases():
    """The start spreads over a hundred peaks."""
    return bw.BuresWassersteinGuide(multimodal_posteriors.frequency(posteriors.backend(None))[0])


def funnel_mixture():
    return bw.GaussianParticleMixtureGuide(
        lambda: normals("x", (normals("width", 3.0) / 2).exp(), 4), num_components=10
    )


def moving_average():
    """In a basis of sines. It has modes at ``theta`` and its reciprocal, and a wall between."""
    cosines = (torch.pi * torch.arange(1, 100) / 100).cos()
    y = (1 + 0.7**2 - 2 * 0.7 * cosines).sqrt() * torch.randn(99)

    def model():
        theta, shock = normals("theta", 2.0), positive("shock")
        observe(dist.Normal(0.0, shock * (1 + theta**2 + 2 * theta * cosines).sqrt()), y)

    return bw.GaussianParticleMixtureGuide(model, num_components=2)


#: The evaluations after which a case is stopped, if its question is how far a fit has got by then.
LIMITS = {costly_kernel: 250, factorisation: 10_000}
CASES = {
    case.__name__: case
    for case in (
        unscaled_counts, unscaled_prices, weak_groups, equal_groups, collapsed_dense,
        collapsed_sparse, binary_groups, smooth_trend, volatility, heavy_tailed_chain, horseshoe,
        wide_low_rank, wide_collapsed, wide_dense, wide_counts, mean_field, dense_network,
        low_rank_network, costly_kernel, clusters, learned_prior, six_modes, funnel_mixture,
        wide_horseshoe, factorisation, moving_average, collapsed_mean_field, learned_trend,
        wide_logistic, aliases,
    )
}  # fmt: skip
