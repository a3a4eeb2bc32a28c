"""What ArviZ makes of a fit and of chains. It runs under the line of ArviZ that is installed."""

import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray

import torch_bwvi as bw

from ..support import close, eight_schools, fit, regression, regression_data, regression_posterior

BOTH = {"log_likelihood": True, "posterior_predictive": True}


def exact_loo(x, y):
    """Each row's log density given the others, by refitting in closed form."""
    found = []
    for i in range(len(y)):
        others = torch.arange(len(y)) != i
        beta, row = regression_posterior(x[others], y[others]), x[i].double()
        sd = (1 + row @ beta.covariance_matrix @ row).sqrt()
        found.append(dist.Normal(row @ beta.mean, sd).log_prob(y[i]))
    return torch.stack(found)


def pointwise_loo(data):
    loo = az.loo(data, pointwise=True)
    return (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values


def export(source, model, *args, **options):
    result = bw.BuresWassersteinGuide(model).fit(*args, progress=False)
    if source == "chains":
        return result.mcmc(4000, progress=False).to_arviz(**options)
    return result.to_arviz(4000, correct=source == "corrected", **options)


@pytest.mark.parametrize("source", ["fit", "corrected", "chains"])
def test_loo_and_predictions_of_a_conjugate_model(source):
    x, y = regression_data(rows=20)
    data, exact = export(source, regression, x, y, **BOTH), exact_loo(x, y)
    close(pointwise_loo(data), exact, 0.06)
    close(pointwise_loo(data).sum(), exact.sum(), 0.12)

    beta, new = regression_posterior(x, y), data.posterior_predictive["y"]
    x, draws = x.double(), torch.tensor(new.values).flatten(0, 1)
    close(draws.mean(0), x @ beta.mean, 0.07)
    close(draws.T.cov(), x @ beta.covariance_matrix @ x.T + torch.eye(20), 0.1)
    assert new.dims == data.log_likelihood["y"].dims == ("chain", "draw", "data")
    close(data.observed_data["y"].values, y)


@pytest.mark.parametrize("source", ["fit", "chains"])
def test_compare_summary_and_the_predictive_check(source):
    x, y = regression_data()
    right, wrong = (export(source, regression, z, y, **BOTH) for z in (x, x[:, :1]))
    assert list(az.compare({"wrong": wrong, "right": right}).index) == ["right", "wrong"]
    exact, table = regression_posterior(x, y), az.summary(right)
    close(table["mean"].astype(float).to_numpy().copy(), exact.mean, 0.03)
    close(table["sd"].astype(float).to_numpy().copy(), exact.stddev, 0.02)
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(right, num_samples=5, backend="matplotlib")
    else:
        az.plot_ppc(right, num_pp_samples=5)
    assert len(plt.gcf().axes[0].lines) > 5
    plt.close("all")


@pytest.mark.parametrize("way", ["handler", "distribution", "obs_mask", "nan"])
def test_a_masked_row_adds_nothing(way):
    x, y = regression_data(rows=20)
    seen = torch.arange(20) % 4 != 1

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        mean, filled = (x * beta).sum(-1), y.where(seen, 1e3)
        with pyro.plate("data", 20), pyro.poutine.mask(mask=seen if way == "handler" else True):
            if way == "nan":
                pyro.sample("y", dist.NanMaskedNormal(mean, 1.0), obs=y.where(seen, torch.nan))
            else:
                fn = dist.Normal(mean, 1.0).mask(seen if way == "distribution" else True)
                pyro.sample("y", fn, obs=filled, obs_mask=seen if way == "obs_mask" else None)

    labels = np.array([f"row {i}" for i in range(20)])
    data = export("fit", model, coords={"data": labels}, **BOTH)
    close(pointwise_loo(data), exact_loo(x[seen], y[seen]), 0.08)
    close(data.observed_data["y"].values, y[seen])
    for group in (data.observed_data, data.log_likelihood, data.posterior_predictive):
        assert list(group) == ["y"] and list(group["data"].values) == list(labels[seen.cpu()])


def test_plates_dims_and_coords_name_the_dimensions():
    result = bw.BuresWassersteinGuide(eight_schools).fit(progress=False)
    data = result.to_arviz(50, coords={"schools": list("ABCDEFGH"), "unused": [1]}, **BOTH)
    posterior = data.posterior
    assert posterior["z"].dims == posterior["theta"].dims == ("chain", "draw", "schools")
    assert posterior["tau"].shape == (1, 50) and (posterior["tau"] > 0).all()
    assert data.observed_data["y"].sel(schools="C") == -3
    with pytest.raises(ValueError, match=r"coords\['schools'\] must have 8 labels"):
        result.to_arviz(coords={"schools": ["A"]})

    result = fit(lambda x: -(x - torch.tensor([0.0, 9.0])).square().sum(), torch.zeros(2))
    named = result.to_arviz(dims={"x": ["side"]}, coords={"side": torch.tensor([5, 7])})
    close(named.posterior["x"].sel(side=7).values.mean(), 9, 0.1)
    with pytest.raises(ValueError, match=r"dims\['x'\] must be a list"):
        result.to_arviz(dims={"x": "side"})


def test_thinned_chains_keep_their_tables_in_step():
    x, y = regression_data()
    chains = bw.BuresWassersteinGuide(regression).fit(x, y, progress=False).mcmc(progress=False)
    data = chains.to_arviz(200, log_likelihood=True)
    beta, table = (torch.tensor(z.values) for z in (data.posterior.beta, data.log_likelihood.y))
    assert 100 <= beta.shape[:2].numel() <= 200
    close(table, dist.Normal(beta @ x.T, 1.0).log_prob(y), 1e-4)
    joint = table.sum(-1) + dist.Normal(0.0, 10.0).log_prob(beta).sum(-1)
    close(data.sample_stats["lp"].values, joint, 1e-3)


def test_what_has_converged_passes_the_checks_of_arviz():
    chains = bw.BuresWassersteinGuide(eight_schools).fit(progress=False).mcmc(progress=False)
    data = chains.to_arviz()
    assert chains.converged and all(x.max() <= 1.01 for x in az.rhat(data).data_vars.values())
    bfmi = az.bfmi(data)
    assert 0.5 < (bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"].values).mean() < 1.5


def test_the_energy_is_the_hamiltonian():
    """In d dimensions of a standard normal it is a gamma of shape d, and its BFMI is one."""
    chains = fit(lambda x: -x.square().sum() / 2, torch.ones(10)).mcmc(4000, progress=False)
    energy = chains.to_arviz().sample_stats["energy"].values
    close([energy.mean(), energy.var(), (np.diff(energy) ** 2).mean()], 10, rtol=0.1)


@pytest.mark.parametrize("source", ["fit", "chains"])
def test_awkward_names_and_truth_values_survive_a_file(source, tmp_path):
    def model():
        for mean, name in enumerate(["draw", "chain", "draw_", "north/level"]):
            value = pyro.sample(name, dist.Normal(mean, 0.1))
        with pyro.plate("north/rows", 2):
            pyro.deterministic("is_high", value > torch.tensor([0.0, 3.0]))
            pyro.sample("north/y", dist.Normal(value, 99.0), obs=torch.zeros(2))

    data = export(source, model, coords={"north/rows": ["a", "b"]}, **BOTH)
    assert len(az.summary(data)) == 6
    pytest.importorskip("h5netcdf")
    data.to_netcdf(path := str(tmp_path / "draws.nc"), engine="h5netcdf")
    with xarray.open_dataset(path, group="posterior", engine="h5netcdf") as again:
        means = again.mean(["chain", "draw"]).load()
    close(
        [float(means[x]) for x in ("draw__", "chain_", "draw_", "north.level")], [0, 1, 2, 3], 0.02
    )
    close(means["is_high"].sel({"north.rows": ["a", "b"]}).values, [1, 0.5], 0.04)


def test_the_data_layer_alone_gives_a_tree(monkeypatch):
    pytest.importorskip("arviz_base")
    from arviz_stats import loo
    from xarray import DataTree

    x, y = regression_data(rows=20)
    result = bw.BuresWassersteinGuide(regression).fit(x, y, progress=False)
    monkeypatch.setitem(sys.modules, "arviz", None)
    tree = result.to_arviz(4000, **BOTH)
    assert isinstance(tree, DataTree)
    close(loo(tree).elpd, exact_loo(x, y).sum(), 0.12)


def test_without_arviz_the_error_says_what_to_install(monkeypatch):
    for name in ("arviz", "arviz_base"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="pip install arviz"):
        fit(lambda x: -x.square().sum(), torch.zeros(1)).to_arviz()
