"""The time of Pyro's NUTS for 1,000 draws, and our error against those draws.

NUTS gets every help: float64, a compiled model, a dense mass matrix on small models, 300 warm-up
steps, and a start at our median. Errors are the largest over all constrained latents.
"""

import warnings

import posteriors
import torch
from common import clock, fresh, header, parse, parser, row
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import torch_bwvi as bw


def nuts_draws(model, start, dense, limit, count=1000):
    deadline = clock() + limit

    def watch(*_):
        if clock() > deadline:
            raise TimeoutError

    fresh()
    init = init_to_value(values=start)
    kernel = NUTS(
        model, full_mass=dense, jit_compile=True, ignore_jit_warnings=True, init_strategy=init
    )
    mcmc = MCMC(kernel, num_samples=count, warmup_steps=300, disable_progbar=True, hook_fn=watch)
    mcmc.run()
    return mcmc.get_samples()


def errors(draws, reference):
    ours, theirs = (
        torch.cat([x[name].reshape(len(x[name]), -1) for name in reference], 1)
        for x in (draws, reference)
    )
    mean = ((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).abs().max()
    return f"{mean:.2f}", f"{(ours.std(0) / theirs.std(0) - 1).abs().max():.0%}"


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--limit", type=float, default=90, help="seconds for each NUTS run")
    options = parse(arguments)
    warnings.filterwarnings("ignore", "Pareto k|.*torch.jit")
    torch.set_default_dtype(torch.float64)
    header("posterior", "NUTS (s)", "NUTS / ours", "mean error (sd)", "sd error")
    notes = []
    for case in posteriors.chosen(options.names):
        model = case(posteriors.backend(options.data, torch.float64))
        for _ in range(2):  # the first fit of a process pays for imports
            fresh()
            guide, start = bw.BuresWassersteinGuide(model), clock()
            result = guide.fit(progress=False)
            ours = clock() - start
        start = clock()
        try:
            reference = nuts_draws(model, guide.median(), guide.latent_dim <= 30, options.limit)
        except TimeoutError:
            row(case.__name__, f"> {options.limit:.0f}", f"> {options.limit / ours:.0f}×", "", "")
            continue
        seconds, draws = clock() - start, result.sample(20_000)
        row(case.__name__, f"{seconds:.0f}", f"{seconds / ours:.0f}×", *errors(draws, reference))
        if case is posteriors.eight_schools:
            # A heavy tail makes this spread too noisy to read from 1,000 draws.
            reference = nuts_draws(model, guide.median(), True, 10 * options.limit, 10_000)
            smoothed = result.sample(20_000, resample=True)
            spreads = (f"{x['tau'].std():.2f}" for x in (reference, draws, smoothed))
            notes.append(
                "\nsd of tau: NUTS (10,000 draws) {}, Gaussian {}, Pareto-smoothed {}".format(
                    *spreads
                )
            )
    print(*notes)


if __name__ == "__main__":
    main()
