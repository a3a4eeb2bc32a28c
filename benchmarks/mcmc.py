"""Effective draws for each CPU second: result.mcmc() beside NumPyro's and Pyro's NUTS.

Every run has a new process, and its time includes the fit, the warm-up and compiling. ArviZ finds
the least bulk or tail effective sample size of any latent. Needs torch_bwvi[benchmarks].
The names are those of CASES, and long_walk.
"""

import math
import statistics
import time
import warnings
from contextlib import suppress

import large_posteriors
import numpy as np
import posteriors
import pyro
import torch
from arviz_stats.base import array_stats
from common import fresh, header, in_new_process, parse, parser, peak_mib, row
from posteriors import flat, normals, observe

import torch_bwvi as bw


def schools_centred(b):
    d = b.load("eight_schools")
    stderr, y = b.array(d.sigma), b.array(d.y)

    def model():
        mu, tau = b.sample("mu", b.dist.Normal(0.0, 5.0)), b.sample("tau", b.dist.HalfCauchy(5.0))
        with b.plate("schools", 8):
            b.sample("y", b.dist.Normal(b.sample("theta", b.dist.Normal(mu, tau)), stderr), obs=y)

    return model


def brownian_scales(b):
    """From the Inference Gym: a walk of 30 steps with ten unseen, and both scales unknown."""
    from inference_gym.internal.datasets import brownian_motion_missing_middle_observations as d

    seen = np.flatnonzero(np.isfinite(d.OBSERVED_LOC))
    times, y = b.xp.asarray(seen), b.array(d.OBSERVED_LOC[seen])

    def model():
        step, noise = (b.sample(name, b.dist.LogNormal(0.0, 2.0)) for name in ("step", "noise"))
        level = b.sample("level", flat(b, 30))
        steps = b.xp.concatenate([level[:1], b.xp.diff(level)])
        b.factor("walk", b.dist.Normal(0.0, step).log_prob(steps).sum())
        observe(b, b.dist.Normal(level[times], noise), y)

    return model


def minnesota(b):
    """The Inference Gym's radon model with contextual effects, on posteriordb's data."""
    d = b.load("radon_mn")
    county = d.county_idx - 1
    typical_floor = (np.bincount(county, d.floor_measure) / np.bincount(county))[county]
    x, y = b.array(np.stack([d.log_uppm, d.floor_measure, typical_floor], 1)), b.array(d.log_radon)
    county = b.xp.asarray(county)

    def model():
        loc = b.sample("loc", b.dist.Normal(0.0, 1.0))
        scale, noise = (b.sample(name, b.dist.Uniform(0.0, 100.0)) for name in ("scale", "noise"))
        with b.plate("counties", 85):
            effect = b.sample("effect", b.dist.Normal(loc, scale))
        mean = effect[county] + x @ b.sample("weight", normals(b, 0.0, 1.0, 3))
        observe(b, b.dist.Normal(mean, noise), y)

    return model


CASES = {
    case.__name__: case
    for case in (
        posteriors.kidiq, schools_centred, brownian_scales, minnesota, large_posteriors.volatility,
    )
}  # fmt: skip


def least_ess(draws) -> float:
    """Of sites ``[chains, draws, ...]``."""
    axes = {"chain_axis": 0, "draw_axis": 1}
    return min(
        float(np.nan_to_num(array_stats.ess(np.asarray(x), **axes, **kind)).min())
        for x in draws.values()
        for kind in ({"method": "bulk"}, {"method": "tail", "prob": (0.05, 0.95)})
    )


def ours(options, name, seed, min_ess):
    model = CASES[name](posteriors.backend(options.data))
    fresh(seed)
    start = time.process_time()
    chains = bw.BuresWassersteinGuide(model).fit(progress=False).mcmc(min_ess, progress=False)
    seconds, draws = time.process_time() - start, chains.get_samples(group_by_chain=True)
    return chains.converged * least_ess({k: x.cpu() for k, x in draws.items()}) / seconds


def numpyro_nuts(options, name, seed):
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    model, start = CASES[name](posteriors.backend(options.data, None)), time.process_time()
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(seed))
    draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    seconds = time.process_time() - start
    return least_ess(draws) / seconds


def pyro_nuts(options, name, seed):
    torch.set_default_dtype(torch.float64)
    model, rows = CASES[name](posteriors.backend(options.data, torch.float64)), []
    fresh(seed)
    start = time.process_time()

    def keep(kernel, draw, stage, _):
        if stage.startswith("Sample"):
            rows.append(torch.cat([x.detach().flatten() for x in draw.values()]).cpu())
        if time.process_time() - start > options.limit:
            raise TimeoutError

    with suppress(TimeoutError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kernel = pyro.infer.NUTS(model, jit_compile=True)
        pyro.infer.MCMC(kernel, 4000, 200, hook_fn=keep, disable_progbar=True).run()
    seconds = time.process_time() - start
    return least_ess({"all": torch.stack(rows)[None]}) / seconds if len(rows) > 20 else math.nan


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


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--limit", type=float, default=40, help="seconds for Pyro's NUTS")
    options = parse(arguments)

    def median(function, name, *args):
        found = (in_new_process(function, options, name, x, *args) for x in range(options.seeds))
        return statistics.median(found)

    header("posterior", "NumPyro", "Pyro", "ours, `min_ess=400`", "ours, `min_ess=4000`")
    for name in [x for x in options.names or CASES if x != "long_walk"]:
        rival, slow = median(numpyro_nuts, name), in_new_process(pyro_nuts, options, name, 0)
        rates = [median(ours, name, min_ess) for min_ess in (400, 4000)]
        slow = "still warming up" if math.isnan(slow) else f"{slow:.2g}"
        row(name, f"{rival:.3g}", slow, *(f"{x:,.0f} ({x / rival:.1f}×)" for x in rates))
    if "long_walk" in options.names or not options.names:
        print()
        in_new_process(long_walk, options)


if __name__ == "__main__":
    main()
