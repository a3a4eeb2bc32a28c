"""Chains that are extended, and chains that start from earlier ones."""

import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal

import torch_bwvi as bw
from torch_bwvi._core.limits import OutOfTime
from torch_bwvi._sample.adaptation.cycle import Cycle

from ..support import (
    chain,
    chain_posterior,
    close,
    eight_schools,
    eight_schools_exact,
    fit,
    regression,
    regression_data,
    regression_posterior,
    through_a_file,
    unconverged,
)

QUIET = {"progress": False}


def chains_of(model, *args, **options):
    return bw.BuresWassersteinGuide(model).fit(*args, **QUIET).mcmc(**options, **QUIET)


def by_chain(chains, name):
    return chains.get_samples(group_by_chain=True)[name]


def begins_with(longer, shorter, name):
    new, old = by_chain(longer, name), by_chain(shorter, name)
    return new.shape[1] > old.shape[1] and torch.equal(new[:, : old.shape[1]], old)


def least_ess(chains):
    return min(float(x["n_eff"].min()) for x in chains.diagnostics().values() if "n_eff" in x)


def assert_is_eight_schools(chains):
    table = chains.summary()["tau"]
    assert chains.converged and abs(table["sd"] - eight_schools_exact()[1]) < 4 * table["mcse_sd"]


class Steps:
    """Counts the iterations that tune and the others, and raises ``error`` after so many."""

    def __init__(self, monkeypatch):
        self.restart()
        step = Cycle.step

        def counted(cycle, state, tuning):
            self.counts[tuning] += 1
            if self.counts[tuning] > self.limits.get(tuning, torch.inf):
                raise self.error
            return step(cycle, state, tuning)

        monkeypatch.setattr(Cycle, "step", counted)

    def restart(self, error=None, limits=None):
        self.counts, self.error, self.limits = {True: 0, False: 0}, error, limits or {}


@pytest.fixture
def steps(monkeypatch):
    return Steps(monkeypatch)


@pytest.mark.parametrize("is_saved", [False, True])
def test_extended_chains_match_the_posterior_as_an_unbroken_run_does(steps, is_saved):
    first = chains_of(eight_schools)
    before, goal = by_chain(first, "tau"), int(4 * least_ess(first))
    steps.restart()
    longer = (through_a_file(first, False) if is_saved else first).extend(goal, **QUIET)
    assert steps.counts[True] == 0 and least_ess(longer) >= goal
    assert begins_with(longer, first, "theta") and torch.equal(by_chain(first, "tau"), before)
    unbroken = chains_of(eight_schools, min_ess=goal)
    for chains in (longer, unbroken):
        assert_is_eight_schools(chains)
    ours, theirs = longer.summary()["theta"], unbroken.summary()["theta"]
    errors = ours["mcse_mean"].hypot(theirs["mcse_mean"])
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * errors).all()
    close(ours["mean"], longer.get_samples()["theta"].mean(0), 1e-3)


