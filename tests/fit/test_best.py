"""No phase goes on losing ELBO, and a fit that does not converge gives its best state."""

from dataclasses import replace
from itertools import accumulate

import pytest

import torch_bwvi as bw
from torch_bwvi._fit.whitened import averaging, controller, newton
from torch_bwvi._fit.whitened.state import Phase

from ..mixed_models import MixedModel, Term
from ..support import close, mixture, unconverged
from .test_everyday import fitted


def bent_valley():
    return MixedModel("poisson", 1000, [Term("levels", 8, 0.7, False)])


def thrown(q, factor=1e-6):
    """Far downhill, and so narrow that bounded steps would take very long to come back."""
    return replace(q, loc=q.loc + 1).scaled(factor)


def test_averaging_goes_back(monkeypatch):
    expected, advance, calls = fitted(bent_valley())[1], averaging._advance, []

    def throwing(*args):
        memory, report = advance(*args)
        calls.append(report.elbo)
        if len(calls) == 4:
            memory = replace(memory, iterate=thrown(memory.iterate))
        return memory, report

    monkeypatch.setattr(averaging, "_advance", throwing)
    result = fitted(bent_valley())[1]
    assert result.converged and sum(elbo < expected.elbo - 20 for elbo in calls) == 1
    close(result.elbo, expected.elbo, 0.3)


def test_a_mixture_goes_back_for_a_mode_that_it_lost(monkeypatch):
    advance, lost = averaging._advance, []

    def losing(objective, memory, *args):
        memory, report = advance(objective, memory, *args)
        q = memory.iterate
        if q.count > 1 and memory.window.before is not None and not lost:
            lost.append(q)
            memory = replace(memory, iterate=replace(q, loc=q.loc.abs()))  # costs log 2
        return memory, report

    def two_wells(x):
        return -2 * (x.abs() - 4).square().sum(-1)

    monkeypatch.setattr(averaging, "_advance", losing)
    start = mixture([0.5, 0.5], [[-3.0], [3.0]], 1.0)
    result = bw.fit(two_wells, start, learn_weights=False, progress=False)
    assert result.converged and lost
    close((result.posterior.sample((4000,)) < 0).double().mean(), 0.5, 0.04)


def test_newton_goes_back(monkeypatch):
    expected, renew, handed_on = fitted(bent_valley())[1], newton._renew, []

    def throwing(objective, state, memory):
        state = renew(objective, replace(state, q=thrown(state.q)), memory)
        handed_on.append(state.q.loc[0])
        return state

    monkeypatch.setattr(newton, "_renew", throwing)
    result = fitted(bent_valley(), search=False)[1]  # whose own fits would be thrown too
    assert result.converged and handed_on
    close(handed_on[-1][:3], expected.posterior.mean[:3], 0.2)
    close(result.elbo, expected.elbo, 0.3)


@unconverged
def test_a_later_stop_is_never_much_worse():
    elbos = [fitted(bent_valley(), max_steps=steps)[1].elbo for steps in range(1, 24, 4)]
    # Until the nested search ends, each of four globals is held about a nat too narrow.
    assert max(best - own for best, own in zip(accumulate(elbos, max), elbos, strict=True)) < 4


@pytest.mark.parametrize("factor", [1e3, 1e30], ids=["overflow", "runaway"])
def test_steps_that_go_astray_are_not_blamed_on_the_model(factor, monkeypatch):
    expected, step = fitted(bent_valley())[1], controller.step

    def astray(objective, state):
        state, report = step(objective, state)
        if state.phase is Phase.AVERAGING:
            lost = state.q.scaled(factor)
            return replace(state, q=lost), report._replace(missing=0.5, stop="noise")
        return state, report

    monkeypatch.setattr(controller, "step", astray)
    with pytest.warns(bw.ConvergenceWarning, match="this is the best state that it saw"):
        result = fitted(bent_valley())[1]
    assert result.reason in ("noise", "diverged")
    close(result.elbo, expected.elbo, 4.0)
