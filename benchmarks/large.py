"""Large posteriors: our cost, and the ELBO and the globals' error bars of Pyro's guides and NUTS.

Each guide of Pyro's gets the time of our fit, with Adam at the best of three rates. NumPyro's NUTS
gets the time of our fit and its chains. Needs torch_bwvi[benchmarks].
"""

import warnings
from contextlib import suppress
from typing import NamedTuple

import large_posteriors
import matplotlib.pyplot as plt
import numpy as np
import posteriors
import torch
from common import (
    clock,
    fresh,
    header,
    in_new_process,
    parse,
    parser,
    peak_mib,
    row,
    svi_step_seconds,
    timed_svi,
)
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import (
    AutoGaussian,
    AutoLowRankMultivariateNormal,
    AutoNormal,
    init_to_feasible,
)
from torch.distributions import biject_to

import torch_bwvi as bw

PEERS = {
    "AutoNormal": AutoNormal,
    "AutoLowRank": lambda model: AutoLowRankMultivariateNormal(model, init_to_feasible, rank=20),
    "AutoGaussian": AutoGaussian,
}
RATES = (0.03, 0.1, 0.3)
#: Past this many latents AutoGaussian, which factorises a dense matrix at every step, is not run.
#: Nor are the samplers.
MAX_SMALL = 3000
DRAWS = 400


class Fit(NamedTuple):
    cells: list
    dim: int
    seconds: float
    elbo: float
    curve: list  # of times and ELBOs
    sampled: tuple | None  # the seconds with mcmc, whether that converged, and its sd error


def sd_error(draws, model, truth):
    """The largest among the globals."""
    columns = []
    for name, site in poutine.trace(model).get_trace().iter_stochastic_nodes():
        if sum(x.shape[1] for x in columns) < len(truth):
            columns.append(
                biject_to(site["fn"].support).inv(draws[name]).reshape(len(draws[name]), -1)
            )
    return worst(torch.cat(columns, 1).double().std(0).cpu().numpy(), truth)


def worst(found, truth):
    return f"{np.abs(found / truth - 1).max():.0%}"


@torch.no_grad()
def elbo(model, guide, draws):
    torch.manual_seed(0)
    return -Trace_ELBO(draws).loss(model, guide)


def ours(options, name):
    model, truth = (
        large_posteriors.CASES[name](posteriors.backend(options.data)),
        large_posteriors.true_sds(name),
    )
    unit, curve = svi_step_seconds(model, AutoNormal), []
    fresh()
    guide, start = bw.BuresWassersteinGuide(model), clock()
    result = guide.fit(
        progress=False, callback=lambda step: curve.append((clock() - start, step.elbo))
    )
    seconds, memory = clock() - start, peak_mib(options.device) / 1024
    corrected = result.sample(1000, correct=True)
    fits = (clock() - start) / seconds - 1
    cells = [
        name,
        f"{guide.latent_dim:,}",
        result.num_steps,
        f"{seconds:.1f}",
        f"{seconds / unit:,.0f}",
        f"{memory:.1f}",
    ]
    cells += [
        sd_error(result.sample(1000), model, truth),
        result.diagnose().verdict,
        sd_error(corrected, model, truth),
        f"{fits:.1f}",
    ]
    sampled = None
    if guide.latent_dim <= MAX_SMALL:
        start = clock()
        chains = result.mcmc(progress=False)
        total, draws = seconds + clock() - start, chains.get_samples()
        sampled = total, "yes" if chains.converged else "no", sd_error(draws, model, truth)
    return Fit(cells, guide.latent_dim, seconds, elbo(model, guide, DRAWS), curve, sampled)


def peer(options, name, label, seconds):
    """The ELBO, the sd error and the curve at the best rate. None if all rates fail."""
    warnings.simplefilter("ignore")
    model = large_posteriors.CASES[name](posteriors.backend(options.data))
    svi_step_seconds(model, AutoNormal)  # pays for imports, as it does before our fit
    found = []
    for rate in RATES:
        fresh()
        guide = PEERS[label](model)
        with suppress(ValueError, RuntimeError, AssertionError):  # NaN parameters
            curve = [(time, -loss) for time, loss in timed_svi(model, guide, rate, seconds)]
            count = 20 if label == "AutoGaussian" else DRAWS  # fewer of a slow guide
            with torch.no_grad():
                runs = [{k: v for k, v in guide().items() if v.numel() < 10} for _ in range(count)]
            draws = {key: torch.stack([run[key] for run in runs]) for key in runs[0]}
            error = sd_error(draws, model, large_posteriors.true_sds(name))
            found.append((elbo(model, guide, count), error, curve))
    return max((x for x in found if np.isfinite(x[0])), default=None)


def sampler(options, name, seconds):
    from in_jax import nuts

    model, truth = (
        large_posteriors.CASES[name](posteriors.backend(options.data, None)),
        large_posteriors.true_sds(name),
    )
    draws, _ = nuts(model, None, 10**6, seconds, kept=len(truth))
    if len(draws) < 20:
        return "still warming up", ""
    return f"{len(draws):,}", worst(draws.std(0), truth)


def draw(ax, name, best, curves):
    for label, curve in curves.items():
        index = ["torch_bwvi", *PEERS].index(label)
        times, values = np.array(curve).T
        if label != "torch_bwvi":  # medians of its noisy losses
            times, values = (
                np.array([np.median(x) for x in np.array_split(y, min(len(y), 25))])
                for y in (times, values)
            )
        ax.semilogy(
            times,
            np.maximum(best - values, 1),
            label=label,
            color=f"C{index}",
            lw=2.2 if index == 0 else 1.2,
        )
    ax.set(title=name, xlabel="seconds", xlim=(0, None))


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--picture", default="large.png")
    options = parse(arguments)
    names, others, samplers = options.names or list(large_posteriors.CASES), [], []
    figure, axes = plt.subplots(
        1, len(names), figsize=(2.5 * len(names), 3.2), layout="constrained", squeeze=False
    )
    header(
        "posterior",
        "latents",
        "steps",
        "seconds",
        "cost",
        "GiB",
        "sd error",
        "verdict",
        "sd error, corrected",
        "correction (fits)",
    )
    for name, ax in zip(names, axes[0], strict=True):
        fit = in_new_process(ours, options, name)
        row(*fit.cells)
        curves, cells = {"torch_bwvi": fit.curve}, []
        for label in PEERS:
            if label == "AutoGaussian" and fit.dim > MAX_SMALL:
                cells.append("not run")
            elif found := in_new_process(peer, options, name, label, fit.seconds):
                is_in_time = found[2][0][0] <= fit.seconds
                cells.append(f"{fit.elbo - found[0]:,.0f}; {found[1]}" if is_in_time else "no step")
                curves.update({label: found[2]} if is_in_time else {})
            else:
                cells.append("fails")
        others.append([name, *cells])
        if fit.sampled:
            seconds, *cells = fit.sampled
            rival = in_new_process(sampler, options, name, seconds)
            samplers.append([name, f"{seconds:.0f}", *cells, *rival])
        draw(ax, f"{name} ({fit.dim:,})", fit.elbo, curves)
    print()
    header("posterior", *(f"{label}: nats below ours; sd error" for label in PEERS))
    for cells in others:
        row(*cells)
    print()
    header("posterior", "fit and mcmc (s)", "converged", "sd error", "NUTS draws", "sd error")
    for cells in samplers:
        row(*cells)
    axes[0, 0].set_ylabel("nats below our fit, down to 1")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
