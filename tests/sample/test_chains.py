"""What users do with chains, and what they are told when a run goes wrong."""

import copy
import pickle
from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

import torch_bwvi as bw
from torch_bwvi._core.limits import OutOfTime
from torch_bwvi._sample import draws as storage
from torch_bwvi._sample import run
from torch_bwvi._sample.adaptation.cycle import Cycle

from ..support import both_guides, close, eight_schools, eight_schools_exact, fit, unconverged


@pytest.fixture(scope="module")
def schools():
    pyro.set_rng_seed(0)
    return (
        bw.BuresWassersteinGuide(eight_schools).fit(progress=False).mcmc(1000, 16, progress=False)
    )


@pytest.fixture
def small_budget(monkeypatch):
    """So that a hopeless run gives up within a second or two."""
    monkeypatch.setattr(run, "_GRADIENTS_A_DRAW", 1)
    monkeypatch.setattr("torch_bwvi._sample.adaptation.warm_up._MAX_GRADIENTS", 200)


@pytest.fixture
def normal():
    return fit(lambda x: -x.square().sum() / 2, torch.ones(2))


def test_samples_are_constrained_and_have_deterministic_sites(schools):
    draws, grouped = schools.get_samples(), schools.get_samples(group_by_chain=True)
    close(draws["theta"], draws["mu"][:, None] + draws["tau"][:, None] * draws["z"], 1e-4)
    close(draws["tau"].std(), eight_schools_exact()[1], rtol=0.15)
    assert len(grouped["z"]) == 16 and torch.equal(grouped["z"].flatten(0, 1), draws["z"])


def test_a_given_number_of_samples(schools):
    few, grouped = schools.get_samples(50), schools.get_samples(7, group_by_chain=True)
    close(few["theta"], few["mu"][:, None] + few["tau"][:, None] * few["z"], 1e-4)
    assert few["z"].shape == (50, 8) and grouped["z"].shape == (16, 7, 8)
    assert len(schools.get_samples(20_000)["mu"]) == 20_000


def test_predictive(schools):
    def with_a_new_school():
        eight_schools()
        pyro.sample("new", dist.Normal(0.0, 1.0))

    draws = schools.get_samples(30)
    found = Predictive(with_a_new_school, draws, return_sites=["tau", "y", "new"])()
    assert found["y"].shape == (30, 8) and len(found["new"].unique()) == 30
    close(found["tau"].flatten(), draws["tau"])


def test_the_summary_keeps_the_promise(schools):
    table, draws = schools.summary([0.5]), schools.get_samples()
    assert schools.converged and list(table) == [*draws, "theta"]
    for name, columns in table.items():
        close(columns["mean"], draws[name].mean(0), 1e-4)
        close(columns["50%"], draws[name].median(0).values, 0.03)
        assert columns["ess_bulk"].min() >= 1000 <= columns["ess_tail"].min()
        assert columns["r_hat"].max() <= 1.01
        assert (columns["mcse_sd"] / columns["sd"]).max() <= 2 / 1000**0.5
        close(columns["mcse_mean"], columns["sd"] / columns["ess_bulk"].sqrt(), rtol=0.25)
    assert "16 chains" in repr(schools) and "<th>ess_tail</th>" in schools._repr_html_()


def test_to_arviz_has_chains_and_their_statistics(schools):
    tree, table = schools.to_arviz(), schools.summary()
    assert tree.posterior["theta"].dims == ("chain", "draw", "schools")
    assert tree.sample_stats["diverging"].shape == tree.posterior["tau"].shape
    arviz = pytest.importorskip("arviz_stats.base").array_stats
    found = arviz.ess(tree.posterior["theta"].values, chain_axis=0, draw_axis=1)
    close(found, table["theta"]["ess_bulk"], rtol=1e-3)


def test_chains_are_saved_with_their_model(schools):
    again = pickle.loads(pickle.dumps(schools))
    assert torch.equal(again.get_samples()["tau"], schools.get_samples()["tau"])
    assert again.to_arviz().posterior["tau"].shape[0] == 16
    with torch.device("cpu"):  # where they were made
        assert again.to_arviz(32, log_likelihood=True).log_likelihood["y"].shape == (8, 4, 8)


def test_plots(schools):
    pyplot, tau = pytest.importorskip("matplotlib.pyplot"), schools.get_samples(None, True)["tau"]
    (left, right), _ = bw.plots.trace(schools, ["tau", "theta"])
    close(left.lines[3].get_ydata(), tau[3])
    ranks, excess = right.lines[3].get_data()
    below = (tau[3] <= tau.quantile(float(ranks[20]))).float().mean()
    close(excess[20], below - ranks[20], 0.03)
    dots = bw.plots.pairs(schools, ["mu", "tau"])[1, 0].collections[0].get_offsets()
    close(torch.tensor(dots.data)[:, 1].std(), tau.log().std(), rtol=0.1)
    with pytest.raises(ValueError, match="'sigma'"):
        bw.plots.trace(schools, ["sigma"])
    pyplot.close("all")


