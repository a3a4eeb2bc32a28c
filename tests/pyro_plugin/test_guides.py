"""Both guides as Pyro autoguides, on every route."""

import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro.distributions import constraints
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import (
    AutoContinuous,
    AutoMultivariateNormal,
    AutoNormal,
    init_to_mean,
    init_to_uniform,
    init_to_value,
)
from pyro.nn import PyroModule, PyroParam, PyroSample

import torch_bwvi as bw

from ..support import (
    Mixture,
    both_guides,
    close,
    every_route,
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


@both_guides
@every_route
def test_conjugate_regression(Guide, route):
    args = regression_data()
    assert (
        kl(train(route, regression, Guide(regression), *args), regression_posterior(*args)) < 0.02
    )


def test_a_gaussian_posterior_is_exact(float64):
    args, guide = regression_data(), bw.BuresWassersteinGuide(regression)
    result = guide.fit(*args, progress=False)
    assert isinstance(guide, AutoContinuous) and result.route == "vmap"
    assert kl(guide, regression_posterior(*args)) < 1e-12
    close(result.elbo, regression_evidence(*args), 1e-9)
    z = guide.get_base_dist().sample()
    close(guide.get_transform()(z), result.posterior.loc + result.posterior.scale_tril @ z, 1e-12)


@both_guides
def test_conjugate_constrained_sites(Guide):
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        p = pyro.sample("p", dist.Beta(2.0, 2.0))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("events", dist.Poisson(20 * rate), obs=torch.tensor(98))
        pyro.sample("heads", dist.Binomial(200, p), obs=torch.tensor(60))
        pyro.sample("votes", dist.Multinomial(200, shares), obs=torch.tensor([100.0, 60, 40]))

    levels = [0.1, 0.5, 0.9]
    found = train("fit", model, Guide(model)).quantiles(levels)
    close(found["rate"], scipy.stats.gamma(100, scale=1 / 21).ppf(levels), rtol=0.01)
    close(found["p"], scipy.stats.beta(62, 142).ppf(levels), 0.004)
    for i, count in enumerate([101, 61, 41]):
        close(found["shares"][:, i], scipy.stats.beta(count, 203 - count).ppf(levels), 0.005)


class NegativeLogNormal(dist.Normal):
    """Its support's transform is decreasing."""

    support = constraints.less_than(0.0)

    def sample(self, sample_shape=()):
        return -super().sample(sample_shape).exp()

    def log_prob(self, value):
        return dist.LogNormal(self.loc, self.scale).log_prob(-value)

    def expand(self, batch_shape, _instance=None):
        return NegativeLogNormal(self.loc.expand(batch_shape), self.scale)


def every_support():
    pyro.sample("positive", dist.LogNormal(1.0, 0.5))
    pyro.sample("interval", dist.Uniform(-1.0, 3.0))
    pyro.sample("simplex", dist.Dirichlet(torch.full((3,), 5.0)))
    pyro.sample("corr", dist.LKJCholesky(3, torch.tensor(4.0)))
    gaps = dist.Normal(torch.tensor([-3.0, math.log(3), math.log(3)]), 0.1).to_event(1)
    pyro.sample("ordered", dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform()))
    pyro.sample("below", NegativeLogNormal(0.0, 0.5))
    with pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 3, dim=-1):
        pyro.sample("grid", dist.Normal(torch.arange(4.0), 1.0).to_event(1))


@both_guides
def test_every_common_support(Guide):
    guide = train("fit", every_support, Guide(every_support))
    median, quantiles = guide.median(), guide.quantiles([0.1, 0.9])
    close(median["positive"], math.e, rtol=0.05)
    close(median["interval"], 1, 0.15)
    close(median["simplex"].sum(), 1, 1e-6)
    close(median["corr"].square().sum(-1), 1, 1e-6)
    close(median["ordered"], [-3, 0, 3], 0.1)
    close(median["grid"], torch.arange(4.0), 0.1)
    close(quantiles["below"], -scipy.stats.lognorm(0.5).ppf([0.9, 0.1]), rtol=0.05)
    for name, (low, high) in quantiles.items():
        assert low.shape == median[name].shape and (low <= high).all()
    for parallel in (False, True):
        draws = Predictive(every_support, guide=guide, num_samples=200, parallel=parallel)()
        assert draws["grid"].shape == (200, 2, 3, 4) and (draws["ordered"].diff() > 0).all()
        close(draws["grid"].mean(0), torch.arange(4.0), 0.3)
        close(draws["corr"].square().sum(-1), 1, 1e-5)


