"""Many chains start from exact draws. After a kernel's steps they must still be exact draws."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gumbel, Normal

from torch_bwvi._fit.refit import Regression
from torch_bwvi._gaussian import Particles
from torch_bwvi._gaussian.conditional.local_root import Conditional
from torch_bwvi._gaussian.sparse import Pattern, Structure
from torch_bwvi._sample.adaptation import regression
from torch_bwvi._sample.adaptation.metric import DenseMetric, HeldMetric
from torch_bwvi._sample.kernels import carry, chart, hmc, jump, pool, radial, redraw
from torch_bwvi._sample.kernels.coordinates import Basis, Within, changed
from torch_bwvi._sample.kernels.flow import Autoregression
from torch_bwvi._sample.kernels.laplace import Laplace
from torch_bwvi._sample.kernels.scaling import Scaling, Table
from torch_bwvi._sample.kernels.state import ChainState
from torch_bwvi._sample.kernels.students import Students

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


def linear_laplace(q, structure):
    means = Regression(q, torch.tensor([0]))
    return Laplace(q, structure, lambda x: Scaling(means(x), 0 * means(x)), torch.float64)


def laplace(links):
    rows, columns = np.array(LINKS[links], dtype=int).reshape(-1, 2).T
    q = rough_fit()
    structure = Structure.of(Pattern.of(DIM, np.array([0]), rows, columns), q.loc.device)
    return linear_laplace(q, structure)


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


def proposal(walks):
    locs, roots = torch.tensor([[0.5], [-1.0]]), torch.tensor([[[0.7]], [[1.5]]])
    fresh, reach = (
        Students(locs, roots, torch.tensor([0.7, 0.3]).log()),
        torch.tensor([[-2.0], [9]]),
    )
    return carry.Proposal(fresh, torch.eye(1), torch.rand(CHAINS) < walks, reach)


def carried(links, generator, walks=0.0):
    given, conditional = laplace(links), None

    def step(state):
        nonlocal conditional
        conditional = conditional or given(evaluate, state.points[:, :1])
        state, conditional, _ = carry.step(
            evaluate, state, conditional, given, proposal(walks), generator
        )
        return state

    return repeat(step)


@pytest.mark.parametrize(
    ("links", "walks"), [*((x, 0.3) for x in LINKS), ("right", 0), ("none", 1)]
)
def test_carrying(links, walks, generator):
    assert least_p_value(carried(links, generator, walks)) > 1e-3


@pytest.mark.parametrize(
    "fault",
    [(Conditional, "log_det", 0.0), (carry.Proposal, "log_ratio", lambda _, x, y: 0 * x[:, 0])],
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

    given = linear_laplace(Particles.from_distribution(random_gaussian(dim)), structure)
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


def test_hmc_with_held_entries(generator):
    root, entries = rough_fit().covariance.scale_tril()[0], torch.tensor([0, 3])
    metric, sizes = (
        HeldMetric.of(DenseMetric(root), torch.zeros(1, DIM), entries),
        torch.rand(CHAINS) / 2,
    )
    assert (metric.unwhiten(torch.randn(9, DIM))[:, entries] == 0).all()
    assert (
        least_p_value(repeat(lambda x: hmc.step(evaluate, x, metric, sizes, 3, generator)[0]))
        > 1e-3
    )


def rough_chart():
    """Two pieces that do not even meet, and a bent scale."""
    pieces = torch.tensor([0.0, 0.4, 0.2, -0.3])[:, None] + 0.1 * torch.randn(2, 4, DIM)
    pieces[..., 0] = 0
    table = Table(
        torch.tensor([0]), rough_fit().loc, torch.tensor([[0.3]]), torch.tensor([0]), pieces
    )
    bend = chart.Bend(*torch.tensor([[0.2], [1.1], [-0.6], [0.8]]))
    return chart.Chart(table, bend, torch.tensor([[1.0, 0.2, 0.1, 0, -0.1]]))


def rough_basis():
    rows = torch.block_diag(torch.eye(1), torch.eye(DIM - 1) + 0.1 * torch.randn(DIM - 1, DIM - 1))
    return Basis(rows, rows.inverse())


def test_a_chart_has_the_jacobian_and_the_gradient_of_its_map():
    used, start = rough_chart(), ChainState.at(evaluate, exact_draws()[:6])
    inside = used.into(start)

    def latents(point):
        return used.out_of(ChainState(point[None], torch.zeros(1), 0 * point[None])).points[0]

    def log_density(point):
        x = latents(point)
        own = (
            Gumbel(0.0, 1.0, False).log_prob(shocks(x)).sum() - x[0] ** 2 / 2 - (DIM - 1) * x[0] / 2
        )
        return own + torch.autograd.functional.jacobian(latents, point, True).slogdet()[1]

    for point, value, grads in zip(*inside, strict=True):
        expected = log_density(point := point.clone().requires_grad_())
        close(value, expected.detach(), 1e-9)
        close(grads, torch.autograd.grad(expected, point)[0], 1e-8)
    for found, known in zip(
        [*used.out_of(inside), *used.evaluated(evaluate, inside.points)],
        [*start, *inside[1:]],
        strict=True,
    ):
        close(found, known, 1e-8)


def in_a_chart(move, generator):
    frame = rough_basis(), rough_chart()
    within, entries = Within(Within(evaluate, frame[0]), frame[1]), torch.tensor([0])
    metric = DenseMetric(rough_fit().covariance.scale_tril()[0])

    def step(state):
        state = changed(state, (), frame)
        if move == "hmc":
            state, _ = hmc.step(within, state, metric, torch.rand(CHAINS) / 2, 3, generator)
        else:
            state, _ = carry.slide(
                within, state, entries, frame[1].slopes, proposal(0.3), generator
            )
        return changed(state, frame, ())

    return repeat(step)


def pooled(generator):
    draws = exact_draws()[:300]
    flow = regression.fit(0.8 * draws + 0.2, torch.ones(len(draws)), draws[:0], generator)

    def step(state):
        pools = pool.weighted(lambda x: evaluate(x)[0], flow, 3 * CHAINS, generator)
        (offered,) = pool.candidates(evaluate, pools, (1, CHAINS, 3), generator)
        return pool.step(state, flow.log_density(state.points), offered)[0]

    return repeat(step, 30)


def histograms(entries):
    edges = torch.linspace(-3, 3, 13).sinh().expand(len(entries), -1).contiguous()
    masses = torch.nn.functional.pad(
        torch.rand(len(entries), 12) + 0.2 + 3 * (torch.arange(12) == 7), [1, 0]
    ).cumsum(1)
    return redraw.Histograms(torch.tensor(entries), edges, masses / masses[:, -1:])


def redrawn(generator):
    used = histograms([0, 2, 4])
    return repeat(lambda x: redraw.step(evaluate, x, used, 0.3, generator)[0], 12)


def stretched(generator):
    shares = torch.tensor([[0.0, 0.1, 0.9, 1]])
    used = redraw.Histograms(torch.tensor([0]), torch.tensor([[-3.0, 1, 1.6, 5]]), shares)
    q = rough_fit()
    return repeat(lambda x: radial.step(evaluate, x, q, used, generator)[0], 20)


def nothing(self, values, *_):
    return 0 * values[:, 0]


def without_log_scales(flow, points):
    return flow.base.log_density(flow.residuals(points)[0])


def without_volume(evaluate, state, q, *rest, stretched=radial._stretched):
    end, correction, diverged = stretched(evaluate, state, q, *rest)
    change = radial.log_radii(q, end.points) - radial.log_radii(q, state.points)
    return end, correction - DIM * change[0], diverged


NO_JACOBIAN = Scaling, "log_det", 0.0
NO_BEND = chart._Place, "log_det", property(lambda self: self.scaling.log_det)
NO_CELLS = redraw.Histograms, "log_density", lambda _, values: 0 * values
#: Each move, and the faults that this test must see in it.
MOVES = {
    "hmc in a chart": (partial(in_a_chart, "hmc"), [NO_JACOBIAN, NO_BEND]),
    "carrying in a chart": (
        partial(in_a_chart, "slide"),
        [NO_JACOBIAN, NO_BEND, (Students, "log_density", nothing)],
    ),
    "a pool": (
        pooled,
        [
            (Students, "log_density", nothing),
            (Autoregression, "log_density", without_log_scales),
        ],
    ),
    "single latents": (redrawn, [NO_CELLS]),
    "the radius": (stretched, [NO_CELLS, (radial, "_stretched", without_volume)]),
}


@pytest.mark.parametrize("name", MOVES)
def test_a_move_is_invariant_and_only_with_its_jacobian_and_ratio(name, generator, monkeypatch):
    move, faults = MOVES[name]
    assert least_p_value(move(generator)) > 1e-3
    for fault in faults:
        with monkeypatch.context() as patch:
            patch.setattr(*fault)
            assert least_p_value(move(generator)) < 1e-6, fault[:2]


def test_a_flow_has_the_density_of_its_draws(generator):
    """The mean weight of a normalised density is the flow's constant, whichever that density is."""
    draws = exact_draws()
    flow = regression.fit(draws, torch.ones(CHAINS), evaluate(draws)[1], generator)
    points, own, _ = flow.sample(100_000, generator)
    close(flow.log_density(points), own, 1e-7)
    narrow = torch.distributions.MultivariateNormal(draws.mean(0), draws.T.cov() / 4)
    weights = (evaluate(points)[0] - math.log(2 * math.pi) / 2 - own).exp().nan_to_num(0.0)
    close(weights.mean() / (narrow.log_prob(points) - own).exp().mean(), 1, 0.03)
    assert weights.mean() ** 2 / weights.square().mean() > 0.4
