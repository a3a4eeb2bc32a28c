"""Diagnostics, draws, summaries and plots."""

import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import torch

import torch_bwvi as bw

from ..support import (
    both_guides,
    close,
    eight_schools,
    eight_schools_exact,
    fit,
    mixture,
    regression,
    regression_data,
    regression_evidence,
    regression_posterior,
    scattered,
    unconverged,
)


def funnel(x):
    return (
        dist.Normal(0.0, 3.0).log_prob(x[0])
        + dist.Normal(0.0, (x[0] / 2).exp()).log_prob(x[1:]).sum()
    )


@both_guides
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_fit_is_good(Guide, dtype):
    x, y = (part.to(dtype) for part in regression_data())
    found = Guide(regression).fit(x, y, progress=False).diagnose()
    assert found.verdict == "good" and found.pareto_k < 0.7 and found.gradient_norm < 0.1
    assert found.ess > 0.98 * found.num_draws and found.elbo_se < 0.002
    close([found.log_evidence, found.elbo], regression_evidence(x, y), 0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("log_prob", "dim", "verdict"),
    [
        (lambda x: -x.pow(4).sum(), 1, "good"),
        (lambda x: -x.square().sum() - x.pow(4).sum(), 3, "good"),
        (lambda x: (50 * x - x.exp()).sum(), 2, "good"),
        (lambda x: -x.square().log1p().sum(), 1, "poor"),
        (lambda x: -x.square().log1p().sum(), 3, "poor"),
        (funnel, 2, "poor"),
        (funnel, 5, "poor"),
    ],
)
def test_verdicts(log_prob, dim, verdict, seed):
    torch.manual_seed(seed)
    found = fit(log_prob, torch.zeros(dim)).diagnose()
    assert found.verdict == verdict and f"is {verdict}" in str(found)
    assert ("as it is" in found.advice) == (verdict == "good")
    assert ("mcmc()" in found.advice) == (verdict == "poor")


def test_an_exact_mixture_with_equal_weights_is_good():
    target = mixture([0.5, 0.5], [[-5.0], [5.0]], 1.0)
    found = fit(target.log_prob, target, learn_weights=False).diagnose()
    assert found.verdict == "good"
    close(found.log_evidence, 0, 1e-3)


@unconverged
def test_an_unfinished_fit_is_told_to_go_on(float64):
    found = fit(lambda x: -0.5 * (x - 3).square().sum(), torch.zeros(1), max_steps=0).diagnose()
    assert found.verdict == "poor" and "fit again" in found.advice
    close(found.gradient_norm, 3, 1e-9)
    close(found.elbo_se, 3 / found.num_draws**0.5, rtol=0.05)


@both_guides
def test_log_evidence_of_skewed_conjugate_models(Guide):
    def model():
        pyro.sample(
            "n", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=torch.tensor(3.0)
        )
        pyro.sample(
            "k", dist.Binomial(9, pyro.sample("p", dist.Beta(1.0, 1.0))), obs=torch.tensor(2.0)
        )

    exact = math.log(scipy.special.comb(4, 3) / 2**5) + math.log(1 / 10)
    close(Guide(model).fit(progress=False).diagnose().log_evidence, exact, 0.02)


@pytest.mark.filterwarnings("ignore:The importance weights")
def test_resampling_corrects_the_spread_of_tau():
    result, exact = (
        bw.BuresWassersteinGuide(eight_schools).fit(progress=False),
        eight_schools_exact()[1],
    )
    plain, smoothed = (result.sample(10_000, resample=flag)["tau"].std() for flag in (False, True))
    assert abs(smoothed - exact) < abs(plain - exact) / 2


@unconverged
def test_weights_that_are_too_uneven_give_way_to_the_chains():
    result = fit(lambda x: -x.square().sum() / 200, torch.zeros(1), max_steps=0)
    with pytest.warns(UserWarning, match="too uneven.*come from Markov chains"):
        close(result.sample(2000, resample=True)["x"].std(), 10, rtol=0.07)


def test_pareto_k_is_the_tail_index():
    # Under N(0, 1), the ratio to N(0, 1 / (1 - k)) has a Pareto tail of shape k.
    with pytest.warns(bw.ConvergenceWarning):
        result = fit(lambda x: -0.25 * x.square().sum(), torch.zeros(1), max_steps=0)
    close(result.diagnose(200_000).pareto_k, 0.5, 0.1)


@both_guides
def test_draws_slices_and_summary(Guide):
    result = Guide(eight_schools).fit(progress=False)
    draws = result.sample(7)
    assert {name: x.shape for name, x in draws.items()} == {"mu": (7,), "tau": (7,), "z": (7, 8)}
    close(draws["theta"], draws["mu"][:, None] + draws["tau"][:, None] * draws["z"], 1e-5)
    assert result.slices == {"mu": slice(0, 1), "tau": slice(1, 2), "z": slice(2, 10)}
    assert "theta[7]" in str(result.summary()) and "<td>tau</td>" in result.summary()._repr_html_()
    assert "Converged" in repr(result) and "ELBO" in result._repr_html_()


def test_summary_matches_the_exact_posterior():
    args = regression_data()
    found = bw.BuresWassersteinGuide(regression).fit(*args, progress=False).summary([0.975])["beta"]
    exact = regression_posterior(*args)
    close((found["mean"] - exact.loc) / exact.stddev, 0, 0.04)
    close(found["sd"], exact.stddev, rtol=0.03)
    close((found["97.5%"] - exact.loc) / exact.stddev, 1.96, 0.1)


class TestPlots:
    @pytest.fixture(autouse=True)
    def pyplot(self):
        pyplot = pytest.importorskip("matplotlib.pyplot")
        yield pyplot
        pyplot.close("all")

    def test_elbo(self, pyplot):
        result, ax = fit(lambda x: -(x - 99).square().sum(), torch.zeros(1)), pyplot.subplots()[1]
        assert bw.plots.elbo(result, ax) is ax
        close(ax.lines[0].get_ydata(), result.history, rtol=1e-6)

    def test_pairs_draws_two_sigma_ellipses(self):
        result = bw.BuresWassersteinGuide(regression).fit(*regression_data(), progress=False)
        axes = bw.plots.pairs(result, ["beta"])
        outline = torch.tensor(axes[1, 0].lines[0].get_xydata()).float()
        depth = result.posterior.log_prob(result.posterior.loc) - result.posterior.log_prob(outline)
        close(depth, 2, 1e-3)
        assert (
            axes[1, 0].get_xlabel() == "beta[0]" and bw.plots.pairs(result, axes=axes) is not None
        )
        with pytest.raises(ValueError, match="latent sites"):
            bw.plots.pairs(result, ["gamma"])

    def test_flow_still_and_animated(self, pyplot, tmp_path):
        target = mixture([0.5, 0.5], [[-3.0, 0], [3, 0]], 1.0)
        result, ax = fit(target.log_prob, scattered(4, 2, 4.0)), pyplot.subplots()[1]
        assert bw.plots.flow(result, ax) is ax and len(ax.lines) == 3 * 4
        ax, animation = bw.plots.animate_flow(result, frames=3)
        animation.save(tmp_path / "flow.gif", writer="pillow")
        assert ax.get_title() == f"step {result.num_steps}" and len(ax.lines) == 4
        with pytest.raises(ValueError, match="two latents"):
            bw.plots.flow(fit(lambda x: -x.square().sum(), torch.zeros(3)))
