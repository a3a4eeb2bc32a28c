"""What each release saved opens whole. `checkpoints/write.py` made the files named `everything`."""

import functools
import gzip
import io
import os
import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._core.formats import FORMAT_VERSION

from . import checkpoint_models
from .support import close, run_loop, run_svi, through_a_file
from .test_saving import fixture_model

FOLDER = Path(__file__).parent / "checkpoints"


def opened(pickled):
    return torch.load(io.BytesIO(pickled), map_location=torch.empty(0).device, weights_only=False)


def everything(version):
    return everything_on(torch.empty(0).device, version)


@functools.cache
def everything_on(_device, version):
    return opened(gzip.decompress((FOLDER / f"version_{version}/everything.pt.gz").read_bytes()))


def cases_with(thing):
    versions = range(1, FORMAT_VERSION + 1)
    found = [(v, name) for v in versions for name, x in everything(v).items() if thing in x[0]]
    return pytest.mark.parametrize(("version", "name"), found)


def assert_same_table(table, expected, tolerance):
    """Means and standard deviations, to within a share of the latter."""
    assert list(table) == list(expected)
    for name, columns in expected.items():
        for column in ("mean", "sd"):
            close((table[name][column] - columns[column]) / columns["sd"], 0, tolerance)


@cases_with("result")
def test_results_open_with_their_model(version, name):
    """The store is empty, so the model's own parameters must come from the file."""
    files, expected = everything(version)[name]
    result = opened(files["result"])
    for each in (result, through_a_file(result, weights_only=False)):
        assert {key: getattr(each, key) for key in expected["attributes"]} == expected["attributes"]
        close(each.posterior.log_prob(expected["points"]), expected["log_prob"], rtol=1e-4)
        assert_same_table(each.summary(), expected["summary"], 0.05)
    diagnosis = each.diagnose(num_draws=500)
    assert abs(diagnosis.elbo - expected["elbo"]) < 0.05 + 5 * diagnosis.elbo_se
    assert result.message in repr(each) and not pyro.get_param_store().keys()


@cases_with("chains")
def test_chains_open(version, name):
    files, expected = everything(version)[name]
    chains, expected = opened(files["chains"]), expected["chains"]
    for each in (chains, through_a_file(chains, weights_only=False)):
        draws, table = each.get_samples(group_by_chain=True), each.summary()
        assert all(torch.equal(draws[site], x) for site, x in expected["draws"].items())
        for site, columns in expected["summary"].items():
            for column in ("r_hat", "ess_bulk", *["mean", "sd", "95%"] * (name != "angle")):
                close(table[site][column], columns[column], rtol=1e-5)
        assert each.message == expected["message"] and each.message in repr(each)
    assert "lp" in each.to_arviz().sample_stats
    with pytest.raises(ValueError, match="kept none of it.*init_from"):
        each.extend()
    if name == "low_rank":
        assert opened(files["result"]).mcmc(60, progress=False, init_from=each).converged


@cases_with("posterior")
def test_posteriors_tables_guides_and_stores_open(version, name):
    files, expected = everything(version)[name]
    posteriors = [opened(files[key]) for key in files if key.endswith("posterior")]
    table, diagnosis = opened(files["tables"])
    assert_same_table(table, expected["summary"], 0)
    assert diagnosis.elbo == expected["elbo"] and diagnosis.verdict in repr(diagnosis)
    if "guide" in files:
        guide = opened(files["guide"])
        posteriors.append(guide.get_posterior())
        pyro.clear_param_store()
        pyro.get_param_store().set_state(opened(files["store"]))
        from_store = opened(files["guide"])
        torch.nn.init.zeros_(from_store.loc_unconstrained)
        posteriors.append(from_store.get_posterior())
        assert guide.model is not None
    for posterior in posteriors:
        close(posterior.log_prob(expected["points"]), expected["log_prob"], rtol=1e-4)
    if "transform" in files:
        close(opened(files["transform"])(0 * posterior.mean), posterior.mean, 1e-5)


