"""CUDA graphs. Without a GPU, a stand-in for the capture refuses what CUDA would."""

import gc
from types import SimpleNamespace

import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._compile import Compiler, graph, replay

from ..support import Operations, close, eight_schools, eight_schools_exact
from .programs import COLUMNS, ROWS, program
from .test_tiers import compare


@pytest.fixture
def graphs(device, monkeypatch):
    """The graphs that are made."""
    made, capture = [], graph._capture

    def stand_in(step, *_):
        seen = []

        def run():
            with Operations() as watch:
                step()
            seen[1:] = [watch.shapes]
            if watch.waits or seen[0] != seen[-1]:
                pytest.fail(f"A graph waits for {watch.waits}, or its shapes vary.")

        return SimpleNamespace(replay=run)

    if device.type == "cpu":
        monkeypatch.setattr(graph, "DEVICE_TYPE", "cpu")
        monkeypatch.setattr(torch.cuda, "graph_pool_handle", tuple)
    own = stand_in if device.type == "cpu" else capture
    monkeypatch.setattr(graph, "_capture", lambda *args: made.append(own(*args)) or made[-1])
    return made


def test_what_is_captured_has_fixed_shapes_and_reads_nothing_back(graphs, float64):
    for seed in range(200, 230):
        runner = Compiler("auto")
        compare(program(seed, torch.randn(ROWS, COLUMNS)), runner)
        assert (runner.tier, runner.refusals, runner.obstacle) == ("CUDA graphs", {}, ""), seed
    assert len(graphs) > 25


def test_a_branch_lies_between_two_graphs(graphs):
    def function(x):
        y = x.sin().exp().cos()
        return (y + x).tanh().square() if x[0] < 100 else y

    runner, inputs = Compiler("auto"), torch.randn(9, 3)
    inputs[6, 0] = 200
    for x in inputs:
        close(runner.run(function, x), function(x), 1e-6)
    assert len(graphs) == 2 and runner.tier == "CUDA graphs"


def test_chains_in_graphs_are_right(graphs):
    chains = bw.BuresWassersteinGuide(eight_schools).fit(progress=False).mcmc(1000, progress=False)
    assert chains.converged and repr(chains).endswith("by vmap, in CUDA graphs")
    close(chains.get_samples()["tau"].std(), eight_schools_exact()[1], rtol=0.15)


@pytest.mark.parametrize("can_be_captured", [True, False])
def test_a_capture_changes_no_setting_even_if_it_fails(can_be_captured, gpu_only, monkeypatch):
    def function(x):
        y = x.sin().exp().cos()
        return y * 2 if x[0] < 100 else y

    def state():
        return torch.cuda.current_stream(), torch.cuda.get_rng_state().tolist(), gc.isenabled()

    if not can_be_captured:
        monkeypatch.setattr(replay, "may_wait", lambda *_: False)
    runner, inputs, before = Compiler("auto"), torch.randn(5, 3), state()
    for x in inputs:
        close(runner.run(function, x), function(x), 1e-6)
    assert runner.tier == ("CUDA graphs" if can_be_captured else "a replay") and state() == before
    assert ("Not captured" in runner.obstacle) != can_be_captured
    for x in torch.randn(5, 3):  # the generator works, and so does the next capture
        close(runner.run(torch.cos, x), x.cos())
    assert runner.tier == "CUDA graphs"
