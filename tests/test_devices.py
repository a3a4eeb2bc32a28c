"""Devices and dtypes. Most of this needs no accelerator."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_bwvi as bw
from torch_bwvi._core import numerics as _numerics
from torch_bwvi._fit.whitened import controller
from torch_bwvi._gaussian import Sparse
from torch_bwvi._gaussian.sparse import Structure
from torch_bwvi._pyro.model import joint
from torch_bwvi._pyro.model.density import ModelDensity
from torch_bwvi._pyro.model.layout import tensors_in

from .support import (
    Mixture,
    both_guides,
    chain,
    close,
    fit,
    guides_on,
    regression,
    regression_data,
    regression_evidence,
    regression_posterior,
    run_loop,
    run_svi,
    scattered,
    train,
    unconverged,
)


def test_a_tensor_without_a_device_would_fail_the_tests_below(monkeypatch):
    """They make "meta" the default device, whose tensors hold no numbers."""
    monkeypatch.setattr(torch, "ones_like", lambda x, **_: torch.ones(x.shape, dtype=x.dtype))
    start = torch.zeros(2)
    with torch.device("meta"), pytest.raises(RuntimeError, match="(?i)meta|device"):
        fit(lambda x: -x.square().sum(), start)


def on_its_data(x, y):
    one = x.new_ones(())
    regression(x, y)
    with pyro.plate("pair", 2, device=x.device):
        pyro.sample("rate", dist.Gamma(30 * one, one))
        pyro.sample("share", dist.Uniform(0 * one, 5 * one))


@guides_on("fit elbo trace", "fit torch")
def test_guides_make_no_tensor_without_a_device(Guide, route):
    args = regression_data()
    with torch.device("meta"):
        guide = train(route, on_its_data, Guide(on_its_data), *args, steps=20, draws=200)
        median, quantiles = guide.median(), guide.quantiles([0.1, 0.9])
        Guide(on_its_data).load_state_dict(guide.state_dict())
    assert quantiles["rate"].device == args[0].device
    close(median["beta"], regression_posterior(*args).loc, 0.15)


@both_guides
@pytest.mark.filterwarnings("ignore:Pareto k")
def test_results_make_no_tensor_without_a_device(Guide):
    args = regression_data()
    with torch.device("meta"):
        result = Guide(on_its_data).fit(*args, progress=False)
        evidence, draws = result.diagnose().log_evidence, result.sample(5, resample=True)
        assert "rate[1]" in str(result.summary())
    close(evidence, regression_evidence(*args), 0.05)
    assert draws["rate"].device == args[0].device


def test_pointwise_tables_make_no_tensor_without_a_device():
    y, one = torch.randn(10), torch.ones(())

    def model():
        mu = pyro.sample("mu", dist.Normal(0 * one, one))
        with pyro.plate("data", 10, subsample_size=4, device=y.device) as rows:
            pyro.sample("y", dist.Normal(mu, one).mask(rows > 0), obs=y[rows])

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    with torch.device("meta"):
        data = result.to_arviz(5, log_likelihood=True, posterior_predictive=True)
    assert data.log_likelihood["y"].shape == data.posterior_predictive["y"].shape == (1, 5, 9)


@pytest.mark.filterwarnings("ignore:The linear response")
def test_the_checked_correction_makes_no_tensor_without_a_device():
    y = 1.3 * torch.randn(100)

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(y.new_ones(())))
        effect = pyro.sample("effect", dist.Normal(0 * y, scale).to_event(1))
        pyro.sample("y", dist.Normal(effect, y.new_ones(())).to_event(1), obs=y)

    with torch.device("meta"):
        result = bw.BuresWassersteinGuide(model).fit(progress=False)
        found, draws = result.diagnose(200), result.sample(500, correct=True)["scale"]
    assert found.sites["scale"].sd < -0.2 and draws.std() > 1.3 * result.sample(500)["scale"].std()


@unconverged
@pytest.mark.parametrize(
    "method",
    [
        None,
        *(
            M(0.1)
            for M in (
                bw.methods.SGD,
                bw.methods.RungeKutta,
                bw.methods.JKO,
                bw.methods.ForwardBackward,
            )
        ),
    ],
)
def test_fit_makes_no_tensor_without_a_device(method):
    starts = [torch.zeros(2)]
    starts += [scattered(3, 2, 3.0)] * (not isinstance(method, bw.methods.ForwardBackward))
    for start in starts:
        with torch.device("meta"):
            result = fit(
                lambda x: -0.5 * (x - 10).square().sum(), start, method=method, max_steps=60
            )
        close(result.posterior.mean, 10, 0.7)


@pytest.mark.parametrize(
    ("covariance", "warm_up"),
    [("dense", False), ("sparse", False), ("low_rank", True), ("diagonal", False)],
)
def test_no_phase_makes_a_tensor_without_a_device(covariance, warm_up, monkeypatch):
    """A scale whose effects have no data is searched, and 400 dense latents take subspace steps."""
    monkeypatch.setattr(controller, "_is_costly", lambda *_: warm_up)
    start = torch.zeros(400)

    def log_prob(x):
        return -0.5 * ((x[1:] - 3) / x[0].exp()).square().sum() - 399 * x[0] - 2 * x[0] ** 2

    with torch.device("meta"):
        result = fit(log_prob, start, covariance=covariance)
    assert result.converged
    close(result.posterior.mean[1:], 3, 0.1)
    close(result.posterior.mean[0], 0, 0.3)


@both_guides
def test_to_moves_the_guide_and_the_optimizer_follows(Guide):
    def model(x, y):
        on_its_data(x, y + 0 * pyro.param("shift", torch.zeros(())))

    args, guide = regression_data(), Guide(model)
    loss_fn = bw.BuresWassersteinELBO()(model, guide)
    loss_fn(*args)
    optimizer = bw.optim.BuresWasserstein(guide)
    run_loop(loss_fn, optimizer, args, 3)
    guide.to(torch.float64)
    run_loop(loss_fn, optimizer, [x.double() for x in args], 40)
    assert {x.dtype for x in guide.median().values()} == {torch.float64}
    close(guide.median()["beta"], regression_posterior(*args).loc, 0.02)


def test_a_float32_guide_widens_for_a_matrix_product_with_float64_data():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    guide = train("fit", model, bw.BuresWassersteinGuide(model), *regression_data())
    args = [x.double() for x in regression_data()]
    found = train("fit", model, guide, *args).median()["beta"]
    assert found.dtype == torch.float64
    close(found, regression_posterior(*args).loc, 1e-4)


def test_to_moves_every_tensor_of_the_guide():
    args = regression_data()
    guide = train("fit", on_its_data, bw.BuresWassersteinGuide(on_its_data), *args).to("meta")
    held = [*guide.parameters(), *guide.buffers(), *tensors_in(guide._layout)]
    held += [site["value"] for site in guide.prototype_trace.nodes.values()]
    with pyro.validation_enabled(False):
        assert len(held) > 10 and {x.device.type for x in (*held, *guide().values())} == {"meta"}


class Dtypes(TorchDispatchMode):
    """Notes the dtype of every result."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.dtypes.add(getattr(result, "dtype", None))
        return result


