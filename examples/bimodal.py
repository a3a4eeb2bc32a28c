"""Locate a beacon from its distances to three stations that stand almost in a line.

Its mirror image fits nearly as well, and AutoMultivariateNormal misses one of the two places.
With a file name as its argument, this also draws both fits; that needs torch_bwvi[plots].
"""

import sys

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import torch_bwvi as bw

STATIONS = torch.tensor([[-3.0, 0.0], [0.0, 0.15], [2.0, 0.0]])
DISTANCES = (STATIONS - torch.tensor([3.5, 3.0])).norm(dim=-1)


def model():
    east = pyro.sample("east", dist.Normal(0.0, 4.0))
    north = pyro.sample("north", dist.Normal(0.0, 4.0))
    with pyro.plate("stations", 3):
        expected = torch.hypot(east - STATIONS[:, 0], north - STATIONS[:, 1])
        pyro.sample("distance", dist.Normal(expected, 0.2), obs=DISTANCES)


def share_to_the_north(guide):
    north = Predictive(model, guide=guide, num_samples=4000, parallel=True)()["north"]
    return (north > 0).float().mean()


def draw(mixture_result, path):
    import matplotlib.pyplot as plt

    gaussian_result = bw.BuresWassersteinGuide(model).fit(progress=False)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    for ax, result, title in zip(
        axes,
        (gaussian_result, mixture_result),
        ("BuresWassersteinGuide", "GaussianParticleMixtureGuide"),
        strict=False,
    ):
        bw.plots.flow(result, ax, limits=(-6, 7, -6.5, 6.5)).set_title(title)
    bw.plots.elbo(mixture_result, axes[2]).set_title("The mixture's ELBO")
    figure.savefig(path, dpi=90)


pyro.set_rng_seed(0)
single = AutoMultivariateNormal(model)
svi = SVI(model, single, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
for _ in range(1000):
    svi.step()
mixture = bw.GaussianParticleMixtureGuide(model)
result = mixture.fit(progress=False)

east, north = torch.cartesian_prod(*[torch.linspace(-8, 8, 400)] * 2).T[..., None]
grid = pyro.poutine.trace(pyro.condition(model, {"east": east, "north": north})).get_trace()
grid.compute_log_prob()
exact = sum(grid.nodes[site]["log_prob"].sum(-1) for site in ("east", "north", "distance"))

print("Probability that the beacon lies to the north")
print(f"  on a grid                     {exact.softmax(0)[north[:, 0] > 0].sum():.2f}")
print(f"  AutoMultivariateNormal        {share_to_the_north(single):.2f}")
print(f"  GaussianParticleMixtureGuide  {share_to_the_north(mixture):.2f}")
if len(sys.argv) > 1:
    draw(result, sys.argv[1])
