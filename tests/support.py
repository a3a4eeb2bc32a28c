"""Models with known posteriors, and ways to fit and compare."""

import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, kl_divergence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_bwvi as bw


def Mixture(model, **options):
    return bw.GaussianParticleMixtureGuide(model, **{"num_components": 2, **options})


both_guides = pytest.mark.parametrize(
    "Guide", [bw.BuresWassersteinGuide, Mixture], ids=["gaussian", "mixture"]
)
every_route = pytest.mark.parametrize("route", ["fit", "elbo", "trace", "torch"])


def guides_on(gaussian, mixture=""):
    """Each guide on these routes. They are for what a model or a form adds to the whole product,
    which `test_conjugate_regression` runs."""
    kinds = {"gaussian": (bw.BuresWassersteinGuide, gaussian), "mixture": (Mixture, mixture)}
    pairs = [
        pytest.param(Guide, route, id=f"{name}-{route}")
        for name, (Guide, routes) in kinds.items()
        for route in routes.split()
    ]
    return pytest.mark.parametrize(("Guide", "route"), pairs)


unconverged = pytest.mark.filterwarnings("ignore::torch_bwvi.ConvergenceWarning")


def close(actual, expected, atol=0.0, rtol=0.0):
    actual, expected = (torch.as_tensor(x).detach().cpu().double() for x in (actual, expected))
    torch.testing.assert_close(actual, expected.expand_as(actual), atol=atol, rtol=rtol)


def fit(log_prob, init, **options):
    return bw.fit(log_prob, init, progress=False, **options)


def run_svi(model, guide, args, steps, loss=None, optim=None):
    svi = SVI(model, guide, optim or bw.BuresWassersteinOptim(guide), loss or Trace_ELBO())
    return [svi.step(*args) for _ in range(steps)]


def run_loop(loss_fn, optimizer, args, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss_fn(*args).backward()
        optimizer.step()


def train(route, model, guide, *args, steps=40, draws=200):
    """Fit a guide by one of the routes: ``steps`` on full nodes, or ``draws`` a component."""
    if route == "fit":
        assert guide.fit(*args, progress=False).converged
    elif route == "elbo":
        run_svi(model, guide, args, steps, bw.BuresWassersteinELBO())
    elif route == "trace":
        run_svi(model, guide, args, draws * guide.num_components)
    else:
        loss_fn = bw.BuresWassersteinELBO()(model, guide)
        loss_fn(*args)
        run_loop(loss_fn, bw.optim.BuresWasserstein(guide), args, steps)
    return guide


def moments(posterior):
    """The Gaussian with the mean and covariance of a Gaussian or a mixture, in float64."""
    if isinstance(posterior, MultivariateNormal):
        loc, tril = posterior.loc.detach().double(), posterior.scale_tril.detach().double()
        return MultivariateNormal(loc, scale_tril=tril)
    weights, parts = posterior.mixture_distribution.probs, posterior.component_distribution
    weights, locs, tril = (x.detach().double() for x in (weights, parts.loc, parts.scale_tril))
    offsets = locs - weights @ locs
    each = tril @ tril.mT + offsets[:, :, None] * offsets[:, None]
    return MultivariateNormal(weights @ locs, torch.einsum("k,kij->ij", weights, each))


def kl(posterior, exact):
    """In closed form between Gaussians, and from draws if one is a mixture."""
    posterior = posterior.get_posterior() if hasattr(posterior, "get_posterior") else posterior
    if isinstance(posterior, MultivariateNormal) and isinstance(exact, MultivariateNormal):
        return float(kl_divergence(moments(posterior), moments(exact)))
    posterior, exact = in_float64(posterior), in_float64(exact)
    with torch.random.fork_rng():
        points = posterior.sample((20_000,))
    # E[r - 1 - log r] is the KL too, and has no noise where the two agree.
    log_ratio = exact.log_prob(points) - posterior.log_prob(points)
    return float((log_ratio.expm1() - log_ratio).mean())


def in_float64(posterior):
    if isinstance(posterior, MultivariateNormal):
        return moments(posterior)
    logits = posterior.mixture_distribution.logits.detach().double()
    return MixtureSameFamily(Categorical(logits=logits), moments(posterior.component_distribution))


def regression(x, y):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[-1]), 10.0).to_event(1))
    with pyro.plate("data", len(x), device=x.device):
        pyro.sample("y", dist.Normal((x * beta).sum(-1), 1.0), obs=y)


