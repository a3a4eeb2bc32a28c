"""The noise of estimates on few nodes, against moments that are known."""

import numpy as np
import torch

from torch_bwvi._gaussian.nodes import mirrored, symmetrised
from torch_bwvi._gaussian.sparse import Pattern, Structure, nodes
from torch_bwvi.quadrature import SphericalRadial

from ..support import close


def test_weighted_cross_terms_keep_their_mean_and_lose_most_noise(float64):
    """For ``|z|^2 / 2 + z_0^4 / 4 + z_0 z_1 / 2``."""
    z, weights, _ = SphericalRadial(1)._nodes(torch.zeros(400, 30), None)
    expected = torch.eye(30)
    expected[0, 1] = expected[1, 0] = 0.5
    grads = z @ expected
    grads[..., 0] += z[..., 0] ** 3
    expected[0, 0] += 3
    plain = (grads * weights[..., None]).mT @ z
    weighted = symmetrised(plain)
    close(weighted, weighted.mT, 1e-12)
    close(weighted.mean(0), expected, 0.15)
    errors = [(x - expected).tril(-1).square().sum() for x in (weighted, (plain + plain.mT) / 2)]
    assert errors[0] < errors[1] / 20


def test_the_globals_nodes_are_uncorrelated_and_have_the_normal_kurtosis(float64, device):
    none = np.zeros(0, dtype=np.int64)
    structure = Structure.of(Pattern.of(50, np.arange(20), none, none), device)
    z, weights, _ = mirrored(nodes.columns(structure, torch.zeros(1, 50), 26, 20, None), 1)
    z, weights = z[0], weights[0]
    close((z.T * weights @ z)[:20], torch.eye(50)[:20], 1e-12)
    assert (weights @ z[:, :20] ** 4 - 3).abs().mean() < 0.1