def test_chains_go_on_in_a_new_process(tmp_path, cpu_only):
    torch.save(first := chains_of(eight_schools), file := tmp_path / "chains.pt")
    script = (
        f"import torch; chains = torch.load({str(file)!r}, weights_only=False)\n"
        f"torch.save(chains.extend(4000, progress=False), {str(file)!r})"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
    assert_is_eight_schools(longer := torch.load(file, weights_only=False))
    assert begins_with(longer, first, "tau") and least_ess(longer) >= 4000


@pytest.mark.parametrize("error", [KeyboardInterrupt, OutOfTime])
def test_a_run_that_was_cut_short_goes_on(steps, error, cpu_only):
    steps.restart(error, {False: 20})
    with pytest.warns(bw.ConvergenceWarning, match="chains.extend"):
        first = chains_of(eight_schools, min_ess=1000, max_seconds=999)
    steps.restart()
    assert_is_eight_schools(longer := first.extend(**QUIET))
    assert steps.counts[True] == 0 and begins_with(longer, first, "z") and least_ess(longer) >= 1000


@unconverged
@pytest.mark.parametrize("tuned", [0, 9])
def test_a_warm_up_that_was_cut_short_is_finished_and_its_draws_dropped(steps, tuned):
    steps.restart(KeyboardInterrupt, {True: tuned})
    first = chains_of(eight_schools)
    steps.restart()
    assert_is_eight_schools(longer := first.extend(**QUIET))
    assert "warm-up" in first.message and steps.counts[True] > 0
    assert not begins_with(longer, first, "tau")


@pytest.mark.parametrize("max_seconds", [None, 999])
def test_an_extension_that_is_cut_short_keeps_all_draws(steps, max_seconds):
    first = chains_of(eight_schools)
    steps.restart(KeyboardInterrupt, {False: 40})
    longer = first.extend(num_samples=10**5, max_seconds=max_seconds, **QUIET)
    assert longer.converged and "fewer than num_samples" in longer.message
    added = by_chain(longer, "tau").shape[1] - by_chain(first, "tau").shape[1]
    assert begins_with(longer, first, "tau") and (added == 40 if max_seconds else added > 40)


def test_the_goals_of_an_extension():
    chains = fit(lambda x: -x.square().sum(), torch.ones(60)).mcmc(num_samples=9000, **QUIET)
    size, count = len(chains.get_samples()["x"]), len(by_chain(chains, "x"))
    assert 9000 <= size < 9000 + count
    assert len(chains.extend(**QUIET).get_samples()["x"]) == 2 * size
    assert 0 <= len(chains.extend(num_samples=12_000, **QUIET).get_samples()["x"]) - 12_000 < count
    timed = chains.extend(max_seconds=3, **QUIET)
    assert timed.converged and begins_with(timed, chains, "x")
    with pytest.warns(UserWarning, match="No draws were added"):
        chains.extend(num_samples=100, **QUIET)
    for name in ("min_ess", "num_samples", "max_seconds"):
        with pytest.raises(ValueError, match=name):
            chains.extend(**{name: -1})


def test_several_modes_keep_their_shares():
    def log_prob(x):
        parts = dist.Normal(x.new_tensor([-8.0, 8.0]), 1.0).log_prob(x)
        return (parts + x.new_tensor([0.25, 0.75]).log()).logsumexp(0)

    chains = fit(log_prob, torch.ones(1)).mcmc(**QUIET)
    longer = through_a_file(chains, False).extend(5000, model=log_prob, **QUIET)
    close((longer.get_samples()["x"] > 0).float().mean(), 0.75, 0.025)
    close(longer.summary(mode=1)["x"]["mean"], -8, 0.15)


def test_chains_whose_model_cannot_be_pickled_take_it_again():
    x, y = regression_data()
    chains = through_a_file(chains_of(lambda x, y: regression(x, y), x, y), False)
    for call in (chains.extend, lambda: chains.to_arviz(log_likelihood=True)):
        with pytest.raises(ValueError, match="model="):
            call()
    with pytest.raises(ValueError, match="have changed.*'y'"):
        chains.extend(model=lambda x, y: regression(x, y + 1))
    table = chains.to_arviz(64, log_likelihood=True, model=regression).log_likelihood["y"]
    assert table.shape[-1] == len(y)
    longer = chains.extend(4000, model=regression, **QUIET).extend(**QUIET)
    close(longer.summary()["beta"]["sd"], regression_posterior(x, y).stddev, rtol=0.04)


def test_data_that_have_changed_are_refused():
    x, y = regression_data()
    chains = chains_of(regression, x, y)
    y += 1
    with pytest.raises(ValueError, match="have changed"):
        chains.extend()


def assert_is_close_to(exact, chains, names):
    table = chains.summary()
    mean, sd = (torch.cat([table[x][key].flatten() for x in names]) for key in ("mean", "sd"))
    assert chains.converged
    close((mean - exact.mean) / exact.stddev, 0, 0.2)
    close(sd, exact.stddev, rtol=0.12)


@pytest.mark.parametrize("shift", [0.0, 30.0])
def test_new_data_reuse_the_tuning_unless_they_change_all(steps, shift):
    x, y = regression_data(200)
    old = chains_of(regression, x[:190], y[:190] + shift)
    result = bw.BuresWassersteinGuide(regression).fit(x, y, **QUIET)
    steps.restart()
    result.mcmc(**QUIET)
    cold = steps.counts[True]
    steps.restart()
    chains = result.mcmc(init_from=through_a_file(old, False), **QUIET)
    assert_is_close_to(regression_posterior(x, y), chains, ["beta"])
    assert (steps.counts[True] < 0.6 * cold) == (shift == 0)


@pytest.mark.parametrize("length", [30, 400])
def test_a_latent_that_has_grown_along_time(length):
    y = 50 + torch.randn(length + 7).cumsum(0) / 2
    old = bw.BuresWassersteinGuide(chain)
    chains = old.fit(y[:length], **QUIET).mcmc(**QUIET)
    guide = bw.BuresWassersteinGuide(chain, init_from=old)
    start = guide.median(y)["x"]
    assert torch.equal(start[:length], old.median()["x"]) and (start[length:] == start[-8]).all()
    chains = guide.fit(y, **QUIET).mcmc(init_from=chains, **QUIET)
    assert_is_close_to(chain_posterior(y), chains, ["level", "x"])


def groups(y, more=False):
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(y.shape[1] + 1)))
    with pyro.plate("groups", len(y)):
        level = pyro.sample("level", dist.Uniform(0 * y, 9).to_event(1))
        pyro.sample("y", dist.Normal(level + shares[0], 1.0).to_event(1), obs=y)
    if more:
        pyro.sample("more", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    "Old", [bw.BuresWassersteinGuide, AutoMultivariateNormal, AutoNormal, AutoDelta]
)
def test_old_entries_keep_their_values_where_a_plate_and_an_event_grow(Old):
    y, old = 9 * torch.rand(6, 3), Old(groups, init_loc_fn=pyro.infer.autoguide.init_to_sample)
    old(y[:4, :2])
    guide = bw.BuresWassersteinGuide(groups, init_from=old)
    close(guide.median(y, True)["level"][:4, :2], old.median()["level"], 1e-5)
    if Old is not AutoDelta:
        close(guide.quantiles([0.2])["level"][:, :4, :2], old.quantiles([0.2])["level"], 1e-4)


def test_a_site_that_has_shrunk_is_refused():
    y, old = torch.randn(9), bw.BuresWassersteinGuide(chain)
    chains = old.fit(y, **QUIET).mcmc(**QUIET)
    with pytest.raises(ValueError, match=r"init_from.*'x'.*\(9,\).*\(8,\)"):
        bw.BuresWassersteinGuide(chain, init_from=old).fit(y[1:])
    result = bw.BuresWassersteinGuide(chain).fit(y[1:], **QUIET)
    with pytest.raises(ValueError, match=r"init_from.*'x'.*\(9,\).*\(8,\)"):
        result.mcmc(init_from=chains)
    with pytest.raises(TypeError, match="init_from must be what mcmc returned"):
        result.mcmc(init_from=old)
