import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torch_bwvi as bw

from .support import (
    both_guides,
    close,
    kl,
    regression,
    regression_data,
    regression_posterior,
    run_loop,
    run_svi,
)


def prepared(model=regression, **options):
    args, guide = regression_data(), bw.BuresWassersteinGuide(model)
    loss_fn = bw.BuresWassersteinELBO()(model, guide)
    loss_fn(*args)
    return args, guide, loss_fn, bw.optim.BuresWasserstein(guide, **options)


def shifted(x, y):
    regression(x, y - pyro.param("shift", torch.tensor(0.0)))


def test_closure_is_called_and_its_loss_returned():
    args, guide, loss_fn, optimizer = prepared()

    def closure():
        optimizer.zero_grad()
        loss = loss_fn(*args)
        loss.backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(30)]
    assert isinstance(optimizer, torch.optim.Optimizer) and losses[-1] < losses[0]
    assert kl(guide, regression_posterior(*args)) < 1e-6


def test_scheduler_scales_the_guide_and_the_fallback():
    args, guide, loss_fn, optimizer = prepared(shifted)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.0)
    run_loop(loss_fn, optimizer, args, 1)
    scheduler.step()
    before = guide.get_posterior(), pyro.param("shift").item()
    run_loop(loss_fn, optimizer, args, 3)
    assert kl(guide, before[0]) < 1e-12 and pyro.param("shift").item() == before[1] != 0


@pytest.mark.parametrize("kind", ["default", "factory", "instance", "pyro"])
def test_other_parameters_go_to_the_fallback(kind):
    args, guide, loss_fn, optimizer = prepared(shifted)
    shift = pyro.param("shift").unconstrained()
    if kind == "pyro":
        optim = bw.BuresWassersteinOptim(guide, fallback=pyro.optim.Adam({"lr": 0.5}))
        run_svi(shifted, guide, args, 1, optim=optim)
    else:
        fallback = {
            "factory": lambda params: torch.optim.Adam(params, lr=0.5),
            "instance": torch.optim.Adam([shift], lr=0.5),
        }.get(kind)
        run_loop(loss_fn, bw.optim.BuresWasserstein(guide, fallback=fallback), args, 1)
    close(shift.abs(), 0.01 if kind == "default" else 0.5, rtol=1e-4)  # Adam's first step


def test_follows_the_loss_that_the_user_chose():
    args, guide, loss_fn, optimizer = prepared()
    run_loop(lambda *a: loss_fn(*a) + 5 * guide.loc.square().sum(), optimizer, args, 60)
    exact = regression_posterior(*args)
    precision = exact.precision_matrix
    close(guide.loc, torch.linalg.solve(precision + 10 * torch.eye(2), precision @ exact.loc), 1e-3)


def test_a_scaled_loss_converges_as_fast():
    args, guide, loss_fn, optimizer = prepared()
    run_loop(lambda *a: loss_fn(*a) / 1e4, optimizer, args, 30)
    assert kl(guide, regression_posterior(*args)) < 1e-6
    guide = bw.BuresWassersteinGuide(regression)
    scaled = (poutine.scale(f, 1e-4) for f in (regression, guide))
    run_svi(*scaled, args, 400, optim=bw.BuresWassersteinOptim(guide))
    assert kl(guide, regression_posterior(*args)) < 1e-3


@both_guides
def test_stock_elbo_in_a_torch_loop(Guide):
    args, guide = regression_data(), Guide(regression)
    loss_fn = Trace_ELBO(16, vectorize_particles=True, max_plate_nesting=1)(regression, guide)
    loss_fn(*args)
    run_loop(loss_fn, bw.optim.BuresWasserstein(loss_fn), args, 150)
    assert kl(guide, regression_posterior(*args)) < 0.01


@pytest.mark.parametrize(("loss", "steps"), [(bw.BuresWassersteinELBO(), 80), (Trace_ELBO(), 450)])
def test_badly_scaled_regression(loss, steps):
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1e4).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    x = torch.stack([torch.ones(20), torch.arange(2000.0, 2020)], -1)
    y, guide = x @ torch.tensor([-450.0, 0.5]) + torch.randn(20), bw.BuresWassersteinGuide(model)
    run_svi(model, guide, (x, y), steps, loss)
    assert kl(guide, regression_posterior(x, y, 1e4)) < 0.01


def test_follows_data_that_change_after_a_long_rest():
    (x, y), guide = regression_data(), bw.BuresWassersteinGuide(regression)
    svi = SVI(regression, guide, bw.BuresWassersteinOptim(guide), bw.BuresWassersteinELBO())
    for step in range(330):
        svi.step(x, y + (step >= 200))
    assert kl(guide, regression_posterior(x, y + 1)) < 0.01


def test_a_non_finite_gradient_never_reaches_the_guide():
    args, guide, loss_fn, optimizer = prepared(shifted)
    run_loop(loss_fn, optimizer, args, 20)
    with pytest.raises(ValueError, match="not finite"):
        run_loop(lambda *a: loss_fn(*a) * torch.nan, optimizer, args, 100)
    assert all(p.isfinite().all() for p in pyro.get_param_store().values())


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="Call the loss"):
        bw.optim.BuresWasserstein(bw.BuresWassersteinGuide(regression))
    with pytest.raises(TypeError, match="BuresWassersteinGuide"):
        bw.BuresWassersteinOptim(AutoNormal(regression))
    with pytest.raises(TypeError, match="BuresWassersteinGuide"):
        bw.BuresWassersteinELBO().loss(regression, AutoNormal(regression), *regression_data())
    with pytest.raises(TypeError, match="fallback"):
        bw.BuresWassersteinOptim(bw.BuresWassersteinGuide(regression), fallback=torch.optim.Adam)
    with pytest.raises(ValueError, match="lr"):
        bw.BuresWassersteinOptim(bw.BuresWassersteinGuide(regression), {"lr": 0.1})
