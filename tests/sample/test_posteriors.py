"""From each kind of fit to a posterior that is known."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import config_enumerate
from scipy import special, stats
from torch.distributions import MultivariateNormal

import torch_bwvi as bw

from ..support import (
    chain,
    chain_posterior,
    close,
    fit,
    mixture,
    regression_data,
    regression_posterior,
)


def chains_of(model, *args, min_ess=400, **options):
    result = bw.BuresWassersteinGuide(model, **options).fit(*args, progress=False)
    return result.mcmc(min_ess, progress=False)


def matches(draws, mean, sd):
    """Within some four standard errors at an effective size of 400."""
    close((draws.mean(0) - mean) / sd, 0, 0.2)
    close(draws.std(0) / sd, 1, 0.15)


def test_neals_funnel():
    def funnel():
        v = pyro.sample("v", dist.Normal(0.0, 3.0))
        pyro.sample("x", dist.Normal(0.0, (v / 2).exp()).expand([9]).to_event(1))

    chains = chains_of(funnel, min_ess=1000)
    draws = chains.get_samples()
    assert chains.converged and "carry" in repr(chains)
    matches(draws["v"], 0, 3)
    matches(draws["x"] / (draws["v"][:, None] / 2).exp(), 0, 1)
    close((draws["v"] < -5).float().mean(), stats.norm.cdf(-5 / 3), 0.025)


def test_a_skewed_conjugate_posterior():
    def model(counts):
        rate = pyro.sample("rate", dist.Gamma(0.5, 1.0))
        pyro.sample("counts", dist.Poisson(rate).expand([3]).to_event(1), obs=counts)

    rate = chains_of(model, torch.zeros(3), min_ess=2000).get_samples()["rate"]
    matches(rate.log(), special.digamma(0.5) - math.log(4), math.pi / 2**0.5)
    levels = torch.tensor([0.05, 0.5, 0.95])
    close(stats.gamma(0.5, scale=1 / 4).cdf(rate.quantile(levels).cpu()), levels, 0.03)


def test_two_modes_get_their_true_shares_whatever_the_fit_says():
    exact = mixture([0.15, 0.85], [[-8.0, 0], [8, 3]], [0.3, 2.0])
    start = mixture([0.5, 0.5], [[-7.0, 0], [7, 0]], 1.0)
    result = fit(exact.log_prob, start, learn_weights=False)
    chains = result.mcmc(2000, progress=False)
    x = chains.get_samples()["x"]
    assert chains.converged
    close((x[:, 0] < 0).float().mean(), 0.15, 0.03)
    matches(x[x[:, 0] > 4], torch.tensor([8, 3]), 2**0.5)


@pytest.mark.parametrize(
    ("covariance", "length"),
    [("dense", 20), ("diagonal", 20), ("low_rank", 20), ("sparse", 20), ("sparse", 400)],
)
def test_every_form_of_covariance(covariance, length):
    y = torch.randn(length)
    draws = chains_of(chain, y, covariance=covariance).get_samples()
    exact = chain_posterior(y)
    matches(torch.cat([draws["level"][:, None], draws["x"]], 1), exact.mean, exact.stddev)


def test_the_scale_of_many_groups_that_do_not_differ():
    def model(y):
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, scale)), 1.0), obs=y)

    y, grid = torch.randn(400), torch.linspace(0.001, 1, 500)
    exact = dist.Normal(0.0, (1 + grid[:, None] ** 2).sqrt()).log_prob(y).sum(-1) - grid**2 / 2
    mean, square = torch.stack([grid, grid**2]) @ exact.softmax(0)
    matches(chains_of(model, y).get_samples()["scale"], mean, (square - mean**2).sqrt())


def test_enumerated_sites_are_summed_out():
    @config_enumerate
    def model(y):
        share = pyro.sample("share", dist.Beta(1.0, 1.0))
        with pyro.plate("data", len(y)):
            pyro.sample("y", dist.Normal(20 * pyro.sample("z", dist.Bernoulli(share)), 1.0), obs=y)

    draws, exact = (
        chains_of(model, torch.tensor([20.0, 0, 0, 0, 0])).get_samples(),
        stats.beta(2, 5),
    )
    assert list(draws) == ["share"]
    matches(draws["share"], exact.mean(), exact.std())


def test_a_fit_on_minibatches_is_sampled_with_all_the_data():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("data", len(x), subsample_size=25) as rows:
            pyro.sample("y", dist.Normal(x[rows] @ beta, 1.0), obs=y[rows])

    args = regression_data(110)
    exact = regression_posterior(*args)
    matches(chains_of(model, *args).get_samples()["beta"], exact.mean, exact.stddev)


def test_subsampled_groups_are_all_sampled():
    def model(y):
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", len(y), subsample_size=8) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(loc, 1.0)), 1.0), obs=y[rows])

    y = torch.randn(20) + 2
    draws, loc, variance = chains_of(model, y).get_samples(), y.sum() / 22, 1 / 11
    matches(draws["loc"], loc, variance**0.5)
    matches(draws["x"], (y + loc) / 2, (1 / 2 + variance / 4) ** 0.5)


def test_a_models_own_parameters_are_held():
    def model(y):
        x = pyro.sample("x", dist.Normal(pyro.param("loc", torch.zeros(())), 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    result = bw.BuresWassersteinGuide(model).fit(torch.tensor(5.0), progress=False)
    fitted, chains = pyro.param("loc").item(), result.mcmc(progress=False)
    assert pyro.param("loc") == fitted and "held at their fitted values" in chains.message
    matches(chains.get_samples()["x"], (5 + fitted) / 2, 0.5**0.5)


def test_a_model_that_can_only_be_looped_over():
    def huber(x):
        return -(x[0] ** 2) / 2 if x[0].abs() < 50 else 1250 - 50 * x[0].abs()

    result = fit(huber, torch.ones(1))
    assert result.route == "loop"
    matches(result.mcmc(progress=False).get_samples()["x"], 0, 1)


def test_a_density_that_float32_rounds_too_coarsely():
    exact = MultivariateNormal(torch.zeros(2), torch.eye(2))
    result = fit(lambda x: 3e7 - x.square().sum() / 2, exact)
    draws = result.mcmc(2000, progress=False).get_samples()["x"]
    assert draws.dtype == torch.float32
    close(draws.std(0), 1, 0.06)
