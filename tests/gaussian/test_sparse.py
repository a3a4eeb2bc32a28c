import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.reparam import NeuTraReparam

import torch_bwvi as bw
from torch_bwvi._gaussian.sparse import structure

from ..support import (
    Mixture,
    chain,
    chain_posterior,
    close,
    fit,
    gaussian_target,
    guides_on,
    kl,
    moments,
    run_svi,
    train,
)


def normals(name, size, scale=1.0):
    return pyro.sample(name, dist.Normal(0.0, scale).expand([size]).to_event(1))


def counts(log_rate):
    data = torch.arange(log_rate.shape[-1]) * 7 % 11 + 3.0
    pyro.sample("y", dist.Poisson(log_rate.exp()).to_event(1), obs=data)


def scale_and_level():
    return pyro.sample("scale", dist.LogNormal(-1.0, 0.3)), pyro.sample(
        "level", dist.Normal(0.0, 3.0)
    )


def in_plates():
    scale, level = scale_and_level()
    with pyro.plate("groups", 15):
        line = pyro.sample("line", dist.Normal(0.0, scale).expand([2]).to_event(1))
    counts((level + line[:, :1] + line[:, 1:] * torch.linspace(0, 1, 4)).flatten())


def sliced():
    (scale, level), x = scale_and_level(), normals("x", 40)
    pyro.factor("walk", dist.Normal(2 * x[1:-1] - x[:-2], scale).log_prob(x[2:]).sum())
    counts(level + x)


def neighbours():
    (scale, level), x = scale_and_level(), normals("x", 40)
    pyro.factor(
        "map", dist.Normal(x[(torch.arange(40) * 7 + 3) % 40], scale + 0.3).log_prob(x).sum()
    )
    counts(level + x)


def crossed():
    (scale, level), rows = scale_and_level(), torch.arange(90)
    counts(level + normals("a", 30, scale)[rows % 30] + normals("b", 13)[rows % 13])


