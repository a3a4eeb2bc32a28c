"""A guide after its first fit: loaded, stopped, interrupted, moved and given new data."""

import bisect
import warnings
from random import Random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO
from torch.distributions import MultivariateNormal

import torch_bwvi as bw

from ..support import Mixture, close, kl, moments, run_loop, run_svi, train, unconverged
from .life import SOURCE, STRUCTURES, Life, ctrl_c, groups, groups_data, pairs, pairs_data

Guide = bw.BuresWassersteinGuide
both_losses = pytest.mark.parametrize("Loss", [bw.BuresWassersteinELBO, Trace_ELBO])
pytestmark = pytest.mark.filterwarnings("ignore:The guide held a sparse covariance, and the sparse")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("structure", STRUCTURES)
def test_any_sequence_of_steps_ends_at_the_closed_form(structure, seed):
    pyro.set_rng_seed(seed)
    life = Life(structure, random := Random(f"{structure} {seed}"))
    for step in random.choices(Life.STEPS, k=16):
        print(step, life.form)  # shown if it fails
        life.take(step)
    assert life.guide.fit(*life.args, progress=False).converged
    best = life.exact
    if life.form == "diagonal":
        best = MultivariateNormal(best.loc, torch.diag(1 / best.precision_matrix.diagonal()))
    assert kl(life.guide, best) < 0.02


def fitted(form, count=8):
    args, exact = pairs_data(count)
    return train("fit", pairs, Guide(pairs, covariance=form), *args), args, exact


@pytest.mark.parametrize("change", ["step", "batch", "same form", "other form", "store"])
def test_the_state_changes_at_once_wherever_ctrl_c_falls(change):
    model, (args, _) = (groups, groups_data()) if change == "batch" else (pairs, pairs_data(3))
    guide = train("fit", model, Guide(model, covariance="sparse"), *args)
    start, name, store = Guide(model), guide._pyro_name, pyro.get_param_store()
    other = fitted("sparse" if change == "same form" else "dense", 3)[0]
    start.load_state_dict(guide.state_dict())
    saved = store.get_state()
    saved = {
        part: {k.replace(other._pyro_name, name): v for k, v in x.items() if other._pyro_name in k}
        for part, x in saved.items()
    }

    def run(lines):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide.load_state_dict(start.state_dict())
        vars(guide).pop("_epochs", None)  # so that each run has the same batch
        optimizer = bw.optim.BuresWasserstein(guide)
        if change in ("step", "batch"):
            optimizer.zero_grad()
            Trace_ELBO().differentiable_loss(model, guide, *args[:-1], args[-1] + 1).backward()
        elif change == "store":
            store.set_state(
                {**saved, "params": {k: v.detach() for k, v in saved["params"].items()}}
            )
        with ctrl_c(lines, "line", f"{SOURCE}/_pyro/guide") as fired:
            if change in ("step", "batch"):
                optimizer.step()
            else:
                guide.state_dict() if change == "store" else guide.load_state_dict(
                    other.state_dict()
                )
        return fired, moments(guide.get_posterior())

    before, after = moments(start.get_posterior()), run(10**9)[1]
    assert kl(before, after) > 1e-4
    # The state is written last. So the lines are sampled from the end, at gaps that grow.
    end = bisect.bisect(range(1024), False, key=lambda lines: not run(lines)[0])
    ends = set()
    for lines in {end - int(1.3**power) for power in range(30)} & set(range(end)):
        fired, found = run(lines)
        gaps = kl(found, before), kl(found, after)
        assert fired and min(gaps) < 1e-9
        ends.add(gaps[0] < gaps[1])
    assert 20 < end < 1024 and False in ends


def has_the_links(guide, exact):
    """A link outside the pattern is zero."""
    return (guide.get_posterior().precision_matrix[exact.precision_matrix != 0].abs() > 1e-5).all()


def assert_learns(guide, exact, Loss, train):
    """Single draws have far to go yet, but have the links and are on their way."""
    assert not has_the_links(guide, exact) and (before := kl(guide, exact)) > 10
    train()
    assert has_the_links(guide, exact)
    assert kl(guide, exact) < (0.97 * before if Loss is Trace_ELBO else 0.05)


@both_losses
@pytest.mark.parametrize("by", ["load", "early stop", "new data", "dead guide"])
def test_training_checks_the_form_however_the_state_came(by, Loss):
    guide, args, _ = fitted("diagonal" if by == "dead guide" else "sparse", 40)
    if by == "new data":
        run_svi(pairs, guide, args, 3, Loss())
    else:
        state, guide = guide.state_dict(), Guide(pairs, covariance="sparse")
    if by == "load":
        guide.load_state_dict(state)
    elif by == "early stop":
        pyro.clear_param_store()
        with pytest.warns(bw.ConvergenceWarning):
            guide.fit(*args, max_steps=0, progress=False)
    guide.median(*args)
    args, exact = pairs_data(40)
    assert_learns(guide, exact, Loss, lambda: run_svi(pairs, guide, args, 15, Loss()))


