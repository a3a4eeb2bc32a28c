"""A mixed model and its simulated data for each number, written in the ways that people write them.

``benchmarks/everyday.py`` fits hundreds of these, and the tests a few small ones.
"""

import random
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch

#: Of the linear predictor and the likelihood's own parameter.
LIKELIHOODS = {
    "normal": dist.Normal,
    "student": lambda eta, noise: dist.StudentT(5.0, eta, noise),
    "gamma": lambda eta, shape: dist.Gamma(shape, shape / eta.exp()),
    "poisson": lambda eta, _: dist.Poisson(eta.exp()),
    "negative binomial": lambda eta, size: dist.NegativeBinomial(size, logits=eta - size.log()),
    "binary": lambda eta, _: dist.Bernoulli(logits=eta),
    "binomial": lambda eta, _: dist.Binomial(12, logits=eta),
    "ordinal": dist.OrderedLogistic,
}
TRUE_PARAMETERS = {"normal": 0.7, "student": 0.7, "gamma": 3.0, "negative binomial": 2.0}
CUTS = (-1.5, 0.0, 0.8, 2.0)

SCALE_PRIORS = {
    "half-normal": lambda: dist.HalfNormal(1.5),
    "half-Cauchy": lambda: dist.HalfCauchy(2.5),
    "exponential": lambda: dist.Exponential(2.0),
    "uniform": lambda: dist.Uniform(0.0, 10.0),
    "normal log": lambda: dist.Normal(-1.0, 1.5),
}
SIZES = {
    "levels": (3, 6, 20, 70, 250, 900),
    "slopes": (6, 20, 70, 250),
    "correlated": (6, 20, 70, 250),
    "walk": (12, 50, 200),
    "spline": (8, 25),
}


@dataclass(frozen=True)
class Term:
    kind: str
    size: int
    scale: float
    is_centred: bool
    is_unequal: bool = False  # by Zipf's law, so that some groups have one row or none

    def __str__(self):
        form = "centred" if self.is_centred else "non-centred"
        return f"{self.size} {'unequal ' * self.is_unequal}{form} {self.kind} of sd {self.scale}"

    def design(self, rows):
        """Each row's group; or for a spline, the values of its bumps."""
        if self.kind == "spline":
            distances = (self.size - 1) * torch.rand(rows, 1) - torch.arange(self.size)
            return (-distances.square() / 2).exp()
        shares = torch.arange(1.0, self.size + 1) ** (-1.3 * self.is_unequal)
        return torch.multinomial(shares, rows, replacement=True)

    def simulate(self):
        if self.kind == "correlated":
            return self.scale * torch.randn(self.size, 2) @ torch.tensor([[1.0, 0.4], [0.0, 0.5]])
        if self.kind == "walk":
            return self.scale * torch.randn(self.size).cumsum(0) / self.size**0.5
        return self.scale * torch.randn(self.size)

    def sample(self, name, scale):
        if self.kind == "correlated":
            root = scale[:, None] * pyro.sample(f"{name}_correlation", dist.LKJCholesky(2, 2.0))
            with pyro.plate(f"{name}_groups", self.size):
                if self.is_centred:
                    fn = dist.MultivariateNormal(torch.zeros(2), scale_tril=root)
                    return pyro.sample(name, fn)
                return pyro.sample(name, dist.Normal(torch.zeros(2), 1.0).to_event(1)) @ root.T
        if self.kind == "walk" and self.is_centred:
            flat = dist.Normal(0.0, 0.1).expand([self.size]).to_event(1).mask(False)
            values = pyro.sample(name, flat)
            steps = values.diff(prepend=torch.zeros(1))
            pyro.factor(f"{name}_steps", dist.Normal(0.0, scale).log_prob(steps).sum())
            return values
        fn = dist.Normal(0.0, scale if self.is_centred else 1.0)
        if self.kind in ("walk", "spline"):
            values = pyro.sample(name, fn.expand([self.size]).to_event(1))
        else:
            with pyro.plate(f"{name}_groups", self.size):
                values = pyro.sample(name, fn)
        values = values if self.is_centred else scale * values
        return values.cumsum(-1) if self.kind == "walk" else values

    def effect(self, values, design, x):
        if self.kind == "spline":
            return design @ values
        if self.kind == "correlated":
            return values[design, 0] + values[design, 1] * x
        return values[design] * x / 2 if self.kind == "slopes" else values[design]


class MixedModel:
    """Calling it runs the Pyro model. ``offset`` is added to the covariates that it is given."""

    def __init__(self, likelihood, rows, terms, prior="half-normal", columns=2, offset=0.0, seed=0):
        self.likelihood, self.terms, self.prior = likelihood, terms, prior
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            x = torch.randn(rows, columns)
            self.designs, self.x, self.slope = [t.design(rows) for t in terms], x + offset, x[:, 0]
            eta = 0.3 + x @ torch.linspace(0.4, -0.3, columns)
            eta = eta + self._effects([term.simulate() for term in terms])
            own = CUTS if likelihood == "ordinal" else TRUE_PARAMETERS.get(likelihood, 0.0)
            self.y = LIKELIHOODS[likelihood](eta, torch.tensor(own)).sample()

    def __str__(self):
        terms = "; ".join(map(str, self.terms))
        return f"{self.likelihood}, {len(self.y)} rows, {self.prior} scales; {terms}"

    def __call__(self):
        beta = pyro.sample("beta", dist.Normal(0.0, 2.5).expand([self.x.shape[1]]).to_event(1))
        eta, own = self.x @ beta, None
        if self.likelihood == "ordinal":
            free = dist.Normal(torch.zeros(len(CUTS)), 3.0).to_event(1)
            own = pyro.sample(
                "cuts", dist.TransformedDistribution(free, dist.transforms.OrderedTransform())
            )
        else:
            eta = eta + pyro.sample("intercept", dist.Normal(0.0, 5.0))
        if self.likelihood in TRUE_PARAMETERS:
            own = pyro.sample("dispersion", dist.Gamma(2.0, 0.5))
        values = [t.sample(f"term{k}", self._scale(k)) for k, t in enumerate(self.terms)]
        with pyro.plate("rows", len(self.y)):
            fn = LIKELIHOODS[self.likelihood](eta + self._effects(values), own)
            pyro.sample("y", fn, obs=self.y)

    def _scale(self, k):
        shape = [2] * (self.terms[k].kind == "correlated")
        fn = SCALE_PRIORS[self.prior]().expand(shape).to_event(len(shape))
        scale = pyro.sample(f"scale{k}", fn)
        return scale.exp() if self.prior == "normal log" else scale

    def _effects(self, values):
        parts = zip(self.terms, values, self.designs, strict=True)
        return sum(term.effect(own, design, self.slope) for term, own, design in parts)


def generate(number, rows=(300, 1500, 6000)):
    pick = random.Random(f"mixed model {number}").choice
    rows, terms = pick(rows), []
    for _ in range(pick([1, 2, 2, 3])):
        kind = pick(["levels", *SIZES])
        size = pick([n for n in SIZES[kind] if 3 * n <= rows])
        scale, is_centred = pick([0.0, 0.05, 0.3, 0.7, 1.2]), pick([True, False])
        is_unequal = kind not in ("walk", "spline") and pick([True, False])
        terms.append(Term(kind, size, scale, is_centred, is_unequal))
    likelihood, prior = pick(list(LIKELIHOODS)), pick(list(SCALE_PRIORS))
    return MixedModel(likelihood, rows, terms, prior, pick([2, 6]), pick([0.0, 0.0, 3.0]), number)
