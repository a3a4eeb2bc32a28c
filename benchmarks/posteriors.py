"""Real posteriors on unscaled data from posteriordb (github.com/stan-dev/posteriordb).

Each is written once for Pyro and NumPyro: it takes a backend and returns a model of no arguments.
"""

import json
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions
import torch
from common import Scorer, fresh

import torch_bwvi as bw


def backend(folder: Path, dtype: torch.dtype | None = torch.float32) -> SimpleNamespace:
    """Pyro in ``dtype``, or NumPyro if that is None."""

    def load(name):
        with zipfile.ZipFile(folder / f"{name}.json.zip") as archive:
            raw = json.loads(archive.read(f"{name}.json"))
        return SimpleNamespace(**{key: np.array(value) for key, value in raw.items()})

    if dtype is not None:
        ppl, dist, xp = pyro, pyro.distributions, torch
        array = lambda x: torch.as_tensor(x, dtype=dtype)  # noqa: E731
    else:
        import jax.numpy as xp
        import numpyro as ppl
        import numpyro.distributions as dist

        array = lambda x: xp.asarray(x, dtype="float32")  # noqa: E731
    names = {"sample": ppl.sample, "plate": ppl.plate, "factor": ppl.factor}
    return SimpleNamespace(load=load, dist=dist, xp=xp, array=array, **names)


def normals(b, loc, scale, size):
    return b.dist.Normal(loc, scale).expand([size]).to_event(1)


def flat(b, size):
    return normals(b, 0.0, 1.0, size).mask(False)


def flat_positive(b):
    return b.dist.LogNormal(0.0, 1.0).mask(False)


def observe(b, fn, y):
    with b.plate("rows", len(y)):
        b.sample("y", fn, obs=y)


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def linear(b, x, y, slopes, noise):
    x, y = b.array(x), b.array(y)

    def model():
        mean = x @ b.sample("beta", slopes())
        observe(b, b.dist.Normal(mean, b.sample("sigma", noise())), y)

    return model


def kidiq(b):
    d = b.load("kidiq")
    x = with_intercept(d.mom_iq)
    return linear(b, x, d.kid_score, lambda: flat(b, 2), lambda: b.dist.HalfCauchy(2.5))


def earnings(b):
    d = b.load("earnings")
    return linear(b, with_intercept(d.height), d.earn, lambda: flat(b, 2), lambda: flat_positive(b))


def log_earnings(b):
    d = b.load("earnings")
    x = with_intercept(d.height, d.male, d.height * d.male)
    return linear(b, x, np.log(d.earn), lambda: flat(b, 4), lambda: flat_positive(b))


def kilpisjarvi(b):
    d = b.load("kilpisjarvi_mod")
    loc, scale = b.array(np.array([[d.pmualpha, d.pmubeta], [d.psalpha, d.psbeta]]))
    x = with_intercept(d.x)
    return linear(b, x, d.y, lambda: normals(b, loc, scale, 2), lambda: flat_positive(b))


def correlated_regression(b):
    d = b.load("sblrc")
    return linear(b, d.X, d.y, lambda: normals(b, 0.0, 10.0, 5), lambda: b.dist.HalfNormal(10.0))


def autoregression(b):
    y = b.load("arK").y
    x = with_intercept(*(y[5 - lag : -lag] for lag in range(1, 6)))
    return linear(b, x, y[5:], lambda: normals(b, 0.0, 10.0, 6), lambda: b.dist.HalfCauchy(2.5))


def diamonds(b):
    d = b.load("diamonds")
    x, y = b.array((d.X - d.X.mean(0))[:, 1:]), b.array(d.Y)

    def model():
        mean = x @ b.sample("beta", normals(b, 0.0, 1.0, 24))
        mean = mean + b.sample("intercept", b.dist.StudentT(3.0, 8.0, 10.0))
        sigma = b.sample("sigma", flat_positive(b))
        b.factor("sigma_prior", b.dist.StudentT(3.0, 0.0, 10.0).log_prob(sigma))
        observe(b, b.dist.Normal(mean, sigma), y)

    return model


