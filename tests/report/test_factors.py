"""Factors, weights and the order of rows in the pointwise log likelihood, against SciPy."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import torch_bwvi as bw

from ..support import close, unconverged

pytestmark = unconverged
TIME, EVENT = np.array([0.3, 1.0, 0.1, 1.0, 0.7, 0.5]), np.array([1, 0, 1, 0, 1, 1], dtype=bool)


def export(model, sites=True, **options):
    """The tables hold for any draws, so two steps will do."""
    result = bw.BuresWassersteinGuide(model).fit(max_steps=2, progress=False)
    return result.to_arviz(5, log_likelihood=sites, **options)


def only(data):
    (array,) = data.log_likelihood.data_vars.values()
    return array


def survival(data):
    lifetime = stats.expon(scale=1 / data.posterior["rate"].values[..., None])
    return np.where(EVENT, lifetime.logpdf(TIME), lifetime.logsf(TIME))


def begin():
    return pyro.sample("rate", dist.Gamma(4.0, 4.0)), torch.tensor(TIME), torch.tensor(EVENT)


@pytest.mark.parametrize("way", ["where", "handlers", "minibatch", "first", "wide"])
def test_censored_rows_count(way):
    def model():
        rate, time, event = begin()
        with pyro.plate("rows", 6, subsample_size=4 if way == "minibatch" else None) as rows:
            time, event = time[rows], event[rows]
            if way == "first":
                pyro.factor("censored", -rate * time * ~event)
            if way == "handlers":
                with pyro.poutine.mask(mask=event):
                    pyro.sample("time", dist.Exponential(rate), obs=time)
                with pyro.poutine.mask(mask=~event):
                    pyro.factor("censored", -rate * time)
                return
            pyro.sample("time", dist.Exponential(rate).mask(event), obs=time)
            if way != "first":
                halves = torch.ones(2, 1) / 2 if way == "wide" else 1
                pyro.factor("censored", torch.where(event, 0.0, -rate * time) * halves)

    data = export(model, coords={"rows": list("abcdef")})
    close(only(data).values, survival(data), 1e-6)
    assert only(data).name == "time" and list(only(data)["rows"].values) == list("abcdef")
    assert list(data.observed_data["rows"].values) == list("acef")


def apart():
    rate, time, event = begin()
    pyro.factor("prior", -rate)
    with pyro.plate("events", 4):
        pyro.sample("time", dist.Exponential(rate), obs=time[event])
    with pyro.plate("others", 2):
        pyro.factor("censored", -rate * time[~event])


def looped():
    rate, time, event = begin()
    for i in pyro.plate("rows", 6):
        pyro.sample(f"time_{i}", dist.Exponential(rate).mask(event[i]), obs=time[i])
        pyro.factor(f"censored_{i}", -rate * time[i] * ~event[i])


def test_named_sites_in_other_plates_are_put_end_to_end():
    with pytest.raises(ValueError, match=r"'prior' could be a prior.*log_likelihood=\['time'"):
        export(apart)
    data = export(apart, ["time", "censored"])
    close(only(data).values, survival(data)[..., [0, 2, 4, 5, 1, 3]], 1e-6)
    assert list(only(data)["point"].values[3:5]) == ["time[3]", "censored[0]"]
    assert only(export(apart, "censored")).dims[2:] == ("others",)
    with pytest.raises(ValueError, match="names 'rate'.*'censored'"):
        export(apart, ["rate"])
    with pytest.raises(ValueError, match="'prior' does not show to which rows"):
        export(apart, ["time", "prior"])


def test_new_data_beside_a_factor_are_said_to_lack_it():
    def model():
        rate, time, _ = begin()
        with pyro.plate("rows", 6):
            pyro.sample("time", dist.Exponential(rate), obs=time)
            pyro.factor("truncated", 0.05 * rate)

    with pytest.warns(UserWarning, match="'time' are drawn from its own distribution"):
        export(model, posterior_predictive=True)


def test_the_turns_of_a_loop_are_rows():
    rows = [f"time_{i}" if event else f"censored_{i}" for i, event in enumerate(EVENT)]
    data = export(looped, [*rows, "censored_0"])
    close(only(data).values, survival(data), 1e-6)


@pytest.mark.parametrize("way", ["local", "indexed", "outside", "no plate"])
def test_a_truncation_that_could_be_a_prior_must_be_named(way):
    y = torch.tensor(TIME)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        plate, normaliser = pyro.plate("rows", 6), -torch.special.log_ndtr(mu).expand(6)
        if way == "indexed":
            pyro.sample("effect", dist.Normal(0.0, 1.0).expand([6]).to_event(1))
        if way == "no plate":
            pyro.sample("y", dist.Normal(mu, 1.0).expand([6]).to_event(1), obs=y)
        else:
            with plate:
                pyro.sample("effect", dist.Normal(0.0, 1.0)) if way == "local" else None
                pyro.sample("y", dist.Normal(mu, 1.0), obs=y)
                pyro.factor("cut", normaliser) if way != "outside" else None
        pyro.factor("cut", normaliser) if way in ("outside", "no plate") else None

    with pytest.raises(ValueError, match="'cut' could be a prior"):
        export(model)
    data = export(model, ["cut", "y"])
    mu = data.posterior["mu"].values[..., None]
    close(data.log_likelihood["y"].values, stats.truncnorm(-mu, np.inf, mu).logpdf(TIME), 1e-6)


def test_outcomes_in_one_plate_are_joined_if_named():
    def model():
        rate, time, event = begin()
        with pyro.plate("rows", 6):
            pyro.sample("time", dist.Exponential(rate), obs=time)
            pyro.sample("event", dist.Bernoulli(logits=rate).mask(time < 1), obs=event.double())

    assert list(export(model).log_likelihood.data_vars) == ["time", "event"]
    data = export(model, ["time", "event"])
    rate = data.posterior["rate"].values[..., None]
    exact = stats.expon(scale=1 / rate).logpdf(TIME) + EVENT * special.log_expit(rate)
    close(data.log_likelihood["time+event"].values, exact, 1e-6)


def test_a_cluster_is_summed_out_of_the_whole_row():
    def model():
        rate, time, event = begin()
        with pyro.plate("rows", 6):
            frail = pyro.sample("frail", dist.Bernoulli(0.25), infer={"enumerate": "parallel"})
            own = rate * (1 + 4 * frail)
            pyro.sample("time", dist.Exponential(own).mask(event), obs=time)
            pyro.factor("cut", own * 0.05 - own * time * ~event)

    data = export(model)
    own = data.posterior["rate"].values[..., None, None] * np.array([[1], [5]])
    each = EVENT * np.log(own) - own * (TIME - 0.05) + np.log([[0.75], [0.25]])
    close(only(data).values, special.logsumexp(each, -2), 1e-5)


@pytest.mark.parametrize("batch", [None, 4])
def test_the_weights_of_rows_count(batch):
    def model():
        rate, time, _ = begin()
        with (
            pyro.plate("rows", 6, subsample_size=batch) as rows,
            pyro.poutine.scale(scale=1.0 + rows),
        ):
            pyro.sample("time", dist.Exponential(rate), obs=time[rows])

    data = export(model)
    exact = stats.expon(scale=1 / data.posterior["rate"].values[..., None]).logpdf(TIME)
    close(only(data).values, exact * np.arange(1, 7), 1e-5)


@pytest.mark.filterwarnings("ignore:The model has only some rows")
@pytest.mark.parametrize("order", [[5, 3, 1, 0, 2, 4], [4, 0, 3]])
@pytest.mark.parametrize("labels", [None, np.array(list("abcdef"))])
def test_rows_keep_their_labels(order, labels):
    y = torch.arange(6.0)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("rows", 6, subsample=torch.tensor(order)) as rows:
            mean = pyro.deterministic("mean", mu + 100 * rows)
            pyro.sample("y", dist.Normal(mean, 1.0).mask(rows != 3), obs=101 * y[rows])

    data = export(model, posterior_predictive=True, coords={"rows": labels})
    rows, mu = np.sort(order), data.posterior["mu"].values[..., None]
    seen, names = rows[rows != 3], np.arange(6) if labels is None else labels
    assert list(data.posterior["rows"].values) == list(names[rows])
    close(data.posterior["mean"].values, mu + 100 * rows, 1e-3)
    for group in (data.observed_data, data.log_likelihood, data.posterior_predictive):
        assert list(group["rows"].values) == list(names[seen])
    close(data.observed_data["y"].values, 101 * seen)
    close(only(data).values, stats.norm(mu).logpdf(seen), 1e-3)
    close(data.posterior_predictive["y"].values, mu + 100 * seen, 5)
