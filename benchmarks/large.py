"""Large posteriors: our cost, and the ELBO and the globals' error bars of Pyro's guides and NUTS.

Each guide of Pyro's gets --seconds with Adam, at a rate that decays from 0.05, and NumPyro's NUTS
three times that. Needs torch_bwvi[benchmarks].
"""

import warnings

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
#: AutoGaussian factorises a dense matrix at every step.
MAX_DENSE = 3000
DRAWS = 400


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
    return cells, elbo(model, guide, DRAWS), curve, guide.latent_dim


def peer(options, name, label):
    warnings.simplefilter("ignore")
    model = large_posteriors.CASES[name](posteriors.backend(options.data))
    svi_step_seconds(model, AutoNormal)  # pays for imports, as it does before our fit
    fresh()
    guide = PEERS[label](model)
    try:
        curve = [(time, -loss) for time, loss in timed_svi(model, guide, 0.05, options.seconds)]
        count = DRAWS if len(curve) > DRAWS else 20  # fewer of a slow guide
        with torch.no_grad():
            runs = [{k: v for k, v in guide().items() if v.numel() < 10} for _ in range(count)]
        draws = {key: torch.stack([run[key] for run in runs]) for key in runs[0]}
        return (
            elbo(model, guide, count),
            sd_error(draws, model, large_posteriors.true_sds(name)),
            curve,
        )
    except (ValueError, RuntimeError, AssertionError):
        return None


def sampler(options, name):
    from in_jax import nuts

    model, truth = (
        large_posteriors.CASES[name](posteriors.backend(options.data, None)),
        large_posteriors.true_sds(name),
    )
    draws, seconds = nuts(model, None, 1000, 3 * options.seconds, kept=len(truth))
    if len(draws) < 20:
        return "still warming up"
    return f"{len(draws):,} draws in {seconds:.0f} s; {worst(draws.std(0), truth)}"


def draw(ax, name, best, curves):
    for index, (label, curve) in enumerate(curves.items()):
        times, values = np.array(curve).T
        if label != "torch_bwvi":  # medians of its noisy losses, on a logarithmic grid
            edges = np.unique(np.geomspace(1, len(times), 30).astype(int))[:-1]
            times, values = (
                np.array([np.median(x) for x in np.split(y, edges)]) for y in (times, values)
            )
        ax.loglog(
            times,
            np.maximum(best - values, 1),
            label=label,
            color=f"C{index}",
            lw=2.2 if index == 0 else 1.2,
        )
    ax.set(title=name, xlabel="seconds", xlim=(0.03, 50))


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--seconds", type=float, default=20)
    arguments.add_argument("--picture", default="large.png")
    options = parse(arguments)
    names, others = options.names or list(large_posteriors.CASES), []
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
        cells, best, curve, dim = in_new_process(ours, options, name)
        row(*cells)
        curves, cells = {"torch_bwvi": curve}, []
        for label in PEERS:
            runs = label != "AutoGaussian" or dim <= MAX_DENSE
            found = in_new_process(peer, options, name, label) if runs else None
            cells.append(
                f"{best - found[0]:,.0f}; {found[1]}" if found else "fails" if runs else "not run"
            )
            curves.update({label: found[2]} if found else {})
        others.append([name, *cells, in_new_process(sampler, options, name)])
        draw(ax, f"{name} ({dim:,})", best, curves)
    print()
    header(
        "posterior", *(f"{label}: nats below ours; sd error" for label in PEERS), "NUTS; sd error"
    )
    for cells in others:
        row(*cells)
    axes[0, 0].set_ylabel("nats below our fit, down to 1")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