def eight_schools(b):
    d = b.load("eight_schools")
    stderr, y = b.array(d.sigma), b.array(d.y)

    def model():
        mu, tau = b.sample("mu", b.dist.Normal(0.0, 5.0)), b.sample("tau", b.dist.HalfCauchy(5.0))
        with b.plate("schools", 8):
            theta = mu + tau * b.sample("z", b.dist.Normal(0.0, 1.0))
            b.sample("y", b.dist.Normal(theta, stderr), obs=y)

    return model


def gp_regression(b):
    d = b.load("gp_pois_regr")
    squares, y, unit = b.array((d.x[:, None] - d.x) ** 2), b.array(d.y), b.array(np.eye(len(d.x)))

    def model():
        length = b.sample("length", b.dist.Gamma(25.0, 4.0))
        kernel = b.sample("size", b.dist.HalfNormal(2.0)) ** 2 * b.xp.exp(
            -squares / (2 * length**2)
        )
        kernel = kernel + b.sample("noise", b.dist.HalfNormal(1.0)) * unit
        b.sample("y", b.dist.MultivariateNormal(0 * y, kernel), obs=y)

    return model


def two_clusters(b):
    y = b.array(b.load("low_dim_gauss_mix").y)

    def model():
        low = b.sample("low", b.dist.Normal(0.0, 2.0))
        high = low + b.sample("gap", flat_positive(b))
        b.factor("high_prior", b.dist.Normal(0.0, 2.0).log_prob(high))
        sigma = b.sample("sigma", b.dist.HalfNormal(2.0).expand([2]).to_event(1))
        share = b.sample("share", b.dist.Beta(5.0, 5.0))
        choice = b.dist.Categorical(b.xp.stack([share, 1 - share]))
        observe(
            b, b.dist.MixtureSameFamily(choice, b.dist.Normal(b.xp.stack([low, high]), sigma)), y
        )

    return model


def wells(b):
    d = b.load("wells_data")
    x = b.array(with_intercept(d.dist, d.arsenic, d.dist * d.arsenic, d.educ))
    y = b.array(d.switched)
    return lambda: observe(b, b.dist.Bernoulli(logits=x @ b.sample("beta", flat(b, 5))), y)


def radon(b, slopes=False):
    d = b.load("radon_mn")
    county, floor, y = (
        b.xp.asarray(d.county_idx - 1),
        b.array(d.floor_measure),
        b.array(d.log_radon),
    )
    size = 2 if slopes else 1

    def model():
        noise = b.sample("noise", b.dist.HalfNormal(1.0))
        spread = b.sample("spread", b.dist.HalfNormal(1.0).expand([size]).to_event(1))
        typical = b.sample("typical", normals(b, 0.0, 10.0, 2))
        with b.plate("counties", 85):
            lines = b.sample("lines", b.dist.Normal(typical[:size], spread).to_event(1))
        slope = lines[county, 1] if slopes else typical[1]
        observe(b, b.dist.Normal(lines[county, 0] + slope * floor, noise), y)

    return model


def radon_slopes(b):
    return radon(b, slopes=True)


def ovarian(b):
    d = b.load("ovarian")
    x, y = b.array(d.x), b.array(d.y)

    def model():
        logits = x @ b.sample("beta", normals(b, 0.0, 0.1, x.shape[1]))
        observe(
            b, b.dist.Bernoulli(logits=logits + b.sample("intercept", b.dist.Normal(0.0, 5.0))), y
        )

    return model


SMALL = [
    kidiq, earnings, log_earnings, kilpisjarvi, correlated_regression, autoregression, diamonds,
    eight_schools, gp_regression, two_clusters, wells,
]  # fmt: skip
STANDARD = [*SMALL, radon, radon_slopes]


def chosen(names: list[str], default: list = STANDARD) -> list:
    known = {case.__name__: case for case in [*STANDARD, ovarian]}
    return [known[name] for name in names] or default


def gap_scorer(case, folder: Path, draws: int = 4000):
    """Nats below the best Gaussian, which is a float64 fit to a tight tolerance."""
    model = case(backend(folder, torch.float64))
    score = Scorer(model, draws)
    fresh()
    guide = bw.BuresWassersteinGuide(model)
    method = bw.methods.Whitened(tolerance=0.01 if case is ovarian else 0.002)
    best = score(guide.fit(method=method, progress=False).posterior)
    return lambda posterior: best - score(posterior)
