"""What every family must satisfy, against plain dense algebra."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

from torch_bwvi._fit.forms.conversion import convert, nats_lost
from torch_bwvi._gaussian import FAMILIES, Family, Particles
from torch_bwvi._gaussian.distribution import StructuredNormal
from torch_bwvi._gaussian.low_rank import Rank
from torch_bwvi._gaussian.nodes import rotations
from torch_bwvi._gaussian.required import Required
from torch_bwvi._gaussian.sparse import Pattern, Structure

from ..support import close, fit, gaussian_target

pytestmark = pytest.mark.usefixtures("float64")
DIM, COUNT = 80, 2


def structure_of(name):
    if name.split()[0] != "sparse":
        return Rank(5)
    index, device = np.arange(DIM), torch.empty(0).device
    neighbours = np.concatenate([index + 1, index + 9]) % DIM
    pattern = Pattern.of(DIM, np.array([0, 40]), np.tile(index, 2), neighbours)
    if name == "sparse sums":
        pattern = pattern.with_sums(np.stack([np.ones(DIM), np.sin(index)]))
    if name == "sparse superlu":
        return Structure(pattern, pattern.locals_, [], device, dense_core=False)
    return Structure.of(pattern, device)


@pytest.fixture(params=[*FAMILIES, "sparse sums", "sparse superlu"])
def family(request, float64):
    kind = FAMILIES[request.param.split()[0]]
    start = kind.independent(torch.randn(COUNT, DIM).exp(), structure_of(request.param))
    values = {name: x + 0.1 * torch.randn_like(x) for name, x in start.parameters().items()}
    if request.param == "sparse sums":
        values["factor"][:, -4:] = torch.randn(COUNT, 4)
    return kind.from_parameters(values, start.structure)


def root_of(family):
    return family.unwhiten(torch.eye(DIM).expand(COUNT, -1, -1)).mT


def gaussians(family):
    root = root_of(family)
    return MultivariateNormal(torch.zeros(COUNT, DIM), root @ root.mT)


def test_the_four_products_are_those_of_one_root(family):
    root, x = root_of(family), torch.randn(COUNT, 3, DIM)
    close(family.whiten(x), x @ root.inverse().mT, 1e-8)
    close(family.whiten_gradient(x), x @ root, 1e-10)
    close(family.unwhiten_gradient(x), x @ root.inverse(), 1e-8)
    close(family.log_det, root.slogdet()[1], 1e-9)


def test_marginals_are_exact(family):
    covariance, entries = gaussians(family).covariance_matrix, torch.tensor([0, 7])
    close(family.scales, gaussians(family).stddev, rtol=1e-9)
    close(family.columns(entries), covariance[:, entries], 1e-9)
    close(family.scale_tril(), gaussians(family).scale_tril, 1e-7)
    assert (family.conditional_scales > 0).all()


def test_its_distribution_is_the_dense_one(family):
    loc, points = torch.randn(COUNT, DIM), torch.randn(4, COUNT, DIM)
    found = StructuredNormal(loc, family)
    exact = MultivariateNormal(loc, gaussians(family).covariance_matrix)
    close(found.log_prob(points), exact.log_prob(points), rtol=1e-7)
    close(found.entropy(), exact.entropy(), 1e-7)
    close(found.precision_matrix, exact.precision_matrix, 1e-5, 1e-6)
    close((found.sample((4000,)) - loc).std(0), exact.stddev, rtol=0.06)
    close(kl_divergence(found, exact), 0, 1e-7)


def test_its_log_density_has_second_derivatives_under_every_transform(family):
    first = family.map(lambda x: x[:1])
    found, x = StructuredNormal(torch.randn(DIM), first), torch.randn(DIM)
    precision = gaussians(family).precision_matrix[0]
    close(torch.autograd.functional.hessian(found.log_prob, x), -precision, 1e-5, 1e-6)
    close(torch.func.hessian(found.log_prob)(x), -precision, 1e-5, 1e-6)
    slopes = torch.func.vmap(torch.func.grad(found.log_prob))(x.expand(3, -1))
    close(slopes, precision @ (found.loc - x), 1e-5, 1e-6)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_its_distribution_is_copied_also_after_use(family, duplicate):
    found = StructuredNormal(torch.randn(COUNT, DIM), family)
    points, variance = found.sample((3,)), found.variance
    expected, twin = found.log_prob(points), duplicate(found)
    close(twin.log_prob(points), expected, rtol=1e-12)
    close(twin.variance, variance, rtol=1e-12)


@pytest.mark.parametrize("name", FAMILIES)
def test_another_form_keeps_the_marginals_and_knows_what_it_drops(family, name):
    q = Particles.of(torch.randn(COUNT, DIM), family)
    new = convert(q, FAMILIES[name], structure_of(name)).covariance
    close(new.scales, gaussians(family).stddev, rtol=0.02)
    lost = kl_divergence(gaussians(family), gaussians(new)).max()
    apart = MultivariateNormal(torch.zeros(DIM), family.scales.square().diag_embed())
    assert lost <= 1.2 * kl_divergence(gaussians(family), apart).max() + 1e-9
    assert (nats_lost(family, new) > 0) == (lost > 0.02)


@pytest.mark.parametrize("name", ["sparse", "sparse sums", "sparse superlu", "low_rank"])
def test_a_form_is_recovered_from_a_dense_one_that_it_can_hold(name):
    structure, rows = structure_of(name), 3 * torch.randn(5, DIM)
    if name != "low_rank":
        pattern, eye = structure.pattern, torch.eye(DIM)
        locals_ = torch.cat([eye[pattern.first] - eye[pattern.second], eye])
        rows = locals_ + torch.randn(len(locals_), 2) @ eye[pattern.globals_]
        rows = torch.cat([rows, 5 * torch.as_tensor(pattern.sums).reshape(-1, DIM)])
    exact = MultivariateNormal(torch.zeros(DIM), precision_matrix=rows.T @ rows + torch.eye(DIM))
    dense = Particles.of(torch.zeros(1, DIM), FAMILIES["dense"].from_tril(exact.scale_tril[None]))
    found = convert(dense, FAMILIES[name.split()[0]], structure).covariance
    close(kl_divergence(exact, gaussians(found.map(lambda x: torch.cat([x, x])))), 0, 0.03)


def test_parameters_and_structure_round_trip(family):
    shapes = [x.shape[1:] for x in family.parameters().values()]
    assert shapes == family.parameter_shapes(DIM, family.structure, shapes[-1][-1])
    structure = family.load_structure(family.saved_structure())
    again = family.from_parameters(family.parameters(), structure)
    close(gaussians(again).covariance_matrix, gaussians(family).covariance_matrix, 1e-9)


def test_log_undoes_exp_and_lengths_are_about_those_of_the_kl(family):
    near = family.exp(1e-4 * torch.randn(COUNT, family.tangent_size))
    again = family.exp(family.log(near))
    travelled = kl_divergence(gaussians(family), gaussians(near))
    assert (kl_divergence(gaussians(near), gaussians(again)) < 1e-3 * travelled).all()
    close((family.squared_distance(near) / (2 * travelled)).log(), 0, 1.0)


def test_an_average_of_equal_states_is_that_state(family):
    family = family.canonical()
    average = family.mean_of([3 * x for x in family.tensors], 3)
    close(root_of(average), root_of(family), 1e-9)


def test_gradients_in_the_parameters_are_right(family, deterministic):
    z, names = torch.randn(COUNT, 2, DIM), list(family.parameters())

    def total(*values):
        other = family.from_parameters(dict(zip(names, values, strict=True)), family.structure)
        return other.unwhiten(z).sin().sum() + other.whiten(z).tanh().sum() + other.log_det.sum()

    leaves = [x.clone().requires_grad_() for x in family.parameters().values()]
    assert torch.autograd.gradcheck(total, leaves, fast_mode=True)


def test_a_step_down_the_tangent_lowers_the_kl(family):
    goal = gaussians(family.exp(0.02 * torch.randn(COUNT, family.tangent_size)))
    leaves = {name: x.clone().requires_grad_() for name, x in family.parameters().items()}
    before = kl_divergence(gaussians(family.from_parameters(leaves, family.structure)), goal)
    tangent = family.tangent(torch.autograd.grad(before.sum(), list(leaves.values())))
    h = torch.full((COUNT,), 0.1)
    step = family.descend(torch.zeros(COUNT, DIM), tangent, h, h / 100, 1e-16)
    assert (kl_divergence(gaussians(step.covariance), goal) < 0.95 * before).all()


def test_components_are_taken_and_joined_whole(family):
    q = Particles.of(torch.randn(COUNT, DIM), family)
    swapped = q.take(torch.tensor([1])).joined(q.take(torch.tensor([0])))
    close(root_of(swapped.covariance), root_of(family).flip(0), 1e-12)


@pytest.mark.parametrize("shape", [(50, 1), (50, 7), (3, 5, 2)])
def test_a_batch_of_rotations_is_that_of_one_qr_each(shape, float64):
    like = torch.zeros(())
    found = rotations(shape, like, torch.Generator(like.device).manual_seed(1))
    draws = torch.randn(*shape, shape[-1], generator=torch.Generator(like.device).manual_seed(1))
    close(found, torch.linalg.qr(draws).Q, 1e-10)


def test_the_required_methods_are_enough_for_a_fit(monkeypatch):
    own = {name: vars(FAMILIES["diagonal"])[name] for name in Required.__abstractmethods__}
    assert len(own) == 9
    settings = {"name": "least", "PARAMETERS": ("log_scale",), "is_complete": False}
    monkeypatch.setitem(FAMILIES, "least", type("Least", (Family,), {**own, **settings}))
    monkeypatch.setattr("torch_bwvi._gaussian.diagonal.Diagonal", FAMILIES["least"])
    log_prob, exact = gaussian_target(torch.diag(torch.tensor([1.0, 100.0])))
    result = fit(log_prob, torch.zeros(2), covariance="least")
    assert result.converged and result.covariance == "least"
    close([*result.posterior.mean, *result.posterior.stddev], [*exact.mean, 1, 0.1], 1e-3)
