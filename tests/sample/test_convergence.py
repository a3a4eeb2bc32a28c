import numpy as np
import pytest
import torch
from scipy import signal

from torch_bwvi._sample import convergence, errors
from torch_bwvi._sample.convergence import mixing
from torch_bwvi._sample.draws import Thinned
from torch_bwvi._sample.monitor import Monitor

from ..support import close


def autoregression(memory, draws=400, chains=4, entries=1):
    noise = np.random.default_rng(0).normal(size=(draws + 200, chains, entries))
    return signal.lfilter([1], [1, -memory], noise, axis=0)[200:]


CHAINS = {
    "independent": autoregression(0),
    "slow": autoregression(0.95, chains=8),
    "antithetic": autoregression(-0.7),
    "odd length": autoregression(0.5, draws=51, chains=30),
    "short": autoregression(0.3, draws=9),
    "heavy tails": np.sinh(3 * autoregression(0.6)),
    "one apart": autoregression(0.5) + np.array([0, 0, 0, 2])[:, None],
    "one wider": autoregression(0.5) * np.array([1, 1, 1, 4])[:, None],
    "rejections": autoregression(0.5, draws=100).repeat(3, 0),
}


@pytest.mark.parametrize("name", CHAINS)
def test_diagnostics_agree_with_arviz(name):
    arviz, draws = pytest.importorskip("arviz_stats.base").array_stats, CHAINS[name][..., 0].T
    r_hat, bulk, tail = mixing(torch.tensor(CHAINS[name]))
    close(r_hat, arviz.rhat(draws, method="rank"), rtol=1e-4)
    close(bulk, arviz.ess(draws, method="bulk"), rtol=1e-3)
    close(tail, arviz.ess(draws, method="tail", prob=(0.05, 0.95)), rtol=1e-3)


def test_the_tail_size_agrees_with_arviz_at_odd_lengths():
    arviz = pytest.importorskip("arviz_stats.base").array_stats
    for length in (21, 33, 101):
        draws = autoregression(0.5, draws=length, entries=30)
        exact = arviz.ess(draws.T, method="tail", prob=(0.05, 0.95))
        close(mixing(torch.tensor(draws)).ess_tail, exact, rtol=1e-4)


def test_the_effective_size_of_an_autoregression():
    found = mixing(torch.tensor(autoregression(0.6, draws=4000, entries=20)))
    close(found.ess_bulk.mean(), 16_000 * 0.4 / 1.6, rtol=0.03)


def kept(draws):
    return Thinned(0, rows=tuple({"x": row} for row in torch.tensor(draws)))


def test_one_bad_entry_among_thousands_is_found_and_named():
    draws = autoregression(0, draws=1000, entries=2000)
    draws[:, 0, 1234] += 3
    draws[..., 7] = 1  # a constant is no fault
    worst = Monitor(100, kept(draws)).look(kept(draws))
    assert worst.ess_entry == worst.r_hat_entry == "'x'[1234]" and worst.shortfall(100) > 2


def test_thinning_keeps_evenly_spaced_rows_within_its_bytes():
    rows = Thinned(most_bytes=8 * 20)
    for i in range(1000):
        rows = rows.plus({"x": torch.tensor([i])})
    assert 10 <= len(rows.rows) <= 20
    assert rows.stacked("x").flatten().tolist() == list(range(0, 1000, rows.stride))


def test_monte_carlo_errors_are_the_spread_of_many_runs():
    draws = np.exp(autoregression(0.6, draws=500, chains=8, entries=400) / 4)
    flat, sites = draws.reshape(-1, 400), kept(draws)
    close(errors.of_means(sites, "x", ()).mean(), flat.mean(0).std() / flat.std(), rtol=0.1)
    found = errors.of_sites(sites, ())["x"]
    close(found.sd.mean(), flat.std(0).std() / flat.std(), rtol=0.1)
    assert not found.lacks_sd(400).any() and found.shortfall(400, len(flat)) < 1


def test_a_chain_that_lingers_in_a_tail_unsettles_its_standard_deviation():
    draws = autoregression(0.5, draws=200, chains=16, entries=50)
    draws[..., 7] = 1
    draws[100:110, 3, 21] += 20
    assert errors.of_sites(kept(draws), ())["x"].lacks_sd(400).nonzero().tolist() == [[21]]
    worst = Monitor(400, kept(draws)).look(kept(draws))
    assert worst.shortfall(400, 0.05) < 1  # which the ranks do not show


@pytest.mark.parametrize(("degrees", "has_sd", "has_mean"), [(1, 0, 0), (2, 0, 1), (8, 1, 1)])
def test_moments_that_do_not_exist_are_known_by_the_tail(degrees, has_sd, has_mean):
    runs = np.random.default_rng(0).standard_t(degrees, (40, 500, 16, 1))
    found = [errors.of_sites(kept(x), ())["x"] for x in runs]
    close(np.mean([not x.lacks_sd(400) for x in found]), has_sd, 0.05)
    close(np.mean([not x.lacks_mean(400) for x in found]), has_mean, 0.3)


def test_a_rare_event_keeps_its_mean():
    draws = np.zeros((200, 8, 1))
    draws[[3, 90], 2] = 1
    found = errors.of_sites(kept(draws), ())["x"]
    assert found.lacks_sd(400) and not found.lacks_mean(400)


@pytest.mark.parametrize("length", [8, 51])
def test_an_accelerators_ways_give_the_same(length, monkeypatch):
    draws = torch.randn(length, 5, 3).cumsum(0).round(decimals=1)  # with ties
    expected = mixing(draws.cpu())
    monkeypatch.setattr(convergence, "_normal_scores", convergence._scores_by_search)
    monkeypatch.setattr(convergence, "_lagged_by_fft", convergence._lagged_by_product)
    close(torch.stack(mixing(draws)), torch.stack(expected), rtol=1e-4)
