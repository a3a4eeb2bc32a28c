"""Pointwise log likelihoods and replicated data, against the same numbers by hand."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._report import pointwise

from ..support import both_guides, close, fit, regression, regression_data, unconverged

pytestmark = unconverged


def started(model, *args, Guide=bw.BuresWassersteinGuide):
    """The tables hold for any draws, so two steps will do."""
    return Guide(model).fit(*args, max_steps=2, progress=False)


def tables(model, *args, count=7, Guide=bw.BuresWassersteinGuide, **options):
    """The draws, log likelihoods and replicates as tensors by site, and ArviZ's own object."""
    data = started(model, *args, Guide=Guide).to_arviz(
        count, log_likelihood=True, posterior_predictive=True, **options
    )
    groups = data.posterior, data.log_likelihood, data.posterior_predictive
    return *({name: torch.tensor(x[name].values[0]) for name in x.data_vars} for x in groups), data


def normal(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))


@both_guides
@pytest.mark.parametrize("batch", [10, 7, 22])
def test_all_rows_are_covered_after_minibatches(Guide, batch, monkeypatch):
    monkeypatch.setattr(pointwise, "_CHUNK_ENTRIES", 500)
    x, y = torch.arange(30.0), torch.randn(30)

    def model():
        mu = normal("mu")
        with pyro.plate("data", 30, subsample_size=batch) as rows:
            pyro.sample("y", dist.Normal(mu + x[rows], 0.1).mask(rows != 3), obs=y[rows])

    draws, found, new, data = tables(model, Guide=Guide)
    mean, seen = draws["mu"][:, None] + x, x != 3
    close(found["y"], dist.Normal(mean, 0.1).log_prob(y)[:, seen], rtol=1e-5)
    close(new["y"], mean[:, seen], 0.5)
    close(data.observed_data["y"].values, y[seen])


def test_subsampled_groups_and_a_second_subsampled_plate():
    y, other = torch.randn(9, 4), torch.randn(5)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("groups", 9, subsample_size=4) as rows:
            effect = pyro.sample("effect", dist.Normal(0.0, scale))
            pyro.sample("y", dist.Normal(effect[..., None], 1.0).to_event(1), obs=y[rows])
        with pyro.plate("others", 5, subsample_size=2) as rows:
            pyro.sample("other", dist.Normal(0.0, scale), obs=other[rows])

    draws, found, new, data = tables(model)
    close(found["y"], dist.Normal(draws["effect"][..., None], 1.0).log_prob(y).sum(-1), 1e-4)
    close(found["other"], dist.Normal(0.0, draws["scale"][:, None]).log_prob(other), 1e-4)
    assert new["y"].shape == (7, 9, 4) and data.observed_data["y"].dims[0] == "groups"


def test_masks_over_two_plates_within_events_and_by_site():
    y, seen = torch.randn(3, 4), torch.arange(12).view(3, 4) % 5 != 0
    inner = seen & (torch.arange(3) != 1)[:, None]

    def model():
        fn = dist.Normal(normal("mu"), 1.0)
        rows, columns = pyro.plate("rows", 3, dim=-2), pyro.plate("columns", 4, dim=-1)
        with rows, columns:
            pyro.sample("cells", fn.mask(seen), obs=y)
            pyro.sample("whole", fn.mask(seen[0]), obs=y)
        with columns:
            pyro.sample("events", fn.expand([4, 3]).mask(inner.T).to_event(1), obs=y.T)
            pyro.sample("none", fn.mask(False), obs=y[0])

    draws, found, new, data = tables(model, coords={"rows": list("abc")})
    each = dist.Normal(draws["mu"][:, None, None], 1.0).log_prob(y)
    assert set(found) == {"cells", "whole", "events"}
    close(found["cells"], each[:, seen], 1e-5)
    close(found["whole"], each[:, :, 1:], 1e-5)
    close(found["events"], (each * inner).sum(1), 1e-5)
    assert data.observed_data["cells"].sel(rows_columns="b, 2") == float(y[1, 2])
    assert list(data.observed_data["whole_columns"].values) == [1, 2, 3]
    assert torch.equal(new["events"][0].isnan(), ~inner.T)


@pytest.mark.parametrize("way", ["to_event", "unsized plate", "loop"])
def test_other_ways_to_write_rows(way):
    y = torch.randn(6)

    def model():
        mu, level = normal("mu"), normal("level", 3)
        pyro.sample("smooth", dist.Normal(0.0, 1.0).expand([2]).to_event(1), obs=level.diff())
        fn = dist.Normal(mu if way != "loop" or mu < 1e9 else -mu, 1.0)
        if way == "to_event":
            pyro.sample("y", fn.expand([6]).to_event(1), obs=y)
        else:
            with pyro.plate("data", None if way == "unsized plate" else 6):
                pyro.sample("y", fn, obs=y)

    draws, found, new, data = tables(model, count=200)
    assert list(found) == ["y"]
    assert data.log_likelihood["y"].dims[-1] == ("y_dim_0" if way == "to_event" else "data")
    close(found["y"], dist.Normal(draws["mu"][:, None], 1.0).log_prob(y), 1e-5)
    close((new["y"] - draws["mu"][:, None]).T.cov(), torch.eye(6), 0.3)


