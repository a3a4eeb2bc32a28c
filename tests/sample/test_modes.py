"""The verdict and the chains, where the posterior has several modes."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._sample.kernels import jump

from ..fit.test_search import (
    clusters,
    fitted,
    share_of_positive_root,
    signed_factor,
    two_roots,
    vector,
)
from ..support import Mixture, close, fit, mixture, through_a_file


def test_the_verdict_counts_the_modes_that_the_fit_lacks():
    found = fitted(two_roots).diagnose()
    assert found.verdict == "poor" and "2 modes" in found.advice and "mcmc()" in found.advice
    share = share_of_positive_root()
    close(found.sites["x"].mean, ((1 - share) / share) ** 0.5, 0.05)
    assert fitted(two_roots, Guide=Mixture).diagnose().verdict == "good"


@pytest.mark.parametrize(("distance", "is_good"), [(6.0, True), (25.0, False)])
def test_a_light_mode_spoils_the_verdict_only_if_it_is_far(distance, is_good):
    """It widens the standard deviation by 4%, or by half."""
    target = mixture([0.998, 0.002], [[0.0], [distance]], 1.0)
    result = fit(target.log_prob, dist.MultivariateNormal(torch.zeros(1), 9 * torch.eye(1)))
    assert (result.diagnose().verdict == "good") == is_good


@pytest.mark.parametrize("option", ["correct", "resample"])
def test_no_option_reports_one_mode_as_the_whole(option):
    with pytest.warns(UserWarning, match="lacks some of the posterior's modes"):
        draws = fitted(two_roots).sample(2000, **{option: True})["x"]
    close((draws > 0).float().mean(), share_of_positive_root(), 0.05)


def test_chains_give_each_mode_its_share_and_its_table():
    target = mixture([0.25, 0.75], [[0.0, 0.0], [8.0, -8.0]], torch.tensor([0.01, 1.0]))
    result = fit(target.log_prob, torch.zeros(2))
    # The chains must measure the shares, and not repeat them.
    result._fit.modes.q.log_weights.fill_(0.5).log_()
    vars(result._fit.modes.q).pop("weights", None)
    chains = result.mcmc(2000, progress=False)
    assert chains.converged and "The 2 modes hold 7" in chains.message
    close((chains.get_samples()["x"][:, 0] > 2).float().mean(), 0.75, 0.03)
    for mode, (mean, sd) in enumerate([([8, -8], 1.0), ([0, 0], 0.1)]):
        table = through_a_file(chains, weights_only=False).summary(mode=mode)["x"]
        close(table["mean"], mean, 0.2 * sd)
        close(table["sd"], sd, rtol=0.15)
    with pytest.raises(ValueError, match=r"mode must be below len\(result.modes\), 2"):
        chains.summary(mode=2)


def test_one_mode_is_mode_zero():
    chains = fit(lambda x: -x.square().sum(), torch.zeros(2)).mcmc(progress=False)
    close(chains.summary(mode=0)["x"]["mean"], chains.summary()["x"]["mean"], 1e-5)


def test_chains_jump_with_hundreds_of_locals():
    model, share = signed_factor(250)
    chains = fitted(model).mcmc(progress=False)
    assert chains.converged
    close((chains.get_samples()["loadings"][:, 0] > 0).float().mean(), share, 0.07)


def test_shares_that_no_jump_has_measured_are_not_vouched_for(monkeypatch):
    """The modes differ in no latent by itself, and the chains start in the right proportions."""

    def never(evaluate, state, q, *levels):
        return state, 0 * state.log_density, torch.zeros_like(state.log_density, dtype=torch.bool)

    def log_prob(x):
        return mixture([0.5, 0.5], [[-0.1], [0.1]], 1e-4).log_prob(x[:1] - x[1:]) - x.sum() ** 2 / 2

    monkeypatch.setattr(jump, "_jump", never)
    monkeypatch.setattr("torch_bwvi._sample.adaptation.repertoire.MAX_POOLED", 0)
    monkeypatch.setattr("torch_bwvi._sample.run._GRADIENTS_A_DRAW", 5)
    with pytest.warns(bw.ConvergenceWarning, match="the share of mode"):
        assert not fit(log_prob, torch.zeros(2)).mcmc(progress=False).converged


@pytest.mark.parametrize("seed", [0, 1, 6, 8])
def test_chains_keep_one_labelling(seed):
    pyro.set_rng_seed(seed)
    chains = fitted(clusters()).mcmc(progress=False)
    assert chains.converged and "one labelling" in chains.message
    assert (chains.summary()["loc"]["sd"] < 0.2).all()


def test_a_light_slab_gives_a_spike_its_width():
    """It has a two-hundredth of the mass, and a third of the variance."""
    odds, widths = torch.tensor([0.995, 0.005]), torch.tensor([0.02, 0.2])
    prior = dist.MixtureSameFamily(dist.Categorical(odds), dist.Normal(0 * widths, widths))
    chains = fitted(lambda: pyro.sample("x", vector(prior, 3))).mcmc(1000, progress=False)
    assert chains.converged and "redraws" in repr(chains)
    close(chains.get_samples()["x"].std(0), prior.stddev, rtol=0.12)
