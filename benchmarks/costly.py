"""The cost of simulated models with many globals, a dense Hessian, or heavy tails.

AutoNormal gets the time of each fit, with Adam at the best of three rates, each decayed tenfold.
"""

import math
import statistics
import warnings
from contextlib import suppress

import hard_posteriors
import pyro
import pyro.distributions as dist
import torch
from common import clock, fresh, header, parse, parser, row, svi_step_seconds, timed_svi
from hard_posteriors import chain, normals, observe, positive
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torch_bwvi as bw


def item_response():
    y = torch.bernoulli(
        ((0.4 * torch.randn(60)).exp() * (torch.randn(2000, 1) - torch.randn(60))).sigmoid()
    )

    def model():
        slope, hardness = normals("slope", 0.5, 60).exp(), normals("hardness", 2.0, 60)
        observe(dist.Bernoulli(logits=slope * (normals("skill", 1.0, 2000, 1) - hardness)), y)

    return bw.BuresWassersteinGuide(model)


def two_skills():
    """The skills and their loadings can turn together."""
    y = torch.bernoulli((torch.randn(1500, 2) @ torch.randn(2, 30) - torch.randn(30)).sigmoid())

    def model():
        skills = normals("skills", 1.0, 1500, 2) @ normals("loadings", 1.0, 2, 30)
        observe(dist.Bernoulli(logits=skills - normals("hardness", 2.0, 30)), y)

    return bw.BuresWassersteinGuide(model)


def ordinal_answers(items, share):
    """Of 1,000 people, who each answer this share of the items on a scale of five."""
    person, item = (torch.rand(1000, items) < share).nonzero().T
    slope, cuts = (0.3 * torch.randn(items)).exp(), torch.linspace(-1.5, 1.5, 4)
    predictor = torch.randn(1000)[person] * slope[item] - 0.7 * torch.randn(items)[item]
    return person, item, dist.OrderedLogistic(predictor, cuts).sample()


def cutpoints(*shape):
    free = dist.Normal(0.0, 1.0).expand([*shape, 4]).to_event(1)
    ordered = dist.TransformedDistribution(free, dist.transforms.OrderedTransform())
    return pyro.sample("cuts", ordered.to_event(len(shape)))


def graded_response():
    """Each item has its own cutpoints."""
    person, item, y = ordinal_answers(60, 0.4)

    def model():
        predictor = normals("slope", 0.5, 60).exp()[item] * normals("skill", 1.0, 1000)[person]
        observe(dist.OrderedLogistic(predictor, cutpoints(60)[item]), y)

    return bw.BuresWassersteinGuide(model)


def rating_scale():
    person, item, y = ordinal_answers(150, 0.2)

    def model():
        predictor = normals("slope", 0.5, 150).exp()[item] * normals("skill", 1.0, 1000)[person]
        hardness = normals("hardness", positive("scale"), 150)
        observe(dist.OrderedLogistic(predictor - hardness[item], cutpoints()), y)

    return bw.BuresWassersteinGuide(model)


def walk_by_cumsum():
    y = 0.1 * torch.randn(1000).cumsum(0) + 0.5 * torch.randn(1000)

    def model():
        level = positive("scale") * normals("shocks", 1.0, 1000).cumsum(-1)
        observe(dist.Normal(level, positive("noise")), y)

    return bw.BuresWassersteinGuide(model)


def wide_regression():
    x = torch.randn(200, 3000)
    y = x @ (0.05 * torch.randn(3000)) + torch.randn(200)
    return bw.BuresWassersteinGuide(
        lambda: observe(dist.Normal(x @ normals("w", positive("scale"), 3000), 1.0), y)
    )


def noisy_chain(step):
    y = step(0.0, 0.2).sample((2000,)).cumsum(0) + 0.5 * torch.randn(2000)
    return chain(y, lambda level: dist.Normal(level, 0.5), step, memory=1.0)


def student_chain():
    return noisy_chain(lambda *x: dist.StudentT(3.0, *x))


def laplace_chain():
    return noisy_chain(dist.Laplace)


def topics():
    words, shares = (
        dist.Dirichlet(torch.full(shape, weight)).to_event(1)
        for shape, weight in (((3, 50), 0.1), ((50, 3), 0.3))
    )
    y = dist.Multinomial(100, shares.sample() @ words.sample()).sample()

    def model():
        mixed = pyro.sample("shares", shares) @ pyro.sample("words", words)
        pyro.sample("y", dist.Multinomial(100, mixed).to_event(1), obs=y)

    return bw.BuresWassersteinGuide(model)


def lead(guide, seconds):
    """Our ELBO less that of the best mean field trained for as long."""
    loss = torch.no_grad()(lambda fitted: Trace_ELBO(300).loss(guide.model, fitted))
    ours, theirs = loss(guide), []
    for rate in (0.03, 0.1, 0.3):
        pyro.clear_param_store()
        rival = AutoNormal(guide.model)
        with suppress(ValueError):  # NaN parameters
            list(timed_svi(guide.model, rival, rate, seconds))
            theirs.append(loss(rival))
    return min(filter(math.isfinite, theirs)) - ours


CASES = (
    item_response, two_skills, graded_response, rating_scale, hard_posteriors.factorisation,
    walk_by_cumsum, wide_regression, student_chain, laplace_chain, topics,
)  # fmt: skip

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help="by default all")
    arguments.add_argument("--seeds", type=int, default=3)
    options = parse(arguments)
    warnings.simplefilter("ignore")
    rival = "AutoNormal, nats below ours: least, most"
    header("model", "latents", "form", "converged", "steps", "cost: median, worst", rival)
    for case in (x for x in CASES if x.__name__ in options.names or not options.names):
        results, costs, leads = [], [], []
        for seed in range(options.seeds):
            fresh(seed)
            guide = case()
            unit = svi_step_seconds(guide.model, AutoNormal)
            fresh(seed)
            start = clock()
            results.append(guide.fit(progress=False))
            seconds = clock() - start
            costs.append(seconds / unit)
            leads.append(lead(guide, seconds))
        row(
            case.__name__,
            f"{len(results[0].posterior.mean):,}",
            results[0].covariance,
            f"{sum(x.converged for x in results)} of {len(results)}",
            statistics.median(x.num_steps for x in results),
            f"{statistics.median(costs):,.0f}, {max(costs):,.0f}",
            f"{min(leads):,.0f}, {max(leads):,.0f}",
        )