@both_losses
@pytest.mark.parametrize("held", [np.array, list, "closure"])
def test_indices_that_change_in_place_are_followed(held, Loss):
    (a, b, y), _ = pairs_data(40)
    a, b = ((list if held == "closure" else held)(x.tolist()) for x in (a, b))
    model, args = (lambda: pairs(a, b, y), ()) if held == "closure" else (pairs, (a, b, y))
    guide, loss = Guide(model, covariance="sparse"), Loss()
    run_svi(model, guide, args, 17 if held != "closure" else 9, loss)
    new, exact = pairs_data(40)
    a[:], b[:] = new[0].tolist(), new[1].tolist()
    y.data.copy_(new[2])  # which leaves no trace in the tensor's version
    steps = 14 if held != "closure" else 22
    assert_learns(guide, exact, Loss, lambda: run_svi(model, guide, args, steps, loss))


@both_losses
def test_bounds_follow_the_data_that_are_trained_on(Loss):
    def model(top):
        pyro.sample("x", dist.Uniform(0.0, top))

    guide = train("fit", model, Guide(model), torch.tensor(1.0))
    run_svi(model, guide, (torch.tensor(10.0),), 2, Loss())
    close(guide.median()["x"], 5, 1.5)


def test_a_prediction_leaves_the_pattern():
    guide = fitted("sparse")[0]
    before, args = guide.state_dict(), pairs_data(8)[0]
    Predictive(pairs, guide=guide, num_samples=2)(*args)
    for _ in range(3):
        guide(*args)
    assert torch.equal(guide.state_dict()["pattern"], before["pattern"])
    run_svi(pairs, guide, args, 2)  # which does change it
    assert not torch.equal(guide.state_dict()["pattern"], before["pattern"])


@pytest.mark.parametrize("new", ["dense", "sparse", "low_rank", "diagonal"])
@pytest.mark.parametrize("old", ["dense", "sparse", "low_rank"])
def test_a_change_of_form_keeps_the_covariance_or_says_so(old, new, recwarn):
    source, args, exact = fitted(old, 3)
    guide = Guide(pairs, covariance=new)
    guide.load_state_dict(source.state_dict())
    guide(*args)
    assert guide._view.kind.name == new
    close(guide.get_posterior().stddev, exact.stddev, rtol=0.02)
    is_told = any("drops correlations" in str(x.message) for x in recwarn)
    assert is_told == (new == "diagonal") == (kl(guide, exact) > 0.01)


@unconverged
def test_a_fit_that_takes_no_step_changes_nothing():
    source, args, exact = fitted("dense")
    guide = Guide(pairs, covariance="diagonal")
    guide.load_state_dict(source.state_dict())
    guide.fit(*args, max_steps=0, progress=False)
    assert kl(guide, exact) < 1e-6


@both_losses
def test_an_optimizer_that_holds_replaced_parameters_is_refused(Loss):
    guide, loss = fitted("sparse", 40)[0], Loss()
    args, loss_fn = pairs_data(40)[0], loss(pairs, guide)
    with pytest.raises(ValueError, match="Build it again"):
        run_loop(loss_fn, torch.optim.Adam(guide.parameters()), args, 5)
    before = guide.median()["x"]
    run_loop(loss_fn, torch.optim.Adam(guide.parameters()), args, 5)
    assert not torch.equal(guide.median()["x"], before)


def test_the_pattern_is_no_parameter_and_is_not_shared(tmp_path):
    first, args, exact = fitted("sparse")
    store, state, second = pyro.get_param_store(), first.state_dict(), Guide(pairs)
    for _, value in store.named_parameters():
        value.register_hook(lambda grad: grad)
    store.save(tmp_path / "store.pt")
    second.load_state_dict(state)
    state["pattern"].zero_()
    assert kl(first, exact) < 1e-6 and kl(second, exact) < 1e-6
    for guide in (second, first):
        others, expected = pairs_data(8)
        assert kl(train("fit", pairs, guide, *others), expected) < 1e-6
    store.clear()
    store.load(tmp_path / "store.pt")
    assert kl(Guide(pairs, covariance="sparse").get_posterior(*args), exact) < 1e-6


@pytest.mark.parametrize("form", ["dense", "sparse", "low_rank"])
def test_a_damaged_state_dict_changes_nothing(form):
    guide, _, exact = fitted("sparse")
    state = fitted(form)[0].state_dict()
    for name in state.keys() - {"format_version"}:
        damaged = state[name].float() if name == "pattern" else torch.ones(3, 5)
        with pytest.raises(ValueError, match="state dict"):
            guide.load_state_dict({**state, name: damaged})
        assert kl(guide, exact) < 1e-6


def test_idle_components_do_not_spoil_a_change_of_form():
    args, exact = pairs_data(10)
    source = train("fit", pairs, Mixture(pairs, covariance="dense"), *args)
    guide = Mixture(pairs, covariance="sparse")
    guide.load_state_dict(source.state_dict())
    with warnings.catch_warnings(record=True):  # of what the idle ones may lose
        guide(*args)
    parts, lead = guide.get_posterior().component_distribution, guide.weights.argmax()
    assert kl(MultivariateNormal(parts.loc[lead], parts.covariance_matrix[lead]), exact) < 0.05
