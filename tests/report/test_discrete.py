"""Draws of enumerated sites, against sums over all their values."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, config_enumerate

import torch_bwvi as bw

from ..support import close, through_a_file

QUIET = {"progress": False}


@config_enumerate
def clusters(y, batch=None):
    loc = pyro.sample("loc", dist.Normal(torch.tensor([-2.0, 0.0, 3.0]), 0.7).to_event(1))
    with pyro.plate("data", len(y), subsample_size=batch) as rows:
        cluster = pyro.sample("cluster", dist.Categorical(torch.tensor([0.2, 0.3, 0.5])))
        centre = pyro.deterministic("centre", loc[cluster], event_dim=0)
        pyro.sample("y", dist.Normal(centre, 1.0), obs=y[rows])
    pyro.deterministic("in_first", (cluster == 0).sum())
    pyro.deterministic("gap", loc[2] - loc[0])


def shares_of_clusters(loc, y):
    terms = dist.Normal(loc[:, None], 1.0).log_prob(y[:, None])
    return (terms + torch.tensor([0.2, 0.3, 0.5]).log()).softmax(-1)


@config_enumerate
def hmm(y):
    stay = pyro.sample("stay", dist.Beta(3.0, 1.0))
    loc, state = torch.tensor([-1.0, 1.0]), torch.tensor(0)
    moves = torch.stack([torch.stack([stay, 1 - stay]), torch.stack([1 - stay, stay])])
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
        pyro.deterministic(f"mean_{t}", loc[state], event_dim=0)
        pyro.sample(f"y_{t}", dist.Normal(loc[state], 1.0), obs=y[t])


def shares_of_paths(stay, y):
    paths = torch.tensor([*itertools.product([0, 1], repeat=len(y))])
    changes = torch.nn.functional.pad(paths, [1, 0]).diff().abs().sum(1)
    logs = changes * (-stay[:, None]).log1p() + (len(y) - changes) * stay[:, None].log()
    return (logs + dist.Normal(2.0 * paths - 1, 1.0).log_prob(y).sum(1)).softmax(1)


def drawn(model, *args, by, count=6000):
    result = bw.BuresWassersteinGuide(model).fit(*args, **QUIET)
    if by == "fit":
        return result, result.sample(count)
    return (chains := result.mcmc(num_samples=count, **QUIET)), chains.get_samples(count)


def assert_drawn_by(values, shares, by):
    """Among all draws, and among those with ``by`` on either side of its median."""
    for rows in (by == by, by > by.median(), by < by.median()):
        found = torch.nn.functional.one_hot(values[rows], shares.shape[-1]).float().mean(0)
        close(found, shares[rows].mean(0), 4.5 * 0.5 / float(rows.sum()) ** 0.5)


@pytest.fixture
def y():
    return torch.tensor([-2.5, -1.0, 0.2, 1.4, 1.6, 3.0])


@pytest.mark.parametrize("by", ["fit", "chains"])
def test_a_mixtures_clusters_are_drawn_row_for_row(y, by):
    source, draws = drawn(clusters, y, by=by)
    assert list(draws) == ["loc"] and "cluster, centre, in_first" in repr(draws)
    loc, cluster, shares = draws["loc"], draws["cluster"], shares_of_clusters(draws["loc"], y)
    assert_drawn_by(cluster, shares, loc[:, 1])
    assert torch.equal(draws["centre"], loc.gather(1, cluster))
    assert torch.equal(draws["in_first"], (cluster == 0).sum(1))
    assert torch.equal(through_a_file(draws)["cluster"], cluster)
    again = Predictive(clusters, {**draws, "cluster": cluster}, return_sites=["centre"])(y)
    assert torch.equal(again["centre"], draws["centre"])

    assert list(source.summary()) == ["loc", "gap"]
    table = through_a_file(source, False).summary(sites=["cluster", "in_first", "loc"])
    close(torch.stack([table["cluster"][f"P({k})"] for k in range(3)], 1), shares.mean(0), 0.03)
    close(table["in_first"]["mean"], shares[..., 0].sum(1).mean(), 0.06)
    assert "P(2)" in repr(table) and "95%" in repr(table) and "P(2)" in table._repr_html_()


@pytest.mark.parametrize("by", ["fit", "chains"])
def test_an_hmms_paths_are_drawn_jointly(by):
    y = torch.tensor([-1.2, 0.3, 0.1, -0.2, 1.5])
    _, draws = drawn(hmm, y, by=by, count=20_000)
    paths = sum(draws[f"state_{t}"] << (len(y) - 1 - t) for t in range(len(y)))
    assert_drawn_by(paths, shares_of_paths(draws["stay"], y), draws["stay"])
    assert torch.equal(draws["mean_3"], 2.0 * draws["state_3"] - 1)


def test_draws_by_chain(y):
    draws = drawn(clusters, y, by="chains", count=10)[0].get_samples(7, group_by_chain=True)
    assert torch.equal(draws["centre"], draws["loc"].gather(2, draws["cluster"]))


def test_a_subsampled_plate_is_decoded_in_all_its_rows():
    y = 2 * torch.randn(50)
    draws = drawn(clusters, y, 16, by="fit", count=3000)[1]
    assert_drawn_by(draws["cluster"], shares_of_clusters(draws["loc"], y), draws["loc"][:, 0])


def test_a_shared_parent_one_hot_values_and_a_mask():
    @config_enumerate
    def model(y, seen):
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.1))
        sign = pyro.sample("sign", dist.Bernoulli(0.3))
        with pyro.plate("data", len(y)):
            kind = pyro.sample("kind", dist.OneHotCategorical(torch.tensor([0.6, 0.4])))
            with pyro.poutine.mask(mask=seen):
                pyro.sample("y", dist.Normal((2 * sign - 1) * kind[..., 1], scale), obs=y)

    y, seen = torch.tensor([1.5, -0.5, 9.0]), torch.tensor([True, True, False])
    draws = drawn(model, y, seen, by="fit", count=20_000)[1]
    sign, *kinds = torch.tensor([*itertools.product([0, 1], repeat=4)]).float().T
    kinds = torch.stack(kinds, 1)
    logs = dist.Bernoulli(0.3).log_prob(sign) + dist.Bernoulli(0.4).log_prob(kinds).sum(1)
    data = dist.Normal((2 * sign[:, None] - 1) * kinds, draws["scale"][:, None, None]).log_prob(y)
    found = 8 * draws["sign"] + draws["kind"][..., 1] @ torch.tensor([4.0, 2.0, 1.0])
    assert_drawn_by(found.long(), (logs + data[..., :2].sum(-1)).softmax(1), draws["scale"])
    assert draws["kind"].shape == (20_000, 3, 2) and draws["sign"].shape == (20_000,)


def test_a_model_that_vmap_cannot_run(y):
    def model(y):
        if pyro.sample("other", dist.Normal(0.0, 1.0)) < 100:
            clusters(y)

    draws = drawn(model, y, by="fit", count=400)[1]
    assert_drawn_by(draws["cluster"], shares_of_clusters(draws["loc"], y), draws["other"])
