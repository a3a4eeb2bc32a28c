"""The paper's algorithms and guarantees, in float64."""

import math

import pytest
import scipy.linalg
import scipy.special
import torch
from torch.distributions import MultivariateNormal, kl_divergence

import torch_bwvi as bw
from torch_bwvi.geometry import distance
from torch_bwvi.methods import JKO, SGD, ForwardBackward, RungeKutta
from torch_bwvi.quadrature import Cubature, MonteCarlo, SphericalRadial

from ..support import (
    Mixture,
    close,
    fit,
    kl,
    mixture,
    random_gaussian,
    regression,
    regression_data,
    regression_posterior,
    run_loop,
    run_svi,
    unconverged,
)

pytestmark = [pytest.mark.usefixtures("float64"), unconverged]


def exact_flow(start, target, time):
    """On a Gaussian target the flow is that of an Ornstein-Uhlenbeck process."""
    decay = torch.linalg.matrix_exp(-time * target.precision_matrix)
    gap = start.covariance_matrix - target.covariance_matrix
    loc = target.loc + decay @ (start.loc - target.loc)
    return MultivariateNormal(loc, target.covariance_matrix + decay @ gap @ decay)


def flow_errors(Method, step_counts):
    start, target = random_gaussian(3), random_gaussian(3)
    ends = [fit(target.log_prob, start, method=Method(1 / n), max_steps=n) for n in step_counts]
    assert [end.num_steps for end in ends] == step_counts
    return [float(distance(end.posterior, exact_flow(start, target, 1.0))) for end in ends]


def four_modes():
    return mixture([0.1, 0.4, 0.2, 0.3], [[3.0, 3], [3, -3], [-3, 3], [-3, -3]], 2.0)


def convex(x):
    """The potential's Hessian lies between I/2 and I."""
    return -(0.25 * (x - 1).square() + 0.5 * x.cosh().log()).sum()


def best_for_convex(dim):
    """Solve E V' = 0 and E V'' = 1 / variance in one dimension, by SciPy's Hermite nodes."""
    z, w = (torch.tensor(x) for x in scipy.special.roots_hermitenorm(80))
    w, m, s = w / w.sum(), 0.0, 1.0
    for _ in range(200):
        x = m + s * z
        m, s = m - w @ (0.5 * (x - 1) + 0.5 * x.tanh()), (w @ (0.5 + 0.5 / x.cosh() ** 2)) ** -0.5
    return MultivariateNormal(m.expand(dim), s**2 * torch.eye(dim))


def test_runge_kutta_is_fourth_order():
    coarse, fine = flow_errors(RungeKutta, [40, 80])
    assert fine < 1e-7 and 3.8 < math.log2(coarse / fine) < 4.3


@pytest.mark.parametrize("Method", [JKO, ForwardBackward, lambda h: SGD(h, Cubature())])
def test_other_schemes_tend_to_the_same_flow(Method):
    coarse, fine = flow_errors(Method, [20, 80])
    assert fine < 0.02 and 3.5 < coarse / fine < 4.5


# From the authors' code, github.com/marc-h-lambert/W-VI: 20 steps of size 0.1 with 2d cubature
# points and equal weights, from identity covariances. Each row is a start, the final mean, and the
# final covariance's entries 00, 01 and 11.
AUTHORS_RUNS = [
    [
        ([1.0, -0.5], [1.2739531730765215, -1.0853473899554251],
         [5.525983982510653, -0.1919878294434774, 5.541130990780852]),
    ],
    [
        ([1.0, -0.5], [1.7160858416167482, -1.7000353437852194],
         [3.8628677452951217, 0.18511203106825938, 3.186458229595234]),
        ([-2.0, 0.5], [-3.0131080148170213, 0.4626322438111058],
         [1.3925378931944066, -0.6450939258058885, 5.763864279621115]),
        ([0.3, 2.0], [0.7533879113064702, 2.8639396238859174],
         [4.33291415398908, -0.15793977607185963, 1.6720262876611969]),
    ],
]  # fmt: skip


@pytest.mark.parametrize("run", AUTHORS_RUNS)
def test_runge_kutta_matches_the_authors_code(run):
    starts, locs, covariances = zip(*run, strict=True)
    start = mixture([1.0] * len(run), starts, 1.0)
    result = fit(four_modes().log_prob, start, method=RungeKutta(0.1), max_steps=20)
    found = result.posterior.component_distribution
    close(found.loc, locs, 1e-8)
    close(found.covariance_matrix.flatten(1)[:, [0, 1, 3]], covariances, 1e-8)
    close(result.posterior.mixture_distribution.probs, 1 / len(run), 1e-12)


