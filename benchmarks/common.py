"""Arguments, clocks, an independent scorer and tables, for every benchmark."""

import argparse
import multiprocessing
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyro
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, biject_to


def parser(description: str, data: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument("data", type=Path, help="posteriordb's posterior_database/data/data")
        result.add_argument("names", nargs="*", help="posteriors; by default all thirteen")
    result.add_argument("--device", default="cpu")
    result.add_argument("--threads", type=int, default=torch.get_num_threads())
    return result


def parse(given: argparse.ArgumentParser) -> argparse.Namespace:
    options = given.parse_args()
    torch.set_num_threads(options.threads)
    if options.device != "cpu":  # a default device slows every call, so the CPU goes without
        torch.set_default_device(options.device)
    machine = f"{platform.machine()}, {options.device}, {options.threads} threads"
    print(f"torch {torch.__version__}, {machine}\n")
    return options


def clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def fresh(seed: int = 0) -> None:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)


def svi_step_seconds(model, Guide=AutoMultivariateNormal) -> float:
    """The unit of cost: one SVI step of a guide of Pyro's with Adam."""
    fresh()
    svi = SVI(model, Guide(model), pyro.optim.Adam({"lr": 1e-3}), Trace_ELBO())
    times = []
    for _ in range(40):
        start = clock()
        svi.step()
        times.append(clock() - start)
    return statistics.median(times)


def timed_svi(model, guide, rate: float, seconds: float):
    """Adam, whose rate decays tenfold over ``seconds``. Yields the time and the loss of each
    step."""
    optim = pyro.optim.ClippedAdam({"lr": rate})
    svi, start, used = SVI(model, guide, optim, Trace_ELBO()), clock(), 0.0
    while used < seconds:
        loss, used = svi.step(), clock() - start
        for own in optim.optim_objs.values():
            own.param_groups[0]["lr"] = rate * 0.1 ** (used / seconds)
        yield used, loss


def peak_mib(device: str) -> float:
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated() / 2**20
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _set_up_and_call(function, options, *args):
    torch.set_num_threads(options.threads)
    if options.device != "cpu":
        torch.set_default_device(options.device)
    return function(options, *args)


def in_new_process(function, options, *args):
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_set_up_and_call, function, options, *args).result()


class Scorer:
    """The ELBO, from Pyro's own traces and the same draws for every Gaussian."""

    def __init__(self, model, draws: int = 4000, dtype: torch.dtype = torch.float64) -> None:
        self._model, self._draws, self._dtype = model, draws, dtype
        trace = poutine.util.prune_subsample_sites(poutine.trace(self._run).get_trace())
        self.sites = {name: trace.nodes[name] for name in trace.stochastic_nodes}

    def _run(self):
        before = torch.get_default_dtype()
        torch.set_default_dtype(self._dtype)
        try:
            return self._model()
        finally:
            torch.set_default_dtype(before)

    def _log_joint(self, flat):
        values, total = {}, 0.0
        for name, site in self.sites.items():
            free, flat = flat[: site["value"].numel()], flat[site["value"].numel() :]
            free, transform = free.view(site["value"].shape), biject_to(site["fn"].support)
            values[name] = transform(free)
            total = total + transform.log_abs_det_jacobian(free, values[name]).sum()
        trace = poutine.trace(poutine.condition(self._run, values)).get_trace()
        return total + trace.log_prob_sum()

    @torch.no_grad()
    def from_draws(self, posterior) -> float:
        """In the posterior's own dtype and from its own draws, so it builds no dense matrix."""
        with torch.random.fork_rng(), pyro.validation_enabled(False):
            torch.manual_seed(2**31)  # not the data's, which the draws would repeat
            points = posterior.sample((self._draws // 2,))
            if isinstance(posterior, MultivariateNormal):
                points = torch.cat([points, 2 * posterior.mean - points])
            values = torch.func.vmap(self._log_joint, chunk_size=100)(points)
            return float((values.double() - posterior.log_prob(points).double()).mean())

    @torch.no_grad()
    def __call__(self, posterior) -> float:
        with torch.random.fork_rng(), pyro.validation_enabled(False):
            torch.manual_seed(0)
            parts = getattr(posterior, "component_distribution", posterior)
            q = MultivariateNormal(parts.loc.double(), scale_tril=parts.scale_tril.double())
            if parts is not posterior:
                q = MixtureSameFamily(Categorical(posterior.mixture_distribution.probs.double()), q)
            points = q.sample((self._draws,))
            values = torch.func.vmap(self._log_joint, chunk_size=100)(points)
            return float((values - q.log_prob(points)).mean())


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
