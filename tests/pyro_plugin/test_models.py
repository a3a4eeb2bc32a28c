"""Constructs that trip up batched evaluation, each against an independent answer."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.infer.reparam import LocScaleReparam, ProjectedNormalReparam
from torch.distributions import MultivariateNormal

import torch_bwvi as bw

from ..support import (
    Mixture,
    both_guides,
    close,
    fit,
    guides_on,
    kl,
    moments,
    regression,
    regression_data,
    regression_evidence,
    regression_posterior,
    run_svi,
    train,
    unconverged,
)


def on_a_grid(model, *args, log_joint=None):
    """The posterior's moments, for a model whose one latent is the real number "a"."""

    def by_pyro(a):
        return poutine.trace(poutine.condition(model, {"a": a})).get_trace(*args).log_prob_sum()

    grid = torch.linspace(-2, 4, 151)
    weights = torch.stack([(log_joint or by_pyro)(a) for a in grid]).softmax(0)
    mean = weights @ grid
    return MultivariateNormal(mean[None], (weights @ (grid - mean) ** 2).view(1, 1))


def latent():
    return pyro.sample("a", dist.Normal(0.0, 1.0))


def ordered_logistic():
    a = latent()
    with pyro.plate("data", 30):
        cuts = torch.tensor([0.0, 1.0])
        pyro.sample(
            "y",
            dist.OrderedLogistic(a * torch.linspace(0, 2, 30), cuts),
            obs=torch.arange(30) // 10,
        )


def multinomial():
    logits = latent().unsqueeze(-1) * torch.arange(3.0)
    pyro.sample("y", dist.Multinomial(60, logits=logits), obs=torch.tensor([5.0, 15, 40]))


def nan_masked():
    a = latent()
    with pyro.plate("data", 4):
        pyro.sample("y", dist.NanMaskedNormal(a, 0.5), obs=torch.tensor([1, torch.nan, 2, 1]))


def discrete_hmm():
    emissions = dist.Normal(latent()[..., None, None] + torch.tensor([0.0, 0.5]), 1.0)
    hmm = dist.DiscreteHMM(torch.zeros(2), torch.eye(2), emissions)
    pyro.sample("y", hmm, obs=torch.linspace(0, 3, 12))


def gaussian_hmm():
    one = torch.ones(1, 1)
    noise = dist.Normal(torch.zeros(1), 0.3).to_event(1)
    drift = dist.Normal(latent().reshape(1), 0.5).to_event(1)
    hmm = dist.GaussianHMM(noise, one, drift, one, noise, duration=6)
    pyro.sample("y", hmm, obs=torch.arange(1.0, 7).unsqueeze(-1))


def branching():
    a = latent()
    pyro.sample("y", dist.Normal(a if a > 0 else 2 * a, 0.3), obs=torch.tensor(1.5))


def writing_in_place():
    a, mean = latent(), torch.zeros(3)
    for i in range(3):
        mean[i] = i * a
    pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=torch.tensor([0.0, 1, 3]))


def numpy_on_data():
    a, data = latent(), torch.tensor([2.0, 3, 4])
    with pyro.plate("data", 3):
        pyro.sample("y", dist.Normal(a, 0.5), obs=torch.tensor(np.log(data.cpu().numpy())))


def summing_over_particles():
    """It fails under a plain vmap, and is silently wrong under a plate."""
    fn = dist.OrderedLogistic(latent().sum() * torch.linspace(0, 2, 30), torch.tensor([0.0, 1.0]))
    pyro.sample("y", fn.to_event(1), obs=torch.arange(30) // 10)


def failing_cholesky():
    a = latent()
    covariance = torch.eye(2) * (a + 0.02) + 0.01
    with pyro.plate("data", 200):
        y = torch.linspace(-2, 2, 200)[:, None] * torch.tensor([1.0, -1])
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), covariance), obs=y)


AWKWARD = [
    (ordered_logistic, "plate"),
    (multinomial, "vmap"),
    (nan_masked, "plate"),
    (discrete_hmm, "plate"),
    (gaussian_hmm, "vmap"),
    (branching, "loop"),
    (writing_in_place, "vmap"),
    (numpy_on_data, "vmap"),
    (summing_over_particles, "vmap"),
]


