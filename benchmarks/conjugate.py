"""Large models with exact answers: a wide regression, subsampled groups, and obs_mask."""

import math

import pyro
import pyro.distributions as dist
import torch
from common import clock, fresh, header, in_new_process, parse, parser, peak_mib, row
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torch_bwvi as bw

BATCH = 500


def wide(options, rows=100, columns=50_000):
    fresh()
    x = torch.randn(rows, columns)
    y = x @ (0.02 * torch.randn(columns)) + torch.randn(rows)

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 0.02).expand([columns]).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    guide, start = bw.BuresWassersteinGuide(model), clock()
    result = guide.fit(progress=False)
    seconds, memory = clock() - start, peak_mib(options.device) / 1024
    marginal = 0.02**2 * x.double() @ x.double().T + torch.eye(rows)
    evidence = dist.MultivariateNormal(0 * y.double(), marginal).log_prob(y.double())
    with torch.no_grad():
        gap = evidence + Trace_ELBO(100).loss(model, guide)
    return repr(result).splitlines()[1].strip(), f"{gap:.2f}", f"{seconds:.0f}", f"{memory:.1f}"


def hierarchy(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    with pyro.plate("groups", len(y), subsample_size=BATCH) as rows:
        effect = pyro.sample("effect", dist.Normal(mu, 1.0))
        pyro.sample("y", dist.Normal(effect.unsqueeze(-1), 1.0).to_event(1), obs=y[rows])


def train(route, y, steps):
    """The guide, and the seconds that it took after its set-up."""
    guide = (AutoNormal if route == "AutoNormal" else bw.BuresWassersteinGuide)(hierarchy)
    if route == "fit":
        start = clock()
        guide.fit(y, progress=False)
        return guide, clock() - start
    adam = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.02 ** (1 / steps)})
    optim = adam if route in ("Adam", "AutoNormal") else bw.BuresWassersteinOptim(guide)
    svi = SVI(
        hierarchy, guide, optim, bw.BuresWassersteinELBO() if route == "our ELBO" else Trace_ELBO()
    )
    svi.step(y)
    start = clock()
    for _ in range(steps):
        svi.step(y)
    return guide, clock() - start


def groups(count=20_000):
    header(
        "route",
        "epochs",
        "seconds",
        "global's mean error (sd)",
        "its sd error",
        "worst group's mean error",
    )
    routes, times = (
        {"fit": 0, "our ELBO": 15, "Trace_ELBO": 150, "Adam": 150, "AutoNormal": 150},
        {},
    )
    for route, epochs in [*routes.items(), ("AutoNormal", None)]:
        if epochs is None:  # as many as take the time of the fit
            epochs = math.ceil(routes[route] * times["fit"] / times[route])
        fresh()
        y = 3 + torch.randn(count, 1) + torch.randn(count, 4)
        guide, times[route] = train(route, y, epochs * count // BATCH)
        sd = (count / 1.25 + 0.01) ** -0.5
        mean, found = sd**2 * y.mean(1).sum() / 1.25, guide.quantiles([0.5, 0.841345])
        errors = (found["mu"][0] - mean).abs() / sd, (found["mu"].diff()[0] / sd - 1).abs()
        worst = (found["effect"][0] - (mean + 4 * y.mean(1)) / 5).abs().max()
        row(
            route,
            epochs or "",
            f"{times[route]:.1f}",
            f"{errors[0]:.2f}",
            f"{errors[1]:.0%}",
            f"{worst:.3f}",
        )
    few, many = (train("our ELBO", torch.randn(n, 4), 100)[1] for n in (count, 10 * count))
    print(f"\nA step with ten times the groups takes {many / few:.2f} times as long.")


def missing(rows=100_000):
    fresh()
    x = torch.randn(rows)
    y, seen = 2 * x + torch.randn(rows), torch.rand(rows) > 0.01
    parts = x[seen], y[seen], x[~seen]

    def model(by_mask):
        slope, noise = (
            pyro.sample("slope", dist.Normal(0.0, 10.0)),
            pyro.sample("noise", dist.HalfNormal(1.0)),
        )
        if by_mask:
            with pyro.plate("rows", rows):
                pyro.sample("y", dist.Normal(slope * x, noise), obs=y, obs_mask=seen)
        else:
            pyro.sample("y", dist.Normal(slope * parts[0], noise).to_event(1), obs=parts[1])
            pyro.sample("missing", dist.Normal(slope * parts[2], noise).to_event(1))

    times = []
    for by_mask in (False, True):
        start = clock()
        bw.BuresWassersteinGuide(model).fit(by_mask, progress=False)
        times.append(clock() - start)
    print(f"obs_mask takes {times[1] / times[0]:.1f} times as long as a site for the missing rows.")


if __name__ == "__main__":
    given = parse(parser(__doc__))
    header("50,000 coefficients, 100 rows", "nats below the evidence", "seconds", "GiB")
    row(*in_new_process(wide, given))
    print()
    groups()
    missing()
