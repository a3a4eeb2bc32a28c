"""The search for modes, against closed forms, grids and symmetries."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import constraints

import torch_bwvi as bw
from torch_bwvi._fit.search import run

from ..support import (
    Mixture,
    both_guides,
    close,
    eight_schools,
    fit,
    mixture,
    regression,
    regression_data,
    run_svi,
    through_a_file,
)


def fitted(model, *args, Guide=bw.BuresWassersteinGuide, **options):
    return Guide(model).fit(*args, progress=False, **options)


def shares(result):
    return [mode.share for mode in result.modes]


def vector(prior, *shape):
    return prior.expand(shape).to_event(len(shape))


def two_roots(square=4.0, lean=0.5):
    """The roots are so sharp that the prior alone sets their shares."""
    x = pyro.sample("x", dist.Normal(lean, 1.5))
    pyro.sample("square", dist.Normal(x**2, 0.05), obs=torch.as_tensor(square))


def share_of_positive_root(square=4.0, lean=0.5):
    return 1 / (1 + math.exp(-2 * square**0.5 * lean / 1.5**2))


def periodic():
    """A frequency with an alias, among dozens of lesser peaks; and its posterior on a grid."""
    days = torch.arange(40.0) + 0.02 * torch.randn(40)
    y = 1.5 * (2 * math.pi * 0.31 * days).sin() + torch.randn(40)

    def model():
        angles = 2 * math.pi * days * pyro.sample("frequency", dist.Uniform(0.0, 1.0))
        size = pyro.sample("size", dist.Normal(0.0, 2.0))
        pyro.sample("y", dist.Normal(size * angles.sin(), 1.0).to_event(1), obs=y)

    grid = torch.linspace(0, 1, 20_000)
    waves = (2 * math.pi * grid[:, None] * days).sin()
    precisions = waves.square().sum(-1) + 0.25
    return model, grid, (((waves @ y).square() / precisions - precisions.log()) / 2).softmax(0)


def clusters(weights="simplex", means=(-2.0, 2.5)):
    count = len(means)
    y = torch.tensor(means)[(count * torch.rand(150) ** 1.5).long()] + 0.6 * torch.randn(150)

    def model():
        if weights == "simplex":
            odds = pyro.sample("odds", dist.Dirichlet(torch.ones(count)))
        else:
            odds = pyro.sample("odds", dist.Beta(1.0, 1.0))
            odds = torch.stack([odds, 1 - odds])
        with pyro.plate("clusters", count):
            loc = pyro.sample("loc", dist.Normal(0.0, 5.0))
            parts = dist.Normal(loc, pyro.sample("scale", dist.LogNormal(0.0, 1.0)))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(odds), parts), obs=y)

    return model


def signed_factor(rows=400):
    """All loadings and scores may change sign together. Gives the share of the positive ones."""
    y = torch.randn(rows, 1) * torch.tensor([1.0, 0.8, 1.2]) + 0.5 * torch.randn(rows, 3)

    def model():
        loadings = pyro.sample("loadings", vector(dist.Normal(0.15, 1.0), 3))
        scores = pyro.sample("scores", vector(dist.Normal(0.0, 1.0), rows, 1))
        pyro.sample("y", dist.Normal(scores * loadings, 0.5).to_event(2), obs=y)

    values, vectors = torch.linalg.eigh(y.T @ y / rows)
    return model, float((0.3 * (values[-1] - 0.25).sqrt() * vectors[:, -1].sum().abs()).sigmoid())


def network():
    x = torch.linspace(-3, 3, 30)[:, None]

    def model():
        w, b, v = (pyro.sample(name, vector(dist.Normal(0.0, 1.0), 6)) for name in "wbv")
        mean = (x * w + b).tanh() @ v
        pyro.sample("y", dist.Normal(mean, 0.2).to_event(1), obs=(2 * x[:, 0]).sin())

    return model


@pytest.mark.parametrize("lean", [0.5, -0.5])
def test_the_gaussian_ends_in_the_heaviest_mode(lean):
    guide = bw.BuresWassersteinGuide(two_roots)
    result = guide.fit(4.0, lean, progress=False)
    share = share_of_positive_root()
    assert result.converged
    close(guide.median()["x"], 4 * lean, 0.01)
    close(shares(result), [share, 1 - share], 0.01)
    close(torch.stack([mode.median["x"] for mode in result.modes]), [4 * lean, -4 * lean], 0.01)
    assert "2 modes" in repr(result) and f"{result.modes[1].share:.1%}" in repr(result)


def test_modes_are_ranked_by_mass_and_not_by_height():
    target = mixture([0.2, 0.8], [[0.0, 0.0], [6.0, 6.0]], torch.tensor([0.001, 1.0]))
    result = fit(target.log_prob, torch.zeros(2))
    close(result.posterior.mean, 6, 0.01)
    close(shares(result), [0.8, 0.2], 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_an_alias_is_found_among_many_peaks(seed):
    pyro.set_rng_seed(seed)
    model, grid, exact = periodic()
    found = {round(float(x.median["frequency"]), 2): x.share for x in fitted(model).modes[:2]}
    assert found.keys() == {0.31, 0.69}
    close(found[0.31], exact[grid < 0.5].sum(), 0.02)


def test_without_a_search_the_fit_stays_where_it_lands():
    target = mixture([0.2, 0.8], [[0.0], [25.0]], 1.0)
    result = fit(target.log_prob, torch.zeros(1), search=False)
    assert shares(result) == [1] and abs(result.posterior.mean) < 0.1
    assert "No other mode was searched for" in result.diagnose().advice
    close(fit(target.log_prob, torch.zeros(1)).posterior.mean, 25, 0.01)


def test_mirror_images_keep_their_shares_and_the_users_sign():
    for start in (-2.0, 2.0):
        result = fit(lambda x: -((x**2 - 4) / 0.1).square().sum(), torch.tensor([start]))
        close(result.posterior.mean, start, 0.01)
        close(shares(result), 0.5, 0.01)


@pytest.mark.parametrize("trouble", ["flat", "vague", "nan", "raises", "loop"])
def test_awkward_models_are_searched(trouble):
    priors = {"flat": dist.ImproperUniform(constraints.real, (), ()), "vague": dist.Normal(0, 1e4)}
    prior, target = priors.get(trouble, dist.Normal(0.0, 6.0)), mixture([0.3, 0.7], [[0], [8]], 0.2)

    def model():
        x = pyro.sample("x", prior)
        if trouble == "raises" and x < -4:
            raise RuntimeError("The solver has failed.")
        value = target.log_prob((x if trouble != "loop" or x > 0 else x + 0)[None])
        pyro.factor("shape", value - prior.log_prob(x) + (trouble == "nan" and 0 * (x + 4).log()))

    result = fitted(model)
    close(shares(result), [0.7, 0.3], 0.01)
    assert result.route == ("loop" if trouble in ("raises", "loop") else "vmap")


def test_a_matrix_without_a_factor_does_not_slow_its_batch():
    x, calls = torch.linspace(0, 5, 30), []

    def model():
        calls.append(0)
        length, noise = (pyro.sample(name, dist.LogNormal(-1.0, 3.0)) for name in ("l", "noise"))
        covariance = (-((x[:, None] - x) / length).square()).exp() + noise**2 * torch.eye(30)
        pyro.sample("y", dist.MultivariateNormal(0 * x, covariance), obs=y)

    y = x.sin() + 0.1 * torch.randn(30)
    result = fitted(model, compile=False)
    assert result.converged and len(calls) < result.num_evaluations / 10


def test_a_large_models_mirror_image_is_found():
    model, share = signed_factor()
    result = fitted(model)
    assert result.covariance == "sparse" and (result.modes[0].median["loadings"] > 0).all()
    close(shares(result), [share, 1 - share], 0.03)


@both_guides
@pytest.mark.parametrize("weights", ["simplex", "one number"])
def test_relabellings_are_one_mode(Guide, weights):
    result = fitted(clusters(weights), Guide=Guide)
    assert shares(result) == [1] and "one labelling is kept" in repr(result)
    loc = result.summary()["loc"]
    close(loc["mean"].sort().values, [-2, 2.5], 0.3)
    assert (loc["sd"] < 0.2).all()


def test_the_states_of_a_markov_chain_are_relabelled():
    y = torch.tensor([-1.0, 1.5])[(torch.rand(40) < 0.15).cumsum(0) % 2] + 0.4 * torch.randn(40)

    def model():
        moves = pyro.sample("moves", vector(dist.Dirichlet(torch.ones(2)), 2))
        emissions = dist.Normal(pyro.sample("loc", vector(dist.Normal(0.0, 3.0), 2)), 0.4)
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(2), moves.log(), emissions), obs=y)

    result = fitted(model)
    assert shares(result) == [1] and "one labelling is kept" in repr(result)
    close(result.modes[0].median["loc"].sort().values, [-1, 1.5], 0.3)


def test_modes_that_only_look_swapped_are_two():
    target = mixture([0.52, 0.48], [[2.0, 0.0], [0.0, 2.0]], 0.01)
    result = fit(target.log_prob, torch.zeros(2))
    close(shares(result), [0.52, 0.48], 0.025)
    assert "labelling" not in repr(result)


def test_either_of_two_like_predictors_may_leave_its_spike():
    x = torch.randn(60, 8)
    x[:, 1] = x[:, 0]
    y = 2 * x[:, 0] - 1.5 * x[:, 4] + torch.randn(60)
    parts = dist.Categorical(torch.tensor([0.9, 0.1])), dist.Normal(0.0, torch.tensor([0.02, 3.0]))

    def model():
        weight = pyro.sample("weight", vector(dist.MixtureSameFamily(*parts), 8))
        pyro.factor("lean", -0.2 * weight[1])  # or the swap would be a relabelling
        pyro.sample("y", dist.Normal(x @ weight, 1.0).to_event(1), obs=y)

    first, second = fitted(model).modes[:2]
    close(second.median["weight"][:2], first.median["weight"][:2].flip(0), 0.05)
    assert second.share / first.share == pytest.approx(math.exp(-0.2 * 2), abs=0.1)


def test_four_free_signs_give_sixteen_modes():
    squares = torch.tensor([1.0, 2.0, 4.0, 6.0])

    def model():
        x = pyro.sample("x", vector(dist.Normal(0.3, 1.5), 4))
        pyro.sample("squares", dist.Normal(x**2, 0.05).to_event(1), obs=squares)

    result = fitted(model)
    assert len(result.modes) == 16 and "too many" not in str(result)
    best = math.prod(share_of_positive_root(float(x), 0.3) for x in squares)
    assert result.modes[0].share == pytest.approx(best, abs=0.01)


def test_no_second_mode_is_seen_in_a_funnel_or_along_a_ridge():
    def ridge(x):
        return -(x[0] ** 2 + ((x[1] - (0.7 * x[0]).exp()) / 0.004) ** 2) / 2

    for result in (fitted(eight_schools), fit(ridge, torch.zeros(2))):
        assert shares(result) == [1] and "mode" not in repr(result)


def test_one_mode_takes_a_dozen_calls_and_leaves_the_fit_as_it_is():
    args, results = regression_data(), []
    for search in (False, True):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        results.append(fitted(regression, *args, search=search))
    without, with_ = results
    assert torch.equal(without.posterior.mean, with_.posterior.mean)
    assert with_._fit.record.num_calls - without._fit.record.num_calls <= 12


def test_a_refit_searches_again_only_on_new_data(monkeypatch):
    searches, scout = [], run.scout
    monkeypatch.setattr(run, "scout", lambda *x: searches.append(0) or scout(*x))
    guide = bw.BuresWassersteinGuide(two_roots)
    first = guide.fit(progress=False)
    searches.clear()
    assert shares(guide.fit(progress=False)) == shares(first) and not searches
    close(shares(guide.fit(1.0, progress=False))[0], share_of_positive_root(1.0), 0.01)
    assert searches

    target = mixture([0.2, 0.8], [[0.0], [9.0]], 1.0)
    first = fit(target.log_prob, torch.zeros(1))
    searches.clear()
    assert len(fit(target.log_prob, first.posterior).modes) == 2 and not searches


def test_the_search_leaves_a_low_rank_free_to_grow():
    result = fitted(two_roots, Guide=lambda model: Mixture(model, covariance="low_rank"))
    assert len(result.modes) == 2 and result._fit.modes.q.covariance.structure.fixed is None


def test_a_fit_after_a_training_loop_searches():
    start = pyro.infer.autoguide.init_to_value(values={"x": torch.tensor(-2.0)})
    guide = bw.BuresWassersteinGuide(two_roots, start, 0.01)
    run_svi(two_roots, guide, (), 20, bw.BuresWassersteinELBO())
    assert guide.median()["x"] < 0
    assert len(guide.fit(progress=False).modes) == 2 and guide.median()["x"] > 0


def test_the_search_leaves_the_models_own_parameters_to_the_fit():
    def model():
        two_roots()
        pyro.sample("other", dist.Normal(pyro.param("p", torch.tensor(0.0)), 1.0), obs=observed)

    observed = torch.tensor(3.0)
    close(shares(fitted(model))[0], share_of_positive_root(), 0.01)
    close(pyro.param("p"), 3, 0.01)


def test_the_mixture_covers_all_modes():
    model, grid, exact = periodic()
    result = fitted(model, Guide=lambda model: Mixture(model, num_components=4))
    assert "which the fit covers" in repr(result)
    close((result.sample(4000)["frequency"] < 0.5).float().mean(), exact[grid < 0.5].sum(), 0.04)


@pytest.mark.parametrize("covariance", ["dense", "sparse", "low_rank", "diagonal"])
def test_every_form_has_its_modes_and_saves_them(covariance):
    def log_prob(x):
        return mixture([0.3, 0.7], [[0.0], [5.0]], 0.1).log_prob(x[:1]) - x[1:].square().sum()

    result = fit(log_prob, torch.zeros(12), covariance=covariance)
    close(shares(result), [0.7, 0.3], 0.02)
    loaded = through_a_file(result, weights_only=False)
    assert shares(loaded) == shares(result) and repr(loaded) == repr(result)


def test_a_network_has_too_many_modes_for_any_claim():
    result = fitted(network())
    assert "too many modes" in repr(result)
    found = result.diagnose()
    assert found.verdict == "poor" and "too many modes" in found.advice
    with pytest.warns(bw.ConvergenceWarning, match="too many modes"):
        assert not result.mcmc(max_seconds=0.5, progress=False).converged