@guides_on("fit elbo", "torch")
def test_a_device_without_float64_is_never_given_it(Guide, route, monkeypatch):
    for module in (_numerics, joint):
        monkeypatch.setattr(module, "has_float64", lambda device: False)
    args, watch, total = regression_data(), Dtypes(), ModelDensity.log_prob

    def watched(density, point):
        with watch:
            return total(density, point)

    monkeypatch.setattr(ModelDensity, "log_prob", watched)
    guide = train(route, regression, Guide(regression), *args, draws=200)
    given = [*guide.state_dict().values(), *guide(*args).values(), guide.get_posterior().mean]
    assert torch.float32 in watch.dtypes
    assert torch.float64 not in watch.dtypes | {x.dtype for x in given}
    close(guide.median()["beta"], regression_posterior(*args).loc, 0.1)
    monkeypatch.setattr(joint, "has_float64", lambda device: True)  # where it would be
    guide.fit(*args, progress=False)
    assert torch.float64 in watch.dtypes


class Refusing(TorchDispatchMode):
    """Fails on the operations that a device lacks."""

    def __init__(self, *names):
        super().__init__()
        self.names = names

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert not str(func).startswith(self.names), func
        return func(*args, **(kwargs or {}))


@unconverged
@pytest.mark.parametrize(
    ("Guide", "form"),
    [
        (Mixture, "dense"),
        (bw.BuresWassersteinGuide, "sparse"),
        (Mixture, "low_rank"),
        (bw.BuresWassersteinGuide, "diagonal"),
    ],
)
def test_deterministic_algorithms_suffice_and_change_no_result(Guide, form):
    def run():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        y, guide = torch.randn(3), Guide(chain, covariance=form)
        run_svi(chain, guide, (y,), 3)
        run_svi(chain, guide, (y,), 3, bw.BuresWassersteinELBO())
        return guide.fit(y, max_steps=15, progress=False).posterior.mean

    # The operations that CUDA then refuses, by torch's documentation.
    names = "median.dim", "nanmedian.dim", "kthvalue", "cumsum", "put", "histc", "scatter_reduce"
    expected = run()
    torch.use_deterministic_algorithms(True)
    try:
        with Refusing(*(f"aten.{name}" for name in names)):
            close(run(), expected, 0.01)
            with pytest.raises(AssertionError, match="median.dim"):
                expected.median(0)
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_structure_keeps_all_it_knows_on_another_device():
    whole = Structure.of_groups(13, np.arange(1, 13).reshape(6, 2), torch.device("cpu"))
    batch = whole.for_groups(2, lambda: np.arange(1, 5).reshape(2, 2))
    moved = batch.on(torch.device("meta"))
    assert moved.multiple == 3 and moved.order.is_meta and moved.levels[0].left.is_meta
    family = Sparse.independent(torch.ones(1, 13), whole).map(lambda x: x.to("meta"))
    assert pickle.loads(pickle.dumps(family)).structure.order.is_meta


