import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

import torch_bwvi as bw

from ..support import (
    close,
    fit,
    gaussian_target,
    guides_on,
    kl,
    regression,
    regression_data,
    regression_posterior,
    run_svi,
    train,
)


def wide(x, y):
    beta = pyro.sample("beta", dist.Normal(0.0, 0.1).expand([x.shape[1]]).to_event(1))
    pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)


def wide_data(rows, columns):
    x, y = torch.randn(rows, columns), torch.randn(rows)
    marginal = 0.01 * x.double() @ x.double().T + torch.eye(rows)
    return x, y, float(dist.MultivariateNormal(0 * y.double(), marginal).log_prob(y.double()))


def test_auto_takes_it_for_a_wide_regression_and_grows_its_rank():
    x, y, evidence = wide_data(50, 2100)
    result = bw.BuresWassersteinGuide(wide).fit(x, y, progress=False)
    assert result.converged and result.covariance == "low_rank"
    assert "rank 64, grown until the rest does not matter" in repr(result)
    close(result.elbo, evidence, 0.1)
    exact = regression_posterior(x, y, 0.1)
    close(result.posterior.stddev, exact.stddev, rtol=0.02)
    close((result.posterior.mean - exact.loc) / exact.stddev, 0, 0.03)


@pytest.mark.parametrize(
    ("form", "start"), [("low_rank", 1.0), ("low_rank", 1e-5), ("dense", 1e-5)]
)
def test_a_wide_regression_learns_its_prior_scale(form, start):
    x = torch.randn(20, 600)
    y = x @ (0.1 * torch.randn(600))

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 10.0))
        beta = pyro.sample("beta", dist.Normal(0.0, scale).expand([600]).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    values = {"scale": torch.tensor(start), "beta": torch.zeros(600)}
    guide = bw.BuresWassersteinGuide(
        model, init_to_value(values=values), {"beta": min(start, 0.1)}, covariance=form
    )
    assert guide.fit(progress=False).converged

    def evidence(scales):
        marginal = scales[..., None, None] ** 2 * (x @ x.T) + torch.eye(20)
        return dist.MultivariateNormal(0 * y, marginal).log_prob(y)

    close(evidence(guide.median()["scale"]), evidence(torch.linspace(0.03, 0.3, 200)).max(), 0.3)


def test_a_wide_regression_with_an_exponential_link():
    x = torch.randn(25, 3000)
    y = torch.poisson((5 + x @ (0.015 * torch.randn(3000))).exp())

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 0.015).expand([3000]).to_event(1))
        rate = pyro.deterministic("rate", (5 + x @ beta).exp())
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)

    result = bw.BuresWassersteinGuide(model).fit(max_steps=100, progress=False)
    assert result.converged
    # With a latent to spare for each row, a rate is known about as well as its count tells.
    rate = result.summary()["rate"]
    close((rate["mean"] - y) / y.sqrt(), 0, 0.6)
    close(rate["sd"], y.sqrt(), rtol=0.2)


def test_a_fixed_rank_keeps_the_stiffest_directions():
    axes = torch.linalg.qr(torch.randn(100, 3)).Q
    precision = torch.eye(100) + axes * torch.tensor([1e4, 1e3, 1e2]) @ axes.T
    log_prob, exact = gaussian_target(precision)
    result = fit(log_prob, torch.zeros(100), covariance="low_rank", rank=3)
    assert "rank 3, as asked" in repr(result) and kl(result.posterior, exact) < 0.05


def test_auto_never_takes_an_approximate_form_in_silence():
    x, y, _ = wide_data(30, 2100)
    with pytest.warns(UserWarning, match="approximate form.*nats"):
        bw.BuresWassersteinGuide(wide, rank=4).fit(
            x, y, progress=False, callback=lambda s: s.number == 10
        )


@guides_on("fit elbo trace", "fit torch")
def test_every_route(Guide, route, device):
    with torch.device("cpu"):  # the same data everywhere, since single draws are slow on some
        args = [x.to(device) for x in regression_data(columns=4)]
    guide = Guide(regression, covariance="low_rank", rank=2)
    train(route, regression, guide, *args, draws=250)
    exact = regression_posterior(*args)
    # The mean field loses over a nat here, and rank two all but nothing.
    assert kl(guide, exact) < 0.1


def test_a_network_ends_far_above_the_mean_field():
    x = torch.randn(100, 8)
    y = (2 * x[:, 0]).tanh() + x[:, 1] + 0.1 * torch.randn(100)

    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([9, 40]).to_event(2))
        pyro.sample("y", dist.Normal((x @ w[:8] / 3).tanh() @ w[8] / 3, 0.3).to_event(1), obs=y)

    low_rank = bw.BuresWassersteinGuide(model, covariance="low_rank").fit(progress=False)
    plain = pyro.infer.autoguide.AutoNormal(model)
    run_svi(model, plain, (), 1000, optim=pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.998}))
    assert low_rank.converged and low_rank.reason == "plateau"
    assert "to a plateau" in low_rank.message and "tolerance" in low_rank.message
    assert low_rank.converged and low_rank.elbo > 10 - pyro.infer.Trace_ELBO(100).loss(model, plain)


def test_a_factorisation_ends_and_says_what_its_rank_leaves_out():
    user, film = torch.randint(450, (9000,)), torch.randint(250, (9000,))
    truth = (torch.randn(450, 3)[user] * torch.randn(250, 3)[film]).sum(-1)
    y = truth + 0.7 * torch.randn(9000)

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0).expand([450, 3]).to_event(2))
        b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([250, 3]).to_event(2))
        pyro.sample("y", dist.Normal((a[user] * b[film]).sum(-1), 0.7).to_event(1), obs=y)

    guide = bw.BuresWassersteinGuide(model)
    with pytest.warns(UserWarning, match="approximate form.*nats"):
        assert guide.fit(max_steps=600, progress=False).converged
    a, b = guide.median().values()
    assert ((a[user] * b[film]).sum(-1) - truth).std() < 0.45
