"""Many data sets in one plate, each against its own exact posterior."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro.infer import config_enumerate
from torch.distributions import MultivariateNormal

import torch_bwvi as bw
from torch_bwvi._core.limits import OutOfTime
from torch_bwvi._sample.adaptation.cycle import Cycle

from ..support import close, through_a_file, unconverged

QUIET = {"progress": False}


def chains_of(model, *args, **options):
    return bw.BuresWassersteinGuide(model).fit(*args, **QUIET).mcmc(**options, **QUIET)


def assert_matches(columns, mean, sd, rows=slice(None)):
    for name, exact in (("mean", mean), ("sd", sd)):
        found, error = (columns[x].squeeze()[rows] for x in (name, f"mcse_{name}"))
        close((found - torch.as_tensor(exact).to(found)[rows]) / error, 0, 4.5)


def samples(y, seen):
    """With a flat prior on each mean, and a conjugate one on each precision."""
    with pyro.plate("sets", len(y), dim=-2):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0).mask(False))
        precision = pyro.sample("precision", dist.Gamma(3.0, 2.0))
        with pyro.plate("rows", y.shape[1]), pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(mean, precision.rsqrt()), obs=y)


def ragged(sizes):
    centres = 100 * torch.randn(len(sizes), 1)
    return centres + torch.randn(len(sizes), 40), torch.arange(40) < torch.tensor(sizes)[:, None]


def assert_matches_samples(chains, y, seen, rows=slice(None)):
    count = seen.sum(1)
    mean = (y * seen).sum(1) / count
    shape, rate = 3 + (count - 1) / 2, 2 + ((y - mean[:, None]) * seen).square().sum(1) / 2
    table = chains.summary()
    assert_matches(table["mean"], mean, (rate / (shape - 1) / count).sqrt(), rows)
    assert_matches(table["precision"], shape / rate, shape.sqrt() / rate, rows)


@unconverged
def test_each_block_matches_its_closed_form_beside_an_improper_one():
    y, seen = ragged([3, 40, 12, 0, 5, 25, 2, 8])
    result = bw.BuresWassersteinGuide(samples).fit(y, seen, **QUIET)
    with pytest.warns(bw.ConvergenceWarning, match="7 of the 8 rows of 'sets'.*row 3,.*improper"):
        chains = result.mcmc(**QUIET)
    assert not chains.converged and torch.equal(chains.converged_by_block, seen.any(1))
    assert_matches_samples(chains, y, seen, seen.any(1))
    longer = through_a_file(chains, False).extend(2000, **QUIET)
    assert torch.equal(longer.converged_by_block, seen.any(1))
    assert_matches_samples(longer, y, seen, seen.any(1))


def test_blocks_are_extended_and_take_new_data_sets(monkeypatch):
    y, seen = ragged([3, 40, 12, 5, 25, 2, 8])
    first = chains_of(samples, y[:5], seen[:5])
    chains = chains_of(samples, y, seen, init_from=first)
    assert chains.converged and chains.converged_by_block.tolist() == [True] * 7
    assert_matches_samples(chains, y, seen)
    monkeypatch.delattr(Cycle, "refit")  # which any warm-up needs
    longer = through_a_file(chains, False).extend(8000, **QUIET)
    old, new = (x.get_samples(group_by_chain=True)["mean"] for x in (chains, longer))
    assert longer.converged and torch.equal(new[:, : old.shape[1]], old)
    assert_matches_samples(longer, y, seen)


@pytest.mark.parametrize("is_centred", [False, True])
def test_each_block_has_its_own_funnel(is_centred):
    def schools(y, stderr):
        with pyro.plate("sets", len(y), dim=-2):
            mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
            tau = pyro.sample("tau", dist.HalfNormal(8.0))
            with pyro.plate("schools", 8):
                if is_centred:
                    theta = pyro.sample("theta", dist.Normal(mu, tau))
                else:
                    theta = mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0))
                pyro.sample("y", dist.Normal(theta, stderr), obs=y)

    stderr = torch.linspace(6, 15, 8)
    y = torch.randn(20, 8) * (stderr + torch.linspace(0, 12, 20)[:, None])
    chains, logs = chains_of(schools, y, stderr, min_ess=2000), torch.linspace(-12, 4.5, 2000)
    marginal = MultivariateNormal(
        0 * stderr, 25 + torch.diag_embed(stderr**2 + (2 * logs).exp()[:, None])
    )
    weights = (marginal.log_prob(y[:, None]) + logs - (2 * logs).exp() / 128).softmax(1)
    assert chains.converged and "rows of 'sets' was sampled by itself" in chains.message
    mean, tau = weights @ logs.exp(), chains.get_samples()["tau"][..., 0]
    assert_matches(chains.summary()["tau"], mean, (weights @ (2 * logs).exp() - mean**2).sqrt())
    for depth in (-1.0, -3.0):  # into the necks
        close((tau.log() < depth).float().mean(), weights[:, logs < depth].sum(1).mean(), rtol=0.2)


def test_funnels_whose_locals_have_heavy_tails():
    def model(y):
        with pyro.plate("sets", len(y), dim=-2, device=y.device):
            tau = pyro.sample("tau", dist.HalfNormal(one))
            with pyro.plate("groups", y.shape[1], device=y.device):
                effect = pyro.sample("effect", dist.StudentT(4 * one, 0 * one, tau))
                pyro.sample("y", dist.Normal(effect, one), obs=y)

    one, y = torch.ones(()), 1.4 * torch.randn(8, 10)
    result = bw.BuresWassersteinGuide(model).fit(y, **QUIET)
    with torch.device("meta"):  # no tensor may be made without a device
        chains = result.mcmc(**QUIET).extend(1500, **QUIET)
    t, tau = (
        y.new_tensor(scipy.stats.t(4).ppf(np.linspace(0, 1, 1002)[1:-1])),
        torch.arange(0.005, 5, 0.01),
    )
    terms = dist.Normal(tau[:, None] * t, 1.0).log_prob(y[..., None, None]).logsumexp(-1).sum(1)
    assert chains.converged
    assert_matches(chains.summary()["tau"], *on_a_grid(lambda x: terms.T - x**2 / 2, tau))


@unconverged
def test_a_block_that_roams_over_the_whole_range_has_not_converged():
    def model(x, y):
        with pyro.plate("sets", len(x), dim=-2):
            slope = pyro.sample("slope", dist.Normal(0.0, 1.0).mask(False))
            with pyro.plate("rows", x.shape[1]):
                pyro.sample("y", dist.Bernoulli(logits=slope * x), obs=y)

    x = torch.randn(4, 40)
    y = dist.Bernoulli(logits=x).sample().where(torch.arange(4)[:, None] != 2, x > 0)
    result = bw.BuresWassersteinGuide(model).fit(x, y, max_steps=200, **QUIET)
    assert result.mcmc(**QUIET).converged_by_block.tolist() == [True, True, False, True]


@pytest.mark.parametrize("error", [KeyboardInterrupt, OutOfTime])
def test_blocks_that_are_cut_short_go_on(monkeypatch, error):
    def cut(cycle, state, tuning):
        if not tuning and next(counts) == 12:
            raise error
        return step(cycle, state, tuning)

    (y, seen), step, counts = ragged([3, 40, 12]), Cycle.step, itertools.count()
    monkeypatch.setattr(Cycle, "step", cut)
    with pytest.warns(bw.ConvergenceWarning, match="extend"):
        first = chains_of(samples, y, seen, max_seconds=999)
    assert not first.converged_by_block.any() and (longer := first.extend(**QUIET)).converged
    assert_matches_samples(longer, y, seen)


def on_a_grid(log_density, grid):
    weights = log_density(grid[:, None]).softmax(0).T
    return weights @ grid, (weights @ grid**2 - (weights @ grid) ** 2).sqrt()


def test_a_second_mode_in_a_few_blocks_gets_its_share():
    def terms(root, y, centre):
        return dist.Normal(centre, 2.0).log_prob(root) + dist.Normal(root**2, 0.3).log_prob(y)

    def model(y, centre):
        with pyro.plate("sets", len(y)):
            root = pyro.sample("root", dist.Normal(centre, 2.0))
            pyro.sample("y", dist.Normal(root**2, 0.3), obs=y)

    y, centre = torch.full([200], 9.0), torch.full([200], 12.0)
    centre[[17, 150]] = torch.tensor([0.5, -1.0])
    result = bw.BuresWassersteinGuide(model).fit(y, centre, search=False, **QUIET)
    chains = result.mcmc(**QUIET)
    assert chains.converged and "several modes in rows 17, 150." in chains.message
    columns = chains.summary()["root"]
    assert_matches(
        columns, *on_a_grid(lambda x: terms(x, y, centre), torch.linspace(-5, 5, 5000).double())
    )


def test_a_spike_in_each_block():
    def prior(shape):
        scales = torch.tensor([0.003, 3.0]).expand(*shape, 2)
        return dist.MixtureSameFamily(dist.Categorical(0 * scales + 1), dist.Normal(0.0, scales))

    def model(y):
        with pyro.plate("sets", len(y)):
            effect = pyro.sample("effect", prior([3]).to_event(1))
            pyro.sample("y", dist.Normal(effect, 1.0).to_event(1), obs=y)

    y = 1.5 * torch.randn(6, 3)
    chains, grid = chains_of(model, y), torch.linspace(-9, 9, 60_001).double()
    exact = on_a_grid(lambda x: prior([]).log_prob(x) - (x - y.flatten()) ** 2 / 2, grid)
    assert chains.converged and chains.converged_by_block.all()
    assert_matches(chains.summary()["effect"], *(x.view_as(y) for x in exact))


def test_a_mixture_in_each_block_keeps_one_labelling():
    @config_enumerate
    def model(y):
        with pyro.plate("sets", len(y), dim=-2):
            loc = pyro.sample("loc", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
            with pyro.plate("rows", y.shape[1]):
                cluster = pyro.sample("cluster", dist.Bernoulli(0.5))
                centre = loc[..., 0].lerp(loc[..., 1], cluster)
                pyro.sample("y", dist.Normal(centre, 1.0), obs=y)

    halves = torch.randn(12, 2, 15) + torch.tensor([-6.0, 7.0])[:, None]
    chains = chains_of(model, halves.flatten(1))
    table = chains.summary()["loc"]
    assert chains.converged and chains.converged_by_block.all()
    close(table["mean"][:, 0].sort().values, halves.sum(2) / 15.01, 0.05)
    close(table["sd"], 15.01**-0.5, rtol=0.1)
    cluster = chains.get_samples(50)["cluster"]
    assert torch.equal(cluster[..., :15], 1 - cluster[..., 15:])


@pytest.mark.parametrize("vagueness", [1.0, 3.0])
def test_no_block_settles_on_rounding_error(vagueness):
    """At a huge shape, a negative binomial's log density is noise, with peaks above the true."""

    def counts(shape, y):
        return dist.NegativeBinomial(shape, logits=(5 / shape).log()).log_prob(y).sum(-1)

    def model(y):
        with pyro.plate("sets", len(y)):
            shape = pyro.sample("shape", dist.Normal(2.0, vagueness)).exp()
            pyro.factor("y", counts(shape[..., None], y))

    y, grid = dist.Poisson(5.0).sample([6, 60]), torch.linspace(-3, 20, 900).double()
    exact = on_a_grid(
        lambda x: counts(x.exp()[..., None], y.double()) - ((x - 2) / vagueness) ** 2 / 2, grid
    )
    chains = chains_of(model, y)
    assert chains.converged
    assert_matches(chains.summary()["shape"], *exact)


