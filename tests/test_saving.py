import copy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

import torch_bwvi as bw

from . import checkpoint_models
from .pyro_plugin.test_guides import Linear
from .support import (
    Mixture,
    both_guides,
    close,
    kl,
    regression,
    regression_data,
    regression_posterior,
    run_loop,
    run_svi,
    through_a_file,
    train,
    unconverged,
)


def assert_same_state(first, second):
    first, second = first.state_dict(), second.state_dict()
    assert first.keys() == second.keys()
    for key in first:
        close(first[key], second[key])


@both_guides
@pytest.mark.parametrize("called", [False, True])
def test_state_dict(Guide, called):
    args = regression_data()
    guide = train("fit", regression, Guide(regression), *args)
    fresh = Guide(regression)
    if called:
        fresh(*args)
    fresh.load_state_dict(through_a_file(guide.state_dict()))
    assert kl(fresh, guide.get_posterior()) < 1e-12
    close(fresh.median(*args)["beta"], guide.median()["beta"])
    assert_same_state(fresh, guide)


@both_guides
@pytest.mark.parametrize("into", ["a new guide", "the live guide", "memory"])
def test_param_store(Guide, into, tmp_path):
    args, store = regression_data(), pyro.get_param_store()
    guide = train("fit", regression, Guide(regression), *args)
    expected, state = guide.median()["beta"], store.get_state()
    store.save(tmp_path / "store.pt")
    if into == "the live guide":
        train("fit", regression, guide, *regression_data())
    else:
        store.clear()
    store.set_state(state) if into == "memory" else store.load(tmp_path / "store.pt")
    loaded = guide if into == "the live guide" else Guide(regression)
    close(loaded.median(*args)["beta"], expected)
    args = regression_data()
    assert kl(train("elbo", regression, loaded, *args), regression_posterior(*args)) < 0.01


@both_guides
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: through_a_file(x, False)])
def test_copies_are_whole_and_independent(Guide, duplicate):
    args, others = regression_data(), regression_data()
    guide = train("elbo", regression, Guide(regression), *args)
    twin = duplicate(guide)
    assert_same_state(twin, guide)
    assert kl(train("fit", regression, twin, *others), regression_posterior(*others)) < 0.01
    assert kl(guide, regression_posterior(*args)) < 0.01 and guide.model is regression


def test_the_state_dict_of_a_guide_that_was_never_called_changes_nothing():
    args = regression_data()
    guide = bw.BuresWassersteinGuide(regression)
    guide.load_state_dict(bw.BuresWassersteinGuide(regression).state_dict())
    assert kl(train("fit", regression, guide, *args), regression_posterior(*args)) < 0.01


def test_a_guide_pickles_without_a_model_that_does_not():
    args, guide = regression_data(), bw.BuresWassersteinGuide(lambda *a: regression(*a))
    twin = through_a_file(train("fit", None, guide, *args), False)
    close(twin.median()["beta"], guide.median()["beta"])
    assert twin()["beta"].shape == (2,)
    with pytest.raises(ValueError, match="load_state_dict"):
        twin.fit(*args)


