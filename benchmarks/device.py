"""Wall seconds on a GPU, beside one CPU thread and NumPyro's NUTS with vectorised chains.

Every run has a new process, and is made twice in it: the first also loads the GPU's kernels. Only
the data are put on the GPU. Needs torch_bwvi[benchmarks], and JAX for that GPU.
"""

import math
import os
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import posteriors
import pyro.distributions as dist
import torch
from common import clock, fresh, header, in_new_process, parser, row
from pyro import plate, sample
from sampled_posteriors import CASES

import torch_bwvi as bw

SIZE = 100_000
#: NumPyro's chains, its warm-up and its draws, which it takes in blocks of this many iterations.
CHAINS, WARM_UP, DRAWS, BLOCK = 1024, 200, 100, 20
HOST = Namespace(device="cpu", threads=1)


def million(device, groups=500_000, visits=5):
    """A simulated logistic regression with an intercept and a slope for each group."""
    line = torch.tensor([-0.5, 1.0]) + torch.tensor([1.2, 0.8]) * torch.randn(groups, 1, 2)
    x = torch.randn(groups, visits)
    x, y = x.to(device), torch.bernoulli((line[..., 0] + line[..., 1] * x).sigmoid()).to(device)

    def model():
        loc = sample("loc", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
        scale = sample("scale", dist.HalfNormal(2.0).expand([2]).to_event(1))
        with plate("groups", groups, dim=-2):
            line = sample("line", dist.Normal(loc, scale).to_event(1))
            with plate("visits", visits, dim=-1):
                sample("y", dist.Bernoulli(logits=line[..., 0] + line[..., 1] * x), obs=y)

    return model


def big_regression(device, rows=1_000_000, columns=100):
    """A simulated logistic regression."""
    x = torch.randn(rows, columns)
    y = torch.bernoulli((x @ torch.randn(columns) / columns**0.5).sigmoid())
    x, y = x.to(device), y.to(device)

    def model():
        weight = sample("weight", dist.Normal(0.0, 1.0).expand([columns]).to_event(1))
        with plate("rows", rows):
            sample("y", dist.Bernoulli(logits=x @ weight), obs=y)

    return model


LARGE = {"million": (million, None), "big_regression": (big_regression, 400)}
SMALL = ("schools_centred", "minnesota", "credit_logistic")


def backend(options, dtype):
    found = posteriors.backend(options.data, dtype)
    found.credit = options.credit
    return found


def ours(_, options, name, device, runs):
    """For each run: the seconds of the fit and of the chains, and the least effective size."""
    fresh()
    if name in LARGE:
        model, size = LARGE[name][0](device), LARGE[name][1]
    else:
        b, size = backend(options, torch.float32), SIZE
        b.array = lambda x: torch.as_tensor(x, dtype=torch.float32, device=device)
        model = CASES[name](b)
    found = []
    for seed in range(runs):
        fresh(seed)
        start = clock()
        result = bw.BuresWassersteinGuide(model).fit(progress=False)
        middle = clock()
        assert result.converged, result
        if size is None:
            found.append((middle - start, math.nan, math.nan))
            continue
        chains = result.mcmc(size, progress=False)
        seconds, table = clock() - middle, chains.summary().values()
        assert chains.converged, chains
        ess = min(float(x["ess_bulk"].minimum(x["ess_tail"]).min()) for x in table)
        found.append((middle - start, seconds, ess))
    return found


def numpyro_nuts(_, options, name):
    """The seconds of its compiling, and of its warm-up and as many draws as SIZE would take. They
    count by their plain effective size, and need not pass R-hat."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS

    kernel = NUTS(CASES[name](backend(options, None)))
    keys = jax.block_until_ready(jax.random.split(jax.random.PRNGKey(0), CHAINS))

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    marks, parts = [time.perf_counter()], []
    state = kernel.init(keys, WARM_UP, None, (), {})
    run = jax.jit(lambda state: jax.lax.scan(step, state, length=BLOCK)).lower(state).compile()
    for _ in range((WARM_UP + DRAWS) // BLOCK):
        marks.append(time.perf_counter())
        state, draws = jax.block_until_ready(run(state))
        parts.append(draws)
    first = WARM_UP // BLOCK
    compiling, warm_up, sampling = np.diff([*marks[:2], marks[1 + first], time.perf_counter()])
    sites = (np.concatenate([x[site] for x in parts[first:]]).swapaxes(0, 1) for site in draws)
    ess = min(float(np.nanmin(effective_sample_size(x))) for x in sites)
    return compiling, warm_up + sampling * SIZE / ess


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--credit", type=Path, required=True, help="UCI's german.data-numeric")
    arguments.set_defaults(device="cuda")
    options = arguments.parse_args()
    names = options.names or [*LARGE, *SMALL]
    print(f"torch {torch.__version__}, {torch.cuda.get_device_name(options.device)}\n")

    def on_gpu(name):
        return in_new_process(ours, HOST, options, name, options.device, 2)

    header("first run; second", "fit", "chains")
    for name in filter(LARGE.__contains__, names):
        columns = [*zip(*on_gpu(name), strict=True)][:2]
        row(name, *("; ".join(f"{x:.2f}" for x in column if x == x) for column in columns))
    print()
    titles = "fit and chains", "effective size", "rate over a CPU thread's", "CPU thread", "NumPyro"
    header("first run; second", *titles)
    for name in filter(SMALL.__contains__, names):
        ((fit, seconds, ess),), runs = (
            in_new_process(ours, HOST, options, name, "cpu", 1),
            on_gpu(name),
        )
        compiling, rest = in_new_process(numpyro_nuts, HOST, options, name)
        row(
            name,
            "; ".join(f"{a + b:.2f}" for a, b, _ in runs),
            "; ".join(f"{size:,.0f}" for *_, size in runs),
            "; ".join(f"{size / own / (ess / seconds):.0f}×" for _, own, size in runs),
            f"{fit + seconds:.1f}",
            f"{compiling + rest:.1f}; {rest:.1f}",
        )


if __name__ == "__main__":
    main()
