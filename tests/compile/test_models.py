"""``compile=`` on the fit and the chains."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._compile import compiler, prices
from torch_bwvi._gaussian import Dense, LowRank
from torch_bwvi._sample.adaptation.metric import compressed
from torch_bwvi._sample.collection import Collection

from ..support import (
    chain,
    chain_posterior,
    close,
    eight_schools,
    fit,
    kl,
    regression,
    regression_data,
    regression_posterior,
)
from .test_tiers import needs_a_compiler


def fitted(model, *args, **options):
    return bw.BuresWassersteinGuide(model).fit(*args, progress=False, **options)


def assert_draws(chains, site, exact):
    draws = chains.get_samples()[site]
    assert chains.converged
    close((draws.mean(0) - exact.mean) / exact.stddev, 0, 0.2)
    close(draws.std(0) / exact.stddev, 1, 0.15)


@pytest.mark.parametrize("mode", ["auto", False])
def test_a_sparse_fit_is_exact_in_either_tier(mode, replayed):
    y = torch.randn(300).cumsum(0)
    result = fitted(chain, y, compile=mode)
    assert kl(result.posterior, chain_posterior(y)) < 0.02
    assert f"by vmap, in {replayed if mode else 'plain calls'}" in repr(result)


def test_a_seed_gives_the_same_run_and_a_short_one_does_not_compile(monkeypatch, replayed):
    monkeypatch.delattr(compiler.Compiler, "_fuse")

    def run():
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        return fitted(eight_schools).mcmc(progress=False)

    first, second = run(), run()
    assert torch.equal(first.get_samples()["tau"], second.get_samples()["tau"])
    assert f"Evaluated by vmap, in {replayed}" in repr(first)


@needs_a_compiler
def test_compiled_chains_are_right_and_the_bar_says_so(capsys, fused):
    x, y = regression_data()
    chains = fitted(regression, x, y).mcmc(compile=True)
    assert_draws(chains, "beta", regression_posterior(x, y))
    assert repr(chains).endswith(f"in {fused}")
    assert "compiling" in capsys.readouterr().err


def test_without_a_compiler_a_long_run_says_what_one_would_gain(monkeypatch, cpu_only):
    monkeypatch.setenv("CXX", "no-such-compiler")
    x, y = regression_data()
    result = fitted(regression, x, y)
    assert "compiler" not in repr(result.mcmc(progress=False))
    monkeypatch.setattr(prices, "_FUSED_OPERATOR", 0.1)
    chains = result.mcmc(progress=False)
    assert_draws(chains, "beta", regression_posterior(x, y))
    assert "With a C++ compiler" in chains.message and "in a replay" in repr(chains)


def test_constants_that_a_model_changes_in_place(replayed, float64):
    def model(x, y):
        scales = torch.tensor([10.0, 5.0])
        scales[1] = 10.0
        beta = pyro.sample("beta", dist.Normal(0.0, scales).to_event(1))
        scales = torch.tensor([2.0, 4.0])
        scales *= 0.5
        pyro.sample("y", dist.Normal(x @ beta, scales[0]).to_event(1), obs=y)

    x, y = regression_data()
    chains = fitted(model, x, y).mcmc(progress=False)
    assert_draws(chains, "beta", regression_posterior(x, y))
    assert f"in {replayed}" in repr(chains)


def test_a_model_with_batch_norm_is_not_replayed_and_says_where():
    (x, y), norm = regression_data(), torch.nn.BatchNorm1d(2, affine=False)

    def model(x, y):
        regression(norm(x), y)

    before = x.clone()
    chains = fitted(model, x, y).mcmc(progress=False)
    assert_draws(chains, "beta", regression_posterior(norm(x), y))
    line = model.__code__.co_firstlineno + 1
    assert f"outlives the call (in model, at line {line} of test_models.py)" in repr(chains)
    assert torch.equal(x, before)


def test_a_model_that_needs_a_loop_is_replayed_and_says_where(replayed):
    def log_prob(x):
        if x[0] > 100:
            return -x.square().sum()
        return -x.square().sum() / 2

    chains = fit(log_prob, torch.ones(2)).mcmc(num_chains=4, progress=False)
    assert_draws(chains, "x", dist.Normal(torch.zeros(2), 1.0))
    text, line = repr(chains), log_prob.__code__.co_firstlineno + 1
    assert f"by loop, in {replayed}" in text and f"in log_prob, at line {line} of" in text


def test_a_callback_may_change_the_model():
    centre = [0.0]

    def callback(step):
        centre[0] = 3.0 * (step.number >= 40)

    def log_prob(x):
        return -(x - centre[0]).square().sum() / 2

    method = bw.methods.ForwardBackward(step_size=0.5)
    result = fit(log_prob, torch.zeros(30), method=method, max_steps=60, callback=callback)
    close(result.posterior.mean, 3, 0.01)
    assert "differed" in repr(result)


def test_draws_from_a_recording_that_went_stale_are_dropped():
    centre = [0.0]

    def log_prob(x):
        return -(x - centre[0]).square().sum() / 2

    result, advance = fit(log_prob, torch.ones(2)), compiler.Compiler.expect

    def expect(self, ratio):  # which follows the warm-up
        centre[0] = 1.0
        advance(self, ratio)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler.Compiler, "expect", expect)
        chains = result.mcmc(min_ess=4000, num_chains=8, progress=False)
    assert_draws(chains, "x", dist.Normal(torch.ones(2), 1.0))


def test_a_run_that_is_then_cut_short_does_not_vouch_for_its_earlier_draws():
    target = fit(lambda x: -x.square().sum(), torch.ones(2))._source.checked()
    stats = {"lp": torch.zeros(4)}
    kept = Collection(target, torch.randn(4, 2), stats, 1, 400, 0)
    kept.begin_phase(is_warm=True)
    for _ in range(20):
        kept.add(torch.randn(4, 2), stats)
    kept.begin_phase(is_warm=True)  # as when it takes on more chains
    kept.drop_phase()
    kept.last_look()
    assert kept.draws.length == 20 and not kept.is_warm


@pytest.mark.parametrize("value", ["yes", 1, None])
def test_other_modes_are_refused(value):
    with pytest.raises(ValueError, match='compile must be "auto", True or False'):
        fit(lambda x: -x.square().sum(), torch.zeros(1), compile=value)
    with pytest.raises(ValueError, match="compile must be"):
        fit(lambda x: -x.square().sum(), torch.zeros(1)).mcmc(compile=value)


@pytest.mark.parametrize("rank", [20, 900])
def test_a_large_metric_is_compressed_only_if_little_is_lost(rank, float64):
    rows = torch.randn(rank, 1024) / 8
    covariance = torch.linalg.inv(torch.rand(1024).add(1).diag() + rows.T @ rows)
    found = compressed(Dense.from_tril(torch.linalg.cholesky(covariance)[None]))
    assert isinstance(found, LowRank) == (rank == 20)
    close(found.scales[0] / covariance.diag().sqrt(), 1, 0.1)
