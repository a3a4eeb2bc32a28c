"""Finding and checking a Hessian's pattern."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._core import memory
from torch_bwvi._gaussian import Diagonal, Particles
from torch_bwvi._gaussian.sparse import Pattern, Structure, structure
from torch_bwvi._target import sparsity
from torch_bwvi._target.checks import open_target
from torch_bwvi._target.density import FunctionDensity
from torch_bwvi._target.globals import global_entries

from ..support import close, fit, kl, train


def hessian_of(log_prob, dim, second_derivatives=True):
    q = Particles.of(
        torch.zeros(1, dim).double(), Diagonal.independent(torch.ones(1, dim).double())
    )
    target, _ = open_target(FunctionDensity(log_prob, torch.zeros(dim)), q)
    target.trusts_hessians = second_derivatives
    return sparsity.Hessian(target, q, torch.Generator(q.loc.device), lambda count: None)


@pytest.mark.parametrize("second_derivatives", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_random_patterns_are_found_and_a_missed_entry_is_noticed(seed, second_derivatives):
    torch.manual_seed(seed)
    dim = [150, 400, 3000][seed % 3]
    a, b = torch.randint(1, dim, (2, dim * (1 + seed // 3)))

    def log_prob(x):
        return -(x[a] - x[b]).square().sum() - (x[1:] - x[0]).square().sum()

    hessian = hessian_of(log_prob, dim, second_derivatives)
    found, exact = (
        sparsity.find_pattern(hessian),
        Pattern.of(dim, np.array([0]), a.cpu().numpy(), b.cpu().numpy()),
    )
    assert found.globals_.tolist() == [0]
    assert np.array_equal(found.first, exact.first) and np.array_equal(found.second, exact.second)
    assert sparsity.is_complete(hessian, found)
    lacking = Pattern(dim, found.globals_, found.first[1:], found.second[1:])
    assert not all(sparsity.is_complete(hessian, lacking) for _ in range(2))


def hidden():
    """Two latents are coupled only once a third, which starts near 0, is beyond 4."""
    x = pyro.sample("x", dist.Normal(0.0, 100.0).expand([250]).to_event(1))
    pyro.factor("data", -2 * (x - 8).square().sum())
    pyro.factor("link", -((x[100] - 4).clamp(0, 1) ** 3) * 5 * (x[3] - x[200]) ** 2)


@pytest.mark.parametrize("route", ["fit", "elbo"])
def test_a_dependence_that_is_invisible_at_the_start_is_found(route):
    guide = train(route, hidden, bw.BuresWassersteinGuide(hidden, covariance="sparse"), steps=80)
    close(guide.get_posterior().precision_matrix[3, [3, 200]], [14, -10], 0.1)


def test_an_entry_that_only_one_row_of_a_minibatched_plate_makes_is_found():
    partner = torch.arange(1000) % 250
    partner[777] = 5

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([250]).to_event(1))
        with pyro.plate("rows", 1000, subsample_size=100) as rows:
            pyro.sample(
                "y", dist.Normal(x[rows % 250] + x[partner[rows]], 1.0), obs=torch.ones(100)
            )

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    assert result.covariance == "sparse"
    close(result.posterior.precision_matrix[27, 5], 1, 1e-3)


def test_a_model_with_no_sparsity_is_refused_or_taken_whole():
    root = torch.randn(40, 400)

    def log_prob(x):
        return -0.5 * (root @ x).square().sum() - 0.5 * x.square().sum()

    with pytest.raises(ValueError, match="no sparsity.*low_rank"):
        fit(log_prob, torch.zeros(400), covariance="sparse")
    result = fit(log_prob, torch.zeros(400))
    exact = dist.MultivariateNormal(
        torch.zeros(400), precision_matrix=root.T @ root + torch.eye(400)
    )
    assert result.covariance == "dense" and kl(result.posterior, exact) < 0.05


def test_fill_that_cannot_fit_is_refused_before_it_is_made(monkeypatch):
    for module in (memory, structure):
        monkeypatch.setattr(module, "total_memory", lambda device: 2**27)
    pattern = Pattern.of(
        6000, np.array([], dtype=int), *np.random.default_rng(0).integers(6000, size=(2, 30_000))
    )
    with pytest.raises(ValueError, match="fill.*low_rank"):
        Structure.of(pattern, torch.device("cpu"))


def test_ctrl_c_works_in_the_search_and_the_bar_shows_it(monkeypatch, capsys):
    def interrupt(hessian, pattern):
        raise KeyboardInterrupt

    monkeypatch.setattr(sparsity, "is_complete", interrupt)
    with pytest.warns(bw.ConvergenceWarning, match="interrupted"):
        result = bw.fit(lambda x: -x.square().sum() - x.diff().square().sum(), torch.ones(500))
    close(result.posterior.mean, 1)
    assert result.num_steps == 0 and "probing sparsity" in capsys.readouterr().err


def test_a_link_between_two_hubs_is_noticed():
    hubs, units = torch.arange(20).repeat_interleave(100), torch.arange(20, 2020)

    def log_prob(x):
        return -x.square().sum() - (x[hubs] - x[units]).square().sum() - (x[3] - x[8]).square()

    nothing = np.zeros(0, dtype=np.int64)
    lacking = Pattern.of(2020, nothing, hubs.cpu().numpy(), units.cpu().numpy())
    whole = lacking.union(Pattern.of(2020, nothing, np.array([3]), np.array([8])))
    for second_derivatives in (True, False):
        hessian = hessian_of(log_prob, 2020, second_derivatives)
        assert sparsity.is_complete(hessian, whole) and not sparsity.is_complete(hessian, lacking)


def test_terms_that_are_flat_at_most_points_are_in_the_pattern():
    y = torch.arange(600.0) + torch.randn(600)
    result = fit(lambda x: -(x - y).square().sum() / 2 - 2 * (-x.diff()).relu().square().sum(), y)
    assert result.converged and result.covariance == "sparse"
    assert (result.posterior.precision_matrix.diagonal(1)[y.diff() < 1] < 0).all()


DOSES = torch.tensor([0.0, 0.5, 1.0, 2.0], device="cpu")


def hill(x, placebo=0.0):
    """At a dose of zero, torch's second derivative of this is NaN."""
    power = (DOSES.to(x.device).clamp(min=placebo) / x.exp()[..., None]) ** 1.5
    return -x.square().sum() / 2 - 2 * (power / (1 + power) - 0.4).square().sum()