@pytest.mark.parametrize(
    ("Guide", "Loss", "by"),
    [
        (bw.BuresWassersteinGuide, Trace_ELBO, "store"),
        (bw.BuresWassersteinGuide, bw.BuresWassersteinELBO, "torch"),
        (Mixture, bw.BuresWassersteinELBO, "store"),
        (Mixture, Trace_ELBO, "modules"),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(Guide, Loss, by, tmp_path):
    args, store = regression_data(), pyro.get_param_store()

    def go_on(model, guide, optimizer):
        if by == "torch":
            run_loop(Loss()(model, guide), optimizer, args, 15)
        else:
            run_svi(model, guide, args, 15, Loss(), optimizer)

    with pyro.settings.context(module_local_params=by != "store"):
        Optimizer = bw.optim.BuresWasserstein if by == "torch" else bw.BuresWassersteinOptim
        guide = Guide(model := Linear())
        guide(*args)
        go_on(model, guide, optimizer := Optimizer(guide))
        state = optimizer.state_dict() if by == "torch" else optimizer.get_state()
        saved = through_a_file([model.state_dict(), guide.state_dict(), state])
        store.save(tmp_path / "store.pt")
        torch.manual_seed(1)
        go_on(model, guide, optimizer)
        expected = copy.deepcopy([model, guide])

        store.clear()
        guide = Guide(model := Linear())
        if by == "store":
            store.load(tmp_path / "store.pt")
        else:
            model.load_state_dict(saved[0])
            guide.load_state_dict(saved[1])
        optimizer = Optimizer(guide)
        (optimizer.load_state_dict if by == "torch" else optimizer.set_state)(saved[2])
        torch.manual_seed(1)
        go_on(model, guide, optimizer)
        assert_same_state(model, expected[0])
        assert_same_state(guide, expected[1])


@both_guides
@unconverged
def test_the_same_seed_gives_the_same_fit_also_across_a_checkpoint(Guide):
    args, guides = regression_data(), []
    for reload in (False, True):
        pyro.set_rng_seed(3)
        guide = Guide(regression)
        guide.fit(*args, max_steps=1, progress=False)
        if reload:
            state = through_a_file(guide.state_dict())
            (guide := Guide(regression)).load_state_dict(state)
        guides.append(train("fit", regression, guide, *args))
    assert_same_state(*guides)


def test_newer_formats_and_other_models_are_refused(tmp_path):
    args, guide = regression_data(), bw.BuresWassersteinGuide(regression)
    before = train("fit", regression, guide, *args).get_posterior()
    newer = {key: value + 1 for key, value in guide.state_dict().items()}
    with pytest.raises(ValueError, match="format version 4.*Upgrade"):
        guide.load_state_dict(newer)
    optim, optimizer = bw.BuresWassersteinOptim(guide), bw.optim.BuresWasserstein(guide)
    torch.save({**optim.get_state(), "format_version": 4}, tmp_path / "optim.pt")
    with pytest.raises(ValueError, match="format version 4"):
        optim.load(tmp_path / "optim.pt")
    with pytest.raises(ValueError, match="format version 4"):
        optimizer.load_state_dict({**optimizer.state_dict(), "format_version": 4})
    other = train("fit", regression, bw.BuresWassersteinGuide(regression), *regression_data(9, 3))
    with pytest.raises(ValueError, match="another model"):
        guide.load_state_dict(other.state_dict())
    assert kl(guide, before) < 1e-12


@pytest.mark.parametrize(
    ("sizes", "is_plain", "words"),
    [
        ((1, 11), False, r"site 'level' has the shape \(11,\), and had \(10,\)"),
        ((2, 9), False, r"site 'first' has the shape \(2,\), and had \(1,\)"),
        ((1, 11), True, r"12 latents, in 'level' \(11,\), 'first' \(1,\), and not 11"),
    ],
)
def test_a_state_dict_for_other_shapes_names_the_site(sizes, is_plain, words):
    def model(*sizes):
        for name, size in zip(("first", "level"), sizes, strict=True):
            pyro.sample(name, dist.Normal(0.0, 1.0).expand([size]).to_event(1))

    old, new, called = (bw.BuresWassersteinGuide(model) for _ in range(3))
    old(1, 10), called(*sizes)
    state = through_a_file(old.state_dict())
    new.load_state_dict(state := dict(state) if is_plain else state)
    for call in (lambda: new.fit(*sizes), lambda: called.load_state_dict(state)):
        with pytest.raises(ValueError, match=f"{words}. Make a new guide"):
            call()
    assert bw.BuresWassersteinGuide(model).fit(*sizes, progress=False).converged


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    optim = bw.BuresWassersteinOptim(bw.BuresWassersteinGuide(regression))
    optim.save(path := tmp_path / "optim.pt")
    before = path.read_bytes()
    monkeypatch.setattr(optim, "get_state", lambda: {"big": torch.ones(9), "bad": (x for x in ())})
    with pytest.raises(TypeError):
        optim.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", checkpoint_models.VERSION_2)
def test_every_form_saves_as_plain_tensors_and_moves(name):
    guide, fresh = (checkpoint_models.VERSION_2[name]() for _ in range(2))
    run_svi(guide.model, guide, (), 3, bw.BuresWassersteinELBO())
    fresh.load_state_dict(through_a_file(guide.state_dict()))
    assert_same_state(fresh, guide)
    expected = guide.get_posterior().variance
    assert guide.to(torch.float64).get_posterior().mean.dtype == torch.float64
    close(guide.get_posterior().variance, expected, rtol=1e-4)


def test_numpy_integers_are_taken_and_saved_as_plain_ones():
    two, args = np.int64(2), regression_data()
    guide = bw.GaussianParticleMixtureGuide(
        regression, num_components=two, covariance="low_rank", rank=np.int32(1)
    )
    result = guide.fit(*args, max_steps=np.int64(500), max_seconds=np.int64(600), progress=False)
    assert result.sample(two)["beta"].shape == (2, 2)
    assert result.diagnose(num_draws=np.int64(500)).verdict
    optimizer = bw.optim.BuresWasserstein(guide, np.float32(1))
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["lr"] == 1


def fixture_model():
    """The model of some checkpoints of version 1. They name it, so it must not change or move."""
    shift = pyro.param("shift", torch.tensor(0.0))
    a = pyro.sample("a", dist.Normal(shift, 2.0))
    b = pyro.sample("b", dist.LogNormal(a, 1.0))
    pyro.sample("y", dist.Normal(b, 1.0), obs=torch.tensor(3.0))
