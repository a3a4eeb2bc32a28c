"""What draws and their tables hold: deterministic sites, noise, angles, NaN and closed forms."""

import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.integrate
import scipy.stats
import torch
from pyro.infer import Predictive

import torch_bwvi as bw

from ..support import Mixture, both_guides, close, fit, unconverged


def fitted(model, *args, Guide=bw.BuresWassersteinGuide):
    return Guide(model).fit(*args, progress=False)


def test_the_items_are_latents_and_the_rest_is_made_when_asked_for():
    calls = []

    def model(x, y=None):
        calls.append(None)
        mean = pyro.deterministic("mean", x * pyro.sample("slope", dist.Normal(0.0, 10.0)))
        pyro.sample("y", dist.Normal(mean, 0.1).to_event(1), obs=y)

    x = torch.tensor([1.0, 2.0, 3.0])
    result = fitted(model, x, 2 * x)
    chains = result.mcmc(progress=False)
    calls.clear()
    every = result.sample(50), chains.get_samples(50), chains.get_samples(5, group_by_chain=True)
    assert not calls
    for draws in every:
        assert isinstance(draws, dict) and list(draws) == ["slope"] and "mean" not in draws
        close(draws["mean"], draws["slope"][..., None] * x, 1e-5)
        assert draws.get("mean") is draws["mean"] and draws.get("other") is None
        assert "slope [" in repr(draws) and "by name: mean" in repr(draws)
        with pytest.raises(KeyError):
            draws["other"]
    for draws in every[:2]:
        close(Predictive(model, draws)(10 * x)["y"].mean(0), 20 * x, rtol=0.02)


def test_picked_draws_repeat_only_if_they_must():
    chains = fit(lambda x: -x.square().sum(), torch.zeros(1).double()).mcmc(progress=False)
    kept = chains.get_samples()["x"]
    for times in (1, 3):
        picked = chains.get_samples(times * len(kept))["x"]
        assert torch.equal(picked.sort(0).values, kept.repeat(times, 1).sort(0).values)
    grouped, some = (chains.get_samples(n, group_by_chain=True)["x"] for n in (None, 9))
    assert all(map(torch.Tensor.all, map(torch.isin, some, grouped)))


OWN = np.random.default_rng(0)
NOISES = {
    "sample": lambda mu: dist.Normal(mu, 1.0).sample(),
    "rsample": lambda mu: dist.Normal(mu, 1.0).rsample(),
    "randn": lambda mu: mu + torch.randn(()),
    "numpy": lambda mu: mu + np.random.normal(),
    "random": lambda mu: mu + random.gauss(0, 1),
    "own generator": lambda mu: mu + OWN.normal(),
}


@pytest.mark.parametrize("noise", NOISES)
def test_each_draw_has_noise_of_its_own(noise, replayed):
    def model():
        mu = pyro.sample("mu", dist.Normal(3.0, 0.5))
        pyro.deterministic("twice", 2 * pyro.deterministic("new", NOISES[noise](mu)))

    result = fitted(model)
    draws = result.sample(1000)
    close([draws["new"].mean(), (draws["new"] - draws["mu"]).std()], [3, 1], 0.11)
    close(draws["twice"], 2 * draws["new"])
    assert (result.sample(5)["new"] - draws["new"][:5]).abs().min() > 0
    if noise in ("sample", "numpy"):
        chains = result.mcmc(2000, num_chains=4, progress=False)
        assert chains.converged and replayed in repr(chains) and result.route == "vmap"
        close(chains.summary()["new"]["sd"], 1.25**0.5, rtol=0.08)
    if noise == "sample":
        close(result.summary()["new"]["sd"], 1.25**0.5, rtol=0.03)
        assert result.diagnose().verdict == "good"


def test_noise_differs_between_minibatches_and_between_replicates():
    y = torch.randn(12)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 0.01))
        pyro.deterministic("one", mu + torch.randn(()))
        with pyro.plate("data", 12, subsample_size=4) as rows:
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y[rows])
            pyro.deterministic("new", mu + torch.randn(4))

    data = fitted(model).to_arviz(2000, posterior_predictive=True)
    for draws in (data.posterior["new"], data.posterior_predictive["y"]):
        close(np.cov(draws.values[0].T), torch.eye(12), 0.12)
    close(data.posterior["one"].values.std(), 1, 0.06)


@pytest.mark.parametrize("centre", [3.1, 0.0])
def test_angles_lie_in_one_turn_and_are_summarised_on_the_circle(centre):
    def model():
        pyro.deterministic("degrees", pyro.sample("angle", dist.VonMises(centre, 3.0)).rad2deg())

    result = fitted(model)
    chains, exact = result.mcmc(4000, progress=False), scipy.stats.vonmises(3.0)
    for draws in (result.sample(1000), chains.get_samples()):
        assert draws["angle"].abs().max() <= math.pi + 1e-6
        close(draws["degrees"], draws["angle"].rad2deg(), 1e-3)
    sd = scipy.integrate.quad(lambda x: x**2 * exact.pdf(x), -math.pi, math.pi)[0] ** 0.5
    for table, error in ((chains.summary()["angle"], 0.07), (result.summary()["angle"], 0.15)):
        assert (table["mean"] - centre).cos() > math.cos(error)
        close(table["sd"], sd, error / 1.5)
        close(table["95%"] - table["5%"], 2 * exact.ppf(0.95), 3 * error)
    assert "heavy" not in chains.message


