"""Bad input names its site or argument and the remedy, and leaves the guide as it was."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer.autoguide import AutoGuideList, AutoNormal, init_to_value
from torch.distributions import MultivariateNormal

import torch_bwvi as bw

from ..support import (
    Mixture,
    both_guides,
    close,
    every_route,
    fit,
    kl,
    regression,
    regression_data,
    run_svi,
    train,
)


def latent(name="a"):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def observe(fn, data, **options):
    with pyro.plate("data", len(data)):
        pyro.sample("y", fn, obs=torch.tensor(data), **options)


def masked_nan():
    a = latent()
    with poutine.mask(mask=torch.tensor([True, False])):
        observe(dist.Normal(a, 1.0), [1.0, math.nan])


def broadcast_slip():
    a = latent()
    with pyro.plate("data", 3):
        pyro.sample("y", dist.Normal(a, 1.0), obs=torch.zeros(3, 1))


FAULTS = {
    "logits": (lambda: observe(dist.Bernoulli(latent() - 1), [1.0]), "'y'.*probs"),
    "scale": (lambda: observe(dist.Normal(0.0, -latent().exp()), [1.0]), "'y'.*scale"),
    "discrete": (
        lambda: (latent(), pyro.sample("k", dist.Bernoulli(0.5))),
        "'k'.*pyro.ai/examples/enumeration.html",
    ),
    "no latents": (lambda: observe(dist.Normal(0.0, 1.0), [1.0]), "no continuous latent"),
    "nan": (lambda: observe(dist.Normal(latent(), 1.0), [math.nan]), "'y' has NaN.*mask"),
    "inf": (lambda: observe(dist.Normal(latent(), 1.0), [math.inf]), "'y' has NaN or infinite"),
    "nan covariate": (lambda: observe(dist.Normal(latent() * math.nan, 1.0), [1.0]), "'y'.*NaN"),
    "masked nan": (masked_nan, "'y'.*under a mask.*nan_to_num"),
    "fraction": (lambda: observe(dist.Poisson(latent().exp()), [2.5]), "'y'.*outside the support"),
    "negative": (
        lambda: observe(dist.Gamma(latent().exp(), 1.0), [-1.0]),
        "'y'.*outside the support",
    ),
    "no tensor": (lambda: pyro.sample("y", dist.Normal(latent(), 1), obs=2.0), "'y' is no tensor"),
    "no start": (lambda: pyro.factor("f", latent() - math.inf), "'f'.*init_loc_fn.*other starts"),
    "broadcast": (broadcast_slip, "'y'.*shape"),
    "item": (
        lambda: observe(dist.Normal(latent().item() + latent("b"), 1.0), [3.0]),
        "for 'a' .*item",
    ),
    "detach": (
        lambda: observe(dist.Normal(latent() + latent("b").detach(), 1.0), [3.0]),
        "for 'b' ",
    ),
    "tensor": (
        lambda: observe(dist.Normal(torch.tensor([latent(), latent("b")]), 1.0), [3.0, 2.0]),
        "'a', 'b'.*torch.stack",
    ),
}


@both_guides
@every_route
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_faulty_models(Guide, route, fault):
    model, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        train(route, model, Guide(model), steps=1, draws=1)
    assert len(pyro.get_param_store()) == 0


@both_guides
@pytest.mark.parametrize("route", ["fit", "elbo"])
@pytest.mark.parametrize("fault", ["y", "x", "shape"])
def test_faulty_new_data_keep_the_last_good_state(Guide, route, fault):
    (x, y), guide, loss = regression_data(), Guide(regression), bw.BuresWassersteinELBO()
    run_svi(regression, guide, (x, y), 10, loss)
    before = guide.get_posterior()
    args, message = {
        "y": ((x, y / 0), "'y' has NaN or infinite"),
        "x": ((x * math.nan, y), "argument 0 holds NaN"),
        "shape": (regression_data(columns=3), "'beta'.*shape.*new guide"),
    }[fault]
    with pytest.raises(ValueError, match=message):
        guide.fit(*args) if route == "fit" else run_svi(regression, guide, args, 1, loss)
    assert kl(guide, before) < 1e-12


def test_a_later_batch_outside_the_support():
    def model(y):
        pyro.sample("y", dist.Poisson(latent().exp()), obs=y)

    guide, loss = bw.BuresWassersteinGuide(model), bw.BuresWassersteinELBO()
    loss.loss(model, guide, torch.tensor(2.0))
    with pytest.raises(ValueError, match="'y'.*outside the support"):
        loss.loss(model, guide, torch.tensor(2.5))


def test_a_distribution_may_waive_its_support():
    def model():
        observe(dist.Poisson(latent().exp(), validate_args=False), [100.5] * 9)

    guide = train("fit", model, bw.BuresWassersteinGuide(model))
    close(guide.median()["a"].exp(), 100, 0.5)


@both_guides
def test_latents_that_come_and_go(Guide):
    def model():
        a = latent()
        pyro.sample("y", dist.Normal(a, 0.1), obs=torch.tensor(3.0))
        if a > 2:
            latent("sometimes")

    with pytest.raises(ValueError, match="'sometimes'.*same latents"):
        Guide(model).fit(progress=False)


def pair():
    observe(dist.Normal(latent() + latent("b"), 1.0), [1.0])


def pair_in_a_block():
    with poutine.block(hide=["b"]):
        pair()


@both_guides
@pytest.mark.parametrize(
    "part",
    [poutine.block(pair, hide=["b"]), poutine.block(pair, expose=["a", "b"]), pair_in_a_block],
)
def test_fit_on_part_of_a_model(Guide, part):
    with pytest.raises(ValueError, match="whole model.*SVI"):
        Guide(part).fit()


def test_a_support_that_depends_on_another_guide():
    def model():
        pyro.sample("inner", dist.Uniform(0.0, pyro.sample("top", dist.LogNormal(0.0, 1.0))))

    guides = AutoGuideList(model)
    guides.append(AutoNormal(poutine.block(model, expose=["top"])))
    guides.append(bw.BuresWassersteinGuide(poutine.block(model, expose=["inner"])))
    with pytest.raises(ValueError, match="'inner'.*same guide"):
        guides()


@both_guides
def test_other_starts_are_tried(Guide):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 10.0))
        pyro.factor("f", 400 * (a - 3).log() - 100 * a)

    guide = train("fit", model, Guide(model, init_loc_fn=init_to_value(values={"a": -1.0})))
    close(guide.median()["a"], 7, 0.05)


def separable():
    x = torch.linspace(-1, 1, 10)
    slope = pyro.sample("loose", dist.Normal(0.0, 1.0).mask(False))
    observe(dist.Bernoulli(logits=slope * x + latent()), (x > 0).float().tolist())


def unused(support):
    def model():
        observe(dist.Normal(latent(), 1.0), [1.0])
        pyro.sample("loose", dist.ImproperUniform(support, (), ()))

    return model


@pytest.mark.parametrize(
    ("Guide", "model"),
    [
        (bw.BuresWassersteinGuide, separable),
        (bw.BuresWassersteinGuide, unused(constraints.positive)),
        (Mixture, unused(constraints.real)),
    ],
)
def test_an_improper_posterior_never_converges(Guide, model):
    guide = Guide(model)
    with pytest.warns(bw.ConvergenceWarning, match="'loose' runs away"):
        assert not guide.fit(max_steps=400, progress=False).converged
    assert all(x.isfinite().all() for x in guide.state_dict().values())


def test_an_improper_posterior_under_svi():
    guide = bw.BuresWassersteinGuide(model := unused(constraints.real))
    with pytest.raises(ValueError, match="'loose' runs away"):
        run_svi(model, guide, (), 3000, bw.BuresWassersteinELBO())
    assert guide.get_posterior().stddev.isfinite().all()


def test_a_posterior_too_narrow_for_its_dtype_is_not_convergence():
    with pytest.warns(bw.ConvergenceWarning, match="float64"):
        fit(lambda x: -0.5 * ((x - 1e6) / 1e-3).square().sum(), torch.zeros(1), max_steps=300)


def test_a_hidden_markov_model_far_from_its_data_gets_a_remedy_that_works():
    levels = torch.tensor([0.0, 3.0])
    data = levels.repeat_interleave(5).repeat(4)

    def model():
        moves = pyro.sample("stay", dist.Normal(0.0, 10.0)) * torch.eye(2)
        pyro.sample(
            "y", dist.DiscreteHMM(torch.zeros(2), moves, dist.Normal(levels, 0.1)), obs=data
        )

    def fit_from(stay):
        pyro.clear_param_store()
        start = init_to_value(values={"stay": torch.tensor(stay)})
        return bw.BuresWassersteinGuide(model, init_loc_fn=start).fit(progress=False)

    with pytest.raises(ValueError, match="'stay'.*DiscreteHMM.*init_loc_fn"):
        fit_from(30.0)
    # Of the 39 moves, 32 stay and 7 leave.
    assert abs(fit_from(1.0).sample(4000)["stay"].mean() - math.log(32 / 7)) < 0.15


def square(x):
    return -x.square().sum()


def broken(tril):
    return MultivariateNormal(torch.zeros(2), scale_tril=torch.tensor(tril), validate_args=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(lambda x: -(x**2), torch.zeros(2)), "log_prob.*scalar.*sum"),
        (lambda: fit(lambda x: 1.0, torch.zeros(2)), "log_prob.*scalar"),
        (lambda: fit(lambda x: square(x.detach()), torch.ones(2)), "gradient for 'x'"),
        (lambda: fit(lambda x: square(x) * math.nan, torch.ones(2)), "no finite value"),
        (lambda: fit(square, broken([[1.0, 0], [0, -1]])), "init is not positive definite"),
        (lambda: fit(square, broken([[1.0, 0], [1, 0]])), "init is not positive definite"),
        (lambda: fit(square, torch.zeros(2, 2)), "init must be"),
        (lambda: fit(square, torch.tensor([1, 2])), "init must be"),
        (lambda: fit(square, torch.tensor([math.nan])), "init holds NaN"),
        (
            lambda: fit(square, torch.zeros(10**6), covariance="dense"),
            "dimension of 1,000,000.*GiB",
        ),
        (lambda: fit(square, torch.zeros(1), method="sgd"), "method must be"),
        (lambda: fit(square, torch.zeros(1), max_steps=1.5), "max_steps"),
        (lambda: bw.methods.SGD(0), "step_size"),
        (lambda: bw.methods.Whitened(curvature="exact"), "curvature"),
        (lambda: bw.methods.RungeKutta(0.1, quadrature="cubature"), "quadrature"),
        (lambda: bw.BuresWassersteinGuide(pair, init_scale=-1), "init_scale"),
        (lambda: bw.BuresWassersteinGuide(pair, init_scale={"c": 1})(), "init_scale names 'c'"),
        (lambda: bw.BuresWassersteinGuide(regression).median(), "has not seen the model"),
        (lambda: bw.BuresWassersteinGuide(pair).quantiles([50]), "quantiles"),
        (lambda: bw.GaussianParticleMixtureGuide(pair, num_components=0), "num_components"),
        (
            lambda: bw.GaussianParticleMixtureGuide(pair, num_components=10**9)(),
            "num_components=1,0",
        ),
        (
            lambda: bw.BuresWassersteinGuide(
                lambda: pyro.sample("a", dist.Normal(torch.zeros(10**5), 1.0).to_event(1)),
                covariance="dense",
            ).fit(),
            "GiB.*low_rank",
        ),
        (lambda: bw.BuresWassersteinGuide(pair, covariance="full"), "covariance must be.*sparse"),
        (lambda: bw.BuresWassersteinGuide(pair, covariance="dense", rank=2), "rank is for"),
        (lambda: bw.BuresWassersteinGuide(pair, rank=0), "rank"),
        (lambda: fit(square, torch.zeros(1), max_seconds=-1), "max_seconds"),
        (
            lambda: fit(square, torch.zeros(2), covariance="sparse", method=bw.methods.JKO(0.1)),
            "dense covariances only",
        ),
    ],
)
def test_faulty_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("seed", range(30))
def test_rounding_noise_is_not_taken_for_a_dropped_gradient(seed):
    def log_prob(x):
        return square(x) + 0.05 * torch.sin((1e5 + 977 * seed) * x.detach().sum())

    close(fit(log_prob, torch.ones(2)).posterior.loc, 0, 1e-3)


def test_a_keyword_of_the_model_is_sent_to_model_kwargs():
    with pytest.raises(TypeError, match='no argument .y.*model_kwargs={"y"'):
        bw.BuresWassersteinGuide(lambda y=None: None).fit(y=torch.ones(1))


@pytest.mark.parametrize("where", ["everywhere", "in part"])
def test_a_nan_gradient_is_blamed_on_its_site_and_not_on_the_density(where):
    def model():
        mu, power = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("mu", "power"))
        root = (
            (0 * power).sqrt()
            if where == "everywhere"
            else torch.where(power > -1, (power + 1).sqrt(), 0)
        )
        pyro.sample("y", dist.Normal(mu + root, 9.0), obs=torch.zeros(()))

    words = "The gradient in 'power' is NaN or infinite where the density itself is finite"
    with (
        pytest.raises(ValueError, match=words)
        if where == "everywhere"
        else pytest.warns(bw.ConvergenceWarning, match=words)
    ):
        assert (
            bw.BuresWassersteinGuide(model).fit(max_steps=99, progress=False).reason == "not_finite"
        )
