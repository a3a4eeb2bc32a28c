"""The verdict and the advice, held against exact posteriors."""

import itertools
import math
import re
import time

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._pyro.model.density import ModelDensity

from ..support import Mixture, close, fit, unconverged
from .exact import binary_groups, few_observations, normal_groups


def fitted(model, **options):
    return bw.BuresWassersteinGuide(model, **options).fit(progress=False)


def advised(found):
    """The options with which the advice says to report the fit, or None."""
    options = dict.fromkeys(re.findall(r"(\w+)=True", found.advice), True)
    assert found.advice.startswith("Report") == (found.verdict == "good" or bool(options))
    return options if found.advice.startswith("Report") else None


@pytest.mark.parametrize(
    ("case", "verdict", "options"),
    [
        (lambda: few_observations(40), "good", {}),
        (lambda: few_observations(3), "fair", {"resample": True}),
        (lambda: normal_groups(2100, 10.0), "good", {}),
        (lambda: normal_groups(2100, 0.8), "poor", {"correct": True}),
        (lambda: normal_groups(2100, 0.0), "poor", None),
        (lambda: binary_groups(200, 40, 1.0), "good", {}),
        (lambda: binary_groups(2100, 2, 2.0), "poor", None),
    ],
    ids=["sample", "skewed", "strong groups", "weak groups", "zero", "binomials", "binary pairs"],
)
def test_the_advice_gives_a_right_report_or_sends_to_the_chains(case, verdict, options):
    exact = case()
    result = fitted(exact.model)
    found = result.diagnose()
    assert (found.verdict, advised(found)) == (verdict, options)
    (mean, sd), said = exact.errors(result.summary()["scale"]), found.sites["scale"]
    assert math.isnan(said.mean) or abs(said.mean - mean) < 0.1 + 0.3 * mean
    if options is None:
        assert "result.mcmc()" in found.advice and "'scale'" in found.advice
        assert abs(sd) > 0.25 and said.sd < -0.25
        return
    close(said.sd, sd, 0.1)
    table = result.summary(**options)["scale"]
    close(exact.errors(table), 0, 0.15)
    close([exact.below(table["5%"]), exact.below(table["95%"])], [0.05, 0.95], 0.03)


def test_the_bias_of_a_mean_is_measured():
    exact = binary_groups(3000, 2, 2.0)
    result = fitted(exact.model)
    mean, _ = exact.errors(result.summary()["scale"])
    assert mean > 1.2
    close(result.diagnose().sites["scale"].mean, mean, rtol=0.25)


@pytest.mark.parametrize("others", [0, 200])
@pytest.mark.parametrize(
    "exact", [dist.StudentT(2.5), dist.InverseGamma(3.0, 1.0)], ids=["student", "inverse gamma"]
)
def test_a_variance_that_lies_in_the_far_tail_is_found(exact, others):
    def model():
        pyro.sample("x", exact)
        if others:
            pyro.sample("others", dist.Gamma(20.0, 1.0).expand([others]).to_event(1))

    result = fitted(model)
    found, sd = result.diagnose(), result.summary()["x"]["sd"] / exact.stddev - 1
    assert found.verdict == "poor" and advised(found) is None and sd < -0.3
    close(found.sites["x"].sd, sd, rtol=0.6)


def test_deterministic_sites_are_judged_and_constants_do_no_harm():
    """An inverse gamma of shape 12 is nearly log-normal. Its fourth power is far from it."""

    def model(power):
        x = pyro.sample("x", dist.InverseGamma(12.0, 12.0))
        pyro.deterministic("power", x**power)
        pyro.deterministic("fixed", torch.tensor([1.0, math.nan]))
        pyro.deterministic("is_large", x > 1)
        pyro.deterministic("nothing", x * torch.ones(0))

    assert fitted(lambda: model(1)).diagnose().verdict == "good"
    found = fitted(lambda: model(4)).diagnose()
    assert found.verdict == "poor" and "'power'" in found.advice


def test_an_exact_fit_is_good_on_the_fewest_draws():
    assert fit(lambda x: -x.square().sum(), torch.zeros(2)).diagnose(100).verdict == "good"


def test_the_next_turn_of_an_angle_is_no_tail():
    assert (
        fitted(lambda: pyro.sample("angle", dist.VonMises(0.0, 8.0))).diagnose().verdict == "good"
    )


def test_a_huge_deterministic_site_is_made_for_few_draws(monkeypatch, cpu_only):
    def model():
        pyro.deterministic("wide", pyro.sample("x", dist.Gamma(1.0, 1.0)).expand(300_000))

    result, counts = fitted(model), []
    sites = ModelDensity.sites
    monkeypatch.setattr(ModelDensity, "sites", lambda *x: counts.append(len(x[1])) or sites(*x))
    result.diagnose()
    assert max(counts) < 20 and sum(counts) < 500


def test_a_model_without_globals_is_judged_on_all_its_latents(recwarn):
    def model(shape):
        pyro.sample("rates", dist.Gamma(shape, 1.0).expand([600]).to_event(1))

    assert fitted(lambda: model(30.0)).diagnose().verdict == "good"
    found = fitted(lambda: model(0.5)).diagnose()
    assert found.verdict == "poor" and not found.sites and "'rates'" in found.advice
    assert not recwarn


def test_a_wide_direction_that_the_form_leaves_out_is_not_vouched_for():
    """Only differences are pinned, so each latent is ten times as wide as the mean field says."""

    def log_prob(x, variance):
        return -0.5 * (x - x.mean()).square().sum() - 0.5 * x.mean() ** 2 / variance

    for variance, is_good in [(1 / 300, True), (100.0, False)]:
        result = fit(lambda x, v=variance: log_prob(x, v), torch.zeros(300), covariance="diagonal")
        assert (advised(result.diagnose()) == {}) == is_good


@unconverged
@pytest.mark.parametrize("options", [{"max_steps": 0}, {"callback": lambda step: True}])
def test_a_fit_that_has_not_converged_is_never_to_be_reported(options):
    """Not even if it is right."""
    found = fit(lambda x: -0.5 * x.square().sum(), torch.zeros(2), **options)
    assert not found.converged
    found = found.diagnose()
    assert advised(found) is None and "fit again" in found.advice


def test_a_mixture_is_judged_by_its_weights():
    assert Mixture(few_observations(40).model).fit(progress=False).diagnose().verdict == "good"
    found = Mixture(normal_groups(30, 0.0).model).fit(progress=False).diagnose()
    assert found.verdict == "poor" and advised(found) is None


def test_neither_the_clock_nor_an_earlier_correction_changes_the_diagnosis(monkeypatch):
    model, seen = normal_groups(2100, 1.0).model, []
    for is_busy in (False, True):
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        result = fitted(model)
        if is_busy:
            result.summary(correct=True)
            hours = itertools.count(time.monotonic(), 3600)
            monkeypatch.setattr(time, "monotonic", hours.__next__)
        pyro.set_rng_seed(2)
        seen.append(repr(result.diagnose()))
    assert seen[0] == seen[1] and "correct=True" in seen[0]
