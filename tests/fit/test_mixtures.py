import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats
import torch
from pyro.infer import Predictive, Trace_ELBO, TraceEnum_ELBO, TraceGraph_ELBO
from pyro.infer.reparam import NeuTraReparam
from torch.distributions import constraints

import torch_bwvi as bw

from ..support import (
    Mixture,
    close,
    eight_schools,
    eight_schools_exact,
    fit,
    kl,
    mixture,
    run_svi,
    sampled_kl,
    scattered,
    train,
)


def two_modes(prior=None):
    """Exactly 0.3 N(-3, 0.5^2) + 0.7 N(3, 0.5^2), with an evidence of one."""
    prior = prior or dist.Normal(0.0, 3.0)
    x = pyro.sample("x", prior)
    target = mixture([0.3, 0.7], [[-3.0], [3.0]], 0.25)
    pyro.factor("shape", target.log_prob(x.unsqueeze(-1)) - prior.log_prob(x))


def right_mass(guide):
    return guide.weights @ (guide.components.loc[:, 0] > 0).float()


@pytest.mark.parametrize("route", ["fit", "elbo", "trace"])
def test_finds_both_modes_and_their_weights(route):
    guide = train(route, two_modes, Mixture(two_modes, num_components=6), draws=200)
    close(right_mass(guide), 0.7, 0.03)
    assert (
        Trace_ELBO(4000, vectorize_particles=True, max_plate_nesting=0).loss(two_modes, guide)
        < 0.03
    )


def test_adam_learns_the_weights_under_a_stock_elbo():
    def offset():
        two_modes()
        pyro.factor("constant", torch.tensor(-2000.0))

    guide = Mixture(offset, num_components=4)
    run_svi(offset, guide, (), 600, optim=pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.997}))
    close(right_mass(guide), 0.7, 0.05)


@pytest.mark.parametrize("Loss", [Trace_ELBO, TraceEnum_ELBO, None])
def test_loss_and_gradient_are_those_of_the_true_elbo(Loss, float64):
    guide = Mixture(two_modes, num_components=3, init_scale=1.0)
    guide()
    guide.loc, guide.logits = torch.tensor([[-2.0], [0.0], [2.5]]), torch.tensor([0.0, -1.0, 1.0])
    leaves = [guide.loc_unconstrained, guide.scale_unconstrained, guide.logits_unconstrained]

    x = torch.linspace(-12, 12, 4001).unsqueeze(-1)
    log_q = guide.get_posterior().log_prob(x)
    exact = (
        0.006
        * (log_q.exp() * (log_q - mixture([0.3, 0.7], [[-3.0], [3.0]], 0.25).log_prob(x))).sum()
    )
    if Loss is None:
        loss = bw.BuresWassersteinELBO(bw.quadrature.SphericalRadial(50_000))
    else:
        loss = Loss(
            200_000, vectorize_particles=True, max_plate_nesting=0, strict_enumeration_warning=False
        )
    found = loss.differentiable_loss(two_modes, guide)
    close(found, exact, 0.04)
    for a, b in zip(*(torch.autograd.grad(value, leaves) for value in (found, exact)), strict=True):
        close(a, b, 0.04)


def test_a_loss_that_cannot_train_weights_is_refused():
    with pytest.raises(ValueError, match="weights no gradient"):
        run_svi(two_modes, Mixture(two_modes), (), 1, TraceGraph_ELBO())


def test_quantiles_are_those_of_the_mixture():
    guide = train("fit", two_modes, Mixture(two_modes, num_components=4))

    def cdf(x):
        return 0.3 * scipy.stats.norm(-3, 0.5).cdf(x) + 0.7 * scipy.stats.norm(3, 0.5).cdf(x)

    levels = [0.05, 0.25, 0.5, 0.9]
    exact = [scipy.optimize.brentq(lambda x, p=p: cdf(x) - p, -9, 9) for p in levels]
    close(guide.quantiles(levels)["x"], exact, 0.03)
    close(guide.median()["x"], exact[2], 0.03)
    close(guide.component_medians()["x"], guide.components.loc[:, 0])
    for parallel in (False, True):
        draws = Predictive(two_modes, guide=guide, num_samples=500, parallel=parallel)()["x"]
        close((draws > 0).float().mean(), 0.7, 0.07)


@pytest.mark.parametrize(
    "prior",
    [dist.Normal(0.0, 1e4), dist.Cauchy(0.0, 5.0), dist.ImproperUniform(constraints.real, (), ())],
)
def test_modes_are_found_under_vague_priors(prior):
    guide = train("fit", two_modes, bw.GaussianParticleMixtureGuide(two_modes), prior)
    close(right_mass(guide), 0.7, 0.01)


def test_one_component_is_the_gaussian_guide():
    results = []
    for guide in (
        bw.BuresWassersteinGuide(eight_schools),
        Mixture(eight_schools, num_components=1),
    ):
        torch.manual_seed(0)
        results.append(guide.fit(progress=False))
    assert kl(results[1].posterior, results[0].posterior) < 1e-9


@pytest.mark.parametrize("route", ["fit", "elbo", "trace"])
def test_weights_can_stay_equal(route):
    guide = train(
        route, two_modes, Mixture(two_modes, num_components=5, learn_weights=False), draws=70
    )
    close(guide.weights, 0.2, 1e-6)
    close(guide.components.loc.abs(), 3, 1.0)


def test_skew_is_captured():
    result = bw.GaussianParticleMixtureGuide(eight_schools).fit(progress=False)
    assert result.diagnose().elbo > eight_schools_exact()[0] - 0.05


