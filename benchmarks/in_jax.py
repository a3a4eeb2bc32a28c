"""A NumPyro model as a flat log density, and NumPyro's NUTS under a time limit."""

import jax
import numpy as np
import numpyro
from common import clock
from numpyro.infer.util import initialize_model


def flat_density(model):
    """The log density of the unconstrained sites in the model's order, and NumPyro's own start."""
    info = initialize_model(
        jax.random.PRNGKey(0), model, init_strategy=numpyro.infer.init_to_median
    )
    sites = {
        name: info.param_info.z[name] for name in info.model_trace if name in info.param_info.z
    }
    ends = np.cumsum([x.size for x in sites.values()])[:-1]

    def log_density(flat):
        parts = zip(sites.items(), jax.numpy.split(flat, ends), strict=True)
        return -info.potential_fn({name: part.reshape(x.shape) for (name, x), part in parts})

    return log_density, jax.numpy.concatenate([x.ravel() for x in sites.values()]).astype(float)


def nuts(model, start, count, seconds, dense=False, kept=None, warm_up=400):
    """Up to ``count`` draws of the first ``kept`` unconstrained latents, and the time they took."""
    began, draws = clock(), []
    log_density, own_start = flat_density(model)
    start = own_start if start is None else jax.numpy.asarray(start)
    kernel = numpyro.infer.NUTS(
        potential_fn=lambda x: -log_density(x), dense_mass=dense, target_accept_prob=0.9
    )
    state = kernel.init(jax.random.PRNGKey(0), warm_up, start, (), {})
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    while len(draws) < warm_up + count and clock() - began < seconds:
        state = step(state)
        draws.append(np.array(state.z)[:kept].copy())
    return np.array(draws[warm_up:]), clock() - began
