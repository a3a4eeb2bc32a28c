"""Reduced precision, and state that all threads share."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torch_bwvi as bw
from torch_bwvi._target.shards import _message_device

from ..support import (
    close,
    fit,
    kl,
    regression,
    regression_data,
    regression_posterior,
    run_svi,
    train,
)


def by_product(x, y):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(2), 10.0).to_event(1))
    pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)


class TensorFloat32(TorchFunctionMode):
    """Keeps ten bits of each factor of a float32 product, as tensor cores do."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if (
            getattr(func, "__name__", "") in ("matmul", "__matmul__")
            and args[0].dtype == torch.float32
        ):
            args = [x + (x.half().float() - x).detach() for x in args]
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("route", ["fit", "elbo"])
@pytest.mark.parametrize("rounding", [TensorFloat32, lambda: torch.autocast("cpu", torch.bfloat16)])
def test_rounded_products_leave_the_answer(route, rounding):
    x = 30 * torch.randn(2000, 2)
    y = x @ torch.tensor([7.3, -11.1]) + torch.randn(2000)
    with rounding():
        guide = train(route, by_product, bw.BuresWassersteinGuide(by_product), x, y)
    assert kl(guide, regression_posterior(x, y)) < 0.01


class RoundedConvolutions(TorchFunctionMode):
    """As cuDNN's are by default, while matrix products keep their digits."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.conv1d and args[0].dtype == torch.float32:
            args = [x + (x.half().float() - x).detach() for x in args]
        return func(*args, **(kwargs or {}))


def test_rounded_convolutions_leave_the_answer():
    signal = 30 * torch.randn(2001)
    x = signal.unfold(0, 2, 1)
    y = x @ torch.tensor([7.3, -11.1]) + torch.randn(2000)

    def log_prob(beta):
        predicted = torch.conv1d(signal[None, None], beta[None, None])
        return -(predicted - y).square().sum() / 2 - beta.square().sum() / 200

    with RoundedConvolutions():
        assert kl(fit(log_prob, torch.zeros(2)).posterior, regression_posterior(x, y)) < 0.01


def test_either_tf32_switch_may_be_set():
    """In a process of its own, since torch cannot go back from the newer one to the older."""
    script = """if True:
        import pyro, torch, torch_bwvi as bw
        model = lambda: pyro.sample("x", pyro.distributions.Normal(3.0, 1.0))
        newer = [("fp32_precision", "ieee"), ("fp32_precision", "tf32")]
        for switch in [("allow_tf32", True), *newer * hasattr(torch.backends, "fp32_precision")]:
            setattr(torch.backends.cuda.matmul, *switch)
            pyro.clear_param_store()
            guide = bw.BuresWassersteinGuide(model)
            optim = bw.BuresWassersteinOptim(guide)
            svi = pyro.infer.SVI(model, guide, optim, bw.BuresWassersteinELBO())
            assert abs([svi.step() for _ in range(20)][-1]) < 1e-3
    """
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(bw.__file__).parents[1])


def gaussian_process(step=0.0):
    x = torch.linspace(-10, 10, 14)
    length = pyro.sample("length", dist.Gamma(25.0, 4.0))
    white = pyro.sample("white", dist.Normal(0.0, 1.0).expand([14]).to_event(1))
    kernel = (-((x[:, None] - x) / length).square() / 2).exp() + 1e-4 * torch.eye(14)
    rate = (2 * torch.linalg.cholesky(kernel) @ white).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=(3 + (x / 3).sin()).exp().round())
    pyro.factor("step", step * (white[-1] > 0).float())


@pytest.mark.parametrize("seed", range(3))
def test_rounding_is_told_from_a_jump(seed):
    pyro.set_rng_seed(seed)
    assert bw.BuresWassersteinGuide(gaussian_process).fit(progress=False).converged
    with pytest.warns(bw.ConvergenceWarning, match="jumps as .*'white'"):
        bw.BuresWassersteinGuide(gaussian_process).fit(8.0, progress=False)


def test_a_stock_loss_under_autocast_is_warned_of():
    with torch.autocast(torch.empty(0).device.type), pytest.warns(UserWarning, match="autocast"):
        run_svi(by_product, bw.BuresWassersteinGuide(by_product), regression_data(), 1)


def test_a_grad_scaler_is_refused():
    args, guide = regression_data(), bw.BuresWassersteinGuide(regression)
    loss, scaler = (
        bw.BuresWassersteinELBO()(regression, guide),
        torch.amp.GradScaler(args[0].device.type),
    )
    scaler.scale(loss(*args)).backward()
    with pytest.raises(ValueError, match="GradScaler"):
        scaler.step(bw.optim.BuresWasserstein(guide))


def test_messages_go_to_a_device_that_the_group_serves(monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    assert _message_device("cuda:nccl") == torch.device("cuda", 1)
    assert _message_device("cpu:gloo,cuda:nccl") == torch.device("cpu")


def test_other_threads_are_validated_during_a_fit_and_after_two():
    def is_validated():
        with pytest.raises(ValueError, match="scale"):
            dist.Normal(0.0, -1.0)
        with pytest.raises(ValueError, match="support"):
            dist.Exponential(1.0).log_prob(torch.tensor(-1.0))

    before = dict(vars(torch.distributions.Distribution))
    with ThreadPoolExecutor(4) as pool:

        def log_prob(x):
            pool.submit(is_validated).result()
            return dist.Normal(2.0, 1.0).log_prob(x).sum()

        for result in pool.map(lambda start: fit(log_prob, start), torch.zeros(2, 3)):
            close(result.posterior.mean, 2, 1e-4)
    is_validated()
    assert dict(vars(torch.distributions.Distribution)) == before
