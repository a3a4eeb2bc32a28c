"""The default fit on mixed models, whichever way their terms are written."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.optimize import minimize

import torch_bwvi as bw

from ..mixed_models import MixedModel, Term, generate
from ..support import close


def fitted(model, seed=0, **options):
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    guide = bw.BuresWassersteinGuide(model)
    return guide, guide.fit(progress=False, **options)


@pytest.mark.parametrize("number", range(3))
def test_two_seeds_converge_to_one_elbo(number):
    model = generate(number, rows=(120, 240))
    first, second = (fitted(model, seed)[1] for seed in range(2))
    assert first.converged and second.converged and first.route == "vmap", str(model)
    close(first.elbo, second.elbo, 0.5)


def marginal_mode(model):
    """Of a model with Normal data and half-normal scales: the log noise and log scales with all
    else integrated out, and the log density there."""
    groups = [torch.eye(t.size)[index] for t, index in zip(model.terms, model.designs, strict=True)]
    blocks = [2.5 * model.x, 5 * torch.ones(len(model.y), 1), *groups]
    design, y = torch.cat(blocks, 1).double(), model.y.double()
    gram, moments = design.T @ design, design.T @ y
    sizes = torch.tensor([block.shape[1] for block in blocks])

    def loss(logs):
        noise, *scales = torch.tensor(logs).exp()
        each = torch.stack([noise**0, noise**0, *scales]).repeat_interleave(sizes) / noise
        root = torch.linalg.cholesky(each[:, None] * gram * each + torch.eye(len(each)))
        explained = torch.linalg.solve_triangular(root, (each * moments)[:, None], upper=False)
        total = dist.Normal(0.0, noise).log_prob(y).sum() - root.diagonal().log().sum()
        total += explained.square().sum() / (2 * noise**2) + dist.Gamma(2.0, 0.5).log_prob(noise)
        return -float(total + dist.HalfNormal(1.5).log_prob(torch.stack(scales)).sum() + sum(logs))

    found = minimize(loss, np.full(1 + len(groups), -1.0), method="Powell", options={"ftol": 1e-6})
    return torch.tensor(found.x), -found.fun


@pytest.mark.parametrize("is_centred", [True, False], ids=["centred", "not_centred"])
@pytest.mark.parametrize(("others", "form"), [(30, "dense"), (300, "sparse")])
def test_a_few_groups_of_many_rows_beside_many_groups(is_centred, others, form):
    """Each of the few touches most other latents. The joint mode of their scale is far off."""
    terms = [Term("levels", 8, 0.4, is_centred), Term("levels", others, 0.7, False)]
    model = MixedModel("normal", 3000, terms)
    guide, result = fitted(model)
    assert result.converged and result.covariance == form and result.num_steps < 60
    medians = torch.stack([guide.median()[x] for x in ("dispersion", "scale0", "scale1")])
    close(medians.log(), marginal_mode(model)[0], 0.15)


def test_a_small_scale_that_is_not_centred_does_not_collapse():
    model = MixedModel("normal", 3000, [Term("levels", 500, 0.07, False)])
    guide, result = fitted(model)
    logs, peak = marginal_mode(model)
    assert result.converged
    # The evidence is the peak times the two scales' volume, whose logarithm is about -3.
    assert peak - 5 < result.elbo < peak - 2
    close(guide.median()["scale0"].log(), logs[1], 1.0)


def test_a_sparse_form_in_which_every_latent_is_global():
    model = MixedModel(
        "normal", 400, [Term("levels", 4, 0.5, False), Term("slopes", 4, 0.5, False)]
    )
    expected = fitted(model)[1].elbo
    pyro.clear_param_store()
    result = bw.BuresWassersteinGuide(model, covariance="sparse").fit(progress=False)
    assert result.converged and result._source.trusts_hessians
    close(result.elbo, expected, 0.5)


@pytest.mark.parametrize("likelihood", ["poisson", "gamma"])
def test_a_year_in_an_exponent(likelihood):
    year = torch.arange(1960.0, 2020.0).repeat(5)
    rate = (2 + 0.001 * year).exp()
    family = {"poisson": dist.Poisson, "gamma": lambda mean: dist.Gamma(50.0, 50 / mean)}
    y = family[likelihood](rate).sample()

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        pyro.sample("y", family[likelihood]((2 + slope * year).exp()).to_event(1), obs=y)

    for seed in range(4):
        guide, result = fitted(model, seed)
        assert result.converged
        close(guide.median()["slope"], 0.001, rtol=0.02)