@pytest.mark.parametrize(
    "family",
    [
        lambda a: dist.Poisson(a + 3),
        lambda a: dist.Bernoulli(logits=a),
        lambda a: dist.Binomial(9, logits=a),
        lambda a: dist.NegativeBinomial(4.0, logits=a),
        lambda a: dist.Exponential(a),
        lambda a: dist.Gamma(3.0, a),
        lambda a: dist.Laplace(a, 1.0),
        lambda a: dist.StudentT(9.0, a, 1.0),
        lambda a: dist.Uniform(0.0 * a - 9, a + 9),
        lambda a: dist.ZeroInflatedPoisson(a + 3, gate=torch.tensor(0.3)),
    ],
)
def test_each_draw_gets_data_of_its_own(family):
    y = family(torch.ones(5)).sample().clamp(-5, 5)

    def model():
        a = pyro.sample("a", dist.LogNormal(0.0, 0.2))
        with pyro.plate("data", 5):
            pyro.sample("y", family(a), obs=y)

    draws, _, new, _ = tables(model, count=600)
    fn = family(draws["a"][:, None])
    errors = (new["y"] - fn.mean) / fn.stddev
    close(errors.mean(0), 0, 0.17)
    close(errors.T.cov(), torch.eye(5), 0.4)


@pytest.mark.parametrize("batch", [None, 4])
def test_a_mixture_sums_out_each_rows_cluster(batch):
    y, weights = torch.tensor([-90.0, -89, -91, 88, 90, 92]), torch.tensor([0.3, 0.7])

    def model():
        locs = normal("shift", 2) + torch.tensor([-90.0, 90.0])
        with pyro.plate("data", 6, subsample_size=batch) as rows:
            z = pyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(locs[z], 1.0).mask(rows > 0), obs=y[rows])

    draws, found, new, _ = tables(model, count=300)
    parts = dist.Normal(draws["shift"][:, None] + torch.tensor([-90.0, 90.0]), 1.0)
    close(found["y"], (parts.log_prob(y[1:, None]) + weights.log()).logsumexp(-1), 1e-4)
    close((new["y"] > 0).float().mean(0), 0.7, 0.1)


def test_a_hidden_markov_model_leaves_out_one_step():
    y, moves = torch.tensor([0.3, 2.0, -1.0]), torch.tensor([[0.9, 0.1], [0.3, 0.7]])

    def model():
        gap, state = normal("gap"), 0
        for t in pyro.markov(range(3)):
            fn = dist.Categorical(moves[state])
            state = pyro.sample(f"state_{t}", fn, infer={"enumerate": "parallel"})
            pyro.sample(f"y_{t}", dist.Normal(gap * state, 1.0), obs=y[t])

    draws, found, *_ = tables(model)
    paths = torch.tensor(list(itertools.product([0, 1], repeat=3)))
    prior = (moves[0, paths[:, 0]] * moves[paths[:, :2], paths[:, 1:]].prod(-1)).log()
    each = dist.Normal(draws["gap"][:, None, None] * paths, 1.0).log_prob(y)
    joint = prior + each.sum(-1)
    for t in range(3):
        close(found[f"y_{t}"], joint.logsumexp(-1) - (joint - each[..., t]).logsumexp(-1), 1e-5)


def test_a_support_that_moves_and_the_models_own_parameter():
    y = torch.randn(5)

    def model():
        high = pyro.sample("high", dist.LogNormal(0.0, 1.0))
        mu = pyro.sample("mu", dist.Uniform(-1.0, high))
        noise = pyro.param("noise", torch.tensor(3.0), dist.constraints.positive)
        with pyro.plate("data", 5):
            pyro.sample("y", dist.Normal(mu, noise), obs=y)

    draws, found, *_ = tables(model)
    close(found["y"], dist.Normal(draws["mu"][:, None], pyro.param("noise")).log_prob(y), 1e-5)


def test_a_table_that_cannot_fit_is_refused_before_any_draw():
    result = started(regression, *regression_data())
    with pytest.raises(ValueError, match="1,000,000,000,000 draws by 30 .*smaller num_draws"):
        result.to_arviz(10**12, log_likelihood=True)


def test_given_rows_are_warned_of():
    y = torch.randn(30)

    def part():
        mu = normal("mu")
        with pyro.plate("data", 100, subsample=torch.arange(30)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    with pytest.warns(UserWarning, match="only some rows.*'y'"):
        started(part).to_arviz(5, log_likelihood=True)


def test_refusals_name_the_remedy():
    class Unsampled(dist.Normal):
        def sample(self, sample_shape=()):
            raise NotImplementedError

    def outside():
        mu = normal("mu")
        with pyro.plate("data", 9, subsample_size=3) as rows:
            pass
        pyro.sample("y", dist.Normal(mu, 1.0).expand([3]).to_event(1), obs=rows.float())

    def masked_by_cluster():
        mu, z = normal("mu"), pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(mu, 1.0).mask(z == 1), obs=torch.zeros(()))

    def observing(fn):
        return started(lambda: pyro.sample("y", fn(normal("mu")), obs=torch.zeros(())))

    for words, result in {
        "plain log density": fit(lambda x: -x.square().sum(), torch.zeros(1)),
        "observes no data": started(lambda: pyro.factor("f", -normal("mu").square())),
        "'y' cannot be sampled": observing(lambda mu: Unsampled(mu, 1.0)),
        "random numbers": observing(lambda mu: dist.Normal(mu + torch.randn(()), 1.0)),
        "outside the subsampled plate": started(outside),
        "mask of site 'y' depends on a latent": started(masked_by_cluster),
    }.items():
        with pytest.raises(ValueError, match=words):
            result.to_arviz(5, posterior_predictive=True)
