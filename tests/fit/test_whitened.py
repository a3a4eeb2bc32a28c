"""The default method and the driver, on plain log densities."""

import math

import pytest
import scipy.optimize
import torch
from torch.distributions import MultivariateNormal

import torch_bwvi as bw
from torch_bwvi.quadrature import Cubature, MonteCarlo

from ..support import close, fit, kl, random_gaussian


def log_gamma(x):
    """The log of a Gamma(3, 1). Its best Gaussian has variance 1/3 and mean log 3 - 1/6."""
    return (3 * x - x.exp()).sum()


def best_for_log_gamma(dim):
    return MultivariateNormal(torch.full((dim,), math.log(3) - 1 / 6), torch.eye(dim) / 3)


def test_recovers_a_gaussian_of_condition_number_1e10(float64):
    axes, loc = torch.linalg.qr(torch.randn(8, 8)).Q, 10 * torch.randn(8)
    scales = torch.logspace(-2.5, 2.5, 8)
    result = fit(lambda x: -0.5 * ((x - loc) @ axes / scales).square().sum(), torch.zeros(8))
    whitened = axes.T @ result.posterior.scale_tril / scales[:, None]
    assert result.converged and result.num_steps < 20
    close(whitened @ whitened.T, torch.eye(8), 1e-7)
    close((result.posterior.loc - loc) @ axes / scales, 0, 1e-7)
    close(result.elbo, 4 * math.log(2 * math.pi), 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_rescaling_the_latents_leaves_the_answer(scale, dtype):
    result = fit(lambda x: log_gamma(x / scale), torch.zeros(3, dtype=dtype))
    found = result.posterior
    assert result.converged and found.loc.dtype == dtype
    unscaled = MultivariateNormal(found.loc / scale, scale_tril=found.scale_tril / scale)
    assert kl(unscaled, best_for_log_gamma(3)) < 0.01


@pytest.mark.parametrize("start", [-300.0, -20.0, 60.0, 1e3])
def test_survives_far_and_overflowing_starts(start):
    assert kl(fit(log_gamma, torch.full((2,), start)).posterior, best_for_log_gamma(2)) < 0.01


def test_survives_indefinite_curvature():
    # Minimise E(x^2 - 4)^2 - log s over one Gaussian, in closed form.
    def objective(v):
        m, s = v[0], math.exp(v[1])
        return m**4 + 6 * m**2 * s**2 + 3 * s**4 - 8 * (m**2 + s**2) - v[1]

    m, log_s = scipy.optimize.minimize(objective, [2.0, -1.0]).x
    start = MultivariateNormal(torch.tensor([0.3]), torch.tensor([[1e-4]]))
    found = fit(lambda x: -(x**2 - 4).square().sum(), start).posterior
    close(found.loc.abs(), m, 0.01)
    close(found.stddev, math.exp(log_s), rtol=0.03)


def test_survives_non_finite_nodes():
    result = fit(lambda x: (200 * x.log() - 100 * x).sum(), torch.tensor([0.1, 0.2]))
    assert result.converged
    close(result.posterior.loc, 2.01, 0.01)
    close(result.posterior.stddev, 201**0.5 / 100, rtol=0.03)


def test_a_wall_through_the_mass_is_not_convergence():
    with pytest.warns(bw.ConvergenceWarning, match="not finite"):
        result = fit(lambda x: (-(x.sqrt() ** 4) / 2).sum(), torch.ones(1), max_steps=200)
    assert not result.converged and result.posterior.loc.isfinite().all()


def test_a_slow_creep_is_not_mistaken_for_convergence(float64):
    # A centred hierarchy with weak data, whose ELBO has a closed form for any Gaussian.
    y = 1.1 * torch.special.ndtri(torch.linspace(0.01, 0.99, 40))

    def log_prob(x):
        prior = -0.5 * x[0] ** 2 - 0.5 * (x[1:] / x[0].exp()).square().sum() - 40 * x[0]
        return prior - 0.5 * (y - x[1:]).square().sum()

    def elbo(loc, tril):
        across, variances = tril @ tril[0], tril.square().sum(1)
        inverse = (2 * variances[0] - 2 * loc[0]).exp()  # E exp(-2 log tau)
        effects = inverse * ((loc - 2 * across).square() + variances)[1:].sum()
        data = ((y - loc[1:]).square() + variances[1:]).sum()
        energy = (loc[0] ** 2 + variances[0] + effects + data) / 2 + 40 * loc[0]
        return MultivariateNormal(loc, scale_tril=tril, validate_args=False).entropy() - energy

    loc, free = torch.zeros(41, requires_grad=True), (-torch.eye(41)).requires_grad_()
    optimizer = torch.optim.LBFGS([loc, free], max_iter=2000, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := -elbo(loc, free.tril(-1) + free.diagonal().exp().diag())).backward()
        return loss.detach()

    optimizer.step(closure)
    result = fit(log_prob, torch.zeros(41))
    assert result.converged
    close(elbo(result.posterior.loc, result.posterior.scale_tril), -closure(), 0.03)


@pytest.mark.parametrize(
    "method",
    [
        bw.methods.Whitened(curvature="hessian"),
        bw.methods.Whitened(MonteCarlo(64)),
        bw.methods.Whitened(Cubature(), "hessian"),
        bw.methods.Whitened(tolerance=1e-4),
    ],
)
def test_rules_and_curvatures_compose(method):
    result = fit(log_gamma, torch.zeros(2), method=method)
    assert result.converged and kl(result.posterior, best_for_log_gamma(2)) < 0.01


def test_says_why_it_stopped_and_goes_on():
    with pytest.warns(bw.ConvergenceWarning, match="max_steps"):
        first = fit(log_gamma, torch.full((2,), 30.0), max_steps=2)
    assert (first.converged, first.reason, first.num_steps) == (False, "max_steps", 2)
    second = fit(log_gamma, first.posterior)
    assert second.converged and second.elbo > first.elbo
    assert len(second.history) == second.num_steps


def test_callback_sees_each_step_and_can_stop():
    seen = []

    def callback(step):
        seen.append(step)
        return step.number == 3

    result = fit(log_gamma, torch.full((2,), 30.0), callback=callback)
    assert result.reason == "callback" and [step.elbo for step in seen] == result.history
    close(seen[-1].posterior.loc, result.posterior.loc)


def test_ctrl_c_leaves_the_last_good_state():
    seen = []

    def log_prob(x):
        if len(seen) == 3:
            raise KeyboardInterrupt
        return log_gamma(x)

    with pytest.warns(bw.ConvergenceWarning, match="interrupted"):
        result = fit(log_prob, torch.full((2,), 30.0), callback=seen.append)
    close(result.posterior.loc, seen[-1].posterior.loc)
    assert torch.distributions.Distribution._validate_args is True
    with pytest.raises(ValueError, match="Ctrl-C.*fit again"):  # which also cut its last look short
        result.diagnose()


def test_progress_bar_shows_the_elbo(capsys):
    bw.fit(log_gamma, torch.zeros(1))
    assert "ELBO" in capsys.readouterr().err


def test_same_seed_same_fit():
    results = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        results.append(fit(log_gamma, torch.zeros(2)).history)
    assert results[0] == results[1] != results[2]


def test_a_random_target_converges_to_its_mean():
    def noisy(x):
        return -0.5 * (x - 3 - torch.randn(2)).square().sum()

    result = fit(noisy, torch.zeros(2))
    assert result.converged
    assert kl(result.posterior, MultivariateNormal(torch.full((2,), 3.0), torch.eye(2))) < 0.1


@pytest.mark.parametrize("covariance", ["auto", "dense"])
@pytest.mark.parametrize("kind", ["low rank", "diagonal", "random walk"])
def test_many_dimensions(kind, covariance, float64):
    dim = 450
    scales, x = torch.logspace(-2, 2, dim), torch.randn(20, dim)
    root = {
        "low rank": torch.cat([x, torch.eye(dim) / 3]),
        "diagonal": torch.diag(scales),
        "random walk": torch.cat([torch.eye(dim).diff(dim=0) * 5, torch.eye(dim)]),
    }[kind]
    loc = torch.randn(dim)
    result = fit(
        lambda v: -0.5 * (root @ (v - loc)).square().sum(),
        torch.zeros(dim),
        covariance=covariance,
        search=False,
    )
    assert result.converged
    assert kl(result.posterior, MultivariateNormal(loc, precision_matrix=root.T @ root)) < 0.05
    # In full sets of nodes. A random walk has no few directions for a dense fit to find.
    budget = {"sparse": 0.5, "dense": 40 if kind == "random walk" else 15}[result.covariance]
    assert result.num_evaluations < budget * 2 * dim


def test_many_skewed_dimensions():
    result = fit(lambda x: (50 * x - x.exp()).sum(), torch.zeros(400))
    best = MultivariateNormal(torch.full((400,), math.log(50) - 0.01), torch.eye(400) / 50)
    assert result.converged and kl(result.posterior, best) < 0.1


def test_laplace_is_the_mode_and_inverse_hessian(float64):
    found = bw.laplace(log_gamma, torch.zeros(2))
    close(found.loc, math.log(3), 1e-6)
    close(found.covariance_matrix, torch.eye(2) / 3, 1e-6)
    exact = random_gaussian(4)
    assert kl(bw.laplace(exact.log_prob, torch.zeros(4)), exact) < 1e-10
    with pytest.raises(ValueError, match="no mode"):
        bw.laplace(lambda x: torch.nn.functional.logsigmoid(x).sum(), torch.zeros(1))