@both_guides
@pytest.mark.filterwarnings("error:.*density jumps")
def test_stock_elbo_and_ours_agree_on_every_support(Guide):
    guide = Guide(
        every_support, init_scale=0.3, init_loc_fn=init_to_value(values={}, fallback=init_to_mean)
    )
    stock = Trace_ELBO(num_particles=20_000, vectorize_particles=True, max_plate_nesting=2)
    ours = bw.BuresWassersteinELBO(bw.quadrature.SphericalRadial(4000))
    close(ours.loss(every_support, guide), stock.loss(every_support, guide), rtol=0.02)


@pytest.mark.parametrize(
    ("Guide", "loss"),
    [
        (bw.BuresWassersteinGuide, Trace_ELBO(4, vectorize_particles=True, max_plate_nesting=1)),
        (Mixture, bw.BuresWassersteinELBO()),
    ],
)
def test_trains_with_adam(Guide, loss):
    args, guide = regression_data(), Guide(regression, init_loc_fn=init_to_mean)
    run_svi(regression, guide, args, 220, loss, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.985}))
    assert kl(guide, regression_posterior(*args)) < 0.05


@both_guides
@pytest.mark.parametrize(
    "prior", [dist.ImproperUniform(constraints.real, (), ()), dist.Normal(0.0, 1.0).mask(False)]
)
@pytest.mark.parametrize("init", [None, init_to_uniform])
def test_flat_priors(Guide, prior, init):
    def model(y):
        mu = pyro.sample("mu", prior)
        with pyro.plate("data", 4):
            pyro.sample("y", dist.Normal(mu, 2.0), obs=y)

    guide = train(
        "fit", model, Guide(model, init_loc_fn=init), torch.tensor([999.0, 1001, 998, 1002])
    )
    close(guide.quantiles([0.5, 0.841345])["mu"], [1000, 1001], 0.05)


@both_guides
def test_vague_priors_under_an_exponential_link(Guide):
    def model(counts):
        log_rate = pyro.sample("log_rate", dist.Normal(0.0, 1e5))
        pyro.sample("precision", dist.Gamma(3.0, 1e-3))
        pyro.sample("counts", dist.Poisson(log_rate.exp()), obs=counts)

    guide = train("fit", model, Guide(model), torch.tensor(400))
    close(guide.median()["log_rate"], math.log(400), 0.01)


class Linear(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1, bias=False)
        self.layer.weight = PyroSample(dist.Normal(0.0, 10.0).expand([1, 2]).to_event(2))
        self.noise = PyroParam(torch.tensor(1.0), constraints.positive)

    def forward(self, x, y):
        mean = self.layer(x).squeeze(-1)
        with pyro.plate("data", len(x)):
            pyro.sample("y", dist.Normal(mean, self.noise), obs=y)


@pytest.mark.parametrize(
    ("Guide", "local", "route"),
    [
        (bw.BuresWassersteinGuide, False, "fit"),
        (Mixture, True, "fit"),
        (bw.BuresWassersteinGuide, True, "elbo"),
        (bw.BuresWassersteinGuide, False, "torch"),
    ],
)
def test_module_models_and_their_parameters(Guide, local, route):
    x, y = regression_data(50)
    x, y = 2 * x, 2 * y
    grid = torch.linspace(1, 3, 401).double()
    covariances = 100 * (x @ x.T).double() + grid[:, None, None] ** 2 * torch.eye(50)
    noise = float(grid[dist.MultivariateNormal(0 * y.double(), covariances).log_prob(y).argmax()])
    with pyro.settings.context(module_local_params=local):
        model = Linear()
        guide = train(route, model, Guide(model), x, y, steps=250)
        close(model.noise, noise, rtol=0.03)
        assert kl(guide, regression_posterior(x / noise, y / noise)) < 0.02
    assert local == (len(pyro.get_param_store()) == 0)


