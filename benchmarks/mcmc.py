"""Effective draws for each CPU second: result.mcmc() beside nutpie and NumPyro's NUTS.

Every run has a new process and empty caches. ArviZ finds the least bulk or tail effective sample
size of any latent. Needs torch_bwvi[benchmarks]. The names are those of CASES, and long_walk.
"""

import os
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import large_posteriors
import numpy as np
import posteriors
import torch
from arviz_stats.base import array_stats
from common import fresh, header, in_new_process, parse, parser, peak_mib, row
from sampled_posteriors import CASES, in_pymc

import torch_bwvi as bw
from torch_bwvi._compile.inductor import Inductor

SIZES = (400, 20_000)


class Timing(NamedTuple):
    """CPU seconds, and the effective size that the sampling gave."""

    compiling: float
    warm_up: float
    sampling: float
    ess: float

    def size_within(self, seconds: float) -> float:
        """The effective size that it reaches in so long, with its compiling left out."""
        return self.ess * (seconds - self.warm_up) / self.sampling

    def rates(self, size: float) -> tuple[float, float]:
        """Had it sampled until it had this effective size: with its compiling, and without."""
        seconds = self.warm_up + self.sampling * size / self.ess
        return size / (seconds + self.compiling), size / seconds


def cpu_seconds() -> float:
    """With those of finished child processes, such as a compiler."""
    return time.process_time() + sum(os.times()[2:4])


def backend(options, dtype):
    found = posteriors.backend(options.data, dtype)
    found.credit = options.credit
    return found


def with_empty_caches(options, sampler, *args):
    with tempfile.TemporaryDirectory() as folder:
        tempfile.tempdir = os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder}"
        return sampler(options, *args)


def least_ess(draws) -> float:
    """Of sites ``[chains, draws, ...]``."""
    axes = {"chain_axis": 0, "draw_axis": 1}
    return min(
        float(np.nan_to_num(array_stats.ess(np.asarray(x), **axes, **kind)).min())
        for x in draws.values()
        for kind in ({"method": "bulk"}, {"method": "tail", "prob": (0.05, 0.95)})
    )


def ours(options, name, seed, size):
    model, compile_, spent = CASES[name](backend(options, torch.float32)), Inductor.__init__, []

    def timed(*args):
        before = cpu_seconds()
        compile_(*args)
        spent.append(cpu_seconds() - before)

    Inductor.__init__ = timed
    fresh(seed)
    start = cpu_seconds()
    chains = bw.BuresWassersteinGuide(model).fit(progress=False).mcmc(size, progress=False)
    seconds, draws = cpu_seconds() - start, chains.get_samples(group_by_chain=True)
    # What R-hat adds beyond the size counts for nothing, since the others are scaled to that size.
    ess = chains.converged * min(least_ess({k: x.cpu() for k, x in draws.items()}), size)
    return ess / seconds, ess / (seconds - sum(spent))


def nutpie_nuts(options, name, seed):
    import nutpie

    model, start = in_pymc(name, backend(options, torch.float64)), cpu_seconds()
    compiled = nutpie.compile_pymc_model(model)
    middle = cpu_seconds()
    trace = nutpie.sample(compiled, chains=4, cores=1, seed=seed, progress_bar=False)
    seconds = cpu_seconds() - middle
    warm, kept = (
        float(x["n_steps"].sum()) for x in (trace.warmup_sample_stats, trace.sample_stats)
    )
    ess = least_ess({x.name: trace.posterior[x.name].values for x in model.free_RVs})
    return Timing(middle - start, *(seconds * x / (warm + kept) for x in (warm, kept)), ess)


def numpyro_case(options, name, seed):
    return numpyro_nuts(CASES[name](backend(options, None)), seed)


def numpyro_nuts(model, seed):
    import jax
    from numpyro.infer import NUTS

    jax.config.update("jax_enable_x64", True)
    kernel, marks, parts = NUTS(model), [cpu_seconds()], []

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    state = kernel.init(jax.random.PRNGKey(seed), 1000, None, (), {})
    run = jax.jit(lambda state: jax.lax.scan(step, state, length=1000)).lower(state).compile()
    for _ in range(5):
        marks.append(cpu_seconds())
        state, draws = jax.block_until_ready(run(state))
        parts.append(draws)
    times = np.diff([*marks[:3], cpu_seconds()])
    draws = {site: np.concatenate([x[site] for x in parts[1:]])[None] for site in draws}
    return Timing(*times, least_ess(draws))


def long_walk(options):
    model = large_posteriors.long_walk(posteriors.backend(options.data))
    fresh()
    start = time.process_time()
    chains = bw.BuresWassersteinGuide(model).fit(progress=False).mcmc(100, progress=False)
    seconds, table = time.process_time() - start, chains.summary()["spread"]
    spread = chains.get_samples()["spread"].log().std(0).cpu() / large_posteriors.long_walk_sds()
    header("long_walk", "seconds", "GiB", "the globals' least ESS", "their sd error")
    row(
        "converged" if chains.converged else "not converged",
        f"{seconds:.0f}",
        f"{peak_mib(options.device) / 1024:.1f}",
        f"{table['ess_bulk'].minimum(table['ess_tail']).min():.0f}",
        f"{(spread - 1).abs().max():.0%}",
    )


def runs(options, sampler, name, *args):
    seeds = range(options.seeds)
    return [in_new_process(with_empty_caches, options, sampler, name, x, *args) for x in seeds]


def medians(pairs):
    return [statistics.median(x) for x in zip(*pairs, strict=True)]


def cell(rates):
    return "; ".join(f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in rates)


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--credit", type=Path, required=True, help="UCI's german.data-numeric")
    options = parse(arguments)

    header("posterior", "`min_ess`", "ours", "nutpie", "NumPyro", "ours over nutpie")
    for name in [x for x in options.names or CASES if x != "long_walk"]:
        rivals = runs(options, nutpie_nuts, name), runs(options, numpyro_case, name)
        for size in SIZES:
            own = medians(runs(options, ours, name, size))
            others = [medians(x.rates(size) for x in timings) for timings in rivals]
            ratios = [a / b for a, b in zip(own, others[0], strict=True)]
            row(name, f"{size:,}", *map(cell, [own, *others, ratios]))
    if "long_walk" in options.names or not options.names:
        print()
        in_new_process(long_walk, options)


if __name__ == "__main__":
    main()
