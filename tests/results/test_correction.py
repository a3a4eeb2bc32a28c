"""Linear response, and the diagnosis that rests on it."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw

from ..support import (
    Mixture,
    close,
    eight_schools,
    fit,
    gaussian_target,
    random_gaussian,
    unconverged,
)


@pytest.mark.parametrize("covariance", ["dense", "sparse", "low_rank", "diagonal"])
def test_a_gaussian_target_gets_its_exact_covariance(covariance):
    log_prob, exact = gaussian_target(random_gaussian(5).precision_matrix)
    result = fit(
        log_prob,
        torch.zeros(5),
        covariance=covariance,
        rank=1 if covariance == "low_rank" else None,
    )
    draws = []
    for correct in (False, True):
        torch.manual_seed(0)
        draws.append(result.sample(100_000, correct=correct)["x"])
    close(draws[1].T.cov(), exact.covariance_matrix, 0.03)
    assert torch.allclose(*draws, atol=1e-3) == (covariance in ("dense", "sparse"))


def test_the_spread_of_log_tau():
    guide = bw.BuresWassersteinGuide(eight_schools)
    result, before = guide.fit(progress=False), guide.get_posterior().covariance_matrix
    plain, corrected = (result.sample(20_000, correct=flag) for flag in (False, True))
    assert plain["tau"].log().std() < 0.8
    close(corrected["tau"].log().std(), 1.17, rtol=0.2)  # from posteriordb's reference draws
    close(
        corrected["theta"],
        corrected["mu"][:, None] + corrected["tau"][:, None] * corrected["z"],
        1e-3,
    )
    close(guide.get_posterior().covariance_matrix, before)
    evaluations = result._target.num_evaluations
    assert result.summary(correct=True)["tau"]["sd"] > 1.3 * result.summary()["tau"]["sd"]
    assert result._target.num_evaluations == evaluations


def weak_groups(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, scale)), 1.0), obs=y)


def exact_log_scale(y):
    grid = torch.linspace(-1.5, 1, 2001).double()
    marginal = dist.Normal(0.0, (1 + (2 * grid).exp()).sqrt()[:, None])
    weights = (marginal.log_prob(y).sum(1) - grid**2 / 2).softmax(0)
    return weights @ grid, (weights @ grid**2 - (weights @ grid) ** 2).sqrt()


@pytest.mark.parametrize("covariance", ["auto", "diagonal"])
def test_a_group_scale_among_thousands_is_diagnosed_and_corrected(covariance):
    y = 1.5**0.5 * torch.randn(3000)
    result = bw.BuresWassersteinGuide(weak_groups, covariance=covariance).fit(y, progress=False)
    mean, sd = exact_log_scale(y)
    plain, corrected = (result.sample(2000, correct=flag)["scale"].log() for flag in (False, True))
    close(corrected.std(), sd, rtol=0.1)
    close((corrected.mean() - mean) / sd, 0, 0.3)
    found = result.diagnose(200)
    assert (
        found.verdict == "poor"
        and "correct=True" in found.advice
        and list(found.sites) == ["scale"]
    )
    close(found.sites["scale"].sd, plain.std() / sd - 1, 0.05)


@pytest.mark.parametrize("covariance", ["auto", "diagonal"])
def test_a_scale_among_many_coefficients(covariance):
    x, y = torch.randn(1500, 24), 2**0.5 * torch.randn(1500)

    def model():
        weak_groups(y - x @ pyro.sample("b", dist.Normal(0.0, 10.0).expand([24]).to_event(1)))

    result = bw.BuresWassersteinGuide(model, covariance=covariance).fit(progress=False)
    draws = result.sample(4000, correct=True)
    residuals = y - x @ torch.linalg.lstsq(x, y).solution
    close(draws["scale"].log().std(), exact_log_scale(residuals)[1], rtol=0.1)
    close(draws["b"].std(0), residuals.std() * (x.T @ x).inverse().diag().sqrt(), rtol=0.1)


def test_a_large_fit_that_is_right_does_not_read_poor():
    y = 10 * torch.randn(3000)
    found = bw.BuresWassersteinGuide(weak_groups).fit(y, progress=False).diagnose()
    assert found.verdict == "good" and abs(found.sites["scale"].sd) < 0.05


def test_named_sites_arviz_and_the_pair_plot():
    result = bw.BuresWassersteinGuide(eight_schools).fit(progress=False)
    close(
        result.sample(20_000, correct=["mu"])["tau"].log().std(),
        result.posterior.stddev[1],
        rtol=0.05,
    )
    with pytest.raises(ValueError, match="correct must be.*'tau'"):
        result.sample(1, correct=["theta"])
    pytest.importorskip("arviz_base")
    assert result.to_arviz(4000, correct=True).posterior["tau"].pipe(lambda x: x.std()) > 3.2
    pyplot = pytest.importorskip("matplotlib.pyplot")
    spans = [
        bw.plots.pairs(result, ["mu", "tau"], correct=flag)[1, 0].lines[0].get_ydata()
        for flag in (False, True)
    ]
    pyplot.close("all")
    assert spans[1].std() > 1.3 * spans[0].std()


def test_a_mixture_is_refused():
    with pytest.raises(ValueError, match="one Gaussian.*resample=True"):
        Mixture(eight_schools).fit(progress=False).sample(1, correct=True)


@unconverged
def test_a_response_that_is_not_to_be_trusted_is_named_and_finite():
    result = fit(lambda x: -(x**2 - 9).square().sum(), torch.zeros(1), max_steps=0)
    with pytest.warns(UserWarning, match="'x' is not to be trusted") as caught:
        draws = result.sample(2000, correct=True)["x"]
    assert len(caught) == 2  # it has not converged, and its curvature is negative
    close(draws.std(), 1, 0.05)
