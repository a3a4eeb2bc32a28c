"""Two gloo processes on loopback. One pair runs every scenario, since starting it is slow."""

import datetime
import math
import os
import sys
import weakref

import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.distributed as distributed
from torch.nn.parallel import DistributedDataParallel

import torch_bwvi as bw

from ..support import (
    Mixture,
    close,
    kl,
    regression_data,
    regression_posterior,
    run_loop,
    through_a_file,
)

pytestmark = [pytest.mark.xdist_group("distributed"), pytest.mark.usefixtures("cpu_only")]
GUIDES = {"gaussian": bw.BuresWassersteinGuide, "mixture": Mixture}


def data():
    torch.manual_seed(0)
    return [x.double() for x in regression_data(60)]


def model(x, y, rows, fit_noise=True):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 10.0).to_event(1))
    noise = (
        pyro.sample("noise", dist.LogNormal(pyro.param("typical", y.new_ones(())), 1.0))
        if fit_noise
        else 1.0
    )
    with pyro.plate("data", 60, subsample=rows):
        pyro.sample("y", dist.Normal(x @ beta, noise), obs=y)


def fitted(Guide, rows, seed=0, model=model, spoil=1.0, **options):
    x, y = data()
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    guide = Guide(model)
    result = guide.fit(x[rows], spoil * y[rows], rows, progress=False, **options)
    evidence = torch.tensor(result.diagnose(500).log_evidence)
    return {**guide.state_dict(), "typical": pyro.param("typical").detach(), "evidence": evidence}


GROUPS = 60


def grouped(y, rows):
    loc = pyro.sample("loc", dist.Normal(y.new_zeros(()), 5.0))
    scale = pyro.sample("scale", dist.HalfNormal(2.0))
    with pyro.plate("groups", GROUPS, subsample=rows):
        effect = pyro.sample("effect", dist.Normal(loc, scale))
        pyro.sample("y", dist.Poisson(effect.exp().unsqueeze(-1)).to_event(1), obs=y)


def fitted_groups(rows, **options):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    y = torch.poisson((1.5 + 0.6 * torch.randn(GROUPS, 1)).exp().expand(-1, 3))
    guide = bw.BuresWassersteinGuide(grouped)
    result = guide.fit(y[rows], rows, progress=False, **options)
    wide = result.sample(20_000, correct=True)["scale"].log().std()
    posterior = guide.get_posterior()
    if options:
        assert "split among ranks" in error_of(result.mcmc)
        found = result.diagnose()
        loaded = through_a_file(result, weights_only=False)
        close(
            loaded.summary(correct=True)["scale"]["sd"], result.summary(correct=True)["scale"]["sd"]
        )
        assert "one rank of several" in error_of(loaded.diagnose)
        assert "unknown" in found.advice and math.isnan(found.sites["scale"].mean)
    return posterior.mean.detach(), posterior.stddev.detach(), wide, torch.tensor(result.elbo)


def walk(y, rows):
    x = pyro.sample("x", dist.Normal(0.0, 10.0).expand([300]).to_event(1))
    pyro.factor("walk", -2 * x.diff().square().sum())
    with pyro.plate("data", 299, subsample=rows):
        pyro.sample("y", dist.Normal(x[rows] + x[(7 * rows + 3) % 300], 1.0), obs=y)


def fitted_walk(rows, **options):
    pyro.clear_param_store()
    y = torch.linspace(0, 20, 299).sin()
    result = bw.BuresWassersteinGuide(walk, covariance="sparse").fit(
        y[rows], rows, progress=False, **options
    )
    return result.posterior.mean, result.posterior.stddev


def sampled(rows, **options):
    x, y = data()
    pyro.clear_param_store()
    guide = bw.BuresWassersteinGuide(model)
    result = guide.fit(x[rows], y[rows], rows, False, progress=False, **options)
    return result.mcmc(progress=False).extend(progress=False).get_samples()["beta"]


def outliving_its_group(rows):
    (x, y), group = data(), distributed.new_group()
    pyro.clear_param_store()
    guide, watched = bw.BuresWassersteinGuide(model), weakref.ref(group)
    result = guide.fit(x[rows], y[rows], rows, False, progress=False, process_group=group)
    distributed.barrier()
    distributed.destroy_process_group(group)
    del group
    return watched() is None, result.summary()["beta"]["mean"], error_of(result.diagnose)


