"""
When a fit is poor
==================

Convergence means the best Gaussian, and that may still be a bad one. Rubin's (1981) eight schools
are the classic case: with eight noisy groups, the posterior of their spread ``tau`` is a funnel.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.reparam import LocScaleReparam

import torch_bwvi as bw

effects = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def centred():
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effect", dist.Normal(theta, errors), obs=effects)


pyro.set_rng_seed(0)
first = bw.BuresWassersteinGuide(centred).fit(progress=False)
print(first.diagnose())

# %%
# Where each group has little data, a non-centred model is much nearer to a Gaussian. Pyro rewrites
# it for you. The ELBO rises, and the diagnosis shows a smaller error.

non_centred = pyro.poutine.reparam(centred, {"theta": LocScaleReparam(0.0)})
second = bw.BuresWassersteinGuide(non_centred).fit(progress=False)
print(second.diagnose())

# %%
# A mixture follows the skew that is left. For the truth we integrate the other latents out, which
# this model allows.

third = bw.GaussianParticleMixtureGuide(non_centred).fit(progress=False)
fits = {
    "centred": first.sample(20_000),
    "non-centred": second.sample(20_000),
    "non-centred, mixture": third.sample(20_000),
}
grid = torch.linspace(-10, 5, 1501)
covariance = 25 + torch.diag_embed(errors**2 + (2 * grid[:, None]).exp())
exact = dist.MultivariateNormal(0 * effects, covariance).log_prob(effects)
exact = (exact + dist.HalfCauchy(5.0).log_prob(grid.exp()) + grid).softmax(0)

print(f"{'log tau':24} mean    sd")
print(f"{'exact':24} {exact @ grid:.2f}  {(exact @ grid**2 - (exact @ grid) ** 2).sqrt():.2f}")
_, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
ax.fill_between(grid.cpu(), 100 * exact.cpu(), color="0.85", label="exact")
for label, draws in fits.items():
    log_tau = draws["tau"].log()
    print(f"{label:24} {log_tau.mean():.2f}  {log_tau.std():.2f}")
    ax.hist(log_tau.cpu().numpy(), 70, range=(-4, 4), density=True, histtype="step", label=label)
ax.set(xlabel="log tau", xlim=(-4, 4), yticks=[])
ax.legend(loc="upper left")

# %%
# Both diagnoses advise drawing from the posterior itself. That needs no new model: it works from
# the centred fit too. :doc:`chains` says more.

log_tau = first.mcmc(progress=False).get_samples()["tau"].log()
print(f"{'centred, mcmc':24} {log_tau.mean():.2f}  {log_tau.std():.2f}")
