"""Other ways to fit a Gaussian: their time to come within 0.1 nat, and their gap in our time.

Pyro's and NumPyro's rival is AutoMultivariateNormal with Adam at the best of three learning rates,
each decayed a hundredfold over the step limit. It is stopped, at no cost, at the first checkpoint
that is close enough. So is Gaussian score matching, at the best of three batch sizes. Pathfinder
runs once, and reports its gap. Ours is the whole of guide.fit, with set-up and stopping rule. Needs
torch_bwvi[benchmarks].
"""

import math
import statistics
from contextlib import suppress

import blackjax
import jax
import numpy as np
import numpyro
import posteriors
import pyro
import torch
from common import clock, fresh, header, parse, parser, row
from gsmvi.gsm import GSM
from in_jax import flat_density
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import torch_bwvi as bw

RATES = (0.1, 0.03, 0.3)
BATCH_SIZES = (2, 8, 32)
CHECKPOINTS = 10


def pyro_run(model, rate, steps):
    """Yield the time so far, the same without compilation, and the posterior."""
    fresh()
    guide = AutoMultivariateNormal(model)
    adam = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.01 ** (1 / steps)})
    svi, seconds = SVI(model, guide, adam, Trace_ELBO()), 0.0
    for _ in range(CHECKPOINTS):
        start = clock()
        for _ in range(steps // CHECKPOINTS):
            svi.step()
        seconds += clock() - start
        yield seconds, seconds, guide.get_posterior()


def numpyro_run(model, rate, steps):
    jax.clear_caches()
    start = clock()
    guide = numpyro.infer.autoguide.AutoMultivariateNormal(
        model, init_loc_fn=numpyro.infer.init_to_median
    )
    adam = numpyro.optim.ClippedAdam(lambda step: rate * 0.01 ** (step / steps))
    svi = numpyro.infer.SVI(model, guide, adam, numpyro.infer.Trace_ELBO())
    state = svi.init(jax.random.PRNGKey(0))

    def block(state):
        return jax.lax.scan(lambda s, _: svi.stable_update(s), state, length=steps // CHECKPOINTS)[
            0
        ]

    compiled = jax.jit(block).lower(state).compile()
    compiling, seconds = clock() - start, 0.0
    # NumPyro lays the sites out in another order than the model's.
    entries = guide._unpack_latent(jax.numpy.arange(guide.latent_dim))
    names = [name for name in guide.prototype_trace if name in entries]
    order = np.concatenate([np.ravel(entries[name]) for name in names]).astype(int)
    for _ in range(CHECKPOINTS):
        start = clock()
        state = jax.block_until_ready(compiled(state))
        seconds += clock() - start
        found = guide.get_posterior(svi.get_params(state))
        loc, root = (torch.tensor(np.array(x)[order]) for x in (found.loc, found.scale_tril))
        upper = torch.linalg.qr(root.double().T).R
        loc, tril = loc.double(), upper.T * upper.diagonal().sign()
        yield (
            compiling + seconds,
            seconds,
            torch.distributions.MultivariateNormal(loc, scale_tril=tril),
        )


def gaussian(mean, covariance):
    mean, covariance = (torch.tensor(np.array(x)).double() for x in (mean, covariance))
    return torch.distributions.MultivariateNormal(
        mean, scale_tril=torch.linalg.cholesky(covariance)
    )


def score_matching_run(model, batch_size, steps):
    with jax.enable_x64():
        start, (log_density, mean) = clock(), flat_density(model)
        solver = GSM(len(mean), None, jax.jit(jax.vmap(jax.grad(log_density))))
        key, covariance, quiet = jax.random.PRNGKey(0), None, {"verbose": False, "nprint": 1}
        solver.fit(key, mean, None, batch_size, 1, **quiet)
        compiling, seconds = clock() - start, 0.0
        for key in jax.random.split(jax.random.PRNGKey(0), CHECKPOINTS):
            start = clock()
            mean, covariance = solver.fit(
                key, mean, covariance, batch_size, steps // CHECKPOINTS, **quiet
            )
            seconds += clock() - start
            yield compiling + seconds, seconds, gaussian(mean, covariance)


def pathfinder(model, gap):
    """Its time with compilation, and its gap."""
    with jax.enable_x64():
        start, (log_density, first) = clock(), flat_density(model)
        run = jax.jit(
            lambda key: blackjax.vi.pathfinder.approximate(key, log_density, first, maxiter=200)[0]
        )
        state = jax.block_until_ready(run(jax.random.PRNGKey(0)))
        seconds = clock() - start
        covariance = np.diag(state.alpha) + state.beta @ state.gamma @ state.beta.T
        try:
            return seconds, gap(
                gaussian(state.position + covariance @ state.grad_position, covariance)
            )
        except (ValueError, torch.linalg.LinAlgError):
            return seconds, math.inf


def best_time(run, model, gap, steps, settings=RATES):
    """(reached, seconds, seconds without compilation). If not reached, the longest run's times."""
    reached, longest = (math.inf, math.inf), (0.0, 0.0)
    for rate in settings:
        try:
            for *times, posterior in run(model, rate, steps):
                longest = max(longest, tuple(times))
                if times[1] >= reached[1]:
                    break
                # Far above the best is a factor so ill-conditioned that its score is rounding.
                if abs(gap(posterior)) <= 0.1:
                    reached = tuple(times)
                    break
        except (ValueError, torch.linalg.LinAlgError):  # NaN parameters
            continue
    return (True, *reached) if reached[0] < math.inf else (False, *longest)


def gap_in_time(run, model, gap, seconds, steps, settings=RATES):
    """The least gap after the steps that fit in ``seconds``, with compilation free. A run of
    ``steps`` is begun to time them."""
    gaps, (_, used, _) = [], next(run(model, settings[0], steps))
    for setting in settings:
        with suppress(ValueError, torch.linalg.LinAlgError):
            blocks = math.ceil(steps // CHECKPOINTS * seconds / used / CHECKPOINTS)
            *_, (_, _, posterior) = run(model, setting, blocks * CHECKPOINTS)
            gaps.append(abs(gap(posterior)))
    return min(filter(math.isfinite, gaps), default=math.inf)


def main():
    arguments = parser(__doc__.splitlines()[0], data=True)
    arguments.add_argument("--pyro-steps", type=int, default=4000)
    arguments.add_argument("--numpyro-steps", type=int, default=20_000)
    arguments.add_argument("--score-matching-steps", type=int, default=500)
    options = parse(arguments)
    header(
        "posterior",
        "ours (s)",
        "Pyro",
        "NumPyro",
        "NumPyro, compiled beforehand",
        "score matching",
        "Pathfinder",
    )
    table, gaps = [], []
    for case in posteriors.chosen(options.names):
        gap = posteriors.gap_scorer(case, options.data, draws=1000)
        model, times = case(posteriors.backend(options.data)), []
        for seed in range(5):
            fresh(seed)
            start = clock()
            posterior = bw.BuresWassersteinGuide(model).fit(progress=False).posterior
            seconds = clock() - start
            times.append(seconds if gap(posterior) <= 0.1 else math.inf)
        ours = statistics.median(times)
        in_jax = case(posteriors.backend(options.data, None))
        slow = best_time(pyro_run, model, gap, options.pyro_steps)
        fast = best_time(numpyro_run, in_jax, gap, options.numpyro_steps)
        matched = best_time(
            score_matching_run, in_jax, gap, options.score_matching_steps, BATCH_SIZES
        )
        seconds, missed = pathfinder(in_jax, gap)
        times = [slow[:2], fast[:2], fast[::2], matched[:2], (missed <= 0.1, seconds)]
        table.append([(reached, time / ours) for reached, time in times])
        row(case.__name__, f"{ours:.2f}", *(show(*cell) for cell in table[-1]))
        found = (
            gap_in_time(pyro_run, model, gap, ours, 300),
            gap_in_time(numpyro_run, in_jax, gap, ours, options.numpyro_steps),
            gap_in_time(score_matching_run, in_jax, gap, ours, 100, BATCH_SIZES),
        )
        gaps.append([case.__name__, *(f"{x:.2g}" for x in (*found, missed))])
    medians = []
    for column in zip(*table, strict=True):
        middle = statistics.median(ratio for _, ratio in column)
        medians.append(show(all(done for done, ratio in column if ratio <= middle), middle))
    row("median", "", *medians)
    print()
    header("gap in our time", "Pyro", "NumPyro", "score matching", "Pathfinder, at its end")
    for cells in gaps:
        row(*cells)


def show(reached, ratio):
    return f"{'' if reached else '> '}{ratio:.{0 if ratio >= 10 else 2}f}×"


if __name__ == "__main__":
    main()
