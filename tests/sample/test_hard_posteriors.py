"""Posteriors that are far from any Gaussian, and whose moments are known."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import torch_bwvi as bw
from torch_bwvi._sample.adaptation import conditional, moves
from torch_bwvi._sample.adaptation.cycle import Cycle

from ..support import fit, unconverged
from .test_posteriors import chains_of, matches


def normals(weights, locs, scales, event=()):
    locs, scales = (
        torch.tensor(x).reshape(-1, *[1] * len(event)).expand(-1, *event) for x in (locs, scales)
    )
    parts = dist.Normal(locs, scales).to_event(len(event))
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor(weights)), parts)


def on_a_grid(grid, log_density):
    weights = special.softmax(log_density)
    return weights @ grid, (weights @ (grid - weights @ grid) ** 2) ** 0.5


FAR_MASS = {
    "a wide tail": normals([0.97, 0.03], [0.0, 0.0], [1.0, 25.0]),
    "a spike at zero": normals([0.5, 0.5], [0.0, 0.5], [1e-4, 1.0]),
    "a spike elsewhere": normals([0.5, 0.5], [0.8, 0.0], [1e-4, 1.0]),
    "a tail that all share": normals([0.9, 0.1], [0.0, 0.0], [1.0, 6.0], [25]),
}


@pytest.mark.parametrize("name", FAR_MASS)
def test_far_mass_is_seen_and_reached(name):
    def model():
        pyro.sample("x", FAR_MASS[name])
        if not FAR_MASS[name].event_shape:
            pyro.sample("others", dist.Normal(0.0, 1.0).expand([60]).to_event(1))

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    assert result.diagnose().verdict != "good" and "mcmc" in result.diagnose().advice
    chains = result.mcmc(progress=False)
    assert chains.converged
    matches(chains.get_samples()["x"], FAR_MASS[name].mean, FAR_MASS[name].stddev)


@pytest.mark.parametrize(("degrees", "is_good"), [(2.8, False), (30.0, True)])
def test_the_diagnosis_reads_each_locals_tail(degrees, is_good):
    def model():
        with pyro.plate("groups", 400):
            pyro.sample("x", dist.StudentT(torch.full([400], 200.0).index_fill(0, odd, degrees)))

    odd = torch.tensor(137)
    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    assert (result.diagnose().verdict == "good") == is_good


def test_a_dirichlet_with_empty_categories():
    def model(counts):
        shares = pyro.sample("shares", dist.Dirichlet(torch.full([4], 0.04)))
        pyro.sample("counts", dist.Multinomial(12, shares), obs=counts)

    counts = torch.tensor([9.0, 0, 3, 0])
    result, exact = (
        bw.BuresWassersteinGuide(model).fit(counts, progress=False),
        dist.Dirichlet(counts + 0.04),
    )
    chains = result.mcmc(progress=False)
    assert result.converged and chains.converged
    matches(chains.get_samples()["shares"], exact.mean, exact.stddev)


def test_a_thin_curved_ridge():
    def log_prob(x):
        return -(x[:2].square().sum() + ((x[2] - x[0] * x[1] - x[0] ** 2) / 0.03) ** 2) / 2

    chains = fit(log_prob, torch.zeros(3)).mcmc(progress=False)
    assert chains.converged and "independent proposals" in repr(chains)
    matches(chains.get_samples()["x"], torch.tensor([0, 0, 1]), torch.tensor([1, 1, 3**0.5]))


@pytest.mark.parametrize("terms", [1, 3])
def test_a_thin_ridge_is_followed_into_its_tail(terms):
    """The last latent is log-normal, and has half its variance in the top 3% of its mass."""

    def log_prob(x):
        crest = (0.7 * x[:terms].sum() / terms**0.5).exp()
        return -(x[:terms].square().sum() + ((x[terms] - crest) / 0.004) ** 2) / 2

    chains = fit(log_prob, torch.zeros(terms + 1)).mcmc(4000, progress=False)
    assert chains.converged
    last, truth = chains.get_samples()["x"][:, terms], stats.lognorm(0.7)
    assert float(last.std()) == pytest.approx(truth.std(), rel=0.08)
    assert float((last > truth.isf(0.01)).double().mean()) == pytest.approx(0.01, abs=0.004)


@pytest.mark.parametrize("kind", ["a random walk", "groups"])
def test_strong_data_on_locals_that_are_not_centred(kind):
    def model(y):
        level = pyro.sample("level", dist.Normal(0.0, 3.0))
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([24]).to_event(1))
        pyro.sample("y", dist.Normal(level + scale * (design @ z), 0.05).to_event(1), obs=y)

    design = torch.ones(24, 24).tril() / 8 if kind == "a random walk" else torch.eye(24)
    y, grid = design @ torch.randn(24) / 2 + 0.05 * torch.randn(24), torch.linspace(0.01, 2, 400)
    covariances = (
        9 + grid[:, None, None].double() ** 2 * (design @ design.T) + 0.05**2 * torch.eye(24)
    )
    exact = (
        dist.MultivariateNormal(torch.zeros(24).double(), covariances).log_prob(y.double())
        - grid**2 / 2
    )
    chains = chains_of(model, y)
    assert chains.converged
    matches(chains.get_samples()["scale"], *on_a_grid(grid.cpu().numpy(), exact.cpu().numpy()))


def test_a_funnel_of_laplace_locals():
    def model(y):
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Laplace(0.0, scale)), 1.0), obs=y)

    y, grid = stats.norm.ppf((np.arange(24) + 0.5) / 24), np.linspace(0.002, 2, 500)
    rate = 1 / grid[:, None]
    sides = [s * y * rate + stats.norm.logcdf(-s * y - rate) for s in (1, -1)]
    exact = (np.logaddexp(*sides) + rate**2 / 2 + np.log(rate)).sum(1) - grid**2 / 2
    chains = chains_of(model, torch.tensor(y.tolist()))
    assert chains.converged
    matches(chains.get_samples()["scale"], *on_a_grid(grid, exact))


@unconverged
@pytest.mark.parametrize("outside", [torch.nan, -torch.inf])
def test_leaving_the_support_is_no_fault(outside):
    def log_prob(x):
        return (-x.square().sum() / 2).where(x[0] > 0, outside)

    chains = fit(log_prob, torch.ones(30), max_steps=5).mcmc(progress=False)
    assert chains.converged and "diverged" not in chains.message
    matches(chains.get_samples()["x"][:, 0], stats.halfnorm.mean(), stats.halfnorm.std())


def counts_of_any_shape(prior):
    def model():
        shape = pyro.sample("shape", prior)
        pyro.deterministic("log_shape", shape.log())
        fn = dist.NegativeBinomial(shape, logits=math.log(20) - shape.log())
        pyro.sample("y", fn.expand([len(COUNTS)]).to_event(1), obs=torch.tensor(COUNTS.tolist()))

    return model


COUNTS = stats.poisson.ppf((np.arange(40) + 0.5) / 40, 20)


def test_chains_keep_out_of_rounding_error():
    logs = np.linspace(0, 40, 2000)
    shapes = np.exp(logs)[:, None]
    rising = np.log1p(np.arange(COUNTS.max()) / shapes).cumsum(1)[:, COUNTS.astype(int) - 1]
    exact = (
        (rising - (shapes + COUNTS) * np.log1p(20 / shapes)).sum(1) - logs / 2 - 0.5 / shapes[:, 0]
    )
    chains = chains_of(counts_of_any_shape(dist.InverseGamma(0.5, 0.5)))
    assert chains.converged
    matches(chains.get_samples()["log_shape"], *on_a_grid(logs, exact))


@unconverged
@pytest.mark.parametrize("seed", [0, 2])
def test_mass_that_rounding_hides_is_not_vouched_for(seed):
    """With the second, the first error on the line through the fit is a fall of many nats."""
    pyro.set_rng_seed(seed)
    result = bw.BuresWassersteinGuide(counts_of_any_shape(dist.InverseGamma(0.03, 0.03))).fit(
        progress=False
    )
    with pytest.warns(bw.ConvergenceWarning, match="rounding.*'shape'.*shorter tail"):
        assert not result.mcmc(20, progress=False).converged


def test_a_move_that_jumps_far_and_mixes_badly_is_replaced(monkeypatch, cpu_only):
    """The plain trajectories here flip all latents about their mean, which changes no size."""

    def model():
        v = pyro.sample("v", dist.Normal(0.0, 0.2))
        pyro.sample("x", dist.Normal(0.0, v.exp()).expand([30]).to_event(1))

    def flip(self, state, sizes, steps, trajectory=moves.WhitenedHMC._trajectory):
        if isinstance(self, conditional.ChartHMC):
            return trajectory(self, state, sizes, steps)
        info = trajectory(self, state, sizes / 1000, 1)[1]
        return type(state).at(self.context.evaluate, state.points * signs), info

    def reconsider(self, cost, method=Cycle.reconsider):
        stalled.append(self.describe())
        method(self, cost)

    signs, stalled = torch.tensor([1.0] + [-1.0] * 30).double(), []
    monkeypatch.setattr(moves.WhitenedHMC, "_trajectory", flip)
    monkeypatch.setattr(
        moves.WhitenedHMC, "cost", property(lambda self: 1e6 * len(self.context.frame))
    )
    monkeypatch.setattr(Cycle, "reconsider", reconsider)
    chains = chains_of(model)
    assert stalled and "stretching" not in stalled[0] and "stretching" in repr(chains)
    assert chains.converged
