"""Effective draws for each CPU second on hard posteriors: result.mcmc() beside NumPyro's NUTS.

Every run has a new process and empty caches. ArviZ finds the least bulk or tail effective sample
size of any latent. Needs torch_bwvi[benchmarks]. The names are those of mixing_posteriors.py.
"""

import warnings

import posteriors
import torch
from common import fresh, header, parse, parser, row
from mcmc import cell, cpu_seconds, least_ess, medians, numpyro_nuts, runs
from mixing_posteriors import CASES

import torch_bwvi as bw

SIZES = (400, 4000)


def ours(_, name, seed, size):
    """The effective size of a run that has converged, over the time of the fit and the chains."""
    model = CASES[name](posteriors.backend(None, torch.float32))
    warnings.simplefilter("ignore")
    fresh(seed)
    start = cpu_seconds()
    chains = bw.BuresWassersteinGuide(model).fit(progress=False).mcmc(size, progress=False)
    seconds, draws = cpu_seconds() - start, chains.get_samples(group_by_chain=True)
    ess = least_ess({site: x.cpu() for site, x in draws.items()})
    return chains.converged * ess / seconds, seconds


def theirs(_, name, seed):
    return numpyro_nuts(CASES[name](posteriors.backend(None, None)), seed)


def main():
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("names", nargs="*", default=list(CASES))
    arguments.add_argument("--seeds", type=int, default=3)
    options = parse(arguments)

    header("posterior", "`min_ess`", "our seconds", "ours", "NumPyro", "ours over NumPyro")
    ratios = {size: [] for size in SIZES}
    for name in options.names:
        timings = runs(options, theirs, name)
        for size in SIZES:
            rate, seconds = medians(runs(options, ours, name, size))
            # It is given as long as we took, or as it needs for that size if that is longer.
            others = medians(x.rates(max(size, x.size_within(seconds))) for x in timings)
            ratios[size].append([rate / x for x in others])
            row(name, f"{size:,}", f"{seconds:.1f}", *map(cell, [[rate], others, ratios[size][-1]]))
    for size, found in ratios.items():
        row("median", f"{size:,}", "", "", "", cell(medians(found)))


if __name__ == "__main__":
    main()
