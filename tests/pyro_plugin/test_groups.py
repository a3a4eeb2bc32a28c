"""Latents in a subsampled plate, and the many that obs_mask makes."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, RenyiELBO, ReweightedWakeSleep, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_feasible
from pyro.infer.reparam import NeuTraReparam

import torch_bwvi as bw
from torch_bwvi._core.errors import Refusal
from torch_bwvi._pyro.guide import group_start
from torch_bwvi._pyro.model import minibatches
from torch_bwvi._pyro.model.layout import Minibatch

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
    close(found["effect"].diff(dim=0).mean(), (1 / 5 + variance / 25) ** 0.5, rtol=0.1)


@pytest.mark.parametrize("route", ["fit", "trace", "torch"])
def test_a_conjugate_hierarchy(route):
    y, guide = data(), bw.BuresWassersteinGuide(hierarchy)
    assert_conjugate(train(route, hierarchy, guide, y, steps=60, draws=500), y)
    if route != "trace":  # the coupling is kept
        close(guide.get_posterior().precision_matrix[0, 1:], -1, 0.01)


def test_under_adam():
    # A start of our own is kept. The default one comes from a fit, and is already near the answer.
    y, guide = data(), bw.BuresWassersteinGuide(hierarchy, init_to_feasible, init_scale=1.0)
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
    assert kl(train(route, model, bw.BuresWassersteinGuide(model), 25, steps=50), whole) < 0.15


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

    found = train(
        route, model, bw.BuresWassersteinGuide(model), steps=60 if batch == 100 else 140, draws=700
    ).median()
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


def test_a_sweep_counts_each_row_once_by_batches_that_pyro_could_draw():
    sizes = [(size, batch) for size in range(2, 30) for batch in range(1, size)]
    for size, batch in [*sizes, (1000, 999), (1001, 500), (10_007, 1023)]:
        counts = torch.zeros(size, dtype=torch.float64)
        found = list(minibatches.sweep([Minibatch("rows", size, batch, counts.device)]))
        for weight, rows in found:
            assert len(rows["rows"]) == len(rows["rows"].unique()) == batch
            counts[rows["rows"]] += weight * size / batch
        close(counts, 1, 1e-9)
        assert len(found) <= size / min(batch, size - batch) + 5 * batch.bit_length()


def capped(cap):
    with pyro.plate("groups", len(cap), subsample_size=10) as rows:
        pyro.sample("level", dist.Uniform(0.0, cap[rows]))


@every_route
def test_bounds_that_differ_in_a_later_batch_are_refused(route):
    guide, cap = bw.BuresWassersteinGuide(capped), torch.ones(GROUPS)
    guide(cap)
    cap[37] = 50
    with pytest.raises(ValueError, match="'level'.*support changes with the batch"):
        train(route, capped, guide, cap, steps=21, draws=21)


@every_route
@pytest.mark.parametrize("passed", [False, True])
def test_groups_that_grow_are_refused(route, passed):
    def plate(y):
        return pyro.plate("groups", len(y), subsample_size=10)

    def model(y):
        with plate(y) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y[rows])

    y, guide = (
        torch.randn(40),
        bw.BuresWassersteinGuide(model, create_plates=plate if passed else None),
    )
    before = train("fit", model, guide, y[:20]).get_posterior()
    with pytest.raises(ValueError, match="Make a new guide"):
        train(route, model, guide, y, steps=1, draws=2)
    assert route == "trace" or kl(guide, before) < 1e-12


@pytest.mark.parametrize("Loss", [RenyiELBO, ReweightedWakeSleep])
@pytest.mark.parametrize("vectorize", [False, True])
def test_losses_with_importance_weights_are_refused(Loss, vectorize):
    def model(y):
        with pyro.plate("groups", len(y), subsample_size=10) as rows:
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Laplace(x, 1.0), obs=y[rows])

    loss = Loss(num_particles=3, vectorize_particles=vectorize, max_plate_nesting=1)
    with pytest.raises(ValueError, match="importance weights"):
        run_svi(model, bw.BuresWassersteinGuide(model), (torch.randn(40),), 1, loss)


def test_gradients_may_be_accumulated_with_unequal_weights():
    y, guide = data(), bw.BuresWassersteinGuide(hierarchy)
    train("fit", hierarchy, guide, y)
    optimizer = bw.optim.BuresWasserstein(guide)
    before = guide.median()["effect"]
    for weight in (0.3, 0.7):
        (weight * Trace_ELBO().differentiable_loss(hierarchy, guide, y)).backward()
    optimizer.step()
    assert 0 < (guide.median()["effect"] - before).abs().max() < 0.5


def test_a_refusal_in_the_start_from_one_batch_is_raised(monkeypatch):
    def refuse(*args):
        raise Refusal("of the batch")

    monkeypatch.setattr(group_start, "open_target", refuse)
    guide = bw.BuresWassersteinGuide(hierarchy)
    with pytest.raises(ValueError, match="of the batch"):
        guide(data())
    assert not list(guide.parameters())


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
    neutral = pyro.poutine.trace(NeuTraReparam(guide).reparam(model)).get_trace()
    close(neutral.nodes["mu"]["value"], y[seen].mean(), 0.03)
    close(found["y_unobserved"][:, ~seen].T, y[seen].mean() + torch.tensor([0, 1]), 0.01)