def nested():
    (scale, level), rows = scale_and_level(), torch.arange(96)
    counts(level + normals("a", 32, scale)[rows // 3] + normals("b", 8)[rows // 12])


def kinked():
    (scale, level), x = scale_and_level(), normals("x", 30)
    pyro.factor("walk", dist.Laplace(0.0, scale).log_prob(x.diff()).sum())
    counts(level + x)


class Once(torch.autograd.Function):
    """The exponential, with no second derivative."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].exp()


def differentiable_once():
    x = normals("x", 12)
    pyro.factor("counts", (5 * x.diff() - Once.apply(x.diff())).sum())


@pytest.mark.parametrize(
    "model", [in_plates, sliced, neighbours, crossed, nested, kinked, differentiable_once]
)
def test_agrees_with_the_dense_fit(model):
    method = bw.methods.Whitened(tolerance=0.01)
    dense, sparse = (
        bw.BuresWassersteinGuide(model, covariance=form).fit(method=method, progress=False)
        for form in ("dense", "sparse")
    )
    assert sparse.converged and sparse.covariance == "sparse"
    assert kl(sparse.posterior, dense.posterior) < 0.05


def test_a_gaussian_chain_matches_its_closed_form(float64):
    y = torch.randn(600).cumsum(0) / 5
    result = bw.BuresWassersteinGuide(chain).fit(y, progress=False)
    assert (
        result.covariance == "sparse"
        and "1 global, 600 linked locals, a band of width 1" in repr(result)
    )
    assert kl(result.posterior, chain_posterior(y)) < 1e-3
    close(result.posterior.stddev, chain_posterior(y).stddev, rtol=0.01)


def test_a_gaussian_hierarchy_of_many_groups_is_exact():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mu, 1.0)), 1.0), obs=y)

    y = 3 + 2**0.5 * torch.randn(30_000)
    guide = bw.BuresWassersteinGuide(model)
    result, variance = guide.fit(y, progress=False), 1 / (len(y) / 2 + 0.01)
    mean, table = variance * y.sum() / 2, result.summary()
    assert "30,000 blocks of 1" in repr(result) and len(str(table).splitlines()) < 30
    close([table["mu"]["mean"], table["mu"]["sd"]], [mean, variance**0.5], 1e-4)
    close(table["effect"]["mean"], (mean + y) / 2, 1e-3)
    close(
        guide.quantiles([0.841345])["effect"][0] - (mean + y) / 2, (0.5 + variance / 4) ** 0.5, 1e-3
    )
    assert result.diagnose().verdict == "good"
    assert result.posterior.log_prob(result.posterior.sample((2,))).isfinite().all()


def test_a_matrix_that_cannot_fit_is_refused():
    result = fit(lambda x: -x.square().sum(), torch.zeros(150_000))
    with pytest.raises(ValueError, match="covariance_matrix for 150,000.*Use variance"):
        _ = result.posterior.covariance_matrix


@pytest.mark.parametrize("dense_core", [1200, 10])
def test_a_lattice_is_exact_with_either_core(dense_core, float64, monkeypatch):
    monkeypatch.setattr(structure, "_DENSE_CORE", dense_core)
    monkeypatch.setattr(structure, "_MAX_DENSE_CORE", dense_core)
    eye = torch.eye(900).view(30, 30, 900)
    links = torch.cat([eye.diff(dim=0).flatten(0, 1), eye.diff(dim=1).flatten(0, 1)])
    log_prob, exact = gaussian_target(links.T @ links + 0.1 * torch.eye(900))
    result = fit(log_prob, torch.zeros(900))
    assert result.covariance == "sparse" and kl(result.posterior, exact) < 1e-8
    close(result.posterior.variance, exact.variance, rtol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [0.5, 0.01])
def test_soft_constraints_are_dense_directions(dtype, width):
    trend, part = torch.linspace(-1, 1, 600).to(dtype), (torch.arange(600) < 500).to(dtype)
    sums, loc = torch.stack([part, trend * part]) / width, torch.randn(600, dtype=dtype) / 30

    def log_prob(x):
        x = x - loc
        return -0.5 * ((sums @ x).square().sum() + x.square().sum() + 4 * x.diff().square().sum())

    result = fit(log_prob, torch.zeros(600, dtype=dtype), covariance="sparse")
    rows = torch.cat([sums, torch.eye(600), 2 * torch.eye(600).diff(dim=0)]).double()
    assert result.converged and "plus 2 dense directions" in repr(result)
    assert kl(result.posterior, gaussian_target(rows.T @ rows, loc)[1]) < 0.05


@guides_on("fit elbo trace", "fit torch")
def test_every_route(Guide, route):
    y, guide = torch.randn(12), Guide(chain, covariance="sparse")
    assert kl(train(route, chain, guide, y, draws=400), chain_posterior(y)) < 0.05


def test_trains_with_adam():
    y, guide = torch.randn(12), bw.BuresWassersteinGuide(chain, covariance="sparse")
    loss = Trace_ELBO(4, max_plate_nesting=0)
    run_svi(chain, guide, (y,), 300, loss, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.99}))
    assert kl(guide, chain_posterior(y)) < 0.3  # the mean field is 4 nats off


def test_programs_that_read_dense_matrices_still_work():
    y, guide = torch.randn(500), bw.BuresWassersteinGuide(chain)
    assert guide.fit(y, progress=False).covariance == "sparse"
    exact, posterior = chain_posterior(y), guide.get_posterior()
    assert isinstance(posterior, dist.MultivariateNormal)
    close(posterior.covariance_matrix, exact.covariance_matrix, 1e-4)
    close(guide.scale[:, None] * guide.scale_tril, exact.scale_tril, 1e-4)
    draws = Predictive(chain, guide=guide, num_samples=300)(y)["x"].reshape(300, -1)
    close(draws.std(0), exact.stddev[1:], rtol=0.2)


def test_neutra_makes_an_exact_fit_standard_normal():
    y, guide = torch.randn(300), bw.BuresWassersteinGuide(chain)
    guide.fit(y, progress=False)
    model = NeuTraReparam(guide.requires_grad_(False)).reparam(chain)
    (name,) = (n for n in pyro.poutine.trace(model).get_trace(y).stochastic_nodes)
    z = torch.randn(301, requires_grad=True)
    pyro.poutine.trace(pyro.condition(model, {name: z})).get_trace(y).log_prob_sum().backward()
    close(z.grad, -z, 1e-3)


@pytest.mark.parametrize("route", ["fit", "elbo"])
def test_with_parameters_enumeration_and_minibatches(route):
    pairs, y = torch.randint(20, (2, 200)), torch.randn(200) + 2

    def model():
        x = pyro.sample(
            "x", dist.Normal(pyro.param("centre", torch.tensor(0.5)), 0.3).expand([20]).to_event(1)
        )
        with pyro.plate("rows", 200, subsample_size=100) as rows:
            odd = pyro.sample("odd", dist.Bernoulli(0.1), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(x[pairs[:, rows]].sum(0), 1 + odd), obs=y[rows])

    dense = train("fit", model, bw.BuresWassersteinGuide(model)).get_posterior()
    centre = pyro.param("centre").item()
    pyro.clear_param_store()
    sparse = train(route, model, bw.BuresWassersteinGuide(model, covariance="sparse"), steps=110)
    assert kl(sparse, dense) < (0.05 if route == "fit" else 0.3)
    close(pyro.param("centre"), centre, 0.05)


def test_sparse_components_find_two_modes():
    def model():
        sign = pyro.sample("sign", dist.Normal(0.0, 3.0))
        pyro.factor("modes", dist.Normal(3.0, 0.3).log_prob(sign.abs()))
        pyro.sample("x", dist.Normal(sign, 1.0).expand([250]).to_event(1))

    result = Mixture(model).fit(progress=False)
    assert result.covariance == "sparse"
    close(moments(result.posterior).loc, 0, 0.1)
    close(moments(result.posterior).stddev[0], 3, 0.05)
