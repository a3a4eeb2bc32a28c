"""Quadrature rules, the interaction term and the gradient, against closed forms and autograd."""

import math

import pytest
import torch

from torch_bwvi._fit.gradient import estimate, probe
from torch_bwvi._gaussian import Dense, Particles, interaction
from torch_bwvi._target.checks import open_target
from torch_bwvi._target.density import FunctionDensity
from torch_bwvi.quadrature import Cubature, MonteCarlo, SphericalRadial

from ..support import close, random_gaussian

pytestmark = pytest.mark.usefixtures("float64")


def random_mixture(count=3, dim=2):
    choice = torch.distributions.Categorical(torch.rand(count) + 0.2)
    return torch.distributions.MixtureSameFamily(choice, random_gaussian(dim, (count,)))


@pytest.mark.parametrize("rule", [SphericalRadial(), Cubature()])
@pytest.mark.parametrize("dim", [1, 3, 20])
def test_rules_are_exact_for_cubics(rule, dim):
    z, w, _ = rule._nodes(torch.zeros(2, dim), None)
    close(w.sum(-1), 1, 1e-12)
    close(torch.einsum("kn,kni->ki", w, z), 0, 1e-12)
    close(torch.einsum("kn,kni,knj->kij", w, z, z), torch.eye(dim), 1e-12)
    close(torch.einsum("kn,kni,knj->kij", w, z, z**2), 0, 1e-12)


@pytest.mark.parametrize("rule", [SphericalRadial(), MonteCarlo(32)])
@pytest.mark.parametrize("dim", [1, 4])
def test_random_rules_are_unbiased(rule, dim):
    nodes = rule._nodes(torch.zeros(20_000, dim), None)
    for values, exact in [(nodes.z[..., 0] ** 4, 3), (nodes.z[..., -1].cos(), math.exp(-0.5))]:
        estimates = nodes.mean(values)
        close(estimates.mean(), exact, 4 * float(estimates.std()) / 20_000**0.5)


def test_interaction_matches_autograd_in_chunks(monkeypatch):
    monkeypatch.setattr(interaction, "_CHUNK_ENTRIES", 20)
    reference, points = random_mixture(), torch.randn(11, 2)
    q = Particles.from_distribution(reference)
    values, scores = interaction.log_density_and_score(q, points)
    close(values, reference.log_prob(points), 1e-12)
    for x, score, hessian in zip(
        points, scores, interaction.log_density_hessian(q, points), strict=True
    ):
        close(score, torch.autograd.functional.jacobian(reference.log_prob, x), 1e-12)
        close(hessian, torch.autograd.functional.hessian(reference.log_prob, x), 1e-11)


@pytest.mark.parametrize("count", [1, 3])
def test_stein_and_hessian_estimates_agree_in_expectation(count):
    q = Particles.from_distribution(random_mixture(count))
    density = FunctionDensity(lambda x: -x.cosh().log().sum() - (x[0] * x[1]).sin(), torch.zeros(2))
    target, _ = open_target(density, q)
    nodes = SphericalRadial(400_000)._nodes(q.loc, None)
    stein, hessian = (
        estimate(target, q, probe(target, q, nodes, kind)) for kind in ("stein", "hessian")
    )
    assert hessian.curvature.abs().max() > 0.3
    close(stein.curvature, hessian.curvature, 0.03)


@pytest.mark.parametrize("curvature", ["stein", "hessian"])
def test_a_component_narrower_than_rounding_is_told_to_widen(curvature):
    tril = torch.tensor([[[1e-18, 0], [1e-6, 1e-25]], [[1.0, 0], [0, 1]]])
    q = Particles(torch.full((2, 2), 3.0), Dense.from_tril(tril), torch.full((2,), 0.5).log())
    target, _ = open_target(FunctionDensity(lambda x: -x.square().sum() / 2, torch.zeros(2)), q)
    gradient = estimate(target, q, probe(target, q, Cubature()._nodes(q.loc, None), curvature))
    entropy = torch.distributions.Normal(0.0, tril[0].diagonal()).entropy().sum()
    close(gradient.energy[0], math.log(0.5) - entropy + 9, 1e-9)
    close(gradient.mean[0], 3 * tril[0].sum(0), 1e-9)
    close(gradient.curvature[0], -torch.eye(2), 1e-9)