def error_of(function):
    try:
        function()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def worker(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    distributed.init_process_group(
        "gloo", f"file://{folder}/meeting", datetime.timedelta(seconds=100), world_size=2, rank=rank
    )
    rows, group = torch.arange(60).split([25, 35])[rank], distributed.group.WORLD
    Gaussian, out, steps = GUIDES["gaussian"], {}, []
    for name, Guide in GUIDES.items():
        out[name] = fitted(Guide, rows, seed=rank, process_group=group)

    def failing(*args):
        if rank == 1 and steps:
            raise KeyError("broken")
        model(*args)

    def unscaled(x, y, rows):
        model(x[:1].expand(60, -1), y[:1].expand(60), None)

    for name, options in {
        "model": {"model": failing, "callback": steps.append},
        "callback": {"callback": lambda step: 1 / (1 - rank)},
        "data": {"spoil": torch.nan if rank else 1.0},
        "unscaled": {"model": unscaled},
    }.items():
        out[name] = error_of(lambda o=options: fitted(Gaussian, rows, process_group=group, **o))

    pyro.set_rng_seed(rank)
    out["chains"] = sampled(rows, process_group=group)
    out["destroyed"] = outliving_its_group(rows)
    own = torch.arange(GROUPS).split([22, 38])[rank]
    out["groups"] = fitted_groups(own, process_group=group)
    out["overlap"] = error_of(lambda: fitted_groups(torch.arange(30), process_group=group))
    out["walk"] = fitted_walk(torch.arange(299).split([100, 199])[rank], process_group=group)

    for name, Guide in GUIDES.items():
        x, y = data()
        pyro.clear_param_store()
        pyro.set_rng_seed(rank)
        rows = torch.arange(60).chunk(2)[rank]
        args, guide = (x[rows], y[rows], rows, False), Guide(model)
        loss_fn = bw.BuresWassersteinELBO()(model, guide)
        loss_fn(*args)
        run_loop(DistributedDataParallel(loss_fn), bw.optim.BuresWasserstein(guide), args, 30)
        out[f"ddp {name}"] = guide.state_dict()
    torch.save(out, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(worker, (str(folder),), nprocs=2)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("name", GUIDES)
def test_equals_the_one_process_fit_on_every_rank(ranks, name):
    for key, expected in fitted(GUIDES[name], torch.arange(60)).items():
        close(ranks[0][name][key], ranks[1][name][key])
        close(ranks[0][name][key], expected, 1e-6)


@pytest.mark.parametrize(
    ("fault", "message"), [("model", "broken"), ("callback", "ZeroDivision"), ("data", "NaN")]
)
def test_an_error_on_one_rank_stops_both(ranks, fault, message):
    assert "Rank 1 raised" in ranks[0][fault] and message in ranks[1][fault]


def test_a_result_does_not_keep_a_destroyed_group_alive(ranks):
    is_freed, mean, error = ranks[0]["destroyed"]
    assert is_freed and "process_group has been destroyed" in error
    close(mean, ranks[0]["chains"].mean(0), 0.05)


def test_each_rank_may_hold_its_own_groups(ranks):
    mean, sd, wide, elbo = fitted_groups(torch.arange(GROUPS))
    first, second = (rank["groups"] for rank in ranks)
    assert (len(first[0]), len(second[0])) == (2 + 22, 2 + 38)
    close(first[0][:2], second[0][:2])
    close((torch.cat([first[0], second[0][2:]]) - mean) / sd, 0, 0.1)
    close(torch.cat([first[1], second[1][2:]]), sd, rtol=0.05)
    close([first[2], second[2]], wide, rtol=0.05)
    close([first[3], second[3]], elbo, 0.3)
    assert all("just one rank" in rank["overlap"] for rank in ranks)


def test_chains_use_every_shard(ranks):
    draws, exact = ranks[0]["chains"], regression_posterior(*data())
    close(draws, ranks[1]["chains"])
    close((draws.mean(0) - exact.mean) / exact.stddev, 0, 0.2)
    close(draws.std(0), exact.stddev, rtol=0.15)


def test_a_sparse_pattern_covers_every_shard(ranks):
    for rank in ranks:
        for found, expected in zip(rank["walk"], fitted_walk(torch.arange(299)), strict=True):
            close(found, expected, 1e-3)


def test_shards_that_are_not_scaled_are_refused(ranks):
    assert all("subsample=" in rank["unscaled"] for rank in ranks)


@pytest.mark.parametrize("name", GUIDES)
def test_distributed_data_parallel(ranks, name):
    first, second = (rank[f"ddp {name}"] for rank in ranks)
    for key in first:
        close(first[key], second[key])
    (guide := GUIDES[name](model)).load_state_dict(first)
    assert kl(guide, regression_posterior(*data())) < 0.01