def regression_data(rows=30, columns=2):
    x = torch.randn(rows, columns) + 1
    return x, x @ torch.linspace(1, -2, columns) + torch.randn(rows)


def regression_posterior(x, y, prior_sd=10.0):
    x, y = x.double(), y.double()
    covariance = torch.linalg.inv(x.T @ x + torch.eye(x.shape[1], device=x.device) / prior_sd**2)
    return MultivariateNormal(covariance @ x.T @ y, (covariance + covariance.T) / 2)


def regression_evidence(x, y):
    x, y = x.double(), y.double()
    return float(MultivariateNormal(0 * y, 100 * x @ x.T + torch.eye(len(y))).log_prob(y))


def random_gaussian(dim, batch=()):
    root = torch.randn(*batch, dim, dim)
    return MultivariateNormal(torch.randn(*batch, dim), root @ root.mT / dim + 0.3 * torch.eye(dim))


def mixture(weights, locs, variances):
    locs = torch.as_tensor(locs)
    covariances = torch.as_tensor(variances).reshape(-1, 1, 1) * torch.eye(locs.shape[-1])
    components = MultivariateNormal(locs, covariances.expand(len(locs), -1, -1))
    return MixtureSameFamily(Categorical(torch.as_tensor(weights)), components)


def scattered(count, dim, spread):
    return mixture([1.0] * count, spread * torch.randn(count, dim), (spread / 3) ** 2)


def sampled_kl(posterior, log_prob, draws=10_000):
    points = posterior.sample((draws,))
    return float((posterior.log_prob(points) - log_prob(points)).mean())


def eight_schools():
    """Rubin (1981), "Estimation in parallel randomized experiments"; non-centred."""
    y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    stderr = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        theta = pyro.deterministic("theta", mu + tau * z)
        pyro.sample("y", dist.Normal(theta, stderr), obs=y)


def eight_schools_exact():
    """The log evidence and the standard deviation of tau, by a grid over tau."""
    y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]).double()
    stderr = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18]).double()
    tau = torch.arange(0.01, 200, 0.02).double()
    covariance = 25 + torch.diag_embed(stderr**2 + tau[:, None] ** 2)
    joint = MultivariateNormal(0 * y, covariance).log_prob(y) + dist.HalfCauchy(5.0).log_prob(tau)
    weights = joint.softmax(0)
    return float((0.02 * joint.exp().sum()).log()), float(
        weights @ tau**2 - (weights @ tau) ** 2
    ) ** 0.5


def gaussian_target(precision, loc=None):
    """A log density with this precision, and its distribution."""
    loc = torch.randn(len(precision)) if loc is None else loc
    exact = MultivariateNormal(loc.double(), precision_matrix=precision.double())
    return lambda x: -0.5 * (x - loc) @ (precision @ (x - loc)), exact


def chain(y, drift=0.5):
    """A Gaussian random walk around an unknown level, observed with unit noise."""
    level = pyro.sample("level", dist.Normal(y.new_zeros(()), 10.0))
    x = pyro.sample("x", dist.Normal(level, 3.0).expand([len(y)]).to_event(1))
    pyro.factor("walk", -0.5 * (x.diff() / drift).square().sum(-1))
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)


def chain_posterior(y, drift=0.5):
    eye = torch.eye(len(y) + 1, dtype=torch.float64)
    rows = [eye[:1] / 10, (eye[1:] - eye[:1]) / 3, eye[1:].diff(dim=0) / drift, eye[1:]]
    precision = torch.cat(rows).T @ torch.cat(rows)
    loc = torch.linalg.solve(precision, eye[1:].T @ y.double())
    return MultivariateNormal(loc, precision_matrix=precision)


def through_a_file(thing, weights_only=True):
    file = io.BytesIO()
    torch.save(thing, file)
    file.seek(0)
    return torch.load(file, weights_only=weights_only)


class Operations(TorchDispatchMode):
    """Notes the shapes of all results, and the operators that would make a GPU's host wait."""

    READING = "_local_scalar_dense item is_nonzero equal nonzero masked_select _linalg_check_errors"

    def __init__(self):
        super().__init__()
        self.shapes, self.waits = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, result = func.overloadpacket.__name__, func(*args, **(kwargs or {}))
        indices = args[1] if name.rstrip("_") in ("index", "index_put") else ()
        if name in self.READING.split() or any(
            x is not None and x.dtype == torch.bool for x in indices
        ):
            self.waits.append(name)
        self.shapes += [x.shape for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        return result
