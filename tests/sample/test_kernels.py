"""Many chains start from exact draws. After a kernel's steps they must still be exact draws."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gumbel, Normal

from torch_bwvi._fit.refit import Laplace
from torch_bwvi._gaussian import Particles
from torch_bwvi._gaussian.conditional.local_root import Conditional
from torch_bwvi._gaussian.sparse import Pattern, Structure
from torch_bwvi._sample.adaptation.metric import DenseMetric
from torch_bwvi._sample.kernels import carry, hmc, jump
from torch_bwvi._sample.kernels.state import ChainState

from ..support import close, mixture, random_gaussian

pytestmark = pytest.mark.usefixtures("float64")
CHAINS, DIM = 4000, 5
LINKS = {
    "right": [(1, 2), (2, 3), (3, 4)],
    "none": [],
    "wrong": [(1, 3), (2, 4)],
    "all": [(i, j) for i in range(1, DIM) for j in range(1, i)],
}


def shocks(points):
    """A log scale, and an autoregression with skewed shocks of that scale."""
    scale, x = points[..., :1], points[..., 1:]
    return (x - 0.7 * torch.cat([0 * scale, x[..., :-1]], -1)) / (scale / 2).exp()


def evaluate(points):
    points = points.detach().requires_grad_()
    values = Gumbel(0.0, 1.0, False).log_prob(shocks(points)).sum(-1)
    values = values - points[..., 0] ** 2 / 2 - (DIM - 1) * points[..., 0] / 2
    return values.detach(), torch.autograd.grad(values.sum(), points)[0]


def exact_draws():
    columns = [torch.randn(CHAINS)]
    for i, shock in enumerate(Gumbel(0.0, 1.0).sample((DIM - 1, CHAINS))):
        columns.append((0.7 * columns[-1] if i else 0) + (columns[0] / 2).exp() * shock)
    return torch.stack(columns, -1)


def least_p_value(points):
    levels = [Normal(0.0, 1.0).cdf(points[:, 0]), *(-(-shocks(points)).exp()).exp().T]
    return min(stats.kstest(x.cpu(), "uniform").pvalue for x in levels)


def repeat(step, count=8):
    """The points after some steps, by which most chains must have moved."""
    state = first = ChainState.at(evaluate, exact_draws())
    for _ in range(count):
        state = step(state)
    assert (state.points != first.points).any(-1).double().mean() > 0.5
    close(state.log_density, evaluate(state.points)[0], 1e-9)
    return state.points


@pytest.fixture
def generator(device):
    return torch.Generator(device).manual_seed(0)


def rough_fit():
    draws = exact_draws()
    fit = torch.distributions.MultivariateNormal(draws.mean(0) + 0.2, 0.6 * draws.T.cov())
    return Particles.from_distribution(fit)


def laplace(links):
    rows, columns = np.array(LINKS[links], dtype=int).reshape(-1, 2).T
    q = rough_fit()
    structure = Structure.of(Pattern.of(DIM, np.array([0]), rows, columns), q.loc.device)
    return Laplace(q, structure, torch.float64)


@pytest.mark.parametrize("metric", ["fitted", "wrong"])
def test_hmc(metric, generator):
    root = rough_fit().covariance.scale_tril()[0] if metric == "fitted" else torch.randn(DIM, DIM)
    sizes = 0.6 * torch.rand(CHAINS)
    points = repeat(lambda x: hmc.step(evaluate, x, DenseMetric(root), sizes, 3, generator)[0])
    assert least_p_value(points) > 1e-3


def test_hmc_takes_long_steps_on_a_gaussian_of_any_dimension(generator):
    class Identity:
        rank = 100_000
        unwhiten = whiten_gradient = staticmethod(lambda z: z)

    def gaussian(x):
        return -(x - 3).square().sum(-1) / 2, 3 - x

    start, sizes = (
        ChainState.at(gaussian, 3 + torch.randn(2, 100_000)),
        torch.full([2], torch.pi / 2),
    )
    end, info = hmc.step(gaussian, start, Identity, sizes, 1, generator)
    close(info.acceptance, 1, 1e-6)
    close(((start.points - 3) * (end.points - 3)).mean(), 0, 0.01)


@pytest.mark.parametrize("links", LINKS)
def test_hmc_of_the_locals(links, generator):
    given, sizes = laplace(links), 0.5 * torch.rand(CHAINS)

    def step(state):
        return hmc.step(evaluate, state, given(evaluate, state.points[:, :1]), sizes, 2, generator)

    assert least_p_value(repeat(lambda x: step(x)[0], 4)) > 1e-3


def carried(links, generator, walks=0.0):
    given, conditional = laplace(links), None
    locs, roots = torch.tensor([[0.5], [-1.0]]), torch.tensor([[[0.7]], [[1.5]]])
    proposal = carry.Proposal(locs, roots, torch.tensor([0.7, 0.3]).log(), torch.eye(1))

    def step(state):
        nonlocal conditional
        conditional, which = conditional or given(evaluate, state.points[:, :1]), torch.rand(CHAINS)
        state, conditional, _ = carry.step(
            evaluate, state, conditional, given, proposal, which < walks, generator
        )
        return state

    return repeat(step)


@pytest.mark.parametrize(
    ("links", "walks"), [*((x, 0.3) for x in LINKS), ("right", 0), ("none", 1)]
)
def test_carrying(links, walks, generator):
    assert least_p_value(carried(links, generator, walks)) > 1e-3


@pytest.mark.parametrize(
    "fault", [(Conditional, "log_det", 0.0), (carry.Proposal, "log_ratio", lambda *_: 0.0)]
)
def test_these_tests_see_a_missing_determinant_or_proposal_ratio(fault, generator, monkeypatch):
    monkeypatch.setattr(*fault)
    assert least_p_value(carried("right", generator)) < 1e-10


@pytest.mark.parametrize("is_core_sparse", [False, True])
def test_the_locals_gaussian_is_exact_in_a_gaussian(is_core_sparse, monkeypatch):
    for name in ("_DENSE_CORE", "_MAX_DENSE_CORE") * is_core_sparse:
        monkeypatch.setattr(f"torch_bwvi._gaussian.sparse.structure.{name}", 0)
    dim, links = 41, np.random.default_rng(0).integers(1, 41, (2, 200))
    precision = torch.zeros(dim, dim).index_put((*torch.tensor(links),), -torch.rand(200))
    precision[0] = 0.1
    precision = precision + precision.T + 20 * torch.eye(dim)
    structure = Structure.of(Pattern.of(dim, np.array([0]), *links), precision.device)
    assert structure.core_start < structure.size and structure.dense_core != is_core_sparse

    given = Laplace(Particles.from_distribution(random_gaussian(dim)), structure, torch.float64)
    values, z = torch.randn(3, 1), torch.randn(3, dim - 1)
    found = given(lambda x: (None, -x @ precision), values)
    inner, mean, offsets = precision[1:, 1:], found.place(0 * z), found.unwhiten(z)[:, 1:]
    close(mean[:, 1:], -values * torch.linalg.solve(inner, precision[1:, 0]), 1e-8)
    close((offsets @ inner * offsets).sum(-1), z.square().sum(-1), 1e-8)
    close(found.log_det, -inner.logdet() / 2, 1e-8)
    close(found.whiten(found.place(z)), z, 1e-8)


def wrong_mixture():
    locs = torch.tensor([[-1.0, 0, 0, 0, 0], [1.0, 1, 2, 2, 2]])
    return Particles.from_distribution(mixture([0.3, 0.7], locs, [0.7, 3.0]))


def test_jumps(generator):
    q = wrong_mixture()
    assert least_p_value(repeat(lambda x: jump.step(evaluate, x, q, generator)[0])) > 1e-3


def test_hmc_within_components(generator):
    q, sizes = wrong_mixture(), torch.full([CHAINS], 0.3)
    points = repeat(lambda x: jump.step_within(evaluate, x, q, sizes, 3, generator)[0])
    assert least_p_value(points) > 1e-3


def test_the_gradient_of_a_components_share():
    points = exact_draws()[:9].requires_grad_()
    member = jump.Membership.drawn(wrong_mixture(), points, torch.rand(9, 2))
    _, values, grads = member.plus_log_share(ChainState(points, 0, 0))
    close(grads, torch.autograd.grad(values.sum(), points)[0], 1e-9)


@pytest.mark.parametrize("beyond", [torch.nan, torch.inf, -torch.inf, 1e30])
def test_a_wild_density_is_a_rejection(beyond, generator):
    def limited(x):
        assert x.isfinite().all()
        values = (-x.square().sum(-1) / 2).masked_fill(x[:, 0] < 0, beyond)
        return values, (-x).masked_fill(x < 0, beyond)

    state, sizes = ChainState.at(limited, torch.randn(CHAINS, 1).abs()), torch.full([CHAINS], 0.5)
    for _ in range(5):
        state, info = hmc.step(limited, state, DenseMetric(torch.eye(1)), sizes, 2, generator)
    assert info.diverged.any() and not (info.diverged & info.accepted).any()
    assert stats.kstest(state.points[:, 0].cpu(), "halfnorm").pvalue > 1e-3