def test_blocks_in_two_plates():
    def model(counts):
        with pyro.plate("shops", 3, dim=-2), pyro.plate("goods", 4, dim=-1):
            rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
            pyro.sample("counts", dist.Poisson(rate), obs=counts)

    counts = torch.arange(12.0).view(3, 4) ** 2
    chains, exact = chains_of(model, counts), scipy.stats.gamma(1 + counts.cpu(), scale=0.5)
    assert chains.converged and chains.converged_by_block.shape == (3, 4)
    assert_matches(chains.summary()["rate"], exact.mean(), exact.std())


@pytest.mark.parametrize("link", ["all", "one pair", "by index"])
def test_rows_that_depend_on_each_other_are_no_blocks(link):
    rows = {"all": torch.ones(1, 6), "one pair": torch.tensor([[0.0, 1, 0, 0, -1, 0]])}
    rows = rows.get(link, torch.eye(6) - torch.eye(6).roll(1, 0))

    def model():
        with pyro.plate("sets", 6):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            if link == "by index":
                pyro.factor("link", -2 * (rows @ x).square())
        if link != "by index":
            pyro.factor("link", -2 * (rows @ x).square().sum())

    chains = chains_of(model, min_ess=4000)
    assert chains.converged and chains.converged_by_block is None
    close(chains.get_samples()["x"].T.cov(), (torch.eye(6) + 4 * rows.T @ rows).inverse(), 0.08)
