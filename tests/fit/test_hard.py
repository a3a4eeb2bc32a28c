"""Posteriors on which steps creep, never end, collapse or rest on a saddle."""

import itertools
import math
import time
from dataclasses import replace
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

import torch_bwvi as bw
from torch_bwvi._fit.settings import FINISH, WARM_UP
from torch_bwvi._fit.whitened.state import Phase

from ..support import close, fit, mixture, scattered, unconverged


def test_a_curved_valley_is_crossed():
    y = 0.02 * torch.randn(30).cumsum(0).cumsum(0) + 0.5 * torch.randn(30)

    def model():
        bend = pyro.sample("bend", dist.HalfNormal(2.0))
        shocks = pyro.sample("shocks", dist.Normal(0.0, 1.0).expand([30]).to_event(1))
        pyro.sample("y", dist.Normal(bend * shocks.cumsum(0).cumsum(0), 0.5).to_event(1), obs=y)

    starts = (init_to_value(values={"bend": x, "shocks": torch.zeros(30)}) for x in (2.0, 0.02))
    far, near = (bw.BuresWassersteinGuide(model, start).fit(progress=False) for start in starts)
    assert far.converged and far.num_steps < 300
    close(far.elbo, near.elbo, 0.2)


@pytest.mark.parametrize("groups", [60, 1000], ids=["dense", "sparse"])
def test_a_scale_that_has_collapsed_onto_its_effects_recovers(groups):
    y = torch.randn(groups) + 0.3 * torch.randn(groups)

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(2.0))
        with pyro.plate("groups", groups):
            pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(0.0, scale)), 0.3), obs=y)

    start = init_to_value(values={"scale": torch.tensor(1e-4), "a": torch.zeros(groups)})
    guide = bw.BuresWassersteinGuide(model, start, {"a": 1e-4})
    assert guide.fit(progress=False).converged
    close(guide.median()["scale"], (y.square().mean() - 0.09).sqrt(), rtol=0.03)


def test_a_slope_that_multiplies_thousands_of_latents():
    truth = 2 + torch.randn(5000)
    w, y = truth + 0.5 * torch.randn(5000), 1 + 2 * truth + torch.randn(5000)

    def model():
        b = pyro.sample("b", dist.Normal(0.0, 10.0).expand([3]).to_event(1))
        s = pyro.sample("s", dist.HalfNormal(2.0).expand([2]).to_event(1))
        with pyro.plate("rows", 5000):
            x = pyro.sample("x", dist.Normal(b[2], s[0]))
            pyro.sample("w", dist.Normal(x, 0.5), obs=w)
            pyro.sample("y", dist.Normal(b[0] + b[1] * x, s[1]), obs=y)

    guide = bw.BuresWassersteinGuide(model)
    assert guide.fit(max_steps=70, progress=False).converged
    (variance, covariance), _ = torch.stack([w, y]).cov()
    close(guide.median()["b"][1], covariance / (variance - 0.25), 0.01)  # corrected for attenuation


def test_a_network_stops_and_is_not_called_improper():
    x = torch.linspace(-2, 2, 60)
    y = x.sin() + 0.1 * torch.randn(60)

    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([3, 8]).to_event(2))
        mean = pyro.deterministic("mean", (x[:, None] * w[0] + w[1]).tanh() @ w[2])
        pyro.sample("y", dist.Normal(mean, 0.1).to_event(1), obs=y)

    guide = bw.BuresWassersteinGuide(model)
    with pytest.warns(bw.ConvergenceWarning, match="max_steps"):  # only then is a cause looked for
        assert "improper" not in guide.fit(max_steps=30, progress=False).message
    result = guide.fit(max_steps=800, progress=False)
    assert result.converged
    close(result.summary()["mean"]["mean"], x.sin(), 0.15)


def test_two_subsampled_plates_stop():
    y = 1 + torch.randn(30, 20)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
        with pyro.plate("i", 30, 7, dim=-2) as i, pyro.plate("j", 20, 6, dim=-1) as j:
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y[i][:, j])

    result = bw.BuresWassersteinGuide(model).fit(max_steps=100, progress=False)
    close([result.posterior.mean[0], result.posterior.stddev[0]], [y.mean(), 600**-0.5], 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_symmetric_start_does_not_merge_clusters(seed):
    y = torch.tensor([-6.0, -5, -5.5, 4, 5, 6])

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 2.0))
        centres = pyro.sample("centres", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        clusters = dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.Normal(centres, spread)
        )
        pyro.sample("y", clusters.expand([6]).to_event(1), obs=y)

    pyro.set_rng_seed(seed)
    close(
        bw.BuresWassersteinGuide(model).fit(progress=False).posterior.mean[1:].sort().values,
        [-5.5, 5],
        0.2,
    )