class Synchronisations(TorchFunctionMode):
    """Counts calls that make the host wait: reads of a value, and checked factorisations."""

    NAMES = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "cpu", "numpy"}
    NAMES |= {"nonzero", "equal", "linalg_eigh", "linalg_svd", "linalg_cholesky", "linalg_solve"}
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in self.NAMES
        return func(*args, **(kwargs or {}))


@unconverged
@pytest.mark.parametrize(
    ("dim", "count", "covariance", "most"),
    [
        *((*size, "auto", 10) for size in [(2, 1), (40, 1), (450, 1), (2, 3), (12, 40)]),
        (450, 1, "dense", 16),
    ],
)
def test_a_step_of_fit_synchronises_a_few_times(dim, count, covariance, most):
    start = scattered(count, dim, 1.0) if count > 1 else torch.zeros(dim)
    counts = []
    with Synchronisations() as seen:
        options = {
            "max_steps": 25,
            "covariance": covariance,
            "learn_weights": False,
            "compile": False,  # or each step after a callback would check its recordings
            "callback": lambda _: counts.append(seen.count),
        }
        fit(lambda x: (9 * x - x.exp()).sum(), start, **options)
    # The step that ends the approach also checks the pattern, or looks for a saddle.
    assert 0 < torch.tensor(counts).diff().sort().values[:-1].max() <= most


@pytest.mark.parametrize(("dim", "count"), [(2, 1), (40, 1), (2, 3), (12, 40)])
@pytest.mark.parametrize("Loss", [bw.BuresWassersteinELBO, Trace_ELBO])
def test_a_step_of_svi_synchronises_a_few_times(dim, count, Loss):
    args, guide, loss = (
        regression_data(columns=dim),
        Mixture(regression, num_components=count),
        Loss(),
    )
    with pyro.validation_enabled(False):
        run_svi(regression, guide, args, 1, loss)
        with Synchronisations() as seen:
            run_svi(regression, guide, args, 1, loss)
    assert 0 < seen.count <= 15