@pytest.mark.parametrize(("model", "route"), AWKWARD)
def test_models_that_trip_up_batching(model, route):
    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    # Some releases of torch can vmap more than others.
    assert result.route in (route, "vmap")
    assert kl(result.posterior, on_a_grid(model)) < 0.01


@pytest.mark.parametrize("model", [model for model, _ in AWKWARD])
def test_the_same_models_under_svi(model):
    assert (
        kl(train("elbo", model, bw.BuresWassersteinGuide(model), steps=25), on_a_grid(model)) < 0.01
    )


def test_a_model_that_raises_at_some_nodes():
    def log_joint(a):
        return (
            poutine.trace(poutine.condition(failing_cholesky, {"a": a.clamp(min=0.01)}))
            .get_trace()
            .log_prob_sum()
        )

    guide = train("fit", failing_cholesky, bw.BuresWassersteinGuide(failing_cholesky))
    assert kl(guide, on_a_grid(None, log_joint=log_joint)) < 0.01


@pytest.mark.parametrize("operation", ["solve", "logdet", "slogdet", "binomial"])
@unconverged
def test_hessians_are_right(operation, float64):
    def log_prob(x):
        matrix = torch.eye(2) * 2 + torch.outer(x.sin(), x.cos()) / 2
        return (
            -x.square().sum()
            + {
                "solve": lambda: torch.linalg.solve(matrix, torch.ones(2)).sum(),
                "logdet": lambda: torch.logdet(matrix),
                "slogdet": lambda: torch.linalg.slogdet(matrix)[1],
                "binomial": lambda: dist.Binomial(10, logits=x).log_prob(torch.tensor(3.0)).sum(),
            }[operation]()
        )

    start = MultivariateNormal(torch.zeros(2), 0.3 * torch.eye(2))
    ends = []
    for curvature in ("hessian", "stein"):
        method = bw.methods.SGD(0.1, bw.quadrature.SphericalRadial(40_000), curvature)
        ends.append(fit(log_prob, start, method=method, max_steps=1).posterior.covariance_matrix)
    close(*ends, 1e-3)


def test_a_target_without_hessians_needs_stein():
    def log_prob(x):
        return -torch.cdist(x[None], torch.ones(1, 2)).square().sum()

    close(fit(log_prob, torch.zeros(2)).posterior.loc, 1, 1e-3)
    try:
        torch.autograd.functional.hessian(log_prob, torch.zeros(2))
    except NotImplementedError:  # torch 2.14 has added it
        with pytest.raises(ValueError, match='curvature="stein"'):
            fit(log_prob, torch.zeros(2), method=bw.methods.SGD(0.1))


def test_hessians_that_miss_a_kink_are_not_convergence():
    method = bw.methods.Whitened(curvature="hessian")
    with pytest.warns(bw.ConvergenceWarning, match='curvature="stein"'):
        result = fit(lambda x: -(x.abs() + x.square() / 2).sum(), torch.ones(2), method=method)
    assert result.reason == "biased"


def clusters(y, subsample_size=None):
    a = latent()
    with pyro.plate("data", len(y), subsample_size=subsample_size) as rows:
        z = pyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(a + 2 * z, 1.0), obs=y[rows])


def clusters_posterior(y):
    def log_joint(a):
        marginal = dist.MixtureSameFamily(
            dist.Categorical(torch.tensor([0.7, 0.3])), dist.Normal(a + torch.tensor([0, 2]), 1.0)
        )
        return marginal.log_prob(y).sum() - a**2 / 2

    return on_a_grid(None, log_joint=log_joint)


@pytest.mark.parametrize(
    ("Guide", "way"),
    [
        *((bw.BuresWassersteinGuide, x) for x in ("fit", "blocked", "minibatch", "elbo", "enum")),
        (Mixture, "fit"),
    ],
)
def test_enumerated_latents_are_summed_out(Guide, way):
    y = torch.linspace(-1, 4, 40)
    guide = Guide(poutine.block(clusters, expose=["a"]) if way == "blocked" else clusters)
    if way == "elbo":
        train("elbo", clusters, guide, y)
    elif way == "enum":
        run_svi(
            clusters, guide, (y,), 100 * guide.num_components, TraceEnum_ELBO(max_plate_nesting=1)
        )
    else:
        assert guide.fit(y, 15 if way == "minibatch" else None, progress=False).route != "loop"
    assert kl(guide, clusters_posterior(y)) < 0.02


