"""``correct=True``: the linear response where it passes its check, and else the chains."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._check import correction
from torch_bwvi._report.drawing import Drawing
from torch_bwvi._sample.kernels import hmc
from torch_bwvi._target.target import Target

from ..support import (
    close,
    eight_schools,
    eight_schools_exact,
    fit,
    gaussian_target,
    random_gaussian,
    scattered,
    unconverged,
)
from .exact import binary_groups


def from_chains(cause=""):
    return pytest.warns(UserWarning, match=f"{cause}.*come from Markov chains")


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


def test_where_the_check_fails_the_chains_stand_in(monkeypatch):
    guide = bw.BuresWassersteinGuide(eight_schools)
    result, before = guide.fit(progress=False), guide.get_posterior().covariance_matrix
    with from_chains("does not pass its check"):
        table = result.summary(correct=True)
    close(table["tau"]["sd"], eight_schools_exact()[1], rtol=0.1)
    close(table["tau"]["5%"], 0.26, 0.1)  # from posteriordb's reference draws
    assert "of the Markov chains" in repr(table)
    close(guide.get_posterior().covariance_matrix, before)
    monkeypatch.delattr(Target, "derivatives")  # they are run once
    pyplot = pytest.importorskip("matplotlib.pyplot")
    with from_chains():
        draws, data = result.sample(5000, correct=True), result.to_arviz(900, correct=True)
        assert bw.plots.pairs(result, ["mu", "tau"], correct=True)[0, 1].get_legend()
    pyplot.close("all")
    close(draws["tau"].log().std(), 1.17, rtol=0.1)
    close(draws["theta"], draws["mu"][:, None] + draws["tau"][:, None] * draws["z"], 1e-3)
    assert data.posterior["tau"].shape == (1, 900)


@pytest.mark.parametrize(
    "exact",
    [dist.Gamma(1.0, 3.0), dist.Dirichlet(torch.tensor([1.0, 2.0, 10.0, 30.0]))],
    ids=["positive", "simplex"],
)
def test_a_skewed_site_is_right(exact):
    result = bw.BuresWassersteinGuide(lambda: pyro.sample("x", exact)).fit(progress=False)
    with from_chains():
        table = result.summary(correct=True)["x"]
    assert (result.summary()["x"]["sd"] / exact.stddev - 1).abs().max() > 0.12
    close(table["sd"], exact.stddev, rtol=0.07)
    close((table["mean"] - exact.mean) / exact.stddev, 0, 0.06)


def test_a_biased_mean_is_mended():
    exact = binary_groups(600, 2, 2.0)
    result = bw.BuresWassersteinGuide(exact.model).fit(progress=False)
    assert exact.errors(result.summary()["scale"])[0] > 0.5
    with from_chains():
        close(exact.errors(result.summary(correct=True)["scale"]), 0, 0.15)


@unconverged
def test_so_is_a_fit_that_has_no_response():
    log_prob, exact = gaussian_target(random_gaussian(2).precision_matrix)
    for cause, result in {
        "has not converged": fit(log_prob, torch.zeros(2), max_steps=0),
        "one Gaussian": fit(log_prob, scattered(2, 2, 1.0)),
    }.items():
        with from_chains(cause):
            close(result.summary(correct=True)["x"]["sd"], exact.stddev, rtol=0.06)


def test_the_work_has_a_limit_and_a_progress_bar(monkeypatch, capsys):
    log_prob, exact = gaussian_target(random_gaussian(10).precision_matrix)
    result = bw.fit(log_prob, torch.zeros(10), covariance="diagonal")
    monkeypatch.setattr(correction, "_SHARE", 0)
    monkeypatch.setattr(correction, "_SECONDS", 0)
    with from_chains():
        close(result.summary(correct=True)["x"]["sd"], exact.stddev, rtol=0.06)
    assert "Correcting: " in (shown := capsys.readouterr().err) and "Sampling: " in shown


@unconverged
def test_chains_that_do_not_converge_are_refused(monkeypatch):
    monkeypatch.setattr("torch_bwvi._sample.run._GRADIENTS_A_DRAW", 0.01)
    result = fit(lambda x: -(x**2 - 9).square().sum(), torch.zeros(40), max_steps=0)
    with pytest.raises(ValueError, match="run in its place. The chains have not converged"):
        result.sample(10, correct=True)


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


def test_a_scale_among_many_coefficients():
    x, y = torch.randn(1500, 24), 2**0.5 * torch.randn(1500)

    def model():
        weak_groups(y - x @ pyro.sample("b", dist.Normal(0.0, 10.0).expand([24]).to_event(1)))

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    draws = result.sample(4000, correct=True)
    residuals = y - x @ torch.linalg.lstsq(x, y).solution
    close(draws["scale"].log().std(), exact_log_scale(residuals)[1], rtol=0.1)
    close(draws["b"].std(0), residuals.std() * (x.T @ x).inverse().diag().sqrt(), rtol=0.1)


def test_a_small_error_in_the_energy_does_not_spoil_a_large_check(monkeypatch):
    trajectory = hmc.trajectory

    def rougher(*args):
        end, kinetic, diverged = trajectory(*args)
        return end, kinetic - (torch.arange(len(kinetic)) % 6 == 0).to(kinetic), diverged

    y = 2**0.5 * torch.randn(20_000)
    result = bw.BuresWassersteinGuide(weak_groups).fit(y, progress=False)
    monkeypatch.setattr(hmc, "trajectory", rougher)
    monkeypatch.delattr(Drawing, "_instead")
    draws = result.sample(500, correct=True)
    close(draws["scale"].log().std(), exact_log_scale(y)[1], rtol=0.15)


def test_named_sites_have_exact_marginals():
    log_prob, exact = gaussian_target(torch.tensor([[1.0, 0.8], [0.8, 1.0]]))

    def model():
        pyro.factor(
            "pair", log_prob(pyro.sample("x", dist.Normal(0.0, 1e3).expand([2]).to_event(1)))
        )
        pyro.sample("other", dist.Normal(0.0, 1.0))

    result = bw.BuresWassersteinGuide(model, covariance="diagonal").fit(progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(result.summary(correct=["x"])["x"]["sd"], exact.stddev, rtol=0.03)
    with pytest.raises(ValueError, match="correct must be.*'other'"):
        result.sample(1, correct=["pair"])
    pyplot = pytest.importorskip("matplotlib.pyplot")
    spans = [
        bw.plots.pairs(result, "x", correct=x)[1, 0].lines[0].get_ydata() for x in (False, True)
    ]
    pyplot.close("all")
    close(spans[1].std() / spans[0].std(), 1 / 0.6, rtol=0.05)
