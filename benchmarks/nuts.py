"""The time of NumPyro's NUTS, our errors against its draws, and what diagnose() says of them.

NUTS gets every help: float64, a dense mass matrix on small models, and a start at our mean. Errors
are the largest over all unconstrained latents. Needs torch_bwvi[benchmarks].
"""

import warnings

import jax
import posteriors
import torch
from common import clock, fresh, header, parse, parser, row
from in_jax import nuts
from torch.distributions import biject_to

import torch_bwvi as bw


def sd_error(found, reference):
    return f"{(found / reference.std(0) - 1).abs().max():.0%}"


def corrected_sd(guide, result):
    draws = result.sample(20_000, correct=True)
    sites = guide.prototype_trace.nodes
    return torch.cat(
        [biject_to(sites[x]["fn"].support).inv(draws[x]).std(0).flatten() for x in result.slices]
    )


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--draws", type=int, default=10_000)
    arguments.add_argument("--limit", type=float, default=30, help="seconds for each NUTS run")
    options = parse(arguments)
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    header(
        "posterior",
        "NUTS draws",
        "NUTS / ours",
        "mean error (sd)",
        "sd error",
        "verdict",
        "sd error, corrected",
        "diagonal: sd error",
        "verdict",
    )
    for case in posteriors.chosen(options.names):
        model = case(posteriors.backend(options.data))
        for _ in range(2):  # the first fit of a process pays for imports
            fresh()
            guide, start = bw.BuresWassersteinGuide(model), clock()
            result = guide.fit(progress=False)
            ours = clock() - start
        found, in_jax = result.posterior, case(posteriors.backend(options.data, None))
        start, dense = found.mean.double().numpy(), guide.latent_dim <= 30
        draws, seconds = nuts(in_jax, start, options.draws, options.limit, dense, warm_up=1000)
        draws, diagonal = (
            torch.tensor(draws),
            bw.BuresWassersteinGuide(model, covariance="diagonal").fit(progress=False),
        )
        row(
            case.__name__,
            f"{len(draws):,}",
            f"{seconds / ours:.0f}×",
            f"{((found.mean - draws.mean(0)) / draws.std(0)).abs().max():.2f}",
            sd_error(found.stddev, draws),
            result.diagnose().verdict,
            sd_error(corrected_sd(guide, result), draws),
            sd_error(diagonal.posterior.stddev, draws),
            diagonal.diagnose().verdict,
        )


if __name__ == "__main__":
    main()
