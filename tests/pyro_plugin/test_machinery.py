"""Pyro's other tools, on our guides."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import (
    MCMC,
    NUTS,
    JitTrace_ELBO,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceGraph_ELBO,
    TraceMeanField_ELBO,
)
from pyro.infer.autoguide import AutoDelta, AutoGuideList, AutoNormal, init_to_value
from pyro.infer.reparam import NeuTraReparam

import torch_bwvi as bw

from ..fit.test_mixtures import two_modes
from ..support import (
    Mixture,
    both_guides,
    close,
    guides_on,
    kl,
    regression,
    regression_data,
    regression_posterior,
    run_loop,
    run_svi,
    train,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")


@pytest.mark.parametrize(
    ("Guide", "make_loss"),
    [
        (bw.BuresWassersteinGuide, lambda: JitTrace_ELBO(ignore_jit_warnings=True)),
        (bw.BuresWassersteinGuide, TraceMeanField_ELBO),
        (
            bw.BuresWassersteinGuide,
            lambda: TraceEnum_ELBO(max_plate_nesting=1, strict_enumeration_warning=False),
        ),
        (lambda m: Mixture(m, learn_weights=False), TraceGraph_ELBO),
        (
            lambda m: Mixture(m, learn_weights=False),
            lambda: Trace_ELBO(3, vectorize_particles=True),
        ),
    ],
)
def test_stock_losses(Guide, make_loss):
    args, guide = regression_data(), Guide(regression)
    run_svi(regression, guide, args, 120 * guide.num_components, make_loss())
    assert kl(guide, regression_posterior(*args)) < 0.02


def test_jit_trains_the_weights():
    guide = Mixture(two_modes, num_components=2, init_scale=0.3)
    guide()
    guide.loc = torch.tensor([[-3.0], [3.0]])
    run_svi(two_modes, guide, (), 450, JitTrace_ELBO(ignore_jit_warnings=True))
    close(guide.weights, [0.3, 0.7], 0.03)


def two_parts(x, y):
    regression(x, y)
    other = pyro.sample("other", dist.Normal(0.0, 1.0))
    pyro.sample("z", dist.Normal(other, 1.0), obs=torch.tensor(2.0))


@pytest.mark.parametrize(
    ("Guide", "Other", "route"),
    [
        (bw.BuresWassersteinGuide, AutoNormal, "trace"),
        (bw.BuresWassersteinGuide, AutoDelta, "torch"),
        (Mixture, AutoNormal, "elbo"),
        (bw.BuresWassersteinGuide, bw.BuresWassersteinGuide, "elbo"),
    ],
)
def test_in_a_guide_list(Guide, Other, route):
    args, guides = regression_data(), AutoGuideList(two_parts)
    guides.append(Guide(poutine.block(two_parts, expose=["beta"])))
    guides.append(Other(poutine.block(two_parts, expose=["other"])))
    if route == "torch":
        loss_fn = bw.BuresWassersteinELBO()(two_parts, guides)
        loss_fn(*args)
        run_loop(loss_fn, bw.optim.BuresWasserstein(guides), args, 120)
    elif route == "elbo":
        run_svi(two_parts, guides, args, 120, bw.BuresWassersteinELBO())
    else:
        run_svi(two_parts, guides, args, 150 * guides[0].num_components)
    assert kl(guides[0], regression_posterior(*args)) < 0.02
    close(guides.median()["other"], 1, 0.25)


def test_subsampled_local_latents_can_go_to_another_guide():
    y = torch.randn(40) + 3

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
        with pyro.plate("data", 40, subsample_size=20) as rows:
            x = pyro.sample("x", dist.Normal(0.0, 0.3))
            pyro.sample("y", dist.Normal(mu + x, 1.0), obs=y[rows])

    guides = AutoGuideList(model)
    guides.append(bw.BuresWassersteinGuide(poutine.block(model, hide=["x"])))
    guides.append(AutoNormal(poutine.block(model, hide=["mu"])))
    run_svi(model, guides, (), 130, bw.BuresWassersteinELBO())
    close(guides.median()["mu"], y.mean(), 0.08)


def test_neutra_with_nuts():
    def model(x, y):
        regression(x, y)
        with pyro.plate("rates", 2):
            pyro.sample("rate", dist.Gamma(30.0, 10.0))

    args = regression_data()
    neutra = NeuTraReparam(
        train("fit", model, bw.BuresWassersteinGuide(model), *args).requires_grad_(False)
    )
    mcmc = MCMC(NUTS(neutra.reparam(model)), 200, 50, disable_progbar=True)
    mcmc.run(*args)
    (latent,) = mcmc.get_samples().values()
    draws, exact = neutra.transform_sample(latent.reshape(200, 1, -1)), regression_posterior(*args)
    close(latent.std(0), 1, 0.25)
    close((draws["beta"].mean(0) - exact.loc) / exact.stddev, 0, 0.3)
    close(draws["rate"].mean(0), 3, 0.2)


@both_guides
def test_jit_trace_module(Guide, tmp_path):
    args = regression_data()
    guide = train("fit", regression, Guide(regression), *args)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        traced = torch.jit.trace_module(guide, {"call": args}, check_trace=False)
        torch.jit.save(traced, tmp_path / "guide.pt")
        loaded = torch.jit.load(tmp_path / "guide.pt")
    draws, exact = (
        torch.stack([loaded.call(*args)[0] for _ in range(500)]),
        regression_posterior(*args),
    )
    close((draws.mean(0) - exact.loc) / exact.stddev, 0, 0.2)
    close(draws.std(0), exact.stddev, rtol=0.15)


@guides_on("elbo", "fit")
@pytest.mark.parametrize("clear", [False, True])
def test_two_guides_in_one_process(Guide, route, clear):
    data = [regression_data(), regression_data(), regression_data(columns=3)]
    guides = []
    for args in data:
        if clear:
            pyro.clear_param_store()
        guides.append(train(route, regression, Guide(regression), *args))
    for guide, args in zip(guides, data, strict=True):
        guide(*args)
        assert kl(guide, regression_posterior(*args)) < 0.01


def test_a_second_guide_starts_where_it_is_told():
    args = regression_data()
    first = train("fit", regression, bw.BuresWassersteinGuide(regression), *args)
    second = bw.BuresWassersteinGuide(regression, init_to_value(values={"beta": torch.ones(2)}))
    close(second.median(*args)["beta"], 1)
    assert kl(first, regression_posterior(*args)) < 1e-6
