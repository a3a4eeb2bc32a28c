"""Time and memory by groups, chain length, map area, latents, rows and components.

Each fit runs in a new process. Memory is its peak, less what it held before the fit.
"""

import pyro
import pyro.distributions as dist
import torch
from common import clock, fresh, header, in_new_process, parse, parser, peak_mib, row

import torch_bwvi as bw


def logistic(rows, dim):
    x = torch.randn(rows, dim).div_(dim**0.5)
    y = torch.bernoulli(torch.sigmoid(x @ torch.randn(dim)))

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([dim]).to_event(1))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    return model


def groups(count):
    y = torch.poisson((1 + 0.5 * torch.randn(count, 1)).exp().expand(-1, 4))

    def model():
        level, spread = (
            pyro.sample("level", dist.Normal(0.0, 5.0)),
            pyro.sample("spread", dist.HalfNormal(1.0)),
        )
        with pyro.plate("groups", count):
            rate = pyro.sample("rate", dist.LogNormal(level, spread))
            pyro.sample("y", dist.Poisson(rate.unsqueeze(-1)).to_event(1), obs=y)

    return model


def chain(length):
    y = 0.3 * torch.randn(length).cumsum(0) + 0.5 * torch.randn(length)

    def model():
        step = pyro.sample("step", dist.HalfNormal(1.0))
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([length]).to_event(1).mask(False))
        pyro.factor("walk", dist.Normal(0.0, step).log_prob(x.diff()).sum())
        pyro.sample("y", dist.Normal(x, 0.5).to_event(1), obs=y)

    return model


def grid(side):
    waves = torch.linspace(0, 6, side)
    y = torch.poisson(
        5 * (waves.sin() * waves.cos()[:, None] + 0.1 * torch.randn(side, side)).exp()
    )

    def model():
        step = pyro.sample("step", dist.HalfNormal(1.0))
        x = pyro.sample("x", dist.Normal(0.0, 10.0).expand([side, side]).to_event(2))
        squares = x.diff(dim=0).square().sum() + x.diff(dim=1).square().sum()
        pyro.factor("map", -squares / (2 * step**2) - (side**2 - 1) * step.log())
        pyro.sample("y", dist.Poisson(5 * x.exp()).to_event(2), obs=y)

    return model


def measure(options, make, sizes, components):
    bw.BuresWassersteinGuide(chain(300)).fit(progress=False)  # pays for imports
    fresh()
    guide = bw.GaussianParticleMixtureGuide(make(*sizes), num_components=components)
    held, start = peak_mib(options.device), clock()
    result = guide.fit(progress=False)
    steps = result.num_steps if result.converged else f"{result.num_steps} ({result.reason})"
    return result.covariance, steps, clock() - start, peak_mib(options.device) - held


def table(options, label, cases):
    header(label, "form", "steps", "seconds", "times the row above", "MiB", "times the row above")
    before = None
    for value, case in cases.items():
        form, steps, *now = in_new_process(measure, options, *case)
        ratios = [f"{a / b:.1f}" if b else "" for a, b in zip(now, before or (0, 0), strict=True)]
        row(f"{value:,}", form, steps, f"{now[0]:.2f}", ratios[0], f"{now[1]:.0f}", ratios[1])
        before = now
    print()


if __name__ == "__main__":
    given = parse(parser(__doc__.splitlines()[0]))
    table(given, "groups", {n: (groups, [n], 1) for n in (10_000, 100_000, 1_000_000)})
    table(given, "length of a chain", {n: (chain, [n], 1) for n in (10_000, 100_000)})
    table(given, "cells of a map", {n * n: (grid, [n], 1) for n in (63, 200)})
    table(given, "latents (50 rows)", {d: (logistic, [50, d], 1) for d in (100, 1000, 10_000)})
    table(given, "rows (10 latents)", {n: (logistic, [n, 10], 1) for n in (100_000, 1_000_000)})
    table(
        given,
        "components (1,000 rows, 10 latents)",
        {k: (logistic, [1000, 10], k) for k in (10, 100)},
    )