@pytest.mark.parametrize("form", ["sparse", "low_rank", "diagonal"])
def test_a_second_derivative_that_is_nan_is_not_taken_for_zero(form):
    assert torch.autograd.functional.hessian(hill, torch.zeros(1)).isnan()
    alone = fit(lambda x: hill(x, 1e-6), torch.zeros(1)).posterior
    result = fit(hill, torch.zeros(30), covariance=form)
    close(result.posterior.stddev, alone.stddev, rtol=0.1)
    close(result.posterior.mean, alone.mean, 0.1)


def test_a_method_that_needs_that_second_derivative_says_so():
    with pytest.raises(ValueError, match='second derivative.*curvature="stein"'):
        fit(hill, torch.zeros(2), method=bw.methods.Whitened(curvature="hessian"))


def test_a_parameter_whose_second_derivative_is_nan_is_learned():
    def model():
        shift = pyro.param("shift", torch.tensor([2.0]))
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("data", 50 * hill(shift))

    train("fit", model, bw.BuresWassersteinGuide(model))
    grid = torch.linspace(-2, 2, 801)
    close(pyro.param("shift"), grid[torch.func.vmap(hill)(grid[:, None]).argmax()], 0.02)


@pytest.mark.parametrize("items", [45, 120, 250])
def test_many_globals_are_told_from_their_locals(items):
    def log_prob(x):
        return -(x[:items, None] - x[items:]).sigmoid().sum()

    found = sparsity.find_pattern(hessian_of(log_prob, items + 1500))
    assert found.globals_.tolist() == list(range(items)) and not len(found.first)


def test_an_item_response_model_is_fitted_and_all_its_globals_are_reported():
    hardness = torch.randn(45)
    y = torch.bernoulli((torch.randn(400, 1) - hardness).sigmoid())

    def model():
        hard = pyro.sample("hard", dist.Normal(0.0, 2.0).expand([45]).to_event(1))
        skill = pyro.sample("skill", dist.Normal(0.0, 1.0).expand([400, 1]).to_event(2))
        pyro.sample("y", dist.Bernoulli(logits=skill - hard).to_event(2), obs=y)

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    pyro.clear_param_store()
    dense = bw.BuresWassersteinGuide(model, covariance="dense").fit(progress=False)
    assert result.covariance == "sparse" and kl(result.posterior, dense.posterior) < 0.3
    assert global_entries(result._space, result._q.covariance).tolist() == list(range(45))