@unconverged
@pytest.mark.filterwarnings("ignore:Site 'angle' is circular")
def test_components_in_different_turns_are_one_mode():
    def model():
        pyro.sample("angle", dist.VonMises(1.0, 20.0))

    guide = Mixture(model)
    guide()
    guide.loc.data.copy_(torch.tensor([[1.0], [1 + 4 * math.pi]]))
    result = guide.fit(max_steps=3, progress=False)
    for table in (result.summary(), result.mcmc(progress=False).summary()):
        close([table["angle"]["mean"], table["angle"]["sd"]], [1, 0.226], 0.03)


def test_an_angle_that_the_model_uses_as_a_number_is_one():
    def model():
        angle = pyro.sample("angle", dist.VonMises(3.0, 1.0))
        pyro.sample("y", dist.Normal(angle, 0.1), obs=torch.tensor(3.5))

    close(fitted(model).sample(500)["angle"].mean(), 3.5, 0.03)


def test_a_site_that_is_nan_in_some_draws_is_named():
    def model():
        x = pyro.sample("x", dist.StudentT(30.0, 1.0, 1.0))
        pyro.deterministic("log", x.log())
        pyro.deterministic("gaps", x * torch.tensor([1.0, math.nan]))

    result, words = fitted(model), "'log' is NaN in 1[4-8]% of the draws"
    chains = result.mcmc(progress=False)
    with pytest.warns(UserWarning, match=words):
        table = result.summary()
    with pytest.warns(UserWarning, match=words):
        result.sample(4000)["log"]
    for shown in (chains.message, repr(table), repr(chains.summary())):
        assert "'log'" in shown and "NaN" in shown and "'gaps'" not in shown
    assert table["log"]["50%"].isnan() and chains.summary()["log"]["5%"].isnan()
    close(table["gaps"]["50%"][0], 1, 0.05)


@both_guides
def test_the_moments_of_the_fit_are_exact(Guide):
    logit_normal = [dist.transforms.SigmoidTransform()]

    def model():
        pyro.sample("real", dist.Normal(100.0, 0.5))
        pyro.sample("positive", dist.LogNormal(torch.tensor([0.0, 1.0]), 3.0).to_event(1))
        below = pyro.sample("below", dist.ImproperUniform(dist.constraints.less_than(5.0), (), ()))
        pyro.factor("prior", dist.LogNormal(0.0, 2.0).log_prob(5 - below))
        pyro.sample("share", dist.TransformedDistribution(dist.Normal(1.0, 1.0), logit_normal))

    result = fitted(model, Guide=Guide)
    table, posterior = result.summary(torch.tensor([0.1, 0.9])), result.posterior
    parts = getattr(posterior, "component_distribution", posterior)
    weights = posterior.mixture_distribution.probs if Guide is Mixture else torch.ones(1)
    normals = (x.double().reshape(len(weights), 5) for x in (parts.mean, parts.stddev))
    loc, scale = (x[:, 1:4] for x in normals)
    exact = dist.MixtureSameFamily(
        dist.Categorical(weights.double()), dist.LogNormal(loc.T, scale.T)
    )
    close([*table["positive"]["mean"], 5 - table["below"]["mean"]], exact.mean, rtol=1e-4)
    close([*table["positive"]["sd"], table["below"]["sd"]], exact.stddev, rtol=1e-4)
    if Guide is not Mixture:
        close([table["real"][x] for x in ("mean", "sd", "90%")], [100, 0.5, 100.641], 2e-3)
        close(table["share"]["mean"], scipy.stats.norm(1).expect(scipy.special.expit), 1e-3)
        assert table["below"]["10%"] < table["below"]["90%"] < 5


def test_quantiles_may_be_a_number_an_array_or_a_tensor():
    guide = bw.BuresWassersteinGuide(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
    result = guide.fit(progress=False)
    chains = result.mcmc(4000, progress=False)
    for levels in (0.9, torch.tensor(0.9), torch.tensor([0.9]), np.array([0.9]), [np.float32(0.9)]):
        for found in (result.summary(levels)["x"]["90%"], chains.summary(levels)["x"]["90%"]):
            close(found, 1.28, 0.08)
        close(guide.quantiles(levels)["x"], [1.28], 0.01)
    for levels in (90, [[0.1]], "median", math.nan, None):
        with pytest.raises(ValueError, match="quantiles must"):
            result.summary(levels)


def test_a_count_that_cannot_fit_is_refused():
    result = fit(lambda x: -x.square().sum(), torch.zeros(1))
    chains = result.mcmc(progress=False)
    for call in (result.sample, result.to_arviz, result.diagnose, chains.get_samples):
        with pytest.raises(ValueError, match="1,000,000,000,000 draws .* Pass a smaller n"):
            call(10**12)


def test_a_deterministic_site_that_cannot_fit_is_refused():
    def model():
        pyro.deterministic("wide", pyro.sample("x", dist.Normal(0.0, 1.0)).expand(10**6))

    draws = fitted(model).sample(10**6)
    with pytest.raises(ValueError, match="smaller n"):
        draws["wide"]


def test_dollar_signs_stay_text():
    def model():
        pyro.sample("cost_$_per_$", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))

    result, pyplot = fitted(model), pytest.importorskip("matplotlib.pyplot")
    chains = result.mcmc(progress=False)
    for ax in (bw.plots.pairs(chains)[1, 0], bw.plots.trace(chains)[0, 0], bw.plots.flow(result)):
        ax.figure.draw_without_rendering()
        assert "cost_$_per_$" in (ax.get_xlabel(), ax.get_ylabel())
    pyplot.close("all")
    assert "cost_<span>$</span>_per_<span>$</span>" in result.summary()._repr_html_()