@cases_with("draws")
def test_draws_open_with_their_deterministic_sites(version, name):
    draws = torch.load(io.BytesIO(everything(version)[name][0]["draws"]), weights_only=True)
    close(draws["room"], draws["top"] - draws["level"], 1e-5)


@cases_with("training")
def test_training_goes_on(version, name):
    files, expected = everything(version)[name]
    guide, optimizer, loss = opened(files["training"])
    losses = run_svi(guide.model, guide, (), 5, loss, optimizer)
    assert sum(losses) / 5 == pytest.approx(expected["loss"], rel=0.3)


@cases_with("methods")
def test_methods_open(version, name):
    files, expected = everything(version)[name]
    assert repr(opened(files["methods"])) == expected["repr"]


def test_an_old_file_opens_where_the_package_was_not_imported(cpu_only):
    code = "import sys, torch; print(torch.load(sys.argv[1], weights_only=False)[0])"
    command = [sys.executable, "-c", code, FOLDER / "version_2" / "result.pt"]
    environment = {**os.environ, "PYTHONPATH": str(FOLDER.parents[1])}
    assert "Gaussian over 3 latents" in subprocess.check_output(command, env=environment, text=True)


def test_a_result_and_chains_of_version_2_open(device):
    """They were saved after a correction and a diagnosis, and the store is now empty."""
    path = Path(__file__).parent / "checkpoints" / "version_2" / "result.pt"
    result, chains = torch.load(path, map_location=device, weights_only=False)
    gaps = torch.tensor([-0.5, 0, 0.5])
    for table in (result.summary(), result.summary(correct=True), chains.summary()):
        close(table["gap"]["mean"], gaps, 0.1)
    assert result.diagnose().verdict == "good" and not pyro.get_param_store().keys()
    draws = chains.get_samples(9)
    close(draws["z"] - draws["gap"], 5, 0.05)
    assert "lp" in chains.to_arviz().sample_stats
    assert "y" in result.to_arviz(5, log_likelihood=True).log_likelihood


FIXTURE_GUIDES = {
    "gaussian": lambda: bw.BuresWassersteinGuide(fixture_model),
    "mixture": lambda: bw.GaussianParticleMixtureGuide(fixture_model, num_components=2),
}


def fixture_step(guide, optimizer):
    """One step without randomness."""
    loss = bw.BuresWassersteinELBO(bw.quadrature.Cubature())
    if isinstance(optimizer, torch.optim.Optimizer):
        run_loop(loss(fixture_model, guide), optimizer, (), 1)
    else:
        run_svi(fixture_model, guide, (), 1, loss, optimizer)


@pytest.mark.parametrize("kind", FIXTURE_GUIDES)
@pytest.mark.parametrize("by", ["state_dict", "store"])
def test_checkpoints_of_version_1_open(kind, by, device):
    folder = Path(__file__).parent / "checkpoints" / "version_1"
    saved = torch.load(folder / f"{kind}.pt", map_location=device, weights_only=True)
    guide = FIXTURE_GUIDES[kind]()
    if by == "store":
        pyro.get_param_store().load(folder / f"{kind}_store.pt", map_location=device)
        (optimizer := bw.BuresWassersteinOptim(guide)).set_state(saved["pyro_optimizer"])
    else:
        pyro.param("shift", saved["shift"])
        guide.load_state_dict(saved["guide"])
        guide()
        (optimizer := bw.optim.BuresWasserstein(guide)).load_state_dict(saved["torch_optimizer"])
    close(guide.get_posterior().log_prob(saved["points"]), saved["log_prob"], 1e-4)
    fixture_step(guide, optimizer)
    close(guide.get_posterior().log_prob(saved["points"]), saved["log_prob_a_step_later"], 1e-3)
    close(pyro.param("shift"), saved["shift_a_step_later"], 1e-5)


