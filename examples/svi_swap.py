"""Swap the guide, the optimizer and the loss into an existing SVI loop, one at a time."""

import pyro
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from quickstart import FLOW, YEAR, model

import torch_bwvi as bw


def adam(guide):
    return pyro.optim.Adam({"lr": 0.01})


for label, Guide, Optim, loss, steps in [
    ("Pyro alone", AutoMultivariateNormal, adam, Trace_ELBO(), 1000),
    ("our guide", bw.BuresWassersteinGuide, adam, Trace_ELBO(), 1000),
    ("and optimizer", bw.BuresWassersteinGuide, bw.BuresWassersteinOptim, Trace_ELBO(), 1000),
    (
        "and loss",
        bw.BuresWassersteinGuide,
        bw.BuresWassersteinOptim,
        bw.BuresWassersteinELBO(),
        100,
    ),
]:
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide = Guide(model)
    svi = SVI(model, guide, Optim(guide), loss)
    losses = [svi.step(YEAR, FLOW) for _ in range(steps)]
    jump = guide.median()["jump"]
    print(f"{label:14} {steps:5} steps   loss {sum(losses[-20:]) / 20:7.1f}   jump {jump:6.1f}")
