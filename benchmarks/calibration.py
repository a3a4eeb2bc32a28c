"""Simulation-based calibration of the chains (Talts et al., 2018).

Latents and data are drawn from a model, and the chains are run on those data. If they are right,
the latents' ranks among the draws are uniform. Kolmogorov and Smirnov's test says whether they are.
"""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from common import fresh, header, parse, parser, row
from pyro import poutine
from scipy import stats

import torch_bwvi as bw


def funnel():
    """Six groups, centred, whose data say little about their scale."""
    level = pyro.sample("level", dist.Normal(0.0, 2.0))
    scale = pyro.sample("scale", dist.HalfNormal(1.5))
    with pyro.plate("groups", 6):
        pyro.sample("y", dist.Normal(pyro.sample("effects", dist.Normal(level, scale)), 1.0))


def saturation():
    """A curve whose height and half-way point trade off along a curved ridge."""
    top = pyro.sample("top", dist.LogNormal(0.5, 0.7))
    half = pyro.sample("half", dist.LogNormal(0.0, 0.8))
    noise = pyro.sample("noise", dist.LogNormal(-2.5, 0.5))
    with pyro.plate("doses", 12):
        doses = torch.linspace(0.1, 1.2, 12)
        pyro.sample("y", dist.Normal(top * doses / (half + doses), noise))


def spike_and_slab():
    """Three effects, each of which is all but zero half of the time."""
    prior = dist.Categorical(torch.ones(2)), dist.Normal(0.0, torch.tensor([0.002, 1.5]))
    with pyro.plate("effects", 3):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.MixtureSameFamily(*prior)), 1.0))


MODELS = {model.__name__: model for model in (funnel, saturation, spike_and_slab)}


def ranks(model, seed: int):
    """Of every latent entry, between zero and one; and whether the chains converged."""
    fresh(seed)
    truth = {
        name: site["value"]
        for name, site in poutine.trace(model).get_trace().iter_stochastic_nodes()
    }
    given = poutine.condition(model, {"y": truth["y"]})
    chains = bw.BuresWassersteinGuide(given).fit(progress=False).mcmc(200, progress=False)
    shares = [
        (x < truth[name]).double().mean(0).flatten() for name, x in chains.get_samples().items()
    ]
    return torch.cat(shares).cpu().numpy(), chains.converged


def main():
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("names", nargs="*", default=list(MODELS))
    arguments.add_argument("--count", type=int, default=100, help="data sets for each model")
    options = parse(arguments)
    warnings.simplefilter("ignore")
    header("model", "converged", "latents", "least p-value", "covered by 90% intervals")
    for name in options.names:
        found, converged = zip(*(ranks(MODELS[name], x) for x in range(options.count)), strict=True)
        found = np.stack(found)
        least = min(stats.kstest(column, "uniform").pvalue for column in found.T)
        covered = (np.abs(found - 0.5) < 0.45).mean()
        row(
            name,
            f"{sum(converged)} of {options.count}",
            found.shape[1],
            f"{least:.2f}",
            f"{covered:.0%}",
        )


if __name__ == "__main__":
    main()
