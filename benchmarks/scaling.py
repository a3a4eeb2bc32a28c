"""Time and memory by latents, rows and components; and what graph capture saves.

Each fit runs in a new process. Memory is its peak, less what it held before the fit.
"""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import pyro
import pyro.distributions as dist
import torch
from common import clock, fresh, header, parse, parser, row

import torch_bwvi as bw
from torch_bwvi._targets import capture


def logistic(rows, dim):
    x = torch.randn(rows, dim).div_(dim**0.5)
    y = torch.bernoulli(torch.sigmoid(x @ torch.randn(dim)))

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([dim]).to_event(1))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    return model


def peak_mib(device):
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated() / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def measure(options, rows, dim, components):
    torch.set_num_threads(options.threads)
    if options.device != "cpu":
        torch.set_default_device(options.device)
    bw.BuresWassersteinGuide(logistic(10, 2)).fit(progress=False)  # pays for imports
    fresh()
    model = logistic(rows, dim)
    guide = bw.GaussianParticleMixtureGuide(model, num_components=components)
    held, start = peak_mib(options.device), clock()
    result = guide.fit(progress=False)
    return clock() - start, peak_mib(options.device) - held, result.num_steps, result.reason


def table(options, label, sizes):
    header(label, "steps", "seconds", "times the row above", "memory (MiB)")
    before = None
    for value, size in sizes.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, memory, steps, reason = pool.submit(measure, options, *size).result()
        steps = steps if reason == "converged" else f"{steps} ({reason})"
        row(
            f"{value:,}",
            steps,
            f"{seconds:.2f}",
            f"{seconds / before:.1f}" if before else "",
            f"{memory:.0f}",
        )
        before = seconds
    print()


def graph_capture():
    y = torch.randn(30).cumsum(0)

    def python_loop():
        level = 0.0
        for t in range(30):
            level = pyro.sample(f"level{t}", dist.Normal(level, 1.0))
            pyro.sample(f"y{t}", dist.Normal(level, 1.0), obs=y[t])

    warnings.simplefilter("ignore", bw.ConvergenceWarning)
    header("model", "seconds, eager", "eager / with capture")
    default, method = capture.CALLS_BEFORE_CAPTURE, bw.methods.RungeKutta(0.005)
    for name, model in [("logistic", logistic(100, 10)), ("Python loop, 60 sites", python_loop)]:
        times = []
        for capture.CALLS_BEFORE_CAPTURE in (10**9, default):
            fresh()
            start = clock()
            bw.BuresWassersteinGuide(model).fit(method=method, max_steps=500, progress=False)
            times.append(clock() - start)
        row(name, f"{times[0]:.1f}", f"{times[0] / times[1]:.2f}×")


if __name__ == "__main__":
    given = parse(parser(__doc__.splitlines()[0]))
    table(given, "latents (50 rows)", {d: (50, d, 1) for d in (10, 100, 1000, 4000)})
    table(given, "rows (10 latents)", {n: (n, 10, 1) for n in (100_000, 1_000_000)})
    table(given, "components (1,000 rows, 10 latents)", {k: (1000, 10, k) for k in (10, 100)})
    graph_capture()