def test_contraction_in_distance_and_in_kl():
    start, target, steps = random_gaussian(3), random_gaussian(3), []
    alpha = float(torch.linalg.eigvalsh(target.precision_matrix)[0])
    fit(target.log_prob, start, method=RungeKutta(0.05), max_steps=60, callback=steps.append)
    for step in steps:
        rate = math.exp(-2 * alpha * 0.05 * step.number)
        assert distance(step.posterior, target) ** 2 <= rate * distance(start, target) ** 2
        assert kl_divergence(step.posterior, target) <= rate * kl_divergence(start, target)


def test_contraction_on_a_target_that_is_not_gaussian():
    start, best, steps = (
        MultivariateNormal(torch.full((2,), 6.0), 9 * torch.eye(2)),
        best_for_convex(2),
        [],
    )
    method = RungeKutta(0.1, SphericalRadial(2000))
    fit(convex, start, method=method, max_steps=40, callback=steps.append)
    for step in steps:
        rate = math.exp(-0.1 * step.number)
        assert distance(step.posterior, best) ** 2 <= rate * distance(start, best) ** 2


def test_algorithm_one_step_is_as_printed():
    start, seen = random_gaussian(2), []

    def log_prob(x):  # the branch keeps it in a loop, where the points can be read
        seen.append(x.detach().clone())
        return convex(x) if x[0] > -1e9 else x.sum()

    result = fit(
        log_prob,
        start,
        method=SGD(0.1, alpha=1.2),
        max_steps=1,
        callback=lambda _: seen.append(None),
    )
    draw = seen[[x is None for x in seen].index(True) - 1]
    hessian = -torch.autograd.functional.hessian(convex, draw)
    M = torch.eye(2) - 0.1 * (hessian - start.precision_matrix)
    values, vectors = torch.linalg.eigh(M @ start.covariance_matrix @ M)
    assert values[0] < 1 / 1.2 < values[1]
    close(result.posterior.loc, start.loc + 0.1 * torch.func.grad(convex)(draw), 1e-12)
    close(
        result.posterior.covariance_matrix, vectors * values.clamp(max=1 / 1.2) @ vectors.T, 1e-12
    )


def test_algorithm_one_meets_its_bound():
    alpha, dim, best = 0.5, 1, best_for_convex(1)
    h, start = alpha**2 / 60, MultivariateNormal(torch.tensor([20.0]), torch.eye(1))
    squares = []
    for _ in range(2):
        steps = []
        fit(convex, start, method=SGD(h, alpha=alpha), max_steps=500, callback=steps.append)
        squares.append([distance(step.posterior, best) ** 2 for step in steps[49::50]])
    k = torch.arange(50, 501, 50)
    bound = torch.exp(-alpha * k * h) * distance(start, best) ** 2 + 36 * dim * h / alpha**2
    assert bound[-1] < bound[0] / 2 and (torch.tensor(squares).mean(0) <= bound).all()
    # The bound has room for a wrong step. So far from the optimum, the mean follows its ODE.
    loc = start.loc
    for _ in range(500):
        loc = loc + h * torch.func.grad(convex)(loc)
    close(steps[-1].posterior.loc, loc, 0.15)


def test_forward_backward_step_is_as_printed():
    start, target, h = random_gaussian(3), random_gaussian(3), 0.2
    found = fit(target.log_prob, start, method=ForwardBackward(h), max_steps=1).posterior
    forward = torch.eye(3) - h * target.precision_matrix
    C = forward @ start.covariance_matrix @ forward
    root = torch.tensor(scipy.linalg.sqrtm((C @ (C + 4 * h * torch.eye(3))).cpu().numpy()))
    close(found.covariance_matrix, (C + 2 * h * torch.eye(3) + root) / 2, 1e-10)
    close(found.loc, start.loc - h * target.precision_matrix @ (start.loc - target.loc), 1e-10)


@pytest.mark.parametrize("h", [0.1, 3.0, 1000.0])
def test_jko_solves_its_proximal_problem(h):
    start, target = random_gaussian(3), random_gaussian(3)
    found = fit(target.log_prob, start, method=JKO(h), max_steps=1).posterior
    loc, tril = found.loc.clone().requires_grad_(), found.scale_tril.clone().requires_grad_()
    p = MultivariateNormal(loc, scale_tril=tril.tril())
    (kl_divergence(p, target) + distance(p, start) ** 2 / (2 * h)).backward()
    close(torch.cat([loc.grad, tril.grad.flatten()]), 0, 1e-6)


def test_jko_particles_tend_to_the_particle_flow():
    start = mixture([1.0] * 3, [[1.0, -0.5], [-2, 0.5], [0.3, 2]], 1.0)

    def end(method, steps):
        result = fit(four_modes().log_prob, start, method=method, max_steps=steps)
        return result.posterior.component_distribution

    flow = end(RungeKutta(0.05, SphericalRadial(4000)), 10)
    coarse, fine = (
        distance(end(JKO(0.5 / n, SphericalRadial(4000)), n), flow).max() for n in (1, 10)
    )
    assert fine < 0.02 and fine < coarse / 3


