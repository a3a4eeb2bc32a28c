"""The quicker forms of common operations, against torch's own."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import torch_bwvi as bw
from torch_bwvi._compile import lookups
from torch_bwvi._pyro.model import log_probs

from ..support import close, unconverged


def counts():
    return torch.tensor([[3.0, 0, 7], [0, 0, 10]])


def grid():
    return torch.linspace(0, 5, 50, dtype=torch.float64)


def kernel(length):
    return (-((grid() - grid()[:, None]) / length).square()).exp()


DISTRIBUTIONS = {
    "normal": lambda x: (dist.Normal(x[:, None], x.exp()), torch.arange(3.0)),
    "shared scale": lambda x: (dist.Normal(x, x[0].exp()).expand([900, 3]).to_event(1), x[2] * 2),
    "student": lambda x: (dist.StudentT(2 + x[0].exp(), x, x[1].exp()).expand([900, 3]), x[2] * 2),
    "poisson": lambda x: (dist.Poisson(x.exp()), counts()),
    "logits": lambda x: (dist.Bernoulli(logits=40 * x), torch.tensor([[0.0], [1]])),
    "probs": lambda x: (dist.Bernoulli(x.sigmoid()).to_event(1), torch.tensor([1.0, 0, 1])),
    "ordinal": lambda x: (
        dist.OrderedLogistic(x[0] * torch.linspace(-3, 3, 1200), x[1:].exp().cumsum(0)),
        torch.arange(1200) % 3,
    ),
    "cutpoints by row": lambda x: (
        dist.OrderedLogistic(x, x[:, None] ** 2 + torch.arange(2)),
        torch.arange(3),
    ),
    "cutpoints by item": lambda x: (
        dist.OrderedLogistic(x * torch.linspace(-3, 3, 400)[:, None], x[:, None] + torch.arange(3)),
        torch.arange(1200).view(400, 3) % 4,
    ),
    "binomial": lambda x: (dist.Binomial(torch.tensor([10.0, 0, 10]), logits=9 * x), counts()),
    "binomial by probs": lambda x: (dist.Binomial(10, x.sigmoid()), counts()),
    "kernel": lambda x: (
        dist.MultivariateNormal(x[0] * grid(), kernel(x[1].exp()) + x[2].exp() * torch.eye(50)),
        grid().sin().to(x) * x[1],
    ),
    "multinomial": lambda x: (dist.Multinomial(10, logits=x), counts()),
    "impossible class": lambda x: (
        dist.Multinomial(10, logits=x + torch.tensor([1.0, 0, 1]).log()),
        counts(),
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_log_densities_and_their_derivatives(name, float64):
    x = torch.randn(3)

    def ours(x):
        return log_probs.log_prob(*DISTRIBUTIONS[name](x))

    def theirs(x):
        fn, value = DISTRIBUTIONS[name](x)
        return fn.log_prob(value)

    assert ours(x).shape == theirs(x).shape
    close(ours(x), theirs(x), 1e-5)
    derivatives = torch.autograd.functional.jacobian, torch.autograd.functional.hessian
    for derivative in derivatives:
        close(*(derivative(lambda x, f=f: f(x).sum(), x) for f in (ours, theirs)), 1e-5)


def test_rare_successes_among_many_trials_keep_their_digits():
    logits, value = torch.linspace(-14.01, -13.99, 20), torch.tensor(8.0)
    found = log_probs.log_prob(dist.Binomial(10**7, logits=logits), value)
    exact = stats.binom.logpmf(8, 10**7, logits.double().sigmoid().cpu())
    close(found - found[0], exact - exact[0], 1e-3)


def test_a_rate_of_zero_suits_only_a_count_of_zero():
    found = log_probs.log_prob(dist.Poisson(torch.zeros(2)), torch.tensor([0.0, 1.0]))
    assert found.tolist() == [0.0, -torch.inf]


def test_a_subclass_keeps_its_own_density():
    class Doubled(dist.Normal):
        def log_prob(self, value):
            return 2 * super().log_prob(value)

    fn, value = Doubled(torch.zeros(2), 1.0), torch.ones(2)
    close(log_probs.log_prob(fn.to_event(1), value), fn.log_prob(value).sum(), 1e-6)


@pytest.mark.parametrize("rest", [(), (1,), (-1, 0), (slice(None), 1), (None,)], ids=str)
def test_lookups_equal_indexing(rest):
    x, rows = (
        torch.randn(7, 3, 2, requires_grad=True),
        torch.randint(-7, 7, (lookups.MANY_LOOKUPS,)),
    )
    with lookups.Gathering(of_tables=True):
        found = x[(rows, *rest)]
    expected = x[(rows, *rest)]
    assert torch.equal(found, expected)
    close(*(torch.autograd.grad(y.square().sum(), x)[0] for y in (found, expected)), rtol=1e-3)


def test_products_with_a_vector_are_unchanged():
    x, betas = torch.randn(5, 3), torch.randn(4, 3)
    with lookups.Gathering(of_tables=True):
        found = torch.vmap(lambda beta: x @ beta)(betas)
    assert found.is_contiguous()
    close(found, betas @ x.T, 1e-6)


@pytest.mark.parametrize("flatten", [torch.flatten, lambda x: x.view(-1)], ids=["copy", "view"])
def test_a_model_that_looks_up_many_rows(flatten):
    group, y = torch.arange(lookups.MANY_LOOKUPS) % 4, torch.randn(lookups.MANY_LOOKUPS, 2)

    def model():
        effect = pyro.sample("effect", dist.Normal(0.0, 100.0).expand([4, 2]).to_event(2))
        pyro.sample("y", dist.Normal(flatten(effect[group]), 1.0).to_event(1), obs=y.flatten())

    guide = bw.BuresWassersteinGuide(model)
    guide.fit(progress=False)
    close(guide.median()["effect"], y.view(-1, 4, 2).mean(0), 1e-3)


UNDERFLOWING = {
    "gamma": (dist.Gamma(0.01, 2.0), lambda x: stats.loggamma(0.01).logpdf(x + math.log(2))),
    "beta": (dist.Beta(0.01, 0.02), lambda x: log_beta_of_logit(x, 0.01, 0.02)),
    "dirichlet": (
        dist.Dirichlet(torch.tensor([0.01, 0.02], device="cpu")),
        lambda x: log_beta_of_logit(x, 0.01, 0.02),
    ),
}


def log_beta_of_logit(x, a, b):
    return a * special.log_expit(x) + b * special.log_expit(-x) - special.betaln(a, b)


@unconverged
@pytest.mark.parametrize("name", UNDERFLOWING)
def test_a_prior_keeps_its_tail_where_the_value_underflows(name):
    prior, expected = UNDERFLOWING[name]
    with torch.device("cpu"):
        result = bw.BuresWassersteinGuide(lambda: pyro.sample("x", prior)).fit(
            max_steps=0, progress=False
        )
        points = torch.tensor([-900.0, -120, -1, 2]).double()
        found = result._source.checked().values(points[:, None])
    close(found, expected(points.numpy()), 1e-3)


def test_a_laplace_keeps_its_values_when_its_kink_is_rounded():
    x, fn = (
        torch.linspace(-2, 2, 81, requires_grad=True),
        dist.Laplace(torch.zeros(81), 0.5).to_event(1),
    )
    found = log_probs.smoothed(fn, x, exact := fn.log_prob(x))
    (slopes,), is_far = torch.autograd.grad(found, x), x.abs() > 0.2
    assert found == exact and slopes.diff().abs().max() < 1.1
    close(slopes[is_far], -2 * x[is_far].sign().detach())


def test_the_log_of_the_normal_distribution_function(float64):
    x = torch.tensor([-300.0, -8, -1.001, -0.999, 0, 3, 40], requires_grad=True)
    with lookups.Gathering(of_tables=False):
        found = torch.special.log_ndtr(x)
    known = x.detach().cpu().numpy()
    close(found.detach(), special.log_ndtr(known), 1e-12, rtol=1e-12)
    slopes = np.exp(stats.norm.logpdf(known) - special.log_ndtr(known))
    close(torch.autograd.grad(found.sum(), x)[0], slopes, 1e-9, rtol=1e-7)
