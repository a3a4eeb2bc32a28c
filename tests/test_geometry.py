import numpy as np
import pytest
import scipy.linalg
import torch
from torch.distributions import MultivariateNormal

from torch_bwvi import geometry

from .support import close, random_gaussian

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(params=range(8))
def triple(request):
    torch.manual_seed(request.param)
    return [random_gaussian(1 + request.param % 5, (3,)) for _ in range(3)]


def same(p, q):
    close(p.loc, q.loc, 1e-10)
    close(p.covariance_matrix, q.covariance_matrix, 1e-10)


def test_distance_agrees_with_scipy(triple):
    p, q, _ = triple
    for i, found in enumerate(geometry.distance(p, q)):
        a, b = p.covariance_matrix[i].cpu().numpy(), q.covariance_matrix[i].cpu().numpy()
        root = scipy.linalg.sqrtm(a)
        bures = np.trace(a + b - 2 * scipy.linalg.sqrtm(root @ b @ root))
        close(found**2, (p.loc[i] - q.loc[i]).square().sum() + bures, 1e-10)


def test_distance_is_a_metric(triple):
    p, q, r = triple
    close(geometry.distance(p, p), 0, 1e-12)
    close(geometry.distance(p, q), geometry.distance(q, p), 1e-12)
    assert (geometry.distance(p, r) <= geometry.distance(p, q) + geometry.distance(q, r)).all()


def test_exp_inverts_log_whose_length_is_the_distance(triple):
    p, q, _ = triple
    tangent = geometry.log_map(p, q)
    same(geometry.exp_map(p, tangent), q)
    close(geometry.inner(p, tangent, tangent), geometry.distance(p, q) ** 2, 1e-10)


def test_geodesics_have_constant_speed(triple):
    p, q, _ = triple
    t = torch.rand(4, 1)
    between = geometry.geodesic(p, q, t)
    close(geometry.distance(p, between), t * geometry.distance(p, q), 1e-10)
    close(geometry.distance(between, q), (1 - t) * geometry.distance(p, q), 1e-10)


def test_transport_map_is_monotone_and_pushes_p_to_q(triple):
    p, q, _ = triple
    push = geometry.transport_map(p, q)
    assert (torch.linalg.eigvalsh(push.matrix) > 0).all()
    same(MultivariateNormal(push(p.loc), push.matrix @ p.covariance_matrix @ push.matrix), q)


def test_clip_cuts_eigenvalues_and_contracts(triple):
    p, q, _ = triple
    values, vectors = torch.linalg.eigh(p.covariance_matrix)
    expected = vectors @ torch.diag_embed(values.clamp(max=0.9)) @ vectors.mT
    same(geometry.clip(p, 0.9), MultivariateNormal(p.loc, expected))
    after = geometry.distance(geometry.clip(p, 0.9), geometry.clip(q, 0.9))
    assert (after <= geometry.distance(p, q) + 1e-12).all()


@pytest.mark.parametrize("repeated", [True, False])
@pytest.mark.parametrize(
    "function",
    [
        geometry.distance,
        lambda p, q: geometry.log_map(p, q).S,
        lambda p, q: geometry.geodesic(p, q, 0.3).covariance_matrix,
        lambda p, q: geometry.clip(p, 1.5).covariance_matrix,
        lambda p, q: geometry.clip(q, 1.5).covariance_matrix,
    ],
)
def test_gradients_match_finite_differences(function, repeated):
    trils = [torch.eye(3), 2 * torch.eye(3)]
    if not repeated:
        trils = [random_gaussian(3).scale_tril.clone() for _ in range(2)]

    def of_factors(*factors):
        return function(*(MultivariateNormal(x[0], scale_tril=x.tril()) for x in factors))

    assert torch.autograd.gradcheck(of_factors, [x.requires_grad_() for x in trils])


def test_distance_to_itself_has_a_finite_gradient():
    tril = torch.eye(2, requires_grad=True)
    p = MultivariateNormal(torch.zeros(2), scale_tril=tril)
    geometry.distance(p, p).backward()
    assert tril.grad.isfinite().all()


def test_bad_input_is_refused():
    p = random_gaussian(2)
    with pytest.raises(ValueError, match="positive definite"):
        geometry.exp_map(p, (torch.zeros(2), -2 * torch.eye(2)))
    with pytest.raises(ValueError, match="same dimension"):
        geometry.distance(p, random_gaussian(3))
    with pytest.raises(TypeError, match="MultivariateNormal"):
        geometry.distance(p, torch.eye(2))
