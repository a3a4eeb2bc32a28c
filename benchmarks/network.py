"""A Bayesian network of 10,510 weights on scikit-learn's digits, beside Pyro's guides.

Each rival gets the time of our fit at each of three learning rates, which decay tenfold over that
time, and counts at its best ELBO. All are scored by Pyro's Trace_ELBO on the same number of draws.
"""

import math
import warnings

import pyro
import pyro.distributions as dist
import torch
from common import clock, fresh, header, parse, parser, row, timed_svi
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoNormal
from sklearn.datasets import load_digits

import torch_bwvi as bw

HIDDEN, TRAINING_ROWS, DRAWS = 140, 1400, 300
SHAPES = {"w1": (64, HIDDEN), "b1": (HIDDEN,), "w2": (HIDDEN, 10), "b2": (10,)}


def logits(x, w1, b1, w2, b2):
    return torch.tanh(x @ w1 / 4 + b1) @ w2 / math.sqrt(HIDDEN) * 4 + b2


def network(x, y):
    def model():
        weights = {
            name: pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))
            for name, shape in SHAPES.items()
        }
        with pyro.plate("images", len(x)):
            pyro.sample("digit", dist.Categorical(logits=logits(x, **weights)), obs=y)

    return model


@torch.no_grad()
def scores(model, guide, x, y):
    torch.manual_seed(0)
    elbo = -Trace_ELBO(DRAWS).loss(model, guide)
    probs = torch.stack([logits(x, **guide()).softmax(-1) for _ in range(DRAWS)]).mean(0)
    return (
        elbo,
        float(probs[range(len(y)), y].log().mean()),
        float((probs.argmax(1) == y).float().mean()),
    )


def show(name, seconds, elbo, held_out, accuracy):
    row(name, f"{seconds:.0f}", f"{elbo:,.0f}", f"{held_out:.3f}", f"{accuracy:.1%}")


def main():
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("--seconds", type=float, default=60, help="the limit of our fit")
    options = parse(arguments)
    warnings.simplefilter("ignore")
    fresh()
    x, y = (torch.as_tensor(part) for part in load_digits(return_X_y=True))
    order = torch.randperm(len(y))
    x, y = (x[order].float() / 8 - 0.6).split(TRAINING_ROWS), y[order].split(TRAINING_ROWS)
    model = network(x[0], y[0])
    header("guide", "seconds", "ELBO", "held-out log likelihood", "accuracy")
    guide, start = bw.BuresWassersteinGuide(model), clock()
    result = guide.fit(max_seconds=options.seconds, progress=False)
    seconds = clock() - start
    show(f"ours, {result.covariance}, {result.reason}", seconds, *scores(model, guide, x[1], y[1]))
    for Guide in (AutoNormal, AutoLowRankMultivariateNormal):
        found = []
        for rate in (0.01, 0.03, 0.1):
            fresh()
            guide = Guide(model)
            list(timed_svi(model, guide, rate, seconds))
            found.append((*scores(model, guide, x[1], y[1]), rate))
        *best, rate = max(found)
        show(f"{Guide.__name__}, rate {rate}", seconds, *best)


if __name__ == "__main__":
    main()
