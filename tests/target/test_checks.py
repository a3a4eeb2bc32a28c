"""The check of a gradient against finite differences."""

import pytest
import torch

from torch_bwvi._gaussian import Dense, Particles
from torch_bwvi._target.checks import check_gradient, open_target
from torch_bwvi._target.density import FunctionDensity


def gaussian(scale):
    like = torch.zeros(1, 1, dtype=torch.float64)
    return Particles(like + 1, Dense.independent(like + scale), like[0])


def test_a_periodic_density_is_not_refused_at_any_width():
    """Steps that span many periods must not all meet the same phase."""
    target, _ = open_target(FunctionDensity(lambda x: x.cos().sum(), torch.zeros(1)), gaussian(1))
    for scale in torch.logspace(2, 5, 500).tolist():
        check_gradient(target, gaussian(scale))


@pytest.mark.parametrize("scale", [0.1, 1.0, 1e3])
def test_a_dropped_slope_is_refused(scale):
    def log_prob(x):
        return (3 * x.detach() / scale - (x / scale).square() / 2).sum()

    with pytest.raises(ValueError, match="finite differences"):
        open_target(FunctionDensity(log_prob, torch.zeros(1)), gaussian(scale))