def test_fit_trains_parameters_of_any_scale():
    y = 5000 + 300 * torch.randn(40)

    def model():
        mean = pyro.param("mean", torch.tensor(0.0))
        spread = pyro.param("spread", torch.tensor(1.0), constraints.positive)
        with pyro.plate("data", 40):
            x = pyro.sample("x", dist.Normal(mean, spread))
            pyro.sample("y", dist.Normal(x, 100.0), obs=y)

    train("fit", model, bw.BuresWassersteinGuide(model))
    close(pyro.param("mean"), y.mean(), 5)
    close(pyro.param("spread"), (y.var(correction=0) - 100**2).sqrt(), rtol=0.02)


@pytest.mark.parametrize(
    ("init_scale", "expected"),
    [
        (2, [2, 2, 2]),
        (0.5, [0.5] * 3),
        ({"a": 3}, [3, 0.1, 0.1]),
        ({"b": torch.tensor([1, 2])}, [0.1, 1, 2]),
    ],
)
def test_init_scale(init_scale, expected):
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))

    init = init_to_value(values={"a": 7, "b": torch.tensor(1.0)})
    posterior = bw.BuresWassersteinGuide(model, init, init_scale).get_posterior()
    close(posterior.stddev, expected, 1e-6)
    close(posterior.loc, [7, 0, 0])


@both_guides
@pytest.mark.parametrize(
    "Source", [bw.BuresWassersteinGuide, Mixture, AutoMultivariateNormal, AutoNormal]
)
def test_warm_start(Guide, Source):
    args, source = regression_data(), Source(regression)
    if hasattr(source, "fit"):
        source.fit(*args, progress=False)
    else:
        run_svi(regression, source, args, 20, optim=pyro.optim.Adam({"lr": 0.1}))
    guide = Guide(regression, init_from=source)
    exact = Guide is bw.BuresWassersteinGuide and Source is not Mixture
    close(guide.median(*args)["beta"], source.median()["beta"], 1e-5 if exact else 0.3)
    assert moments(guide.get_posterior()).stddev.max() < 1


@unconverged
@both_guides
def test_fit_goes_on_and_callbacks_see_the_guide(Guide):
    args, guide, seen = regression_data(), Guide(regression), []

    def callback(step):
        seen.append(kl(guide, step.posterior))

    assert not guide.fit(*args, max_steps=1, progress=False, callback=callback).converged
    close(seen, [0], 1e-6)
    assert kl(train("fit", regression, guide, *args), regression_posterior(*args)) < 0.01


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_interrupted_fit_keeps_its_last_good_state(error):
    args, seen = regression_data(), []

    def model(x, y):
        if len(seen) == 2:
            raise error
        regression(x, y)

    guide = bw.BuresWassersteinGuide(model)
    if error is KeyboardInterrupt:
        with pytest.warns(bw.ConvergenceWarning, match="interrupted"):
            assert guide.fit(*args, progress=False, callback=seen.append).reason == "interrupted"
    else:
        with pytest.raises(RuntimeError):
            guide.fit(*args, progress=False, callback=seen.append)
    assert kl(guide, seen[-1].posterior) < 1e-9
    assert not pyro.poutine.runtime.am_i_wrapped()


def test_global_state_is_left_alone():
    def state():
        switches = torch.distributions.Distribution._validate_args, dist.is_validation_enabled()
        return (
            switches,
            pyro.poutine.is_validation_enabled(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
        )

    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        before = state()
        for route in ("fit", "elbo"):
            train(route, regression, Mixture(regression), *regression_data(), steps=2)
        assert state() == before
        with pytest.raises(ValueError, match="support"):
            dist.Exponential(1.0, validate_args=True).log_prob(torch.tensor(-1.0))
    finally:
        torch.distributions.Distribution.set_default_validate_args(True)
