"""The search over the globals, against linear Gaussian models whose evidence is known."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value
from scipy.optimize import minimize

import torch_bwvi as bw
from torch_bwvi._fit.forms.choice import Request
from torch_bwvi._fit.whitened import controller
from torch_bwvi._fit.whitened.state import Phase

from ..support import close, unconverged


def normals(name, scale, *shape):
    return pyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


def scales():
    return pyro.sample("scales", dist.LogNormal(0.0, 10.0).expand([2]).to_event(1))


def simulated(design, spread):
    return design @ (spread * torch.randn(design.shape[1])) + 0.5 * torch.randn(len(design))


def best_scales(design, y):
    """Of the effects and of the noise, with the effects integrated out."""
    values, vectors = torch.linalg.eigh(design.double() @ design.double().T)
    squares = (vectors.T @ y.double()).square()

    def loss(logs):
        spread, noise = torch.tensor(2 * logs).exp()
        variances = spread * values + noise
        return float((squares / variances + variances.log()).sum()) / 2

    return torch.tensor(minimize(loss, [-1.0, -1.0], method="Nelder-Mead").x).exp()


def linear(design, y, is_centred):
    spread, noise = scales()
    effects = normals("effects", spread if is_centred else 1.0, design.shape[1])
    mean = design @ (effects if is_centred else spread * effects)
    pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)


DESIGNS = {
    "sparse": lambda: torch.eye(300).repeat(3, 1),
    "dense": lambda: torch.ones(300, 300).tril(),
    "low_rank": lambda: torch.ones(300, 300).tril(),
}


@pytest.fixture
def phases(monkeypatch):
    seen, step = [], controller.step

    def watched(objective, state):
        seen.append(state.phase)
        return step(objective, state)

    monkeypatch.setattr(controller, "step", watched)
    return seen


@pytest.mark.parametrize("is_centred", [True, False], ids=["centred", "not_centred"])
@pytest.mark.parametrize("form", DESIGNS)
def test_it_finds_the_scales_of_greatest_evidence(form, is_centred, phases):
    design = DESIGNS[form]()
    y = simulated(design, 0.3)
    guide = bw.BuresWassersteinGuide(linear, covariance=form)
    at_hand_over = []

    def callback(step):
        if phases[-1] is Phase.NESTED:
            at_hand_over[:] = [step.posterior.mean[:2].exp()]

    result = guide.fit(design, y, is_centred, progress=False, callback=callback)
    assert result.converged and phases.count(Phase.NESTED) < 30
    close(at_hand_over[0], best_scales(design, y), rtol=0.1)
    close(guide.median()["scales"], best_scales(design, y), rtol=0.08)


@pytest.mark.parametrize(("copies", "form"), [(1, "2 globals"), (17, "1 global")])
def test_the_collapsed_scale_of_a_small_term_is_searched(copies, form, phases):
    """In a site of many entries it does not look like a hyperparameter, and stays a local."""
    y, few = torch.randn(20_000, 1) + 0.5 * torch.randn(20_000, 2), 1.05 * torch.randn(60)

    def model():
        large = pyro.sample("large", dist.HalfNormal(1.0))
        small = pyro.sample("small", dist.HalfNormal(1.0).expand([copies]).to_event(1))[0]
        pyro.sample("y", dist.Normal(normals("u", large, 20_000, 1), 0.5).to_event(2), obs=y)
        pyro.sample("few", dist.Normal(normals("v", small, 60), 0.3).to_event(1), obs=few)

    start = init_to_value(values={"small": torch.full([copies], 1e-4), "v": torch.zeros(60)})
    guide = bw.BuresWassersteinGuide(model, init_loc_fn=start, init_scale={"v": 1e-4})
    result = guide.fit(progress=False)
    assert result.converged and form in str(result) and phases[1] is Phase.NESTED
    close(guide.median()["small"][0], (few.square().mean() - 0.3**2).sqrt(), rtol=0.05)


def test_the_steps_do_not_grow_with_a_chain():
    def steps(length):
        y = 0.1 * torch.randn(length).cumsum(0) + 0.5 * torch.randn(length)

        def model():
            step, noise = scales()
            x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([length]).to_event(1).mask(False))
            pyro.factor("walk", dist.Normal(0.0, step).log_prob(x.diff()).sum())
            pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=y)

        pyro.clear_param_store()
        guide = bw.BuresWassersteinGuide(model)
        result = guide.fit(progress=False)
        close(guide.median()["scales"], [0.1, 0.5], rtol=0.25)
        return result.num_steps

    assert steps(30_000) <= steps(1000) + 5


def test_its_five_nodes_do_not_bias_correlated_effects(phases):
    x = torch.randn(4000, 8)
    y = torch.bernoulli((1.2 * torch.randn(4000, 1) + 0.8 * torch.randn(4000, 1) * x).sigmoid())

    def model():
        line = pyro.sample("line", dist.Normal(0.0, scales()).expand([4000, 2]).to_event(2))
        pyro.sample("y", dist.Bernoulli(logits=line[:, :1] + line[:, 1:] * x).to_event(2), obs=y)

    result = bw.BuresWassersteinGuide(model).fit(progress=False)
    close(result.history[phases.count(Phase.NESTED) - 2], result.elbo, 12)


def test_a_high_rank_becomes_dense_only_if_the_form_was_left_open(phases, monkeypatch):
    monkeypatch.setattr("torch_bwvi._fit.forms.choice.without_sparsity", as_low_rank)
    design = torch.randn(600, 600) / 5
    args = design, simulated(design, 0.3), True
    for asked, expected in {"auto": "dense", "low_rank": "low_rank"}.items():
        pyro.clear_param_store()
        result = bw.BuresWassersteinGuide(linear, covariance=asked).fit(
            *args, progress=False, callback=lambda _: phases[-1] is not Phase.NESTED
        )
        assert result.covariance == expected


def as_low_rank(q, request, dense_up_to):
    return Request("low_rank").without_search(q)


def test_a_refit_starts_where_the_last_one_ended(phases):
    design = DESIGNS["sparse"]()
    args, guide = (design, simulated(design, 0.3), True), bw.BuresWassersteinGuide(linear)
    first = guide.fit(*args, progress=False)
    phases.clear()
    close(guide.fit(*args, progress=False).elbo, first.elbo, 0.3)
    assert Phase.NESTED not in phases


@unconverged
@pytest.mark.parametrize("form", DESIGNS)
def test_it_makes_no_tensor_without_a_device(form, phases):
    design = DESIGNS[form]()
    y, one = simulated(design, 0.3), torch.ones(())

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(one))
        effects = pyro.sample("effects", dist.Normal(0 * design[0], spread).to_event(1))
        pyro.sample("y", dist.Normal(design @ effects, one / 2).to_event(1), obs=y)

    with torch.device("meta"):
        guide = bw.BuresWassersteinGuide(model, covariance=form)
        guide.fit(max_steps=15, progress=False)
    assert phases[1] is Phase.NESTED
    close(guide.median()["spread"], 0.3, 0.08)