@unconverged
@both_guides
def test_a_seed_repeats_the_draws_and_nothing_else_changes(Guide, small_budget):
    def model():
        one = torch.ones((), device=device)
        scale = pyro.sample("scale", dist.LogNormal(0 * one, one / 2))
        pyro.sample("x", dist.Normal(0 * one, scale).expand([3]).to_event(1))

    device, guide = torch.zeros(()).device, Guide(model)
    result = guide.fit(progress=False)
    before, found = copy.deepcopy((guide.state_dict(), repr(result), result.summary())), []
    for default in nullcontext(), torch.device("meta"):
        pyro.set_rng_seed(1)
        with default:  # no tensor may be made without a device
            chains = result.mcmc(20, progress=False)
            found.append(chains.summary()["x"]["mean"])
    assert torch.equal(found[0], found[1])
    torch.testing.assert_close(guide.state_dict(), before[0], rtol=0, atol=0)
    assert (repr(result), repr(result.summary())) == (before[1], repr(before[2]))


def test_another_call_gives_other_draws(normal):
    first, second = (normal.mcmc(progress=False).get_samples()["x"][0] for _ in range(2))
    assert not torch.equal(first, second)


def test_the_progress_bar(normal, capsys):
    normal.mcmc()
    assert "least ESS" in (shown := capsys.readouterr().err) and "worst R-hat" in shown


def test_memory_is_bounded_by_thinning(normal, monkeypatch):
    monkeypatch.setattr(storage, "_SITE_BYTES", 100)
    monkeypatch.setattr(run, "_FIRST_LOOK", 600)
    chains = normal.mcmc(100, 10, progress=False)
    assert chains.converged and "is kept" in repr(chains)
    assert len(chains.get_samples()["x"]) < 2000
    close(chains.summary()["x"]["sd"], 1, 0.04)  # of all 6,000 draws


def after_each_iteration(monkeypatch, change):
    step, count = Cycle.step, [0]

    def changed(cycle, state, tuning):
        count[0] += not tuning
        return change(count[0], state, *step(cycle, state, tuning))

    monkeypatch.setattr(Cycle, "step", changed)


def test_ctrl_c_returns_the_draws_so_far(normal, monkeypatch, cpu_only):
    def interrupt(count, _, *found):
        if count > 30:
            raise KeyboardInterrupt
        return found

    after_each_iteration(monkeypatch, interrupt)
    with pytest.warns(bw.ConvergenceWarning, match="interrupted"):
        chains = normal.mcmc(num_chains=4, progress=False)
    assert not chains.converged and chains.get_samples(None, True)["x"].shape == (4, 30, 2)


def test_a_time_limit_that_leaves_only_the_starts(normal):
    with pytest.warns(bw.ConvergenceWarning, match="chains.extend"):
        chains = normal.mcmc(max_seconds=1e-6, progress=False)
    assert not chains.converged and "warm-up" in chains.message
    assert chains.summary()["x"]["r_hat"].isnan().all()


@pytest.mark.parametrize(
    ("iterations", "min_ess", "lacks", "remedy"),
    [
        (30, 20, "lacks an R-hat below 1.01.", "extend() to go on."),
        (1500, 10**5, "lacks an effective sample size of 100,000.", "or lower min_ess."),
        (0, 20, "the end of its warm-up.", "extend() to go on. These draws"),
    ],
)
def test_a_run_that_is_cut_short_says_what_it_lacks(
    normal, monkeypatch, iterations, min_ess, lacks, remedy, cpu_only
):
    def cut(count, _, *found):
        if count >= iterations:
            raise OutOfTime
        return found

    after_each_iteration(monkeypatch, cut)
    with pytest.warns(bw.ConvergenceWarning):
        message = normal.mcmc(min_ess, 16, max_seconds=999, progress=False).message
    assert lacks in message and remedy in message


def test_passing_figures_converge_though_the_run_is_cut_short(normal, monkeypatch):
    def cut(count, _, *found):
        if count > 1000:
            raise OutOfTime
        return found

    after_each_iteration(monkeypatch, cut)
    monkeypatch.setattr(run, "_FIRST_LOOK", 2000)
    assert normal.mcmc(max_seconds=999, progress=False).converged


