"""Posteriors with several modes: the fit and result.mcmc(), beside four chains of NumPyro's NUTS.

Every run has a new process and empty caches. Needs torch_bwvi[benchmarks]. The names are those of
multimodal_posteriors.py.
"""

import statistics
import warnings
from typing import NamedTuple

import numpy as np
import posteriors
import torch
from common import fresh, header, parse, parser, row
from mcmc import cpu_seconds, runs
from multimodal_posteriors import CASES

import torch_bwvi as bw

#: A run is right within this error of the mean, in standard deviations, and of the deviation.
RIGHT = 0.2


class Run(NamedTuple):
    error: float
    is_vouched_for: bool
    seconds: float


def error(draws, truth) -> float:
    values = np.asarray(draws, dtype=float).reshape(len(draws), -1)[:, 0]
    return max(abs(values.mean() - truth[0]) / truth[1], abs(values.std() / truth[1] - 1))


def ours(_, name, seed):
    model, site, truth = CASES[name](posteriors.backend(None, torch.float32))
    warnings.simplefilter("ignore")
    fresh(seed)
    start = cpu_seconds()
    chains = bw.BuresWassersteinGuide(model).fit(progress=False).mcmc(progress=False)
    seconds = cpu_seconds() - start
    return Run(error(chains.get_samples()[site].cpu(), truth), chains.converged, seconds)


def theirs(_, name, seed):
    """With its defaults, and 1,000 draws of each chain. It vouches by an R-hat below 1.01."""
    import jax
    from numpyro.diagnostics import split_gelman_rubin
    from numpyro.infer import MCMC, NUTS

    model, site, truth = CASES[name](posteriors.backend(None, None))
    start, sizes = cpu_seconds(), {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), **sizes, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.PRNGKey(seed))
    draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    seconds = cpu_seconds() - start
    r_hat = max(np.max(split_gelman_rubin(np.asarray(x))) for x in draws.values())
    return Run(error(mcmc.get_samples()[site], truth), bool(r_hat < 1.01), seconds)


def cells(found):
    right = sum(x.error <= RIGHT for x in found)
    misleading = sum(x.error > RIGHT and x.is_vouched_for for x in found)
    errors, seconds = (statistics.median(x[k] for x in found) for k in (0, 2))
    return f"{right}, {misleading}", f"{errors:.2f}", f"{seconds:.1f}"


def main():
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("names", nargs="*", default=list(CASES))
    arguments.add_argument("--seeds", type=int, default=5)
    options = parse(arguments)

    columns = "right, misleading", "error", "seconds"
    header("posterior", "ours: converged", *columns, f"NumPyro: {columns[0]}", *columns[1:])
    for name in options.names:
        own, other = (runs(options, sampler, name) for sampler in (ours, theirs))
        row(name, sum(x.is_vouched_for for x in own), *cells(own), *cells(other))


if __name__ == "__main__":
    main()
