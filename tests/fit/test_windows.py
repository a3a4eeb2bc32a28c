"""The stopping rule, on made-up iterates."""

import torch

from torch_bwvi._fit.whitened import windows
from torch_bwvi._fit.whitened.state import Tolerance
from torch_bwvi._gaussian import Diagonal, Particles

from ..support import close


def noisy():
    loc = 0.1 * torch.randn(1, 100).double()
    return Particles.of(loc, Diagonal.independent(torch.ones_like(loc)))


def run(elbo, tolerance, most=400):
    """On independent iterates. Gives the last window and verdict, and all means."""
    window, means = windows.Window(1, 1.0), []
    while True:
        length = 2 * window.step_size**2
        for _ in range(window.size):
            means.append((q := noisy()).loc)
            window = window.add(q, elbo(len(means)) + float(torch.randn(())), length, 1.0, None)
        verdict = windows.judge(window, window.average(q), Tolerance(tolerance, tolerance), 1)
        if verdict.stop or len(means) > most:
            return window, verdict, torch.cat(means)
        window = windows.following(window, window.average(q), verdict)


def test_without_a_drift_the_last_two_windows_are_pooled():
    window, verdict, means = run(lambda step: 0.0, 0.06)
    assert verdict.stop == "converged" and verdict.is_pooled
    pooled = window.average(noisy(), is_pooled=True).loc[0]
    close(pooled, means[-window.steps - window.lag[0] :].mean(0), 1e-12)
    assert pooled.square().sum() / 2 < 0.06


def test_a_steady_rise_is_no_plateau(monkeypatch):
    monkeypatch.setattr(windows, "STOPPING", windows.STOPPING._replace(plateau_gain=1e6))
    assert run(lambda step: 0.0, 1e-4)[1].stop == "plateau"
    assert run(lambda step: 0.3 * step, 1e-4)[1].stop is None
