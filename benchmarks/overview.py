"""The README's picture: the fit, the verdict and the chains, on Rubin's (1981) eight schools."""

import textwrap

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from common import fresh, parse, parser

import torch_bwvi as bw

EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
LIMITS = {"xlim": (-28, 42), "ylim": (-3, 3.6)}
DOTS = 800


def model(errors, effects=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(errors)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effect", dist.Normal(theta, errors), obs=effects)


def exact():
    """The posterior of the first school's theta - mu and of log tau, on a grid, and the densities
    that enclose 50%, 90% and 99% of it. Given tau, the rest is Gaussian."""
    gap = torch.linspace(-60, 80, 7001).double()
    log_tau = torch.linspace(-6, 5, 441).double()
    tau, y = log_tau.exp(), EFFECTS.double()
    covariance = 25 + torch.diag_embed(ERRORS**2 + tau[:, None] ** 2)
    marginal = dist.MultivariateNormal(0 * y, covariance).log_prob(y)
    marginal = (marginal + dist.HalfCauchy(5.0).log_prob(tau) + log_tau).softmax(0)
    row = covariance.inverse()[:, 0]
    given = dist.Normal(tau**2 * (row @ y), (tau**2 - tau**4 * row[:, 0]).sqrt())
    mass = (marginal * given.cdf(gap[:, None]).diff(dim=0)).T
    ordered = mass.flatten().sort(descending=True).values
    levels = ordered[torch.searchsorted(ordered.cumsum(0), gap.new_tensor([0.99, 0.9, 0.5]))]
    return gap[1:], log_tau, mass, [*levels.tolist(), 1.0]


def scatter(ax, title, draws, color):
    *grid, levels = exact()
    ax.contourf(*grid, levels, colors=["0.92", "0.84", "0.74"])
    ax.scatter(draws["theta"][:, 0] - draws["mu"], draws["tau"].log(), 5, color, alpha=0.7, lw=0)
    ax.set(title=title, xlabel="theta[0] − mu", ylabel="log tau", **LIMITS)
    ax.text(
        0.97, 0.04, "grey: the exact\nposterior", color="0.4", ha="right", transform=ax.transAxes
    )
    ax.spines[["top", "right"]].set_visible(False)


def verdict(ax, diagnostics):
    """Its own words."""
    first, *_, advice = str(diagnostics).splitlines()
    table = [x[2:] for x in str(diagnostics).splitlines() if x.split()[0] in ("site", "tau")]
    ax.set(title="2. result.diagnose()")
    ax.text(0.5, 0.78, first, ha="center", size=17, weight="bold", color="#b91c1c")
    ax.text(
        0.5, 0.52, "\n".join(table), ha="center", va="center", ma="left", family="monospace", size=9
    )
    ax.text(0.5, 0.32, textwrap.fill(advice, 40), ha="center", va="top", size=11)
    ax.axis("off")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--picture", default="overview.png")
    options = parse(arguments)
    fresh()
    result = bw.BuresWassersteinGuide(model).fit(ERRORS, EFFECTS, progress=False)
    diagnostics, chains = result.diagnose(), result.mcmc(progress=False)
    print(result, diagnostics, chains, sep="\n")
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    scatter(axes[0], "1. guide.fit()", result.sample(DOTS), "#2563eb")
    verdict(axes[1], diagnostics)
    scatter(axes[2], "3. result.mcmc()", chains.get_samples(DOTS), "#c2410c")
    figure.savefig(options.picture, dpi=110)