@pytest.mark.parametrize(
    "method",
    [
        RungeKutta(0.5, SphericalRadial(2000), "hessian"),
        JKO(1.0, SphericalRadial(2000)),
        ForwardBackward(0.5, SphericalRadial(2000)),
        SGD(0.3, MonteCarlo(5000)),
        bw.methods.Whitened(tolerance=1e-4),
    ],
)
def test_at_convergence_gradient_vanishes_and_hessian_is_the_precision(method):
    result = fit(convex, torch.zeros(2), method=method, max_steps=None if method._adaptive else 30)
    x = result.posterior.sample((400_000,))
    assert result.converged
    close((0.5 * (x - 1) + 0.5 * x.tanh()).mean(0), 0, 0.015)
    close(torch.diag((0.5 + 0.5 / x.cosh() ** 2).mean(0)), result.posterior.precision_matrix, 0.015)


def test_weights_follow_the_fisher_rao_equation_and_sum_to_one():
    locs, steps = [[-20.0], [20.0]], []
    target, start = mixture([0.9, 0.1], locs, 1.0), mixture([0.3, 0.7], locs, 1.0)
    fit(
        target.log_prob,
        start,
        method=RungeKutta(0.05),
        learn_weights=True,
        max_steps=20,
        callback=steps.append,
    )
    for step in steps:
        # With the components in place, the log odds relax at rate 2.
        first, second = step.posterior.mixture_distribution.probs
        decay = math.exp(-2 * 0.05 * step.number)
        close(first + second, 1, 1e-12)
        close((first / second).log(), math.log(9) + decay * math.log(3 / 7 / 9), 1e-5)


@pytest.mark.parametrize("Method", [SGD, RungeKutta, ForwardBackward])
@pytest.mark.parametrize("step_size", [0.03, 1.0])
def test_a_step_that_is_too_large_is_an_error(Method, step_size):
    with pytest.raises(ValueError, match="step_size.*too large"):
        fit(lambda x: -50 * x.square().sum(), torch.ones(2), method=Method(step_size), max_steps=50)


@pytest.mark.parametrize(
    "Method", [lambda h: SGD(h, MonteCarlo(200)), RungeKutta, JKO, ForwardBackward]
)
def test_guide_fit_takes_every_method(Method):
    x, y = regression_data()
    guide = bw.BuresWassersteinGuide(regression)
    assert guide.fit(x, y, method=Method(0.005), max_steps=150, progress=False).num_steps == 150
    assert kl(guide, regression_posterior(x, y)) < 0.01


@pytest.mark.parametrize("learn_weights", [None, True])
def test_mixture_guide_weights_move_only_on_request(learn_weights):
    guide = Mixture(regression, learn_weights=learn_weights)
    guide.fit(*regression_data(), method=RungeKutta(1e-4), max_steps=3, progress=False)
    assert (guide.weights.std() > 1e-3) == bool(learn_weights)


@pytest.mark.parametrize("route", ["svi", "torch"])
@pytest.mark.parametrize("method", [SGD(0.005, Cubature(), alpha=20.0), ForwardBackward(0.005)])
def test_optimizers_take_the_same_steps_as_fit(method, route):
    args = regression_data()
    direct, guide = bw.BuresWassersteinGuide(regression), bw.BuresWassersteinGuide(regression)
    elbo = bw.BuresWassersteinELBO(Cubature(), "hessian")
    guide(*args)
    direct.load_state_dict(guide.state_dict())
    direct.fit(*args, method=method, max_steps=10, progress=False)
    if route == "svi":
        run_svi(regression, guide, args, 10, elbo, bw.BuresWassersteinOptim(guide, method=method))
    else:
        run_loop(elbo(regression, guide), bw.optim.BuresWasserstein(guide, method=method), args, 10)
    assert kl(guide, direct.get_posterior()) < 1e-12


def test_sgd_runs_on_one_draw_of_a_stock_elbo():
    args, guide = regression_data(), bw.BuresWassersteinGuide(regression)
    run_svi(regression, guide, args, 600, optim=bw.BuresWassersteinOptim(guide, method=SGD(5e-4)))
    assert kl(guide, regression_posterior(*args)) < 0.01


@pytest.mark.parametrize("Optimizer", [bw.BuresWassersteinOptim, bw.optim.BuresWasserstein])
@pytest.mark.parametrize("Method", [RungeKutta, JKO])
def test_optimizers_point_several_evaluations_to_fit(Method, Optimizer):
    with pytest.raises(ValueError, match="guide.fit"):
        Optimizer(bw.BuresWassersteinGuide(regression), method=Method(0.1))


def test_undefined_combinations_are_refused():
    with pytest.raises(ValueError, match="one Gaussian"):
        fit(four_modes().log_prob, four_modes(), method=ForwardBackward(0.1))
    with pytest.raises(ValueError, match="learn_weights"):
        fit(four_modes().log_prob, four_modes(), method=JKO(0.1), learn_weights=True)