def test_gaussian_mixture_model():
    @config_enumerate
    def model(y):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
        with pyro.plate("components", 2):
            locs = pyro.sample("locs", dist.Normal(torch.tensor([-1.0, 1.0]), 10.0))
        with pyro.plate("data", len(y)):
            z = pyro.sample("z", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(locs[z], 1.0), obs=y)

    y = torch.cat([torch.randn(30) - 5, torch.randn(70) + 5])
    result = bw.BuresWassersteinGuide(model).fit(y, progress=False)
    draws = result.sample(2000)
    locs, order = draws["locs"].mean(0).sort()
    assert result.route != "loop"
    close(locs, [y[:30].mean(), y[30:].mean()], 0.03)
    close(draws["weights"].mean(0)[order], [31 / 102, 71 / 102], 0.01)


def minibatched(x, y, rows=None):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 10.0).to_event(1))
    if rows is None:
        with pyro.plate("data", len(y), subsample_size=500) as rows:
            pyro.sample("y", dist.Normal(x[rows] @ beta, 1.0), obs=y[rows])
    else:
        with pyro.plate("data", 10_000, subsample=rows):
            pyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)


def assert_near_full_data(guide, x, y):
    found, exact = moments(guide.get_posterior()), regression_posterior(x, y)
    close((found.loc - exact.loc) / exact.stddev, 0, 0.5)
    close(found.stddev, exact.stddev, rtol=0.2)


@guides_on("fit elbo trace", "fit")
def test_subsample_size(Guide, route):
    x, y = regression_data(10_000, 3)
    guide = train(route, minibatched, Guide(minibatched), x, y, steps=300, draws=2000)
    assert_near_full_data(guide, x, y)


def test_a_new_batch_at_each_step():
    (x, y), guide = regression_data(10_000, 3), bw.BuresWassersteinGuide(minibatched)
    svi = SVI(minibatched, guide, bw.BuresWassersteinOptim(guide), bw.BuresWassersteinELBO())
    for _ in range(16):
        for rows in torch.randperm(10_000).split(500):
            svi.step(x[rows], y[rows], rows)
    assert_near_full_data(guide, x, y)


def test_fit_on_minibatches_ends_on_all_the_data(float64):
    x, y = regression_data(1234, 3)
    result = bw.BuresWassersteinGuide(minibatched).fit(x, y, progress=False)
    assert kl(result.posterior, regression_posterior(x, y)) < 1e-10
    close(result.diagnose(100).log_evidence, regression_evidence(x, y), 1e-6)


def nested():
    top = pyro.sample("top", dist.LogNormal(0.0, 1.0))
    with pyro.plate("copies", 2):
        pyro.sample("inner", dist.Uniform(0.0, top))


@guides_on("fit trace", "elbo")
def test_a_support_that_depends_on_a_latent(Guide, route):
    guide = train(route, nested, Guide(nested))
    for parallel in (False, True):
        draws = Predictive(nested, guide=guide, num_samples=400, parallel=parallel)()
        ratio = draws["inner"] / draws["top"].view(-1, 1)
        assert ratio.max() <= 1
        close(ratio.mean(), 0.5, 0.05)
        close(draws["top"].log().std(), 1, 0.15)
    median = guide.median()
    close(median["inner"] / median["top"], 0.5, 0.07)
    assert (guide.quantiles([0.99])["inner"] < guide.quantiles([0.99])["top"]).all()


@both_guides
@pytest.mark.parametrize("route", ["fit", "elbo"])
@pytest.mark.parametrize("held_by", ["arguments", "closure"])
def test_float64_data_with_float32_priors_and_calendar_years(Guide, route, held_by):
    x = torch.stack([torch.ones(7), torch.arange(2010.0, 2017)], -1).double()
    y = torch.tensor([3.1, 3.9, 5.2, 5.8, 7.1, 8.3, 8.8]).double()

    def model(x=x, y=y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1e4).to_event(1))
        with pyro.plate("data", 7):
            pyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)

    guide = train(route, model, Guide(model), *((x, y) if held_by == "arguments" else ()))
    assert guide.median()["beta"].dtype == torch.float64
    assert kl(guide, regression_posterior(x, y, 1e4)) < 0.01


