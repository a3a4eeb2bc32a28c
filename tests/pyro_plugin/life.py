"""Gaussian models of each structure, and what a user may do to a guide of one, in any order."""

import copy
import inspect
import io
import sys
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch.distributions import Distribution, MultivariateNormal

import torch_bwvi as bw

from ..support import kl, moments, run_svi

SOURCE = str(Path(bw.__file__).parent)


def linear(design, y):
    x = pyro.sample("x", dist.Normal(y.new_zeros(design.shape[-1]), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(x @ design.T, 0.5).to_event(1), obs=y)


def pairs(a, b, y):
    """Noisy differences between the pairs ``a[i], b[i]``."""
    x = pyro.sample("x", dist.Normal(y.new_zeros(2 * len(y)), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(x[..., a] - x[..., b], 0.5).to_event(1), obs=y)


def groups(y):
    mu = pyro.sample("mu", dist.Normal(y.new_zeros(()), 1.0))
    with pyro.plate("groups", len(y), subsample_size=8) as rows:
        effect = pyro.sample("effect", dist.Normal(y.new_zeros(()), 1.0))
        pyro.sample("y", dist.Normal(mu + effect, 0.5), obs=y[rows])


def exact(design, y):
    """Each model is a regression with a standard normal prior, and noise of one half."""
    design, y = design.double(), y.double()
    precision = torch.eye(design.shape[1]) + 4 * design.T @ design
    loc = torch.linalg.solve(precision, 4 * design.T @ y)
    return MultivariateNormal(loc, precision_matrix=precision)


def linear_data(design):
    y = torch.randn(len(design))
    return (design, y), exact(design, y)


def pairs_data(count):
    (a, b), y, eye = torch.randperm(2 * count).view(2, -1), torch.randn(count), torch.eye(2 * count)
    return (a, b, y), exact(eye[a] - eye[b], y)


def groups_data():
    y = torch.randn(20)
    return (y,), exact(torch.cat([torch.ones(20, 1), torch.eye(20)], 1), y)


FORMS = ("auto", "dense", "sparse", "low_rank", "diagonal")
#: A model, a maker of its arguments and posterior, and the forms that a guide may ask for.
STRUCTURES = {
    "dense": (linear, lambda: linear_data(torch.randn(9, 5)), FORMS),
    "diagonal": (linear, lambda: linear_data(torch.rand(6).diag()), FORMS),
    "low rank": (linear, lambda: linear_data(torch.randn(2, 24)), FORMS),
    "sparse": (pairs, lambda: pairs_data(8), FORMS),
    "found sparse": (pairs, lambda: pairs_data(101), ("auto", "sparse", "diagonal")),
    "groups": (groups, groups_data, ("auto", "sparse")),
}


@contextmanager
def ctrl_c(after, event="call", within=SOURCE):
    """Interrupt the block at this call, or line, of the package. Yields a list, filled if so."""
    fired = []

    def trace(frame, what, _):
        nonlocal after
        code = frame.f_code
        # Python cannot unwind a context manager that is interrupted on its way in or out.
        if not code.co_filename.startswith(within) or code.co_flags & inspect.CO_GENERATOR:
            return None
        after -= what == event
        if after < 0:
            fired.append(True)
            raise KeyboardInterrupt  # which also ends the tracing
        return trace if event == "line" else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(KeyboardInterrupt):
            yield fired
    finally:
        sys.settrace(before)


def through_a_file(thing):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


class Life:
    """Each step returns the Gaussian that the guide must still hold, if there is one."""

    STEPS = (
        "fit", "svi", "stop_early", "interrupt", "save", "load", "move", "new_data", "change_form",
    )  # fmt: skip

    def __init__(self, structure, random):
        (self.model, self.make_data, self.forms), self.random = STRUCTURES[structure], random
        self.args, self.exact = self.make_data()
        self.form, self.saved = random.choice(self.forms), []
        self.guide = bw.BuresWassersteinGuide(self.model, covariance=self.form)

    def take(self, step):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            expected = getattr(self, step)()
            if expected is not None and self.random.random() < 0.5:
                self.guide(*self.args)
        is_told = any("drops correlations" in str(x.message) for x in said)
        if expected is not None and not is_told:
            assert kl(self.guide, expected) < 0.1
        assert all(x.is_floating_point() for x in pyro.get_param_store().values())

    def held(self):
        return moments(self.guide.get_posterior()) if list(self.guide.parameters()) else None

    def if_exact(self):
        """Training must not lose the answer, if the guide has it in a form that it may keep."""
        held = self.held()
        is_kept = held is not None and self.form != "diagonal" and kl(held, self.exact) < 1e-3
        return self.exact if is_kept else None

    def fit(self):
        assert self.guide.fit(*self.args, progress=False).converged
        return None if self.form == "diagonal" else self.exact

    def svi(self):
        expected, loss = self.if_exact(), self.random.choice([Trace_ELBO, bw.BuresWassersteinELBO])
        run_svi(self.model, self.guide, self.args, 3, loss())
        # A batch of groups is noisy even at the answer.
        return None if self.model is groups else expected

    def stop_early(self):
        expected = self.if_exact()
        limits = {"max_steps": 0}, {"max_steps": 1}, {"callback": lambda step: True}
        self.guide.fit(*self.args, progress=False, **self.random.choice(limits))
        return expected

    def interrupt(self):
        expected, switches = self.if_exact(), dict(vars(Distribution))
        with ctrl_c(int(5000 ** self.random.random())):
            self.guide.fit(*self.args, progress=False)
        assert dict(vars(Distribution)) == switches and torch.is_grad_enabled()
        return expected

    def save(self):
        if (held := self.held()) is not None:
            things = self.guide.state_dict(), pyro.get_param_store().get_state(), self.guide
            self.saved.append(
                (held, self.form, self.guide._pyro_name, *map(through_a_file, things))
            )
        return held

    def load(self):
        if not self.saved:
            return None
        held, form, name, state, store, guide = copy.deepcopy(self.random.choice(self.saved))
        way = self.random.choice(["state", "store", "pickle"])
        if way == "pickle":
            self.guide, self.form = guide, form
        elif way == "store" and name == self.guide._pyro_name and self.held() is not None:
            pyro.get_param_store().set_state(store)
        else:
            self.guide.load_state_dict(state)
        return held

    def move(self):
        held, dtype = self.held(), self.random.choice([torch.float32, torch.float64])
        self.guide.to(dtype)
        self.args = [x.to(dtype) if x.is_floating_point() else x for x in self.args]
        return held

    def new_data(self):
        dtype, (args, self.exact) = self.args[-1].dtype, self.make_data()
        self.args = [x.to(dtype) if x.is_floating_point() else x for x in args]
        return self.held()

    def change_form(self):
        """A new guide, which is given the old one's state or finds it in the store."""
        held, state = self.held(), self.guide.state_dict()
        is_first = self.guide._pyro_name == "BuresWassersteinGuide"
        self.form = self.random.choice(self.forms)
        self.guide = bw.BuresWassersteinGuide(self.model, covariance=self.form)
        if is_first and self.random.random() < 0.5:
            store = through_a_file(pyro.get_param_store().get_state())
            pyro.clear_param_store()
            pyro.get_param_store().set_state(store)
            self.guide.median(*self.args)
        else:
            pyro.clear_param_store()
            self.guide.load_state_dict(state)
        return held
