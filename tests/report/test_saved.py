"""Results and chains through a file."""

import copy
import io
import pickle
import pickletools

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw

from .. import checkpoint_models
from ..support import close, through_a_file

Y = [4.0, 5.0, 6.0]


def fitted(model=checkpoint_models.with_parameter):
    return bw.BuresWassersteinGuide(model).fit(torch.tensor(Y), progress=False)


def test_their_state_is_plain_and_versioned_and_names_nothing_private():
    result = fitted()
    result.summary(correct=True)
    for thing in (result, result.mcmc(min_ess=50, progress=False)):
        with torch.serialization.safe_globals([type(thing)]):
            assert repr(through_a_file(thing, weights_only=True)) == repr(thing)
        state = thing.__getstate__()
        pickles = [pickle.dumps(thing, 2)]
        if thing is result:
            pickles.append(state["source"]["model"]["pickle"].cpu().numpy().tobytes())
        words = [x for data in pickles for _, x, _ in pickletools.genops(data)]
        ours = {x for x in words if isinstance(x, str) and x.startswith("torch_bwvi")}
        assert ours == {f"torch_bwvi {type(thing).__name__}"}
        with pytest.raises(ValueError, match="format version 4.*Upgrade"):
            copy.copy(thing).__setstate__({**state, "format_version": 4})


def test_a_result_opens_where_its_model_is_not_defined_and_finds_it_later(monkeypatch):
    torch.save(result := fitted(), file := io.BytesIO())
    with monkeypatch.context() as patch:
        patch.delattr(checkpoint_models, "with_parameter")
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        loaded = through_a_file(loaded, weights_only=False)
        assert list(loaded.summary()) == ["z"] and loaded.sample(3)["z"].shape == (3, 3)
        with pytest.raises(ValueError, match="not defined here"):
            loaded.diagnose()
    pyro.clear_param_store()
    close(loaded.summary()["gap"]["mean"], result.summary()["gap"]["mean"], 1e-6)
    close(loaded.mcmc(progress=False).summary()["z"]["mean"], torch.tensor([4.5, 5, 5.5]), 0.15)


def test_a_copy_keeps_a_model_that_cannot_be_pickled():
    result = fitted(lambda y: checkpoint_models.with_parameter(y))
    assert (
        copy.deepcopy(result).diagnose().verdict == copy.copy(result).diagnose().verdict == "good"
    )


def test_results_in_one_file_share_their_data():
    data, sizes = torch.randn(100_000), []
    result = bw.BuresWassersteinGuide(mean_of).fit(data, progress=False)
    for count in (1, 3):
        torch.save([copy.copy(result) for _ in range(count)], file := io.BytesIO())
        sizes.append(file.tell())
    assert 400_000 < sizes[0] < sizes[1] < 500_000


def mean_of(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu, 1.0).expand(y.shape).to_event(1), obs=y)


def test_the_work_of_a_correction_is_saved_also_without_the_model():
    right = fitted(lambda y: checkpoint_models.with_parameter(y))
    wrong = bw.BuresWassersteinGuide(lambda: checkpoint_models.pair()).fit(progress=False)
    table = right.summary(correct=True)["z"]
    close(through_a_file(right, False).summary(correct=True)["z"]["sd"], table["sd"], 1e-6)
    with pytest.warns(UserWarning, match="come from Markov chains"):
        table = wrong.summary(correct=True)["b"]
        close(through_a_file(wrong, False).summary(correct=True)["b"]["sd"], table["sd"], 1e-6)


def test_a_model_may_hold_its_own_guide_and_result():
    x, model = torch.linspace(-1, 1, 6), checkpoint_models.Line()
    vars(model)["guide"] = guide = bw.BuresWassersteinGuide(model)
    vars(model)["result"] = guide.fit(x, 2 * x, progress=False)
    torch.save(model.result, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    close(loaded.summary()["end"]["mean"], 2, 0.05)
    assert file.tell() < 200_000
