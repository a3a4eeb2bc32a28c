"""Our density is Pyro's: on random models, and under whatever a user puts around the loss."""

import random
from contextlib import ExitStack

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from torch.distributions import biject_to

import torch_bwvi as bw
from torch_bwvi._pyro.model.density import ModelDensity
from torch_bwvi._pyro.model.execution import Call
from torch_bwvi._pyro.model.prototype import make_prototype
from torch_bwvi._target.batching import LOOP, Batching

from ..support import (
    both_guides,
    close,
    kl,
    regression,
    regression_data,
    regression_posterior,
    run_svi,
    train,
)

PRIORS = [
    lambda m: dist.Normal(m, 1.5),
    lambda m: dist.Gamma(2.0, m.exp()),
    lambda m: dist.Beta(1 + m.square(), 2.0),
    lambda m: dist.Uniform(-2.0, 1 + m.square()),
]


def random_model(seed):
    """Blocks of a latent, perhaps an enumerated one, and data; each in its own plates and
    handlers."""
    rng, blocks = random.Random(seed), []
    for _ in range(rng.randint(1, 3)):
        size, subsampled = rng.choice([4, 6]), rng.random() < 0.4
        blocks.append({
            "prior": rng.choice(PRIORS),
            "size": size,
            "rows": torch.randperm(size)[:3] if subsampled else None,
            "local": not subsampled and rng.random() < 0.6,
            "outer": rng.random() < 0.3,
            "mask": torch.arange(size) % 3 > 0 if rng.random() < 0.5 else None,
            "scale": rng.choice([1.0, 1.0, 0.5, 3.0]),
            # Pyro wants one scale on all enumerated sites.
            "enumerated": rng.random() < 0.6 and not any(b["enumerated"] for b in blocks),
            "data": torch.randn(size),
        })  # fmt: skip

    def model():
        parent = pyro.sample("root", dist.Normal(0.0, 1.0))
        for i, b in enumerate(blocks):
            if not b["local"]:
                parent = x = pyro.sample(f"x{i}", b["prior"](parent.tanh()))
            with ExitStack() as stack:
                if b["outer"]:
                    stack.enter_context(pyro.plate(f"outer{i}", 2, dim=-2))
                rows = stack.enter_context(
                    pyro.plate(f"rows{i}", b["size"], subsample=b["rows"], dim=-1)
                )
                if b["local"]:
                    x = pyro.sample(f"x{i}", b["prior"](parent.tanh()))
                stack.enter_context(poutine.scale(scale=b["scale"]))
                if b["mask"] is not None:
                    stack.enter_context(poutine.mask(mask=b["mask"][rows]))
                if b["enumerated"]:
                    x = x + pyro.sample(
                        f"k{i}", dist.Bernoulli(logits=x), infer={"enumerate": "parallel"}
                    )
                pyro.sample(f"y{i}", dist.Normal(x, 1.0), obs=b["data"][rows])

    return model


def by_pyro(model, sites, point):
    """The log joint in the unconstrained space, from Pyro's own enumerating ELBO."""
    values, jacobian = {}, 0.0
    for name, site in sites.items():
        fn = poutine.trace(poutine.condition(model, values)).get_trace().nodes[name]["fn"]
        free, transform = point[site.span].view(site.free_shape), biject_to(fn.support)
        values[name] = transform(free)
        jacobian = jacobian + transform.log_abs_det_jacobian(free, values[name]).sum()
    elbo = TraceEnum_ELBO(max_plate_nesting=2, strict_enumeration_warning=False)
    return jacobian - elbo.differentiable_loss(poutine.condition(model, values), lambda: None)


@pytest.mark.parametrize("seed", range(30))
def test_random_models_on_every_batching_route(seed, float64):
    torch.manual_seed(seed)
    model = random_model(seed)
    prototype = make_prototype(Call(model, (), {}), None, None)
    density = ModelDensity(prototype.call, prototype.layout)
    points = torch.randn(3, prototype.layout.dim, requires_grad=True)
    values = torch.stack([by_pyro(model, prototype.layout.sites, point) for point in points])
    (grads,) = torch.autograd.grad(values.sum(), points)
    assert density.batch_log_prob(points.detach()) is not None
    for way in (LOOP, Batching("vmap"), Batching("vmap", inside=True), Batching("plate")):
        found = way.values_and_grads(density, points)
        close(found[0], values, 1e-9)
        close(found[1], grads, 1e-9)


