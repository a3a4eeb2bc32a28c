"""
A first fit
===========

Did the Nile's flow drop suddenly in 1899, or decline slowly? We fit a regression on raw calendar
years, with nothing scaled and nothing to tune, and ask whether to trust the result.

The data are the yearly flow at Aswan from 1871 to 1970, in 10^8 m^3. They are in the public domain,
were first analysed by Cobb (1978, Biometrika 65), and are as in statsmodels' "nile" data set.
"""

from importlib.util import find_spec

import pyro
import pyro.distributions as dist
import torch

import torch_bwvi as bw

YEAR = torch.arange(1871.0, 1971.0)
FLOW = torch.tensor([
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140, 995, 935, 1110, 994, 1020, 960, 1180,
    799, 958, 1140, 1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840, 874, 694, 940, 833,
    701, 916, 692, 1020, 1050, 969, 831, 726, 456, 824, 702, 1120, 1100, 832, 764, 821, 768, 845,
    864, 862, 698, 845, 744, 796, 1040, 759, 781, 865, 845, 944, 984, 897, 822, 1010, 771, 676, 649,
    846, 812, 742, 801, 1040, 860, 874, 848, 890, 744, 749, 838, 1050, 918, 986, 797, 923, 975, 815,
    1020, 906, 901, 1170, 912, 746, 919, 718, 714, 740,
]).float()  # fmt: skip


def model(year, flow=None):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10_000.0))
    trend = pyro.sample("trend", dist.Normal(0.0, 10.0))
    jump = pyro.sample("jump", dist.Normal(0.0, 1000.0))
    noise = pyro.sample("noise", dist.HalfNormal(500.0))
    with pyro.plate("years", len(year)):
        mean = intercept + trend * year + jump * (year >= 1899)
        pyro.sample("flow", dist.Normal(mean, noise), obs=flow)


# %%
# ``fit`` takes the model's arguments, and stops by itself. Its result prints how it went, a table
# of the posterior, and a diagnosis that ends with what to do next.

if __name__ == "__main__":
    pyro.set_rng_seed(0)
    guide = bw.BuresWassersteinGuide(model)
    result = guide.fit(YEAR, FLOW, progress=False)
    print(result, result.summary(), result.diagnose(), sep="\n\n")

# %%
# The jump is several standard deviations from zero, and the trend is not. The fitted guide is an
# ordinary Pyro guide, so ``Predictive`` draws new data from it.

if __name__ == "__main__" and find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    flows = pyro.infer.Predictive(model, guide=guide, num_samples=4000, parallel=True)(YEAR)["flow"]
    low, middle, high = flows.quantile(torch.tensor([0.05, 0.5, 0.95]), 0)
    _, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    year, flow, low, middle, high = torch.stack([YEAR, FLOW, low, middle, high]).cpu()
    ax.fill_between(year, low, high, alpha=0.25, label="90% predictive interval")
    ax.plot(year, middle)
    ax.plot(year, flow, "k.", label="observed")
    ax.set(xlabel="year", ylabel="flow ($10^8$ m$^3$)")
    ax.legend()