@pytest.mark.parametrize("kind", FIXTURE_GUIDES)
def test_pickled_guides_of_version_1_open(kind, device):
    folder = Path(__file__).parent / "checkpoints" / "version_1"
    saved = torch.load(folder / f"{kind}.pt", map_location=device, weights_only=True)
    guide = torch.load(folder / f"{kind}_guide.pt", map_location=device, weights_only=False)
    close(guide.get_posterior().log_prob(saved["points"]), saved["log_prob_a_step_later"], 1e-4)
    assert guide()["b"] > 0 and guide.fit(progress=False).converged


def checkpoint(version, name):
    path = Path(__file__).parent / "checkpoints" / f"version_{version}" / f"{name}.pt"
    return torch.load(path, map_location=torch.empty(0).device, weights_only=False)


def test_a_result_of_version_2_whose_groups_were_split_among_ranks_opens():
    saved = checkpoint(2, "split")
    assert_same_table(saved["result"].summary(correct=True), saved["corrected"], 0.03)
    with pytest.raises(ValueError, match="one rank of several"):
        saved["result"].diagnose()


def test_a_pickled_guide_of_version_1_with_minibatches_opens():
    saved = checkpoint(1, "subsampled")
    close(saved["guide"].get_posterior().log_prob(saved["points"]), saved["log_prob"], 1e-4)
    assert saved["guide"].fit(progress=False).converged
    close(saved["guide"].median()["mu"], 2, 1e-3)


@pytest.mark.parametrize("called", [False, True])
def test_a_dense_checkpoint_of_version_1_loads_into_a_guide_that_would_be_sparse(called):
    saved, guide = checkpoint(1, "chain"), bw.BuresWassersteinGuide(checkpoint_models.chain)
    if called:
        assert guide.fit(progress=False).covariance == "sparse"
    guide.load_state_dict(saved["state_dict"])
    close(guide.get_posterior().log_prob(saved["points"]), saved["log_prob"], rtol=1e-5)
    assert guide.fit(progress=False).converged and guide.scale_tril.shape == (500, 500)


@pytest.mark.parametrize("kind", ["torch", "pyro"])
@pytest.mark.parametrize("method", ["whitened", "sgd", "forward_backward"])
def test_pickled_optimizers_of_version_1_go_on(kind, method):
    saved = checkpoint(1, "optimizers")[f"{kind} {method}"]
    file = io.BytesIO(saved["pickle"].cpu().numpy().tobytes())
    guide, optimizer, loss = torch.load(file, weights_only=False)
    if kind == "torch":
        run_loop(
            loss if callable(getattr(loss, "forward", None)) else loss(guide.model, guide),
            optimizer,
            (),
            1,
        )
    else:
        run_svi(guide.model, guide, (), 1, loss, optimizer)
    close(guide.get_posterior().loc, saved["loc"], 1e-4)
    close(guide.get_posterior().scale_tril, saved["scale_tril"], 1e-4)


def test_pickled_methods_of_version_1_open():
    assert [type(x) for x in checkpoint(1, "methods")] == [bw.methods.RungeKutta, bw.methods.JKO]


@pytest.mark.parametrize("name", checkpoint_models.VERSION_2)
@pytest.mark.parametrize("by", ["state_dict", "store", "store, over a live guide", "pickle"])
def test_checkpoints_of_version_2_open(name, by):
    saved, guide = checkpoint(2, name), checkpoint_models.VERSION_2[name]()
    if by == "state_dict":
        guide.load_state_dict(saved["state_dict"])
    elif by.startswith("store"):
        if "live" in by:
            guide()
        pyro.get_param_store().set_state(saved["store"])
    else:
        guide = saved["guide"]
    guide.median()
    close(guide.get_posterior().log_prob(saved["points"]), saved["log_prob"], rtol=1e-5)
    (optimizer := bw.BuresWassersteinOptim(guide)).set_state(saved["optimizer"])
    losses = run_svi(guide.model, guide, (), 3, bw.BuresWassersteinELBO(), optimizer)
    close(losses, saved["loss"], rtol=0.3)
