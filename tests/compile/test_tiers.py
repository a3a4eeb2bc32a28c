"""Each tier against the plain call."""

import random
import warnings

import pytest
import torch

from torch_bwvi._compile import Compiler, Tiles, compiler, inductor
from torch_bwvi._compile.prices import Prices

from ..support import close
from .programs import COLUMNS, ROWS, program

needs_a_compiler = pytest.mark.skipif(not inductor.has_compiler(), reason="no C++ compiler")


def compare(function, runner, calls=5):
    """On inputs that it must leave as they are, and with results that later calls must."""
    inputs = torch.randn(calls, 2, ROWS, COLUMNS)
    before = inputs.clone()
    found = [runner.run(function, *pair) for pair in inputs]
    assert torch.equal(inputs, before)
    for pair, results in zip(inputs, found, strict=True):
        for result, expected in zip(results, function(*pair), strict=True):
            close(result, expected, 1e-9, rtol=1e-9)


@pytest.mark.parametrize("first", range(0, 200, 20))
def test_generated_programs_are_replayed(first, float64, replayed):
    for seed in range(first, first + 20):
        data, runner = torch.randn(ROWS, COLUMNS), Compiler("auto")
        before = data.clone()
        compare(program(seed, data), runner)
        assert (runner.tier, runner.refusals, runner.obstacle) == (replayed, {}, ""), seed
        assert torch.equal(data, before)


@needs_a_compiler
def test_a_generated_program_is_compiled_once_for_any_data(float64, fused):
    from torch._dynamo.utils import counters

    def state():
        validates = torch.distributions.Distribution._validate_args
        return validates, torch.get_num_threads(), random.getstate(), torch.is_grad_enabled()

    for _ in range(2):
        hits, before = counters["inductor"]["fxgraph_cache_hit"], state()
        data, runner = torch.randn(ROWS, COLUMNS), Compiler(True)
        data[0] = data[0].abs()  # a mask, which sets a shape
        data[0, 0] *= -1
        with warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)
            compare(program(3, data, length=30), runner)
        assert (runner.tier, runner.obstacle) == (fused, "")
        assert state() == before
    assert counters["inductor"]["fxgraph_cache_hit"] == hits + 1


def writes_to_its_input(x):
    return x.add_(1) - 1


def by_numpy(x):
    return x + torch.tensor(x.cpu().numpy() ** 2)


def hidden_number(x):
    return x * torch.tensor([x[0], x[1], 1])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * x.sum().item(), "into a number"),
        (by_numpy, "NumPy or Python (in by_numpy, at line "),
        (lambda x: x * sum(x.tolist()), "NumPy or Python"),
        (lambda x: x[x > 0].sum(), "shape"),
        (lambda x: x + 0 * torch.randn(3), "random"),
        (writes_to_its_input, "add_ changes a tensor that outlives the call"),
        (hidden_number, "differed"),
        (lambda x: x.exp() if x[0] > 0 else x.sin(), "branches vary"),
    ],
)
def test_what_a_recording_would_miss_is_not_replayed(function, reason):
    runner = Compiler("auto")
    for x in torch.randn(30, 3):
        close(runner.run(function, x.clone()), function(x.clone()), 1e-6)
    assert reason in runner.refusals[function]


@pytest.mark.parametrize("is_training", [True, False])
def test_running_statistics_change_only_as_the_plain_calls_change_them(is_training):
    def normed(statistics):
        return lambda x: torch.nn.functional.batch_norm(x, *statistics, training=is_training)

    ours, theirs, runner = torch.ones(2, 3), torch.ones(2, 3), Compiler("auto")
    function = normed(ours)
    for x in torch.randn(6, 5, 3):
        close(runner.run(function, x), normed(theirs)(x), 1e-6)
    assert torch.equal(ours, theirs) and bool(runner.refusals) == is_training


def test_a_rare_branch_or_error_takes_the_plain_call(replayed):
    def function(x):
        try:
            return torch.linalg.cholesky(x) if x.sum() < 100 else x
        except torch.linalg.LinAlgError:
            return -x

    runner = Compiler("auto")
    for value in [-1.0, *range(1, 20), 200.0, -4.0, 9.0]:
        x = torch.full((1, 1), float(value))
        close(runner.run(function, x), function(x))
    assert (runner.tier, runner.refusals) == (replayed, {})


def test_parameters_and_data_that_change_are_followed():
    weight, data, calls = torch.ones(3, requires_grad=True), torch.ones(3), []

    def function(x):
        calls.append(1)
        return x * weight.exp()[1:].sum() + data.log()

    runner = Compiler("auto")
    for step, x in enumerate(torch.randn(20, 3)):
        with torch.no_grad():
            weight += 0.1
            if step == 10:
                data *= 2
        close(runner.run(function, x), x * weight.exp()[1:].sum() + data.log(), rtol=1e-5)
    assert len(calls) < 10


def test_a_number_that_changes_is_caught_by_a_later_check():
    factor, runner = [1.0], Compiler("auto")

    def function(x):
        return x * factor[0]

    for step, x in enumerate(torch.randn(50, 3)):
        factor[0] = 1.0 if step < 5 else 1.01
        found = runner.run(function, x)
    close(found, 1.01 * x)
    assert runner.lapses == 1


@pytest.mark.parametrize(("fault", "words"), [(1.0, ""), (1.01, "given up"), (None, "TypeError")])
def test_inductor_is_asked_only_when_it_would_pay_and_is_checked(fault, words, monkeypatch):
    made = []

    def stand_in(program, example):
        made.append(float(fault))
        return lambda inputs: [fault * inputs[0].sin().cos()]

    monkeypatch.setattr(compiler, "Inductor", type("Inductor", (), {"__new__": staticmethod(
        lambda _, *args: stand_in(*args)
    )}))  # fmt: skip
    monkeypatch.setattr(compiler, "has_compiler", lambda: True)
    runner, function = Compiler("auto"), lambda x: x.sin().cos()
    for x in torch.randn(100, 3, device="cpu"):
        runner.run(function, x)
    assert not made and not runner.obstacle
    runner.expect(1e6)
    for x in torch.randn(3, 3, device="cpu"):
        close(runner.run(function, x), function(x))
    assert words in runner.obstacle and len(made) == (fault is not None)


def test_sizes_share_a_recording_until_one_deserves_its_own():
    tiles = Tiles(Prices(operation=0.5, overhead=100), work=lambda size: 10 * size[0], patience=0)
    assert [tiles.choose((n,)) for n in (7, 1, 8, 15)] == [(8,)] * 4
    assert tiles.choose((100,)) is None  # thirteen tiles cost more than a plain call
    assert [tiles.choose((100,)) for _ in range(20)][-1] == (100,)
