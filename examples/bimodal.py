"""
A mixture for two modes
=======================

The yearly changes in the Nile's flow follow a moving average: each is a shock, plus ``theta`` times
the shock before. But ``theta`` and ``1 / theta`` give the same autocorrelations, so the posterior
has two modes. One Gaussian cannot hold both.

With a file name as its argument, this script saves its picture.
"""

import sys

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from quickstart import FLOW

import torch_bwvi as bw

# The changes' covariance is tridiagonal, so in a basis of sines they are independent.
changes = FLOW.diff() / 100
angles = torch.pi * torch.arange(1, 100) / 100
waves = (torch.arange(1, 100)[:, None] * angles).sin() @ changes / 50**0.5


def model():
    theta = pyro.sample("theta", dist.Normal(0.0, 2.0))
    shock = pyro.sample("shock", dist.LogNormal(0.0, 1.0))
    with pyro.plate("frequencies", 99):
        spread = shock * (1 + theta**2 + 2 * theta * angles.cos()).sqrt()
        pyro.sample("waves", dist.Normal(0.0, spread), obs=waves)


# %%
# Both guides search for modes. The Gaussian ends in the heavier one, and the mixture covers both
# and learns their weights.

pyro.set_rng_seed(0)
single = bw.BuresWassersteinGuide(model).fit(progress=False)
mixture = bw.GaussianParticleMixtureGuide(model).fit(progress=False)
print(mixture)

# %%
# With two latents, a grid gives the exact answer.

theta, log_shock = torch.cartesian_prod(torch.linspace(-5, 0, 400), torch.linspace(-1.5, 1, 150)).T
values = {"theta": theta[:, None], "shock": log_shock.exp()[:, None]}
grid = pyro.poutine.trace(pyro.condition(model, values)).get_trace()
grid.compute_log_prob()
exact = log_shock + sum(grid.nodes[site]["log_prob"].sum(-1) for site in (*values, "waves"))

print("Probability that theta lies below -1")
print(f"  on a grid                     {exact.softmax(0)[theta < -1].sum():.2f}")
fits = {"BuresWassersteinGuide": single, "GaussianParticleMixtureGuide": mixture}
for name, result in fits.items():
    print(f"  {name:29} {(result.sample(10_000)['theta'] < -1).float().mean():.2f}")

# %%
# The higher ELBO is the nearer to the posterior.

print(f"ELBO: {single.elbo:.2f} for one Gaussian, {mixture.elbo:.2f} for the mixture.")

figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for ax, (name, result) in zip(axes, fits.items(), strict=True):
    draws = result.sample(1500)
    ax.contour(
        *(x.view(400, 150).cpu() for x in (theta, log_shock, (exact - exact.max()).exp())),
        [0.02, 0.1, 0.3, 0.7],
        colors="0.3",
        linewidths=0.8,
    )
    ax.plot(
        draws["theta"].cpu(), draws["shock"].log().cpu(), ".", color="C1", ms=2, alpha=0.5, zorder=1
    )
    ax.set(title=name, xlabel="theta", ylabel="log shock", xlim=(-2.6, -0.2), ylim=(-0.6, 0.7))
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)
