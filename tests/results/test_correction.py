"""Linear response, on each site's own scale."""

import re

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._results import budget
from torch_bwvi._targets.target import Target

from ..support import (
    Mixture,
    close,
    eight_schools,
    eight_schools_exact,
    fit,
    gaussian_target,
    random_gaussian,
    unconverged,
)

distrusted = pytest.mark.filterwarnings("ignore:The correction of")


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


@distrusted
def test_the_spread_of_tau_on_both_scales(monkeypatch):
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
    monkeypatch.delattr(Target, "derivatives")  # it is computed once
    table = result.summary(correct=True)["tau"]
    close(table["sd"], eight_schools_exact()[1], rtol=0.15)
    assert table["5%"] < 0.4 < result.summary()["tau"]["5%"]  # truly 0.26


@distrusted
@pytest.mark.parametrize(
    "exact",
    [
        dist.Gamma(1.0, 3.0),
        dist.Beta(1.0, 30.0),
        dist.Beta(30.0, 1.0),
        dist.Dirichlet(torch.tensor([1.0, 2.0, 10.0, 30.0])),
    ],
    ids=["positive", "near zero", "near one", "simplex"],
)
def test_a_constrained_site_does_not_overshoot(exact):
    result = bw.BuresWassersteinGuide(lambda: pyro.sample("x", exact)).fit(progress=False)
    table = result.summary(correct=True)["x"]
    before, after = ((x["sd"] / exact.stddev - 1).abs() for x in (result.summary()["x"], table))
    assert before.max() > 0.12 and after.max() < 0.6 * before.max()
    close((table["mean"] - exact.mean) / exact.stddev, 0, 0.06)


@distrusted
def test_the_exact_marginals_of_a_large_model_are_those_of_the_corrected_draws():
    def model():
        pyro.sample("before", dist.Normal(0.0, 1.0).expand([2100]).to_event(1))
        pyro.sample("x", dist.Gamma(1.0, 1.0))

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    table, draws = result.summary(correct=True)["x"], result.sample(4000, correct=True)["x"]
    close([table["mean"], table["sd"]], [draws.mean(), draws.std()], rtol=0.08)
    close([(draws < table[x]).float().mean() for x in ("5%", "95%")], [0.05, 0.95], 0.015)
    assert table["5%"] < 0.7 * result.summary()["x"]["5%"]


@unconverged
def test_the_work_has_a_limit_and_a_progress_bar(monkeypatch, capsys):
    """These 40 latents need some hundred products, and the fit that stopped early took few."""
    log_prob, _ = gaussian_target(random_gaussian(40).precision_matrix)
    result = bw.fit(log_prob, torch.zeros(40), covariance="low_rank", rank=2, max_steps=2)
    monkeypatch.setattr(budget, "SECOND", 0)
    with pytest.warns(UserWarning, match="'x' is not to be trusted") as caught:
        assert result.sample(10, correct=True)["x"].isfinite().all()
    assert any("limit on work" in str(warning.message) for warning in caught)
    assert re.search(r"Correcting: [1-9]", capsys.readouterr().err)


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
    assert found.verdict == "poor" and list(found.sites) == ["scale"]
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


@distrusted
def test_named_sites_arviz_and_the_pair_plot():
    result = bw.BuresWassersteinGuide(eight_schools).fit(progress=False)
    close(
        result.sample(20_000, correct=["mu"])["tau"].log().std(),
        result.posterior.stddev[1],
        rtol=0.05,
    )
    with pytest.raises(ValueError, match="correct must be.*'tau'"):
        result.sample(1, correct=["theta"])
    assert result.to_arviz(4000, correct=True).posterior["tau"].quantile(0.05) < 0.4  # truly 0.26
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
