"""
Moving from AutoNormal or AutoMultivariateNormal
================================================

You can keep your SVI loop, and swap in the guide, the optimizer and the loss one at a time. The
model is the Nile regression of the first tutorial, whose raw years make it badly scaled.
"""

import matplotlib.pyplot as plt
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal
from quickstart import FLOW, YEAR, model

import torch_bwvi as bw

curves = {}


def adam(guide):
    return pyro.optim.Adam({"lr": 0.05})


def train(label, Guide, Optim, loss, steps):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide = Guide(model)
    svi = SVI(model, guide, Optim(guide), loss)
    curves[label] = losses = torch.tensor([svi.step(YEAR, FLOW) for _ in range(steps)])
    jump = guide.median()["jump"]
    print(f"{label:22} {steps:5} steps   loss {losses[-20:].mean():7.1f}   jump {jump:6.1f}")


# %%
# Least squares puts the jump at -283.6. Adam moves each parameter by about its learning rate in a
# step, so it is still far from there, and our guide alone does not change that.

train("AutoNormal", AutoNormal, adam, Trace_ELBO(), 1000)
train("AutoMultivariateNormal", AutoMultivariateNormal, adam, Trace_ELBO(), 1000)
train("our guide", bw.BuresWassersteinGuide, adam, Trace_ELBO(), 1000)

# %%
# Our optimizer steps in units of the guide's own spread, so it needs no learning rate. Our loss
# evaluates many points in one batched call, which takes most of the noise out of the gradient.

train("and our optimizer", bw.BuresWassersteinGuide, bw.BuresWassersteinOptim, Trace_ELBO(), 1000)
train(
    "and our loss",
    bw.BuresWassersteinGuide,
    bw.BuresWassersteinOptim,
    bw.BuresWassersteinELBO(),
    100,
)

# %%
# If nothing else happens in your loop, replace all of it by ``guide.fit``, which also knows when
# to stop.

pyro.clear_param_store()
result = bw.BuresWassersteinGuide(model).fit(YEAR, FLOW, progress=False)
print(result.message)

_, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
for label, losses in {**curves, "guide.fit": -torch.tensor(result.history)}.items():
    ax.loglog(
        range(1, len(losses) + 1), (losses + result.elbo).clamp(min=0.1).cpu(), label=label, lw=1
    )
ax.set(xlabel="step", ylabel="loss above the optimum (nats)")
ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
