"""Mixture fits: on normalised targets with several modes or a curve, and on real posteriors."""

import math
import statistics

import posteriors
import pyro
import pyro.distributions as dist
import torch
from common import clock, fresh, header, parse, parser, row, svi_step_seconds
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal

import torch_bwvi as bw


def gaussians(weights, locs, covariances):
    locs = torch.as_tensor(locs)
    components = MultivariateNormal(
        locs, covariances.expand(len(locs), -1, -1), validate_args=False
    )
    return MixtureSameFamily(
        Categorical(torch.tensor(weights), validate_args=False), components, False
    )


def banana(x):
    return Normal(0.0, 1.0).log_prob(x[..., 0]) + Normal(x[..., 0] ** 2, 0.5).log_prob(x[..., 1])


def funnel(x):
    width = (x[..., :1] / 2).exp()
    return Normal(0.0, 3.0).log_prob(x[..., 0]) + Normal(0.0, width).log_prob(x[..., 1:]).sum(-1)


def targets():
    """Name, mixture or log density, dimension, the spread of the start, and the KL to reach."""
    unit, shapes = torch.eye(2), torch.diag_embed(torch.tensor([[3.0, 1], [1, 3]]))
    corners = [[3.0, 3], [3, -3], [-3, 3], [-3, -3]]
    torch.manual_seed(0)  # the recipe of gmmvi's GMM20 benchmark
    centres, roots = 100 * torch.rand(10, 20) - 50, 2 * torch.randn(10, 20, 20)
    return [
        ("bimodal", gaussians([0.5, 0.5], [[5, 3.3], [5, -3.3]], shapes), 2, 6.0, 0.01),
        ("four unequal modes", gaussians([0.1, 0.4, 0.2, 0.3], corners, 2 * unit), 2, 6.0, 0.01),
        ("far modes", gaussians([0.9, 0.1], [[-4.0, 0], [4, 0]], 0.04 * unit), 2, 5.0, 0.01),
        ("banana", banana, 2, 3.0, 0.01),
        ("funnel", funnel, 5, 3.0, 0.08),
        (
            "ten modes",
            gaussians([0.1] * 10, centres, roots.mT @ roots + torch.eye(20)),
            20,
            32.0,
            0.05,
        ),
    ]


def weight_error(target, draws):
    """The largest error in the mass that the fit gives to one of the target's components."""
    if not isinstance(target, MixtureSameFamily):
        return math.nan
    shares = (
        target.component_distribution.log_prob(draws[:, None]) + target.mixture_distribution.logits
    ).softmax(-1)
    return float((shares.mean(0) - target.mixture_distribution.probs).abs().max())


def on_targets(options):
    schools = posteriors.eight_schools(posteriors.backend(options.data))
    header(
        "target",
        "KL to reach",
        "seeds that do",
        "worst KL",
        "worst weight error",
        "cost: median, worst",
        "most evaluations",
    )
    for name, target, dim, spread, goal in targets():
        log_prob, runs = getattr(target, "log_prob", target), []
        for seed in range(options.seeds):
            unit = svi_step_seconds(schools)
            fresh(seed)
            init = gaussians(
                [1.0] * 20, spread * torch.randn(20, dim), (spread / 3) ** 2 * torch.eye(dim)
            )
            start = clock()
            result = bw.fit(log_prob, init, progress=False)
            cost, draws = (clock() - start) / unit, result.posterior.sample((20_000,))
            kl = float((result.posterior.log_prob(draws) - log_prob(draws)).mean())
            runs.append((kl, weight_error(target, draws), cost, result.num_evaluations))
        kls, errors, costs, counts = zip(*runs, strict=True)
        reached = f"{sum(kl <= goal for kl in kls)} of {len(kls)}"
        error = "" if math.isnan(errors[0]) else f"{max(errors):.3f}"
        cost = f"{statistics.median(costs):.0f}, {max(costs):.0f}"
        row(name, goal, reached, f"{max(kls):.4f}", error, cost, f"{max(counts):,}")


def with_the_default_guide(options):
    """How many of the ten modes its ten components find."""
    _, target, dim, spread, _ = targets()[-1]
    prior, found = dist.Normal(0.0, spread).expand([dim]).to_event(1), []

    def model():
        x = pyro.sample("x", prior)
        pyro.factor("target", target.log_prob(x) - prior.log_prob(x))

    for seed in range(options.seeds):
        fresh(seed)
        fit, modes = (
            bw.GaussianParticleMixtureGuide(model).fit(progress=False),
            target.component_distribution.loc,
        )
        found.append(int((fit.posterior.log_prob(modes) > target.log_prob(modes) - 1).sum()))
    print(f"\nModes of ten that the default guide finds, by seed: {found}")


def on_posteriors(options):
    header("posterior", "gain over the best Gaussian: worst", "median", "cost")
    for case in posteriors.chosen(options.names, posteriors.SMALL):
        gap, model = (
            posteriors.gap_scorer(case, options.data),
            case(posteriors.backend(options.data)),
        )
        unit, gains, costs = svi_step_seconds(model), [], []
        for seed in range(options.seeds):
            fresh(seed)
            start = clock()
            result = bw.GaussianParticleMixtureGuide(model).fit(progress=False)
            costs.append((clock() - start) / unit)
            gains.append(-gap(result.posterior))
        row(
            case.__name__,
            f"{min(gains):.3f}",
            f"{statistics.median(gains):.3f}",
            f"{statistics.median(costs):.0f}",
        )


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--seeds", type=int, default=10)
    given = parse(arguments)
    on_targets(given)
    with_the_default_guide(given)
    print()
    on_posteriors(given)
