"""What users of Pyro's MCMC expect of chains."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import Predictive
from pyro.ops.stats import effective_sample_size

import torch_bwvi as bw

from ..support import close, eight_schools, fit, through_a_file

QUIET = {"progress": False}


def line(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    mean = pyro.deterministic("mean", slope[..., 0] + slope[..., 1] * x)
    with pyro.plate("data", len(x)):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


@pytest.fixture
def result():
    x = torch.linspace(-1, 1, 50)
    return bw.BuresWassersteinGuide(line).fit(x, 1 + x + torch.randn(50), **QUIET)


def test_diagnostics_have_pyros_form(result):
    chains = result.mcmc(num_chains=4, num_samples=4000, **QUIET)
    found, draws = chains.diagnostics(), chains.get_samples(group_by_chain=True)
    close(found["slope"]["n_eff"], effective_sample_size(draws["slope"].cpu()), rtol=0.3)
    assert torch.equal(found["noise"]["r_hat"], chains.summary()["noise"]["r_hat"])
    assert found["divergences"] == {f"chain {i}": [] for i in range(4)}
    assert 0.5 < found["acceptance rate"]["chain 3"] <= 1


@pytest.mark.parametrize("of_chains", [False, True])
def test_tables_of_chosen_sites_and_as_a_dataframe(result, of_chains):
    source = result.mcmc(**QUIET) if of_chains else result
    whole, chosen = source.summary(), source.summary(sites=["mean", "noise"])
    assert "mean[0]" not in repr(whole) + whole._repr_html_() and "mean (50 entries)" in repr(whole)
    assert list(chosen) == ["mean", "noise"] and "mean[49]" in repr(chosen)
    assert torch.equal(chosen["mean"]["sd"], whole["mean"]["sd"])
    assert repr(through_a_file(whole, False)) == repr(whole)
    frame = whole.to_dataframe()
    assert len(frame) == 53 and list(frame) == list(whole["noise"])
    close(frame.loc["slope[1]", "sd"], whole["slope"]["sd"][1])
    for sites in (["y"], [], 3):
        with pytest.raises(ValueError, match="sites must be.*'slope'"):
            source.summary(sites=sites)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_takes_whole_draws_from_the_guide(parallel):
    chains = bw.BuresWassersteinGuide(eight_schools).fit(**QUIET).mcmc(**QUIET)
    guide, draws = through_a_file(chains, False).as_guide(), chains.get_samples()
    found = Predictive(eight_schools, guide=guide, num_samples=300, parallel=parallel)()
    ours, theirs = (
        torch.cat([x["tau"].view(-1, 1), x["z"].view(-1, 8)], 1) for x in (draws, found)
    )
    assert (theirs[:, None] == ours).all(-1).any(1).all() and len(found["tau"].unique()) > 200


def test_a_forecast_from_the_chains():
    class Walk(ForecastingModel):
        def model(self, zero_data, covariates):
            drift = pyro.sample("drift", dist.LogNormal(-1.0, 0.5))
            with self.time_plate:
                shocks = pyro.sample("shocks", dist.Normal(zero_data, 1.0).to_event(1))
            self.predict(dist.Normal(zero_data, 0.3), drift.unsqueeze(-1) * shocks.cumsum(-2))

    data, covariates, model = torch.randn(15, 1).cumsum(0) / 2, torch.zeros(19, 0), Walk()
    chains = bw.BuresWassersteinGuide(model).fit(data, covariates[:15], **QUIET).mcmc(**QUIET)
    forecaster = Forecaster(model, data, covariates[:15], guide=chains.as_guide(), num_steps=0)
    future, draws = forecaster(data, covariates, num_samples=20_000)[..., 0], chains.get_samples()
    level = draws["drift"] * draws["shocks"].sum((1, 2))
    variances = level.var() + draws["drift"].square().mean() * torch.arange(1, 5) + 0.3**2
    close(future.mean(0), level.mean(), 0.04)
    close(future.var(0), variances, rtol=0.05)


def test_a_plain_density_has_no_guide():
    with pytest.raises(ValueError, match="as_guide is for a Pyro model"):
        fit(lambda x: -x.square().sum(), torch.ones(1)).mcmc(**QUIET).as_guide()
