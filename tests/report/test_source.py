"""A result belongs to the data and the parameters that it was fitted on."""

import copy
import io

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam

import torch_bwvi as bw

from ..support import close, fit

Y = [4.0, 5, 6, 5, 4, 6, 5, 5]


def fitted(model, *args):
    return bw.BuresWassersteinGuide(model).fit(*args, progress=False)


def located(y, shift=0.0, batch=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
    pyro.deterministic("shifted", mu + shift)
    with pyro.plate("data", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.as_tensor(y)[rows])


def test_every_call_that_runs_the_model_is_guarded():
    y = torch.tensor(Y)
    result = fitted(located, y)
    chains, draws = result.mcmc(progress=False), result.sample(5)
    y += 3
    for call in (
        result.mcmc,
        result.diagnose,
        result.summary,
        result.to_arviz,
        lambda: result.sample(5, correct=True),
        lambda: result.sample(5, resample=True),
        lambda: draws["shifted"],
        lambda: chains.to_arviz(log_likelihood=True),
    ):
        with pytest.raises(ValueError, match="changed since the fit.*site 'y'.*old data back"):
            call()
    close(result.sample(2000)["mu"].mean(), 5, 0.05)
    close(chains.get_samples()["shifted"].mean(), 5, 0.05)
    y -= 3
    assert result.diagnose().verdict == "good" and torch.equal(draws["shifted"], draws["mu"])


@pytest.mark.parametrize(
    "change",
    ["numpy", "one row", "order", "last batch", "rebound", "longer", "number", "prediction"],
)
def test_changes_wherever_they_lie(change):
    array = np.random.default_rng(0).normal(size=1000).astype("float32")
    held = {"y": torch.as_tensor(array), "scale": 1.0, "shift": torch.zeros(())}

    def model():
        located(held["y"] * held["scale"], held["shift"], 250 if change == "last batch" else None)

    result = fitted(model)
    {
        "numpy": lambda: np.negative(array, out=array) if held["y"].is_cpu else held["y"].neg_(),
        "one row": lambda: held["y"][500].add_(0.1),
        "order": lambda: held["y"].copy_(held["y"].flip(0)),
        "last batch": lambda: held["y"][-1].add_(1),
        "rebound": lambda: held.update(y=held["y"] + 1),
        "longer": lambda: held.update(y=held["y"].repeat(2)),
        "number": lambda: held.update(scale=2.0),
        "prediction": lambda: held["shift"].add_(1),
    }[change]()
    with pytest.raises(ValueError, match="changed since the fit"):
        result.summary()


def test_a_plain_density_is_guarded_and_rounding_is_no_change():
    centre, order = torch.full([2], 3.0), [slice(None)]
    rows = 100 + torch.randn(5000, 2)
    result = fit(lambda x: -((rows[order[0]] - centre - x) ** 2).sum() / 2, torch.zeros(2))
    order[0] = torch.randperm(5000)  # the same sum, rounded otherwise
    assert result.diagnose().verdict == "good"
    centre += 0.1
    for call in (result.diagnose, lambda: bw.plots.flow(result)):
        with pytest.raises(ValueError, match="changed since the fit"):
            call()


def test_ctrl_c_in_the_last_call_of_a_fit_loses_nothing():
    calls, y = [0, None], torch.tensor(Y)

    def model():
        calls[0] += 1
        if calls[0] == calls[1]:
            raise KeyboardInterrupt
        located(y)

    for _ in range(2):  # the first fit counts the calls
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        result = fitted(model)
        counted, calls[:] = calls[1], [0, calls[0]]
    assert result.converged and calls[1] == counted + 1
    calls[1] = None
    y += 1
    with pytest.raises(ValueError, match="changed since the fit"):
        result.diagnose()


def test_bounds_from_the_data_stay_those_of_the_fit():
    cap = torch.tensor(2.0)
    result = fitted(lambda: pyro.sample("x", dist.Uniform(0 * cap, cap)))
    cap *= 50
    close(result.sample(4000)["x"].mean(), 1, 0.05)


def groups(level, y):
    with pyro.plate("data", len(y)):
        z = pyro.sample("z", dist.Normal(level, 1.0))
        pyro.deterministic("gap", z - level)
        pyro.sample("y", dist.Normal(z, 1.0), obs=y)


def with_param(y):
    groups(pyro.param("level", torch.tensor(0.0)), y)


def with_positive_param(y):
    groups(pyro.param("level", torch.tensor(9.0), dist.constraints.positive), y)


class Module(PyroModule):
    def __init__(self):
        super().__init__()
        self.part = PyroParam(torch.tensor(1.0), dist.constraints.positive)
        self.rest = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, y):
        groups(self.part + self.rest, y)


def with_network():
    layer = torch.nn.Linear(1, 1)
    return lambda y: groups(pyro.module("layer", layer, True)(y.new_zeros(1))[0], y)


@pytest.mark.parametrize("clears", [False, True])
@pytest.mark.parametrize("make", [lambda: with_param, Module, with_network])
def test_a_result_keeps_the_values_of_the_parameters(make, clears):
    model, y = make(), torch.tensor(Y)
    first = fitted(model, y)
    pyro.clear_param_store() if clears else None
    second = fitted(model, y + 10)
    store = copy.deepcopy({k: x.detach() for k, x in pyro.get_param_store().items()})
    chains = first.mcmc(progress=False)
    for table in (chains.summary(), first.summary()):
        close(table["z"]["mean"], (y + 5) / 2, 0.1)
        close(table["gap"]["mean"], (y - 5) / 2, 0.1)
    assert first.diagnose().verdict == second.diagnose().verdict == "good"
    data = chains.to_arviz(20, log_likelihood=True)
    z = torch.tensor(data.posterior["z"].values)
    close(data.log_likelihood["y"].values, dist.Normal(z, 1.0).log_prob(y), 1e-4)
    torch.testing.assert_close(dict(pyro.get_param_store().items()), store, rtol=0, atol=0)


def saved(thing, **options):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **{"weights_only": False, **options})


@pytest.mark.parametrize("model", [with_param, with_positive_param])
def test_a_saved_result_needs_no_store_and_fills_none(model):
    y = torch.tensor(Y)
    result = saved(fitted(model, y))
    pyro.clear_param_store()
    close(result.mcmc(progress=False).summary()["gap"]["mean"], (y - 5) / 2, 0.1)
    assert not pyro.get_param_store().keys()


def test_a_model_that_cannot_be_pickled_is_left_behind():
    y = torch.tensor(Y)
    result = fitted(lambda: located(y))
    again = saved(result)
    close(again.sample(2000)["mu"].mean(), 5, 0.05)
    close(again.summary()["mu"]["sd"], 8**-0.5, 1e-3)
    with pytest.raises(ValueError, match="could not be pickled"):
        again.mcmc()
    assert copy.deepcopy(result).diagnose().verdict == "good"
    plain = saved(fit(lambda x: -(x - 2).square().sum(), torch.zeros(1)))
    close(plain.summary()["x"]["mean"], 2, 1e-3)


def test_saved_draws_keep_their_deterministic_sites_apart():
    draws = fitted(lambda: located(torch.tensor(Y), 1.0)).sample(5)
    again = saved(draws, weights_only=True)
    assert list(again) == ["mu"] and torch.equal(again["shifted"], draws["mu"] + 1)
