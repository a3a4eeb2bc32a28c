"""Time, Ctrl-C and memory. The clock is one that each look advances, so no test is timed."""

import itertools
import math
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample
from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK
from scipy import sparse

import torch_bwvi as bw
from torch_bwvi._core import limits, memory
from torch_bwvi._core.atomic import interruptible
from torch_bwvi._fit.search import run as modes
from torch_bwvi._gaussian.sparse import core, minimum_degree, ordering

from .support import fit, scattered, unconverged


def random_graph(size):
    ends = np.random.default_rng(0).integers(size, size=(2, 4 * size))
    graph = sparse.csr_array((np.ones(4 * size), tuple(ends)), (size, size))
    return sparse.csr_array(sparse.triu(graph, 1) + sparse.triu(graph, 1).T).astype(bool)


def games(size):
    a, b = torch.randint(size, (2, 4 * size))
    return lambda x: -x.square().sum() - (x[a] - x[b]).square().sum()


def late_from(monkeypatch, module, name):
    """Let an hour pass when this function is entered. Returns the calls that ran to their end."""
    function, now, finished = getattr(module, name), time.monotonic, []

    def late(*args):
        monkeypatch.setattr(time, "monotonic", lambda: now() + 3600)
        finished.append(function(*args))
        return finished[-1]

    monkeypatch.setattr(module, name, late)
    return finished


@pytest.mark.parametrize(
    ("module", "name"), [(ordering, "find_levels"), (modes, "scout")], ids=["ordering", "modes"]
)
def test_a_long_phase_is_cut_at_max_seconds(module, name, monkeypatch):
    finished = late_from(monkeypatch, module, name)
    start = scattered(3, 300, 1.0) if module is modes else torch.zeros(300)
    with pytest.warns(bw.ConvergenceWarning, match="max_seconds"):
        result = fit(games(300), start, covariance="sparse", max_seconds=600)
    assert not finished and result.reason == "max_seconds"
    assert result.posterior.variance.isfinite().all()


@unconverged
@pytest.mark.parametrize("call", ["fit", "mcmc"])
def test_max_seconds_holds_within_a_tenth(call, monkeypatch):
    """Each call of the model takes a second. A replay takes none, but cannot make the sites."""
    now, seconds = [0.0], [0.0]

    def model():
        now[0] += seconds[0]
        x = pyro.sample("x", dist.Gamma(1.0, 1.0).expand([9]).to_event(1))
        pyro.deterministic("first", x[0] if x[0] > 0 else -x[0])

    guide = bw.BuresWassersteinGuide(model)
    run = partial(guide.fit, compile=False)
    run = run if call == "fit" else partial(guide.fit(progress=False).mcmc, 10**5, 4)
    began = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    now[0], seconds[0] = began, 1.0
    found = run(max_seconds=300, progress=False)
    assert "max_seconds" in found.message and 270 <= now[0] - began <= 330


class Plated(PyroModule):
    def __init__(self):
        super().__init__()
        self.mu = PyroSample(dist.Normal(0.0, 1.0))

    def forward(self):
        mu = self.mu
        with pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 3, dim=-1):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.ones(2, 3))


@unconverged
@pytest.mark.parametrize("call", ["fit", "mcmc", "diagnose", "loss", "guide"])
def test_ctrl_c_as_a_block_is_entered_or_left_changes_no_global_state(call):
    model = Plated()
    guide, loss = bw.BuresWassersteinGuide(model), bw.BuresWassersteinELBO()
    result = guide.fit(progress=False)
    run = {
        "fit": lambda: guide.fit(max_steps=1, progress=False),
        "mcmc": lambda: result.mcmc(progress=False),
        "diagnose": result.diagnose,
        "loss": lambda: loss.loss(model, guide),
        "guide": guide,
    }[call]

    def state():
        pyros = _PYRO_STACK, _DIM_ALLOCATOR._stack, *(x._pyro_context.cache for x in (model, guide))
        torchs = torch._C._len_torch_function_stack(), torch._C._len_torch_dispatch_stack()
        is_in_vmap = torch._C._are_functorch_transforms_active()
        return (
            *map(len, pyros),
            model._pyro_context.active,
            *torchs,
            is_in_vmap,
            dist.Normal._validate_args,
        )

    def trace(frame, event, _):
        code = frame.f_code
        is_block = code.co_name in ("__enter__", "__exit__") and "tqdm" not in code.co_filename
        if is_block and event == "line" and next(lines) == chosen:
            raise KeyboardInterrupt
        return trace if is_block else None

    before, tracer, kept = state(), sys.gettrace(), []
    for chosen in range(0, 60) if call == "guide" else range(0, 900, 23):  # noqa: B007
        lines = itertools.count()
        sys.settrace(trace)
        try:
            run()
        except KeyboardInterrupt as error:
            kept.append(error)  # as a notebook does
        finally:
            sys.settrace(tracer)
        assert state() == before and torch.is_grad_enabled()
    assert kept and guide.fit(progress=False).converged


def test_ctrl_c_stops_a_recording_though_an_error_is_raised_over_it():
    armed = []

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        if armed and torch._C._len_torch_dispatch_stack():
            try:
                raise armed.pop()
            finally:
                raise RuntimeError("a block was half left")
        pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.ones(()))

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    armed.append(KeyboardInterrupt)
    with pytest.warns(bw.ConvergenceWarning, match="interrupted"):
        result.mcmc(progress=False)


def test_a_time_limit_that_ctrl_c_left_open_ends_with_its_call():
    block, inside = limits.time_limit(0.0), []

    @interruptible
    def call():
        block.__enter__()
        inside.append(limits.seconds_left())
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        call()
    assert inside[0] < 0 and limits.seconds_left() == math.inf
    with suppress(ValueError):  # its token is of the call's context
        block.__exit__(None, None, None)


def test_an_error_after_an_earlier_ctrl_c_is_raised_as_it_is():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(ZeroDivisionError):
            interruptible(lambda: 1 / 0)()


def test_a_program_that_exits_at_ctrl_c_still_exits():
    def call():
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt:
            sys.exit(3)

    with pytest.raises(SystemExit):
        interruptible(call)()


def test_another_process_finds_the_same_order(monkeypatch):
    graph = random_graph(500)
    assert np.array_equal(ordering._in_another_process(graph), minimum_degree.find_order(graph))


@pytest.mark.parametrize("stop", [limits.OutOfTime, KeyboardInterrupt])
def test_a_stop_ends_that_process(stop, monkeypatch):
    jobs, start, looks = [], subprocess.Popen, itertools.count()

    def check_time():
        if next(looks):
            raise stop

    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: jobs.append(start(*a, **k)) or jobs[0])
    monkeypatch.setattr(ordering, "check_time", check_time)
    with pytest.raises(stop):
        ordering.minimum_degree_order(random_graph(30_000))
    assert jobs[0].wait() != 0


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/task", {"job/memory.max": 5, "job/task/memory.max": "max"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 5, "cpu/job/memory.max": 1}),
    ],
)
def test_the_caps_of_the_process_and_its_parents_are_read(line, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": f"3:cpu:/job\n{line}", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory._control_group_caps(tmp_path) == [5]


def test_a_cap_by_ulimit_refuses_a_fit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**30, 2**30))
    with torch.device("cpu"), pytest.raises(ValueError, match="this process may use"):
        fit(lambda x: -x.square().sum(), torch.zeros(6000), covariance="dense")


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
def test_superlu_out_of_memory_is_a_refusal(error, monkeypatch):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(core, "splu", fail)
    with pytest.raises(ValueError, match="does not fit in memory.*low_rank"):
        core._in_given_order(sparse.eye(3))
