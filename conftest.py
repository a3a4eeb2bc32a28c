"""Set-up shared by the tests and by the examples in docstrings."""

import gc
import os

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw

os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)  # the suite runs in several processes


def pytest_collection_finish():
    gc.freeze()  # or each collection would walk all of torch's and Pyro's objects


@pytest.fixture(autouse=True)
def fresh_state():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


@pytest.fixture(autouse=True)
def docstring_names(doctest_namespace):
    y = torch.tensor([1.0, 2.0, 3.0], device="cpu")
    doctest_namespace.update(torch=torch, pyro=pyro, dist=dist, bw=bw, model=model, y=y)
