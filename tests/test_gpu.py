"""What a GPU asks for: few waits, batches that fit its memory, and one device for the model."""

import gc

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_bwvi as bw
from torch_bwvi._sample import sizing
from torch_bwvi._sample.adaptation.base import StepSize
from torch_bwvi._sample.adaptation.cycle import Cycle
from torch_bwvi._target.costs import Costs
from torch_bwvi._target.placement import OneDevice, moved
from torch_bwvi._target.target import Target

from .support import (
    Operations,
    both_guides,
    chain,
    close,
    eight_schools,
    kl,
    regression,
    regression_data,
    regression_posterior,
)


def fitted(model, *args, Guide=bw.BuresWassersteinGuide):
    return Guide(model).fit(*args, progress=False)


def test_operations_go_to_the_accelerator_unless_they_name_a_device():
    """The "meta" device stands in for one."""
    host, away = torch.ones(3, device="cpu"), torch.ones(3, device="meta")
    with pytest.raises(RuntimeError):
        host + away
    with OneDevice():
        mixed = [host + away, torch.stack([host, away]), host[away.long()], away.add_(other=host)]
        assert all(x.is_meta for x in mixed) and (host + host).is_cpu
        assert host.expand_as(away).is_cpu
    assert moved(host.expand(1000, 3), away.device).stride() == (0, 1)


@both_guides
@pytest.mark.parametrize("how", ["arguments", "closure", "after a fit on the CPU"])
def test_data_on_the_gpu_are_all_that_a_model_needs(Guide, how, device, gpu_only):
    with torch.device("cpu"):
        data, prior = regression_data(), dist.Normal(torch.zeros(2), 10.0).to_event(1)
        x, y = (x.to(device) for x in data)

        def model(x, y):
            beta = pyro.sample("beta", prior)
            pyro.deterministic("shifted", beta + torch.arange(2))
            pyro.sample("share", dist.Uniform(torch.zeros(2), torch.tensor([1.0, 4.0])).to_event(1))
            with pyro.plate("data", len(y)) as rows:
                pyro.sample("y", dist.Normal(x[rows] @ beta, torch.ones(len(y))), obs=y)

        guide = Guide((lambda: model(x, y)) if how == "closure" else model)
        if how.startswith("after"):
            guide.fit(*data, progress=False)
        result = guide.fit(*[x, y] * (how != "closure"), progress=False)
        chains, exact = result.mcmc(progress=False), regression_posterior(*data)
        assert result.diagnose().verdict and "in CUDA graphs" in repr(chains)
        for draws in (chains.get_samples(), result.sample(4000)):
            assert draws["shifted"].device == guide.median()["share"].device == x.device
            close((draws["beta"].mean(0).cpu() - exact.mean) / exact.stddev, 0, 0.1)
        close(chains.summary()["share"]["sd"], torch.tensor([1.0, 4.0]) / 12**0.5, rtol=0.05)


@pytest.mark.parametrize("model", ["schools", "walk"])
def test_an_iteration_of_the_chains_reads_nothing_back(model, monkeypatch):
    """But for the checks of recordings, which ``compile=False`` has none of."""
    step, waits = Cycle.step, {True: [], False: []}

    def watched(cycle, state, tuning):
        with Operations() as seen:
            found = step(cycle, state, tuning)
        waits[tuning] += [seen.waits]
        return found

    result = fitted(eight_schools) if model == "schools" else fitted(chain, torch.randn(40))
    monkeypatch.setattr(Cycle, "step", watched)
    monkeypatch.setattr(StepSize, "follow", lambda _: None)
    assert result.mcmc(100, num_chains=64, progress=False, compile=False).converged
    assert all(len(x) > 20 and not any(x) for x in waits.values())


def test_the_host_follows_a_step_size_ever_more_rarely(monkeypatch):
    size, reads = StepSize(1.0, torch.zeros(1, device="meta"), 2.0), []
    monkeypatch.setattr(size, "read", lambda: reads.append(number))
    for number in range(1, 41):  # noqa: B007
        size.update(torch.zeros((), device="meta"))
        size.follow()
    assert reads == [1, 2, 4, 8, 16, 32]


@pytest.mark.parametrize(
    ("work", "min_ess", "least", "most"),
    [(500, 400, 256, 256), (500, 100_000, 4096, 16_384), (1e8, 400, 4, 16)],
)
def test_an_accelerator_takes_as_many_chains_as_are_nearly_free(work, min_ess, least, most):
    costs = Costs(operation=4e5, per_call=1e8, per_point=work)
    assert least <= sizing.best_count([4 << i for i in range(13)], costs, min_ess, 0, 20) <= most


@pytest.mark.parametrize("most", [5, 0])
def test_running_out_of_memory_halves_the_batch(most, monkeypatch):
    x, y = regression_data(columns=12)
    values, sizes = Target._values, []

    def limited(target, points):
        sizes.append(len(points))
        if len(points) > most:
            raise torch.OutOfMemoryError("no room")
        return values(target, points)

    result = fitted(regression, x, y)
    monkeypatch.setattr(Target, "_values", limited)
    if not most:
        with pytest.raises(torch.OutOfMemoryError):
            result.sample(100, resample=True)
        monkeypatch.undo()
        assert result.mcmc(progress=False).converged
        return
    pyro.clear_param_store()
    exact = regression_posterior(x, y)
    assert kl(fitted(regression, x, y).posterior, exact) < 0.01
    chains = result.mcmc(num_chains=16, progress=False)
    close((chains.summary()["beta"]["mean"] - exact.mean) / exact.stddev, 0, 0.2)
    assert chains.converged and max(sizes) > most and 2 < max(sizes[-5:]) <= most


def test_a_gpu_that_fills_up_during_a_fit_loses_nothing(gpu_only):
    x, y = regression_data(rows=400_000, columns=40)
    total = torch.cuda.get_device_properties(x.device).total_memory

    def fill(step):
        torch.cuda.empty_cache()
        torch.cuda.set_per_process_memory_fraction((held + 2**26) / total)

    gc.collect()
    torch.cuda.empty_cache()
    held, failures = torch.cuda.memory_reserved() + 2**27, torch.cuda.memory_stats()["num_ooms"]
    try:
        result = bw.BuresWassersteinGuide(regression).fit(x, y, progress=False, callback=fill)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert torch.cuda.memory_stats()["num_ooms"] > failures
    assert result.converged and kl(result.posterior, regression_posterior(x, y)) < 0.05


def test_a_seed_gives_the_same_draws_under_deterministic_algorithms(deterministic):
    def model(group, y):
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
        effect = pyro.sample("effect", dist.Normal(0.0, scale).expand([30]).to_event(1))
        pyro.sample("y", dist.Normal(effect[group], 1.0).to_event(1), obs=y)

    def run():
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        chains = fitted(model, group, torch.randn(30)[group] + torch.randn(600)).mcmc(
            progress=False
        )
        assert chains.converged and "\n  Not" not in repr(chains)
        return chains.get_samples()["effect"]

    group = torch.randint(30, (600,))
    assert torch.equal(run(), run())
