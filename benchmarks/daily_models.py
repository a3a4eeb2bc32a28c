"""Models whose data grow week by week, and many small data sets. All data are simulated."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import config_enumerate

STDERR = [15.0, 10, 16, 11, 9, 11, 10, 18]


def marketing(spend, season, sales=None):
    """Each channel's spending carries over to later weeks, and saturates."""
    weeks, channels = spend.shape
    with pyro.plate("channels", channels):
        decay = pyro.sample("decay", dist.Beta(2.0, 3.0))
        half = pyro.sample("half", dist.Gamma(3.0, 3.0))
        effect = pyro.sample("effect", dist.HalfNormal(2.0))
    base = pyro.sample("base", dist.Normal(0.0, 5.0).expand([season.shape[1]]).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    lagged = torch.nn.functional.pad(spend, [0, 0, 7, 0]).unfold(0, 8, 1)
    weights = decay[:, None] ** torch.arange(7, -1, -1)
    stock = (lagged * weights).sum(-1) / weights.sum(-1)
    mean = season @ base + (stock / (stock + half)) @ effect
    with pyro.plate("weeks", weeks):
        return pyro.sample("sales", dist.Normal(mean, noise), obs=sales)


def marketing_data(weeks=157):
    spend = torch.randn(weeks, 5).exp() * (torch.rand(weeks, 5) < 0.7)
    turns = torch.arange(weeks)[:, None] * torch.tensor([1, 2]) * 2 * torch.pi / 52
    season = torch.cat([torch.ones(weeks, 1), turns.sin(), turns.cos()], 1)
    sales = pyro.condition(marketing, {"noise": torch.tensor(0.3)})(spend, season)
    return (spend[:-1], season[:-1], sales[:-1]), (spend, season, sales)


def survival(x, centre, time, is_event):
    """Weibull times with censoring, and a frailty for each of 30 centres."""
    beta = pyro.sample("beta", dist.Normal(0.0, 2.0).expand([x.shape[1]]).to_event(1))
    shape = pyro.sample("shape", dist.LogNormal(0.0, 0.5))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("centres", 30):
        frailty = pyro.sample("frailty", dist.Normal(0.0, spread))
    log_hazard = x @ beta + frailty[centre] + shape * time.log()
    with pyro.plate("patients", len(x)):
        pyro.factor("time", is_event * (shape.log() + log_hazard) - log_hazard.exp())


def survival_data(rows=1010):
    x, centre = torch.randn(rows, 6).index_fill(1, torch.tensor(0), 1.0), torch.arange(rows) % 30
    rate = (x @ torch.linspace(-1, 1, 6) + 0.3 * torch.randn(30)[centre]).exp()
    time = dist.Exponential(rate).sample() ** (1 / 1.4)
    data = x, centre, time.clamp(max=2), (time < 2).float()
    return tuple(column[:-10] for column in data), data


def forecast(y):
    """A level that walks from day to day, and a weekly pattern."""
    drift = pyro.sample("drift", dist.LogNormal(-2.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(-1.0, 1.0))
    weekday = pyro.sample("weekday", dist.Normal(0.0, 2.0).expand([7]).to_event(1))
    with pyro.plate("days", len(y)):
        level = drift * pyro.sample("shocks", dist.Normal(0.0, 1.0)).cumsum(-1)
        pyro.sample("y", dist.Normal(level + weekday[torch.arange(len(y)) % 7], noise), obs=y)


def forecast_data(days=371):
    y = 0.1 * torch.randn(days).cumsum(0) + torch.randn(7).repeat(days // 7) + torch.randn(days) / 3
    return (y[:-7],), (y,)


@config_enumerate
def hmm(y):
    moves = pyro.sample("moves", dist.Dirichlet(1 + 6 * torch.eye(3)).to_event(1))
    loc = pyro.sample("loc", dist.Normal(torch.tensor([-3.0, 0.0, 3.0]), 0.7).to_event(1))
    noise, state = pyro.sample("noise", dist.LogNormal(0.0, 0.5)), 0
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
        pyro.sample(f"y_{t}", dist.Normal(loc[state], noise), obs=y[t])


def hmm_data(steps=41):
    y = 3.0 * ((torch.rand(steps) < 0.25).cumsum(0) % 3 - 1) + torch.randn(steps)
    return (y[:-1],), (y,)


#: Each model, and a function that gives its arguments before and after the last week.
WEEKLY = {
    "marketing": (marketing, marketing_data),
    "survival": (survival, survival_data),
    "forecast": (forecast, forecast_data),
    "hmm": (hmm, hmm_data),
}


def schools(y, is_centred):
    """The eight schools of Rubin (1981), with other results."""
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8, dim=-1):
        if is_centred:
            theta = pyro.sample("theta", dist.Normal(mu, tau))
        else:
            theta = mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(theta, y.new_tensor(STDERR)), obs=y)


def many_schools(y, is_centred):
    with pyro.plate("sets", len(y), dim=-2):
        schools(y, is_centred)


def schools_data(count):
    mu, tau = 5 * torch.randn(count, 1), 5 * torch.randn(count, 1).abs()
    return mu + tau * torch.randn(count, 8) + torch.tensor(STDERR) * torch.randn(count, 8)


def exact_tau(y):
    """Each data set's posterior mean and standard deviation of tau, by a grid."""
    tau, y = torch.linspace(-9, 6, 1500).double().exp(), y.double()
    variances = y.new_tensor(STDERR) ** 2 + tau[:, None] ** 2
    precision, pull = 1 / 25 + (1 / variances).sum(1), y @ (1 / variances).T
    logs = pull**2 / precision - y**2 @ (1 / variances).T - variances.log().sum(1) - precision.log()
    weights = (logs / 2 + tau.log() - (tau / 5).square().log1p()).softmax(1)
    return weights @ tau, (weights @ tau**2 - (weights @ tau) ** 2).sqrt()