@guides_on("fit trace", "torch")
def test_obs_mask(Guide, route):
    seen = torch.tensor([True, False, True, True])

    def model(y):
        a = latent()
        with pyro.plate("data", 4):
            pyro.sample("y", dist.Normal(a, 1.0), obs=y, obs_mask=seen)

    guide = train(route, model, Guide(model), torch.tensor([1.0, 99, 2, 3]), draws=250)
    found = moments(guide.get_posterior())
    close(found.loc[[0, 2]], 1.5, 0.1)
    close(found.stddev[[0, 2]], [0.5, 1.25**0.5], rtol=0.1)
    assert found.stddev.max() < 2


def test_masked_out_padding_is_no_improper_posterior():
    def model():
        with pyro.plate("slots", 3), poutine.mask(mask=torch.tensor([True, True, False])):
            x = pyro.sample("x", dist.LogNormal(0.0, 1.0))
            pyro.sample("y", dist.Normal(x.log(), 1.0), obs=torch.tensor([2.0, 4, 0]))

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    close(result.posterior.loc[:2], [1, 2], 1e-3)
    close(result.elbo, dist.Normal(0.0, 2**0.5).log_prob(torch.tensor([2.0, 4])).sum(), 1e-3)


@both_guides
def test_masks_scales_and_keyword_arguments(Guide):
    def model(x, *, y, keep):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("data", len(x)), poutine.mask(mask=keep), poutine.scale(scale=4.0):
            pyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)

    (x, y), keep, guide = regression_data(), torch.arange(30) % 3 > 0, Guide(model)
    guide.fit(x, model_kwargs={"y": y.where(keep, 1e3), "keep": keep}, progress=False)
    assert kl(guide, regression_posterior(2 * x[keep], 2 * y[keep])) < 0.01


@both_guides
def test_reparameterised_and_deterministic_sites(Guide):
    @poutine.reparam(config={"x": LocScaleReparam(0.0)})
    def model():
        x = pyro.sample("x", dist.Normal(latent(), 2.0))
        pyro.deterministic("twice", 2 * x)
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(6.0))

    result = Guide(model).fit(progress=False)
    draws = result.sample(20_000)
    assert list(result.slices) == ["a", "x_decentered"]
    close(draws["twice"], 2 * draws["x"])
    close([draws["x"].mean(), draws["x"].std()], [5, math.sqrt(5 / 6)], 0.04)


def test_a_reparameteriser_can_supply_a_missing_support():
    def model():
        pyro.sample("direction", dist.ProjectedNormal(torch.ones(2)))

    with pytest.raises(ValueError, match="'direction'.*ProjectedNormalReparam"):
        bw.BuresWassersteinGuide(model)()
    model = poutine.reparam(model, {"direction": ProjectedNormalReparam()})
    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    close(result.posterior.covariance_matrix, torch.eye(2), 1e-4)
    close(result.sample(5)["direction"].norm(dim=-1), 1, 1e-5)


def test_a_python_loop_over_latents():
    def model():
        x = 0.0
        for t in pyro.plate("time", 3):
            x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))

    guide = train("fit", model, bw.BuresWassersteinGuide(model))
    close(guide.get_posterior().variance, [1, 2, 3], 1e-4)
    assert math.isclose(Trace_ELBO().loss(model, guide), 0, abs_tol=1e-4)


def test_many_rows_go_in_chunks(monkeypatch):
    from torch_bwvi._target import chunking

    monkeypatch.setattr(chunking, "_CPU_BYTES", 1)
    monkeypatch.setattr(chunking, "_ACCELERATOR_BYTES", 1)
    args, calls = regression_data(), []
    guide = bw.BuresWassersteinGuide(lambda *a: calls.append(0) or regression(*a))
    result = guide.fit(*args, progress=False, search=False)
    assert len(calls) >= result.num_evaluations / 8
    assert kl(guide, regression_posterior(*args)) < 1e-6