def test_a_badly_scaled_posterior_is_no_worse_than_with_one_gaussian():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1e5).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfCauchy(10.0))
        pyro.sample("y", dist.Normal(x @ beta, sigma).to_event(1), obs=y)

    x = torch.stack([torch.ones(200), 2000 + torch.randn(200)], -1)
    args = x, 3e4 + 500 * torch.randn(200)
    one, many = (
        Guide(model).fit(*args, progress=False)
        for Guide in (bw.BuresWassersteinGuide, bw.GaussianParticleMixtureGuide)
    )
    assert many.diagnose().elbo > one.diagnose().elbo - 0.01


def test_the_search_finds_a_mode_that_no_component_started_near():
    target = mixture([0.9, 0.1], [[-4.0, 0.0], [4.0, 0.0]], 0.04)
    start = mixture([1.0] * 4, [[-12.0, 0.0], [-4.0, 1.0], [-4.0, 1.0], [-1.0, 0.0]], 0.3)
    assert abs(sampled_kl(fit(target.log_prob, start).posterior, target.log_prob)) < 0.005
    fixed = fit(target.log_prob, start, learn_weights=False).posterior
    close(sampled_kl(fixed, target.log_prob), -math.log(0.9), 0.02)


def test_many_modes_in_many_dimensions():
    target = mixture([1.0] * 6, 20 * torch.randn(6, 10), 1.0)
    assert (
        abs(sampled_kl(fit(target.log_prob, scattered(8, 10, 20.0)).posterior, target.log_prob))
        < 0.01
    )


def test_a_curved_target():
    def banana(x):
        return dist.Normal(0.0, 1.0).log_prob(x[..., 0]) + dist.Normal(
            x[..., 0] ** 2, 0.5
        ).log_prob(x[..., 1])

    assert abs(sampled_kl(fit(banana, scattered(20, 2, 3.0)).posterior, banana)) < 0.01


def test_all_components_share_one_model_call():
    def calls_per_step(count):
        calls = []
        guide = Mixture(lambda: calls.append(0) or two_modes(), num_components=count)
        loss = bw.BuresWassersteinELBO()
        loss.loss(guide.model, guide)
        calls.clear()
        loss.loss(guide.model, guide)
        return len(calls)

    assert calls_per_step(2) == calls_per_step(50) == 1


def test_neutra_is_refused():
    guide = Mixture(two_modes)
    guide()
    with pytest.raises(ValueError, match="NeuTraReparam.*BuresWassersteinGuide"):
        NeuTraReparam(guide).reparam(two_modes)()


def test_our_measure_tells_a_wrong_mixture_with_the_right_moments():
    right, wrong = mixture([1.0], [[0.0]], 1.0), mixture([0.5, 0.5], [[-0.9], [0.9]], 0.19)
    assert kl(right, right) == 0 and kl(wrong, right) > 0.1


def test_the_default_guide_finds_modes_whose_basins_are_small():
    locs, roots = 100 * torch.rand(10, 20) - 50, 2 * torch.randn(10, 20, 20)
    parts = dist.MultivariateNormal(locs, roots.mT @ roots + torch.eye(20))
    target = dist.MixtureSameFamily(dist.Categorical(torch.ones(10)), parts)
    prior = dist.Normal(0.0, 32.0).expand([20]).to_event(1)

    def model():
        x = pyro.sample("x", prior)
        pyro.factor("modes", target.log_prob(x) - prior.log_prob(x))

    found = bw.GaussianParticleMixtureGuide(model).fit(progress=False).posterior
    close(found.log_prob(locs), target.log_prob(locs), 0.1)


def test_wild_gradients_do_not_throw_a_component_out_of_its_mode():
    target = mixture([0.5, 0.5], [[-4.0, 0.0], [4.0, 0.0]], 1.0)
    steps = []

    def run(wild):
        def log_prob(x):  # as steep as a node on a wall, which also shows negative curvature
            slope = 100.0 * (len(steps) in wild)
            return target.log_prob(x) + slope * (x[..., 0] + 10).square()

        steps.clear()
        torch.manual_seed(0)
        return fit(log_prob, target, callback=lambda step: steps.append(step.posterior))

    end = run(wild=()).num_steps
    run(wild=range(end - 10, end - 7))
    assert all(q.component_distribution.mean[:, 0].min() < -1.5 for q in steps)
    assert all(q.component_distribution.stddev.max() < 2 for q in steps)


@pytest.mark.parametrize("seed", [0, 4])
def test_a_crowded_mode_gives_components_to_a_heavier_one(seed):
    """Nor does the search undo that, though the ring's mean has no mass."""
    torch.manual_seed(seed)

    def log_prob(x):  # a light ring, and a heavy skewed mode
        ring = dist.Normal(3.0, 1.0).log_prob((x + 10).norm(dim=-1)) - math.log(6 * math.pi)
        skewed = dist.Gumbel(10.0, 1.0).log_prob(x.clamp(min=0)).sum(-1)
        return torch.logaddexp(ring + math.log(0.15), skewed + math.log(0.85))

    angles = 2 * math.pi * torch.arange(9) / 9
    locs = (3 * torch.stack([angles.cos(), angles.sin()], -1) - 10).tolist() + [[10.0, 10.0]]
    posterior = fit(log_prob, mixture([0.1] * 10, locs, 0.25)).posterior
    assert (posterior.component_distribution.mean[:, 0] > 0).sum() > 3
    assert sampled_kl(posterior, log_prob) < 0.04  # 0.13 with one component there