@unconverged
@pytest.mark.parametrize("stop", [{"max_steps": 30}, {"callback": lambda step: step.number == 30}])
def test_the_best_state_seen_is_returned(stop):
    numbers = itertools.count(1)

    class Collapsing(bw.methods.Whitened):
        def _step(self, problem, state):
            state, report = super()._step(problem, state)
            if next(numbers) == 30:
                state = SimpleNamespace(q=replace(state.q, loc=state.q.loc + 5))
            return state, report

    method = Collapsing(tolerance=1e-9)
    result = fit(lambda x: (3 * x - x.exp()).sum(), torch.zeros(2), method=method, **stop)
    assert result.num_steps == 30
    close(result.posterior.mean, math.log(3) - 1 / 6, 0.3)


@unconverged
@pytest.mark.parametrize("schedule", [WARM_UP, FINISH], ids=["warm-up", "finish"])
@pytest.mark.parametrize("is_interrupted", [False, True])
def test_stochastic_steps_return_the_best_state_too(schedule, is_interrupted):
    numbers, last = itertools.count(1), 2 * schedule.steps

    class Thrown(bw.methods.Whitened):
        def _start(self, problem, q):
            return replace(super()._start(problem, q), phase=Phase.STOCHASTIC, schedule=schedule)

        def _step(self, problem, state):
            number = next(numbers)
            if number == last:
                state = replace(state, memory=replace(state.memory, loc=state.memory.loc + 100))
            if number > last:
                raise KeyboardInterrupt
            return super()._step(problem, state)

    options = {"method": Thrown(), "covariance": "low_rank", "max_steps": last + is_interrupted}
    result = fit(lambda x: -(x - 1).square().sum() / 2, torch.zeros(200), **options)
    assert result.num_steps == last
    close(result.posterior.mean.mean(), 1.0, 0.2)


def test_max_seconds():
    def log_prob(x):
        time.sleep(0.01)
        return (3 * x - x.exp()).sum()

    with pytest.warns(bw.ConvergenceWarning, match="max_seconds"):
        result = fit(log_prob, torch.full((2,), 30.0), max_seconds=1e-3)
    assert result.reason == "max_seconds" and result.num_steps == 0


@unconverged
def test_a_costly_target_gets_far_on_less_than_one_full_set_of_nodes(cpu_only):
    x = torch.randn(400_000)

    def log_prob(v):
        return -50 * (v - 3).square().sum() + 1e-9 * (x * v[0]).sin().sum()

    result = fit(log_prob, torch.zeros(100), max_steps=15)
    assert result.history[0] < -20_000 and result.history[-1] > -3000
    # Besides the checks of the start and the end. One set of nodes has 201.
    bare = fit(log_prob, torch.zeros(100), max_steps=0)
    assert result.num_evaluations - bare.num_evaluations < 201


def test_a_parameter_converges_as_quickly_as_a_latent():
    y = 2 + 0.3 * torch.randn(50)

    def model(is_latent):
        noise = (
            pyro.sample("noise", dist.Normal(0.0, 10.0))
            if is_latent
            else pyro.param("log_noise", torch.tensor(0.0))
        )
        pyro.sample(
            "y",
            dist.Normal(pyro.sample("mu", dist.Normal(0.0, 100.0)), noise.exp())
            .expand([50])
            .to_event(1),
            obs=y,
        )

    latent, parameter = (
        bw.BuresWassersteinGuide(model).fit(flag, progress=False) for flag in (True, False)
    )
    close(pyro.param("log_noise").exp(), y.std(), rtol=0.01)
    assert parameter.num_evaluations < 2 * latent.num_evaluations


def test_ten_separate_modes_are_all_found():
    dim = 14
    locs = 100 * torch.rand(10, dim) - 50
    target = mixture([1.0] * 10, locs, 4.0)
    found = fit(target.log_prob, scattered(20, dim, 32.0)).posterior
    close(found.log_prob(locs), target.log_prob(locs), 0.2)


@unconverged
def test_a_sparse_dirichlet_is_not_called_improper():
    counts = torch.tensor([[40.0, 0, 0, 10], [0, 25, 25, 0]])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.full((2, 4), 0.1)).to_event(1))
        pyro.sample("y", dist.Multinomial(50, shares).to_event(1), obs=counts)

    result = bw.BuresWassersteinGuide(model).fit(max_steps=40, progress=False)
    assert "improper" not in result.message
    close(result.summary()["shares"]["mean"], (counts + 0.1) / 50.4, 0.06)
