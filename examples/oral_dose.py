"""
Two answers from one curve
==========================

A patient swallows theophylline, and its level in the blood rises and then falls. Two rates shape
that curve: one of absorption, and one of elimination. But the curve is the same if they trade
places and the volume changes to match, so the data cannot say which is which.

The levels are those of the first subject of R's ``Theoph`` data, from a study by Robert Upton that
Boeckmann, Sheiner and Beal report (1994, NONMEM Users Guide, part V).
"""

import pyro
import pyro.distributions as dist
import torch

import torch_bwvi as bw

DOSE = 4.02  # mg for each kg of weight
hours = torch.tensor([0.25, 0.57, 1.12, 2.02, 3.82, 5.10, 7.03, 9.05, 12.12, 24.37])
levels = torch.tensor([2.84, 6.57, 10.50, 9.66, 8.58, 8.36, 7.47, 6.89, 5.94, 3.28])  # mg/L


def model(hours, levels):
    absorption = pyro.sample("absorption", dist.LogNormal(-1.0, 2.0))
    elimination = pyro.sample("elimination", dist.LogNormal(-1.0, 2.0))
    volume = pyro.sample("volume", dist.LogNormal(-1.5, 2.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    pyro.deterministic("clearance", elimination * volume)
    curve = (torch.exp(-elimination * hours) - torch.exp(-absorption * hours)) * absorption
    curve = DOSE / volume * curve / (absorption - elimination)
    with pyro.plate("samples", len(hours)):
        pyro.sample("levels", dist.Normal(curve, noise), obs=levels)


# %%
# Nothing has to be asked for. Every fit searches for other modes, ends in the heaviest, and shows
# where they differ.

pyro.set_rng_seed(0)
result = bw.BuresWassersteinGuide(model).fit(hours, levels, progress=False)
print(result)

# %%
# One Gaussian holds one of them, so its error bars are far too narrow. The verdict says so.

print(result.diagnose())

# %%
# The chains start in both modes, jump between them, and measure their shares.

chains = result.mcmc(progress=False)
print(chains)
bw.plots.pairs(chains, ["absorption", "elimination", "volume"])

# %%
# A mean over both modes describes neither, so report each by itself. They agree on the clearance,
# which sets the dose.

for number in range(len(result.modes)):
    print(chains.summary(mode=number), end="\n\n")

# %%
# The volumes tell them apart. The second would put the whole drug in less than the volume of the
# blood, so a prior that knows as much would leave one mode. Here the curves are the same, and the
# shares are only those of the volume's prior:

volumes = torch.stack([mode.median["volume"] for mode in result.modes]).log()
by_prior = dist.Normal(-1.5, 2.0).log_prob(volumes).softmax(0)
print(f"First mode: {result.modes[0].share:.2f} by the search, {by_prior[0]:.2f} by the prior")
