"""The documented way to predict at new inputs, against closed forms."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

import torch_bwvi as bw

from ..support import close, regression_posterior


def model(x, group, groups, y=None, seen=None, batch=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", groups):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(x), subsample_size=batch) as rows:
        mean = pyro.deterministic("mean", slope * x[rows] + level[group[rows]])
        y, seen = (z if z is None else z[rows] for z in (y, seen))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=seen)


@pytest.mark.parametrize(("source", "option"), [("corrected", "batch"), ("chains", "seen")])
def test_known_and_new_groups(source, option):
    x, group = torch.randn(12) + 1, torch.arange(12) % 3
    y, seen = 2 * x + group + torch.randn(12), (torch.arange(12) > 0) | (option != "seen")
    options = {"batch": {"batch": 6}, "seen": {"seen": seen}}[option]
    result = bw.BuresWassersteinGuide(model).fit(
        x, group, 3, y, model_kwargs=options, progress=False
    )
    if source == "chains":
        draws = result.mcmc(2000, progress=False).get_samples(1500)
    else:
        draws = result.sample(1500, correct=source == "corrected")
    exact = regression_posterior(torch.cat([x[:, None], torch.eye(3)[group]], 1)[seen], y[seen], 1)

    new_x, inputs = (
        torch.tensor([-4.0, 6.0]),
        torch.tensor([[-4.0, 0, 0, 1], [6, 1, 0, 0]]).double(),
    )
    known = Predictive(model, draws)(new_x, torch.tensor([2, 0]), 3)["y"]
    close(known.mean(0), inputs @ exact.mean, 0.2)
    close(known.std(0), ((inputs @ exact.covariance_matrix * inputs).sum(1) + 1).sqrt(), rtol=0.07)

    new = Predictive(model, {"slope": draws["slope"]})(new_x, torch.tensor([0, 0]), 1)["y"]
    close(new.mean(0), new_x * exact.mean[0], 0.2)
    close(new.std(0), (new_x**2 * exact.variance[0] + 2).sqrt(), rtol=0.07)