@both_guides
@pytest.mark.parametrize("route", ["fit", "elbo"])
def test_a_scale_around_the_loss_changes_only_its_value(Guide, route):
    args, guide, loss = regression_data(), Guide(regression), bw.BuresWassersteinELBO()
    with poutine.scale(scale=0.01):
        train(route, regression, guide, *args)
        scaled = loss.loss(regression, guide, *args)
    assert kl(guide, regression_posterior(*args)) < 0.01
    close(scaled, 0.01 * loss.loss(regression, guide, *args), rtol=1e-3)


@pytest.mark.parametrize("route", ["fit", "elbo"])
def test_data_conditioned_on_around_the_loss(route):
    (x, y), guide = regression_data(), bw.BuresWassersteinGuide(regression)
    with poutine.condition(data={"y": y}):
        train(route, regression, guide, x, 0 * y)
    assert kl(guide, regression_posterior(x, y)) < 0.01


def test_deterministic_sites_cover_all_rows_after_minibatches():
    x = torch.arange(25.0)

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 25, subsample_size=10) as rows:
            mean = pyro.deterministic("mean", slope * x[rows])
            pyro.sample("y", dist.Normal(mean, 1.0), obs=2 * x[rows])

    draws = bw.BuresWassersteinGuide(model).fit(progress=False).sample(5)
    close(draws["mean"], draws["slope"][:, None] * x, 1e-4)


@pytest.mark.parametrize("choose", [lambda: np.random.randint(40), lambda: random.randrange(40)])
def test_randomness_from_outside_torch_is_drawn_anew(choose):
    y = torch.linspace(0, 4, 40)

    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 100.0)), 1.0), obs=y[choose()]
        )

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    close([result.posterior.mean[0], result.posterior.stddev[0]], [2, 1], 0.35)


@both_guides
def test_a_mixture_prior_and_a_delta_site(Guide):
    def model():
        parts = dist.Normal(torch.tensor([0.0, 40.0]), 1.0)
        x = pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts))
        twice = pyro.sample("twice", dist.Delta(2 * x))
        pyro.sample("y", dist.Normal(twice, 2.0), obs=torch.tensor(4.0))

    guide = train("fit", model, Guide(model, init_loc_fn=pyro.infer.autoguide.init_to_feasible))
    close(guide.quantiles([0.5, 0.841345])["x"], [1, 1 + 0.5**0.5], 0.03)


def changepoint():
    when, time = pyro.sample("when", dist.Uniform(0.0, 30.0)), torch.arange(30.0)
    pyro.sample(
        "y", dist.Normal(torch.where(time < when, 0.0, 3.0), 1.0).to_event(1), obs=3.0 * (time > 8)
    )


def angle():
    pyro.sample(
        "y",
        dist.VonMises(pyro.sample("angle", dist.VonMises(0.0, 0.1)), 0.3),
        obs=torch.tensor(2.0),
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [(changepoint, "jumps as 'when'.*sigmoid"), (angle, "'angle' is circular")],
)
def test_what_gradients_cannot_see_is_named(model, message):
    with pytest.warns(bw.ConvergenceWarning, match=message):
        assert not bw.BuresWassersteinGuide(model).fit(max_steps=60, progress=False).converged
    with pytest.warns(UserWarning, match=message):
        run_svi(model, bw.BuresWassersteinGuide(model), (), 1)


def test_a_narrow_angle_is_fitted():
    def model():
        pyro.sample(
            "y",
            dist.VonMises(pyro.sample("angle", dist.VonMises(0.0, 0.1)), 100.0),
            obs=torch.tensor(2.0),
        )

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    close([result.posterior.mean.cos()[0], result.posterior.stddev[0]], [-0.416, 0.1], 0.01)
