"""A guide in someone else's training code, and calls that differ from the first."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import RenyiELBO, Trace_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value

import torch_bwvi as bw

from ..support import (
    Mixture,
    both_guides,
    close,
    kl,
    regression,
    regression_data,
    regression_posterior,
    run_loop,
    run_svi,
    train,
)


@pytest.mark.parametrize("columns", [2, 200])
def test_adam_trains_it_as_well_as_pyros_guide(columns):
    args, ends = regression_data(100, columns), []
    for Guide in (AutoMultivariateNormal, bw.BuresWassersteinGuide):
        pyro.clear_param_store()
        losses = run_svi(
            regression, Guide(regression), args, 150, optim=pyro.optim.Adam({"lr": 0.07})
        )
        ends.append(torch.tensor(losses[-75:]).median())
    assert ends[1] < 1.15 * ends[0]


@pytest.mark.parametrize("Loss", [Trace_ELBO, lambda: RenyiELBO(0.0, 3)])
def test_the_gradient_for_other_optimizers_is_pyros_own(Loss, float64):
    args, start, grads = regression_data(), init_to_value(values={"beta": torch.ones(2)}), []
    for Guide in (AutoMultivariateNormal, bw.BuresWassersteinGuide):
        guide = Guide(regression, start)
        guide(*args)
        torch.manual_seed(1)
        Loss().loss_and_grads(regression, guide, *args)
        grads.append(dict(guide.named_parameters()))
    ours, theirs = grads[1], grads[0]
    close(ours["loc_unconstrained"].grad, theirs["loc"].grad, 1e-8)
    close(ours["scale_tril_unconstrained"].grad, theirs["scale_tril_unconstrained"].grad, 1e-8)


def test_single_draws_never_undo_their_progress():
    def model(y):
        step = pyro.sample("step", dist.LogNormal(-8.0, 8.0))
        walk = pyro.sample("walk", dist.Normal(0.0, 1.0).expand([150]).to_event(1))
        noise = pyro.sample("noise", dist.LogNormal(-4.0, 8.0))
        pyro.sample("y", dist.Normal(step * walk.cumsum(0), noise).to_event(1), obs=y)

    y = 0.1 * torch.randn(150).cumsum(0) + 0.3 * torch.randn(150)
    means = (
        torch.tensor(run_svi(model, bw.BuresWassersteinGuide(model), (y,), 400)).view(8, -1).mean(1)
    )
    assert (means.diff() < 10).all() and means[-1] < means[0] - 100


def test_the_mean_field_loss_keeps_the_jacobian():
    def model():
        pyro.sample("rate", dist.LogNormal(1.0, 0.8))

    guide = bw.BuresWassersteinGuide(model)
    run_svi(model, guide, (), 130, TraceMeanField_ELBO())
    close([guide.get_posterior().mean[0], guide.get_posterior().stddev[0]], [1, 0.8], 0.02)


def shifted(shift):
    def model(y):
        x = pyro.sample("x", dist.Normal(shift.bias[0], 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    return model


@pytest.mark.parametrize("first", [torch.no_grad, torch.inference_mode, "frozen"])
def test_the_first_call_does_not_decide_what_gets_gradients(first):
    shift = torch.nn.Linear(1, 1).requires_grad_(first != "frozen")
    guide, loss = bw.BuresWassersteinGuide(model := shifted(shift)), bw.BuresWassersteinELBO()
    with torch.enable_grad() if first == "frozen" else first():
        loss.differentiable_loss(model, guide, torch.tensor(3.0))
    shift.requires_grad_()
    loss.differentiable_loss(model, guide, torch.tensor(3.0)).backward()
    close(shift.bias.grad, shift.bias - guide.loc, 1e-5)
    close(guide.loc_unconstrained.grad, 2 * guide.loc - shift.bias - 3, 1e-5)


def test_a_plate_may_change_its_size():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", len(y), subsample_size=10) as rows:
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y[rows])

    guide, loss = bw.BuresWassersteinGuide(model), bw.BuresWassersteinELBO()
    for size in (25, 400):
        run_svi(model, guide, (torch.ones(size),), 20, loss)
        close(guide.get_posterior().stddev, size**-0.5, rtol=0.01)
    close(guide.fit(torch.ones(100), progress=False).posterior.stddev, 0.1, rtol=0.01)


@both_guides
def test_fit_and_diagnose_in_inference_mode(Guide):
    with torch.inference_mode():
        args, guide = regression_data(), Guide(regression)
        assert guide.fit(*args, progress=False).diagnose().verdict == "good"
    assert kl(train("elbo", regression, guide, *args), regression_posterior(*args)) < 0.01


def test_the_remedy_of_float64_works_on_the_same_guide():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(1e6, 100.0)), 1e-3), obs=y)

    guide, y = bw.BuresWassersteinGuide(model), torch.tensor(1e6 + 0.5)
    with pytest.warns(bw.ConvergenceWarning, match="float64"):
        guide.fit(y, progress=False)
    close(guide.fit(y.double(), progress=False).posterior.stddev, 1e-3, rtol=1e-3)


class Plain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Linear(1, 1)

    def forward(self, y):
        shifted(self.shift)(y)


@pytest.mark.parametrize(
    ("route", "wrap"),
    [
        ("fit", lambda m: m),
        ("fit", lambda m: m.forward),
        ("torch", lambda m: pyro.poutine.scale(m.forward, 1.0)),
    ],
)
def test_parameters_of_plain_modules_are_trained(route, wrap):
    model = wrap(module := Plain())
    train(route, model, bw.BuresWassersteinGuide(model), torch.tensor(1.5), steps=220)
    close(module.shift.bias, 1.5, 0.05)


@pytest.mark.parametrize("kind", ["one cycle", "cyclic", "lbfgs"])
def test_cyclic_schedulers_and_an_lbfgs_fallback(kind):
    y, guide = torch.tensor(1.5), bw.BuresWassersteinGuide(model := Plain())
    loss_fn = bw.BuresWassersteinELBO()(model, guide)
    loss_fn(y)
    optimizer = bw.optim.BuresWasserstein(
        guide, fallback=torch.optim.LBFGS if kind == "lbfgs" else None
    )
    schedulers = torch.optim.lr_scheduler
    scheduler = {
        "one cycle": lambda: schedulers.OneCycleLR(optimizer, [1.0, 0.1], total_steps=101),
        "cyclic": lambda: schedulers.CyclicLR(optimizer, [0.1, 0.001], [1.0, 0.1], 25),
        "lbfgs": lambda: schedulers.ConstantLR(optimizer, 1.0),
    }[kind]()

    def closure():
        optimizer.zero_grad()
        (loss := loss_fn(y)).backward()
        return loss

    for _ in range(100):
        optimizer.step(closure)
        scheduler.step()
    close([model.shift.bias[0], guide.loc[0]], 1.5, 0.05)


def test_a_parameter_that_appears_later_is_trained():
    def model(late):
        centre = pyro.param("centre", torch.tensor(0.0)) if late else 0.0
        pyro.sample(
            "y", dist.Normal(pyro.sample("x", dist.Normal(centre, 1.0)), 1.0), obs=torch.tensor(1.0)
        )

    guide = bw.BuresWassersteinGuide(model)
    (loss_fn := bw.BuresWassersteinELBO()(model, guide))(False)
    run_loop(loss_fn, bw.optim.BuresWasserstein(guide), (True,), 220)
    close(pyro.param("centre"), 1, 0.05)


def test_a_mixture_starts_centred_on_a_given_value_and_has_loc_scale():
    guide = Mixture(
        regression,
        num_components=4,
        init_loc_fn=init_to_value(values={"beta": torch.tensor([5.0, -3.0])}),
    )
    guide(*regression_data())
    loc, scale = guide._loc_scale()
    close(loc, [5, -3], 1e-5)
    close(scale, guide.get_posterior().stddev, 1e-5)
