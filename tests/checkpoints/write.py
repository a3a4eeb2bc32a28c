"""Write `everything.pt.gz` for a format version, from a checkout of its release:

    python -m tests.checkpoints.write VERSION

It holds each kind of thing that users pickle, and the plain numbers that it gave when it was saved.
"""

import gzip
import io
import sys
import warnings
from pathlib import Path

import pyro
import torch
from pyro.infer import SVI
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

import torch_bwvi as bw

from .. import checkpoint_models as models

ATTRIBUTES = "elbo converged reason message num_steps num_evaluations history route slices"
Gaussian, Mixture = bw.BuresWassersteinGuide, bw.GaussianParticleMixtureGuide


def cases(version):
    """Each guide with its arguments, or a start for a plain density."""
    x, y = torch.linspace(-1, 1, 6), torch.tensor([0.1, 2.4, 2.6, -0.2, 2.5, 9.0])
    parts = MultivariateNormal(torch.tensor([[-1.0, 0.0], [1.0, 0.0]]), torch.eye(2))
    yield "plain", None, torch.zeros(2)
    yield "plain mixture", None, MixtureSameFamily(Categorical(torch.ones(2)), parts)
    yield "mixture", Mixture(models.pair, num_components=2), ()
    yield "parameter", Gaussian(models.with_parameter), (torch.tensor([4.0, 5.0, 6.0]),)
    yield "module", Gaussian(models.Line()), (x, 1 + 2 * x)
    yield "assorted", Gaussian(models.assorted), (y, y < 5)
    yield "minibatches", Gaussian(models.subsampled), ()
    yield "scaled", Gaussian(models.pair), ()
    if version > 1:
        yield "angle", Gaussian(models.angle), ()
        for name in ("sums", "groups", "low_rank", "diagonal"):
            yield name, models.VERSION_2[name](), ()


def pickled(thing):
    torch.save(thing, file := io.BytesIO())
    return file.getvalue()


def plain(table):
    return {name: dict(columns) for name, columns in table.items()}


def record(version, name, guide, args):
    if guide is None:
        result = bw.fit(models.banana, args, progress=False)
    else:
        with pyro.poutine.scale(scale=3.0 if name == "scaled" else 1.0):
            result = guide.fit(*args, progress=False)
    points, summary, diagnosis = result.posterior.sample((3,)), result.summary(), result.diagnose()
    things = {"result": result, "posterior": result.posterior, "tables": (summary, diagnosis)}
    expected = {
        "attributes": {key: getattr(result, key) for key in ATTRIBUTES.split()},
        "points": points,
        "log_prob": result.posterior.log_prob(points),
        "summary": plain(summary),
        "elbo": diagnosis.elbo,
    }
    if version > 1 and name in ("plain", "assorted", "angle", "low_rank"):
        things["chains"] = chains = result.mcmc(min_ess=60, num_chains=16, progress=False)
        expected["chains"] = {
            "message": chains.message,
            "summary": plain(chains.summary()),
            "draws": dict(chains.get_samples(group_by_chain=True)),
        }
    if version > 1 and name == "parameter":
        result.summary(correct=True)
    if version > 2 and name == "assorted":
        things["draws"] = result.sample(5)
    if guide is not None:
        with torch.no_grad():
            things["guide's posterior"] = guide.get_posterior()
            if version > 1 and isinstance(guide, Gaussian):
                things["transform"] = guide.get_transform()
    files = {}
    for key, thing in things.items():
        for leaf in pyro.get_param_store()._params.values():
            vars(leaf).pop("unconstrained", None)  # Pyro's weak reference cannot be pickled
        files[key] = pickled(thing)
    if guide is not None:
        files["guide"] = pickled(guide)
        files["store"] = pickled(pyro.get_param_store().get_state())
    if name in ("groups", "mixture"):
        optimizer, loss = bw.BuresWassersteinOptim(guide), bw.BuresWassersteinELBO()
        svi = SVI(guide.model, guide, optimizer, loss)
        expected["loss"] = sum(svi.step() for _ in range(5)) / 5
        files["training"] = pickled((guide, optimizer, loss))
    return files, expected


def main(version):
    warnings.simplefilter("ignore")
    everything = {}
    for name, guide, args in cases(version):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        everything[name] = record(version, name, guide, args)
    rules, methods = bw.quadrature, bw.methods
    options = [methods.Whitened(rules.Cubature(), tolerance=0.5), methods.RungeKutta(0.1)]
    options += [methods.SGD(0.2), methods.ForwardBackward(0.3), methods.JKO(0.4)]
    everything["methods"] = {"methods": pickled(options)}, {"repr": repr(options)}
    path = Path(__file__).parent / f"version_{version}" / "everything.pt.gz"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(gzip.compress(pickled(everything), mtime=0))


if __name__ == "__main__":
    main(int(sys.argv[1]))
