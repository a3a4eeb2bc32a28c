"""The time of NumPyro's NUTS, our errors against its draws, and what diagnose() says of them.

NUTS gets every help: float64, a dense mass matrix on small models, and a start at our mean. Errors
are the largest over all latents, on their own scales. Needs torch_bwvi[benchmarks].
"""

import warnings

import jax
import posteriors
import torch
from common import clock, fresh, header, parse, parser, row
from in_jax import nuts
from torch.distributions import biject_to

import torch_bwvi as bw


def constrained(guide, result, points):
    """Flat unconstrained draws, by site."""
    sites = guide.prototype_trace.nodes
    return {
        name: biject_to(sites[name]["fn"].support)(points[:, span])
        for name, span in result.slices.items()
    }


def errors(draws, reference):
    """The worst of a mean, in standard deviations, and of a standard deviation."""
    found, true = (
        torch.cat([x[name].reshape(len(x[name]), -1).double() for name in reference], 1)
        for x in (draws, reference)
    )
    mean = ((found.mean(0) - true.mean(0)) / true.std(0)).abs().max()
    return f"{mean:.2f}; {(found.std(0) / true.std(0) - 1).abs().max():.0%}"


def followed(result, advice):
    """What the advice is, in a word, and the draws that it leads to."""
    if "mcmc" in advice:
        return "mcmc", result.mcmc(min_ess=2000, progress=False).get_samples()
    options = {name: True for name in ("correct", "resample") if f"{name}=True" in advice}
    return next(iter(options), "as it is"), result.sample(20_000, **options)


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
        "errors",
        "verdict",
        "diagnose (s)",
        "advice",
        "errors, as advised",
        "diagonal: errors",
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
        reference, start = constrained(guide, result, torch.tensor(draws)), clock()
        diagnosis = result.diagnose()
        checked = clock() - start
        advice, advised = followed(result, diagnosis.advice)
        diagonal = bw.BuresWassersteinGuide(model, covariance="diagonal").fit(progress=False)
        row(
            case.__name__,
            f"{len(draws):,}",
            f"{seconds / ours:.0f}×",
            errors(result.sample(20_000), reference),
            diagnosis.verdict,
            f"{checked:.1f}",
            advice,
            errors(advised, reference),
            errors(diagonal.sample(20_000), reference),
            diagonal.diagnose().verdict,
        )


if __name__ == "__main__":
    main()
