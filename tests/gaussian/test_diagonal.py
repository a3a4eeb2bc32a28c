import pytest
import torch
from torch.distributions import MultivariateNormal

import torch_bwvi as bw

from ..support import (
    Mixture,
    close,
    every_route,
    fit,
    gaussian_target,
    kl,
    mixture,
    moments,
    random_gaussian,
    regression,
    regression_data,
    regression_posterior,
    scattered,
    train,
)


def mean_field(exact):
    """The exact mean, and the diagonal of the precision."""
    return MultivariateNormal(exact.loc, torch.diag(1 / exact.precision_matrix.diagonal()))


@every_route
def test_reaches_the_mean_field_optimum(route):
    args, guide = regression_data(), bw.BuresWassersteinGuide(regression, covariance="diagonal")
    train(route, regression, guide, *args, draws=450)
    assert kl(guide, mean_field(regression_posterior(*args))) < 0.02


@pytest.mark.parametrize("dim", [3, 150])
def test_a_plain_density_in_few_and_many_dimensions(dim):
    log_prob, exact = gaussian_target(random_gaussian(dim).precision_matrix)
    result = fit(log_prob, torch.zeros(dim), covariance="diagonal")
    assert result.converged and result.covariance == "diagonal"
    assert kl(result.posterior, mean_field(exact)) < 0.001 * dim


@pytest.mark.parametrize("route", ["fit", "elbo"])
def test_a_mixture_of_them_beats_one(route):
    args, guide = regression_data(), Mixture(regression, covariance="diagonal")
    train(route, regression, guide, *args)
    exact = regression_posterior(*args)
    assert kl(guide, exact) < 0.8 * kl(mean_field(exact), exact)
    close((moments(guide.get_posterior()).loc - exact.loc) / exact.stddev, 0, 0.2)


def test_a_mixture_of_them_finds_separate_modes():
    target = mixture([0.3, 0.7], [[-4.0, 0.0], [4.0, 1.0]], 0.25)
    assert (
        kl(fit(target.log_prob, scattered(4, 2, 4.0), covariance="diagonal").posterior, target)
        < 0.01
    )
