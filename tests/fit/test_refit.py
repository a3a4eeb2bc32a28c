"""Refits with some latents held, against a Gaussian's conditionals."""

import pytest
import torch
from torch.distributions import MultivariateNormal

from torch_bwvi._fit.base import Problem
from torch_bwvi._fit.forms.conversion import convert
from torch_bwvi._fit.objective import Objective
from torch_bwvi._fit.refit import Regression, linearised, refit
from torch_bwvi._gaussian import FAMILIES, Particles

from ..support import close, fit, random_gaussian

pytestmark = pytest.mark.usefixtures("float64")
HELD, FREE = [1, 4], [0, 2, 3, 5]


def objective_of(exact):
    target = fit(exact.log_prob, torch.zeros(6))._source.checked()
    return Objective(Problem(target, torch.Generator(exact.loc.device).manual_seed(0)))


def conditional_mean(exact, values):
    precision, mean = exact.precision_matrix, exact.loc.clone()
    pull = precision[FREE][:, HELD] @ (values - exact.loc[HELD])
    mean[FREE] -= torch.linalg.solve(precision[FREE][:, FREE], pull)
    return mean.index_copy(0, torch.tensor(HELD), values)


def test_the_regression_is_the_conditional_mean():
    exact, values = random_gaussian(6), torch.randn(3, 2)
    found = Regression(Particles.from_distribution(exact), torch.tensor(HELD))(values)
    close(found, torch.stack([conditional_mean(exact, x) for x in values]), 1e-10)


@pytest.mark.parametrize("form", ["dense", "diagonal"])
def test_a_refit_from_a_wrong_start_reaches_the_profile(form):
    exact, values = random_gaussian(6), torch.tensor([3.0, -2.0])
    start = Particles.from_distribution(MultivariateNormal(torch.zeros(6), 9 * torch.eye(6)))
    objective, start = objective_of(exact), convert(start, FAMILIES[form])
    q, energy = refit(objective, start, objective.nodes(start), torch.tensor(HELD), values[None])
    close(q.loc[0, HELD], values, 1e-10)
    precision, offset = exact.precision_matrix, conditional_mean(exact, values) - exact.loc
    mean_field = (precision.diagonal().log().sum() - precision.logdet()) / 2
    close(energy, offset @ precision @ offset / 2 + mean_field * (form == "diagonal"), 0.1)


def test_the_linearised_system_holds_the_whitened_hessian():
    exact = random_gaussian(6)
    scales = exact.precision_matrix.diagonal().rsqrt()
    q = Particles.of(exact.loc[None], FAMILIES["diagonal"].independent(scales[None]))
    objective, shift = objective_of(exact), torch.randn(6)
    product = linearised(objective, q, objective.nodes(q))(torch.cat([shift, torch.zeros(6)]))
    close(product[:6], scales * (exact.precision_matrix @ (scales * shift)), 1e-8)
    close(product[6:], 0, 1e-8)
