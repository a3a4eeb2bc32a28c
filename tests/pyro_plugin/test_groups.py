"""Latents in a subsampled plate, and the many that obs_mask makes."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive
from pyro.infer.autoguide import AutoNormal

import torch_bwvi as bw

from ..support import Mixture, close, every_route, kl, run_svi, train

GROUPS = 100


def hierarchy(y, rows=None, batch=25):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    with pyro.plate("groups", GROUPS, batch if rows is None else None, rows) as index:
        effect = pyro.sample("effect", dist.Normal(mu, 1.0))
        pyro.sample("y", dist.Normal(effect[..., None], 1.0).to_event(1), obs=y[index])


def data():
    return 3 + torch.randn(GROUPS, 1) + torch.randn(GROUPS, 4)


def assert_conjugate(guide, y, narrowing=1.0):
    variance = 1 / (GROUPS / 1.25 + 0.01)
    mean, found = variance * y.mean(1).sum() / 1.25, guide.quantiles([0.5, 0.841345])
    close((found["mu"][0] - mean) / variance**0.5, 0, 0.3)
    close(found["mu"].diff(), narrowing * variance**0.5, rtol=0.1)
    close(found["effect"][0], (mean + 4 * y.mean(1)) / 5, 0.2)


@every_route
def test_a_conjugate_hierarchy(route):
    y, guide = data(), bw.BuresWassersteinGuide(hierarchy)
    assert_conjugate(train(route, hierarchy, guide, y, steps=200, draws=800), y)
    if route != "trace":  # the coupling is kept
        close(guide.get_posterior().precision_matrix[0, 1:], -1, 0.01)


def test_under_adam():
    y, guide = data(), bw.BuresWassersteinGuide(hierarchy)
    run_svi(hierarchy, guide, (y,), 2000, optim=pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.998}))
    # Single draws teach the coupling little, so this is near AutoNormal's optimum.
    assert_conjugate(guide, y, narrowing=0.8**0.5)


def test_passed_rows_of_any_number_are_followed():
    y, plates = data(), lambda y, rows: pyro.plate("groups", GROUPS, subsample=rows)
    guide = bw.BuresWassersteinGuide(hierarchy, create_plates=plates)
    svi = SVI(hierarchy, guide, bw.BuresWassersteinOptim(guide), bw.BuresWassersteinELBO())
    for epoch in range(20):
        for rows in torch.randperm(GROUPS).split(25 + 7 * (epoch % 3)):
            svi.step(y, rows)
    assert_conjugate(guide, y)
    rows = torch.tensor([7, 3])
    draws = Predictive(hierarchy, guide=guide, num_samples=400)(y, rows)["effect"]
    close(draws.mean(0), guide.median()["effect"][rows], 0.1)


def test_a_step_reads_and_moves_only_its_batch():
    y, guide, sizes = data(), bw.BuresWassersteinGuide(hierarchy), []
    guide(y)
    before = guide.get_posterior().family.conditional_scales

    def model(y):
        sizes.append(len(pyro.poutine.trace(hierarchy).get_trace(y).nodes["effect"]["value"]))

    run_svi(model, guide, (y,), 1)
    assert set(sizes) == {25}
    assert (guide.get_posterior().family.conditional_scales != before).sum() == 1 + 25


def test_results_cover_all_groups_and_predictive_follows_the_plate():
    y, guide = data(), bw.BuresWassersteinGuide(hierarchy)
    result = guide.fit(y, progress=False)
    assert result.sample(3)["effect"].shape == (3, GROUPS)
    close(result.summary()["effect"]["mean"], guide.median()["effect"], 0.02)
    ours, theirs = (
        Predictive(hierarchy, guide=g, num_samples=2)(y) for g in (guide, AutoNormal(hierarchy))
    )
    assert {k: v.shape for k, v in ours.items()} == {k: v.shape for k, v in theirs.items()}


@pytest.mark.parametrize("route", ["fit", "elbo"])
def test_constrained_blocks_and_a_scale_match_the_fit_on_all_groups(route):
    y = torch.poisson((1.5 + 0.5 * torch.randn(60, 1)).exp().expand(-1, 5))

    def model(batch):
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", 60, batch) as rows:
            rate = pyro.sample("rate", dist.LogNormal(1.5, scale))
            slope = pyro.sample("slope", dist.Normal(0.0, 0.1))
            mean = rate[..., None] * (slope[..., None] * torch.arange(5)).exp()
            pyro.sample("y", dist.Poisson(mean).to_event(1), obs=y[rows])

    whole = bw.BuresWassersteinGuide(model).fit(None, progress=False).posterior
    assert kl(train(route, model, bw.BuresWassersteinGuide(model), 25, steps=150), whole) < 0.15


@pytest.mark.parametrize(("route", "batch"), [("elbo", 100), ("trace", 100), ("elbo", 6)])
def test_scales_of_unscaled_data_do_not_collapse(route, batch):
    """The smallest batch is too small to start from, so there the steps alone must cope."""
    groups, level = (1000, 50.0) if batch == 100 else (60, 3.0)
    y = level + 5 * torch.randn(groups, 1) + 3 * torch.randn(groups, 4)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
        scales = pyro.sample("scales", dist.HalfNormal(10.0).expand([2]).to_event(1))
        with pyro.plate("groups", groups, batch) as rows:
            effect = pyro.sample("effect", dist.Normal(mu, scales[0]))
            pyro.sample("y", dist.Normal(effect[..., None], scales[1]).to_event(1), obs=y[rows])

    found = train(route, model, bw.BuresWassersteinGuide(model), steps=200, draws=700).median()
    within = y.var(1).mean()  # the analysis of variance
    between = y.mean(1).var() - within / 4
    close(found["scales"], torch.stack([between, within]).sqrt(), rtol=groups**-0.5 / 2)
    close(found["mu"], y.mean(), 1.5 * groups**-0.5)
    close(found["effect"], y.mean().lerp(y.mean(1), between / y.mean(1).var()), 0.3)


def linked():
    with pyro.plate("groups", 20, 10):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("walk", -x.diff().square().sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bw.BuresWassersteinGuide(linked)(), "'x' depend on each other"),
        (
            lambda: bw.BuresWassersteinGuide(hierarchy)(data(), torch.arange(5)),
            "'effect'.*create_plates",
        ),
        (lambda: Mixture(hierarchy)(data()), "'effect'.*BuresWassersteinGuide"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("route", ["fit", "elbo"])
def test_obs_mask_on_many_rows_holds_only_the_missing_ones(route):
    y, seen = 2 + torch.randn(30_000), torch.arange(30_000) % 100 > 0

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=seen)

    guide = train(route, model, bw.BuresWassersteinGuide(model), steps=30)
    found = guide.quantiles([0.5, 0.841345])
    assert guide.latent_dim == 1 + 300 and guide()["y_unobserved"].shape == y.shape
    close(found["mu"], y[seen].mean() + torch.tensor([0, 1]) / seen.sum() ** 0.5, 2e-4)
    close(found["y_unobserved"][:, ~seen].T, y[seen].mean() + torch.tensor([0, 1]), 0.01)