def test_a_run_that_is_cut_short_on_its_way_to_a_standard_deviation_has_converged(
    monkeypatch, cpu_only
):
    def cut(_, before, *found):
        if len(before.points) > 16:
            raise KeyboardInterrupt
        return found

    after_each_iteration(monkeypatch, cut)
    chains = fit(lambda x: -(1 + x**2).log().sum(), torch.ones(1)).mcmc(progress=False)
    assert chains.converged and chains.summary()["x"]["sd"].isnan().all()


def test_stuck_chains_are_reported(normal, small_budget, monkeypatch):
    def hold_the_first(_, before, state, stats):
        free = torch.arange(8, device=state.points.device) > 0
        return state.where(free, before), {**stats, "moved": stats["moved"] & free}

    after_each_iteration(monkeypatch, hold_the_first)
    with pytest.warns(bw.ConvergenceWarning, match="1 of 8 chains is stuck.*'x'"):
        assert not normal.mcmc(num_chains=8, progress=False).converged


@unconverged
def test_chains_that_fall_into_different_modes_disagree(small_budget):
    def model():
        pyro.sample("fine", dist.Normal(0.0, 1.0).expand([30]).to_event(1))
        root = pyro.sample("root", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample(
            "y", dist.Normal(torch.stack([root.prod(), root.diff()[0]]), 0.1).to_event(1), obs=y
        )

    y, guide = torch.tensor([1.0, 0.0]), bw.BuresWassersteinGuide(model, init_scale=1.0)
    result = guide.fit(max_steps=0, progress=False)  # the start covers both modes
    with pytest.warns(bw.ConvergenceWarning, match="disagree.*'root'.*mixture"):
        assert not result.mcmc(progress=False).converged


@unconverged
def test_an_improper_posterior_ends_by_itself(small_budget):
    def model():
        pyro.sample("fine", dist.Normal(0.0, 1.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0).mask(False))
        pyro.sample("y", dist.Bernoulli(logits=slope), obs=torch.ones(()))

    result = bw.BuresWassersteinGuide(model).fit(max_steps=100, progress=False)
    with pytest.warns(bw.ConvergenceWarning, match="(?=.*'slope')(?=.*improper)"):
        assert not result.mcmc(progress=False).converged


@pytest.mark.parametrize("is_low", [False, True])
def test_divergences_that_matter_are_located(normal, small_budget, monkeypatch, is_low):
    def model():
        pyro.sample("fine", dist.Normal(0.0, 1.0))
        pyro.sample("scale", dist.LogNormal(0.0, 0.3))

    def diverge(_, __, state, stats):
        return state, {**stats, "diverging": state.points[:, 1] * (-1) ** is_low > 0.5}

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    after_each_iteration(monkeypatch, diverge)
    assert "where smaller steps get through" in result.mcmc(progress=False).message
    monkeypatch.setattr(Cycle, "diverges_anyway", lambda _, state: state.log_density.isfinite())
    where = "'scale' is below 0.5.*other form" if is_low else "'scale' is above 1.[67].*too steep"
    with pytest.warns(bw.ConvergenceWarning, match=f"diverged, mostly where {where}"):
        assert not result.mcmc(progress=False).converged


@pytest.mark.parametrize(
    "options",
    [{"min_ess": 0}, {"min_ess": torch.nan}, {"num_chains": 1}, {"max_seconds": -1}],
    ids=str,
)
def test_bad_arguments_are_named(normal, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        normal.mcmc(**options)


@unconverged
def test_a_site_that_float32_cannot_resolve_is_refused():
    result = fit(lambda x: -((x - 1e6) / 0.01).square().sum(), torch.full([1], 1e6))
    with pytest.raises(ValueError, match="'x'.*float64"):
        result.mcmc()


@unconverged
def test_a_random_density_is_refused():
    result = fit(lambda x: -(x - torch.randn(1)).square().sum(), torch.ones(1), max_steps=3)
    with pytest.raises(ValueError, match="exact density"):
        result.mcmc()


def test_a_moment_that_a_tail_does_not_allow_is_nan_also_once_saved():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("heavy", x**-2)

    chains = bw.BuresWassersteinGuide(model).fit(progress=False).mcmc(progress=False)
    assert chains.converged and "deviation of 'heavy'" in chains.message
    for table in (chains.summary(), pickle.loads(pickle.dumps(chains)).summary()):
        assert all(table["heavy"][name].isnan() for name in ("mean", "sd", "mcse_mean", "mcse_sd"))
        close(table["heavy"]["50%"], 1 / 0.6745**2, rtol=0.1)
        assert table["x"]["mcse_sd"] < 0.05 and "'heavy'" in repr(table).splitlines()[-1]
