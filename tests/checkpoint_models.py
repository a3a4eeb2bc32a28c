"""The models of the saved checkpoints. Pickles name them, so they must never change or move."""

import pyro
import pyro.distributions as dist
import torch

import torch_bwvi as bw


def pair():
    a = pyro.sample("a", dist.Normal(0.0, 2.0))
    b = pyro.sample("b", dist.LogNormal(a, 1.0))
    pyro.sample("y", dist.Normal(b, 1.0), obs=torch.tensor(3.0))


def subsampled():
    y = torch.linspace(0, 4, 50)
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", 50, subsample_size=10) as rows:
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y[rows])


def chain():
    x = pyro.sample("x", dist.Normal(0.0, 10.0).expand([500]).to_event(1))
    pyro.factor("walk", -2 * x.diff().square().sum())
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=torch.linspace(0, 20, 500).sin())


def groups():
    y = torch.linspace(-1, 3, 12)
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    with pyro.plate("groups", 12, subsample_size=4) as rows:
        effect = pyro.sample("effect", dist.Normal(mu, 1.0))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=y[rows])


def own_groups(rows):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    with pyro.plate("groups", 12, subsample=rows):
        effect = pyro.sample("effect", dist.Normal(mu, 1.0))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=torch.linspace(-1, 3, 12)[rows])


def constrained():
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    x = pyro.sample("x", dist.Normal(0.0, scale).expand([300]).to_event(1))
    pyro.factor("sum", dist.Normal(0.0, 0.3).log_prob(x.sum()))
    pyro.sample("y", dist.Normal(x, 0.3).to_event(1), obs=torch.linspace(0, 20, 300).sin())


def with_parameter(y):
    level = pyro.param("level", torch.tensor(9.0), dist.constraints.positive)
    with pyro.plate("data", len(y)):
        z = pyro.sample("z", dist.Normal(level, 1.0))
        pyro.deterministic("gap", z - level)
        pyro.sample("y", dist.Normal(z, 1.0), obs=y)


def banana(x):
    return -(x[0].square() + 4 * (x[1] - 0.2 * x[0].square()).square()) / 2


def assorted(y, seen):
    """A simplex, a moving support, missing data, an enumerated site and a deterministic one."""
    weights = pyro.sample("weights", dist.Dirichlet(torch.tensor([9.0, 9.0])))
    top = pyro.sample("top", dist.Gamma(50.0, 10.0))
    level = pyro.sample("level", dist.Uniform(0.0, top))
    pyro.deterministic("room", top - level)
    with pyro.plate("data", len(y)):
        on = pyro.sample("on", dist.Categorical(weights), infer={"enumerate": "parallel"})
        with pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(level * on, 0.5), obs=y)


def angle():
    turn = pyro.sample("turn", dist.VonMises(torch.tensor(3.0), torch.tensor(30.0)))
    pyro.sample("y", dist.VonMises(turn, torch.tensor(30.0)), obs=torch.tensor(-3.1))


class Line(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, x, y):
        pyro.module("line", self)
        level = pyro.sample("level", dist.Normal(0.0, 10.0))
        pyro.deterministic("end", level + self.slope * x[-1])
        with pyro.plate("data", len(x)):
            pyro.sample("y", dist.Normal(level + self.slope * x, 1.0), obs=y)


VERSION_2 = {
    "sparse": lambda: bw.BuresWassersteinGuide(chain),
    "sums": lambda: bw.BuresWassersteinGuide(constrained),
    "groups": lambda: bw.BuresWassersteinGuide(groups),
    "low_rank": lambda: bw.BuresWassersteinGuide(pair, covariance="low_rank", rank=1),
    "diagonal": lambda: bw.GaussianParticleMixtureGuide(
        pair, num_components=2, covariance="diagonal"
    ),
}
