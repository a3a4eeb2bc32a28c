"""Redraw the experiments of Lambert, Chewi, Bach, Bonnabel and Rigollet (2022).

All use the paper's scheme, Runge-Kutta with steps of 0.1. Needs torch_bwvi[plots].
"""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import targets
import torch
from torch.distributions import MultivariateNormal

import torch_bwvi as bw


def flow(log_prob, start, steps, rule=None, **options):
    method = bw.methods.RungeKutta(0.1, rule or bw.quadrature.Cubature())
    return bw.fit(log_prob, start, method=method, max_steps=steps, progress=False, **options)


def kl(q, log_prob, draws=10_000):
    """KL(q || target) less the log normaliser, on the same random numbers for every q."""
    with torch.random.fork_rng():
        torch.manual_seed(1)
        points = q.sample((draws,))
    return float((q.log_prob(points) - log_prob(points)).mean())


def trajectories(steps):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    start = MultivariateNormal(torch.tensor([-8.0, -2.0]), torch.eye(2))
    bw.plots.flow(flow(targets.bimodal().log_prob, start, steps), left, (-11, 11, -8, 8))
    start = MultivariateNormal(torch.tensor([-10.0, 0.0]), 10 * torch.eye(2))
    bw.plots.flow(flow(targets.logistic(2, 10, 1.5)[0], start, steps), right, (-17, 12, -9, 11))
    left.set_title("Bimodal target")
    right.set_title("Logistic target")
    return figure


def against_laplace(steps):
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, (dim, rows, separation) in zip(
        axes, [(2, 10, 1.5), (10, 50, 0.6), (100, 500, 0.05)], strict=True
    ):
        (log_prob, laplace), seen = targets.logistic(dim, rows, separation), []
        start = MultivariateNormal(torch.zeros(dim), 100 * torch.eye(dim))
        flow(log_prob, start, steps, callback=seen.append)
        best = bw.fit(log_prob, laplace, progress=False)
        normaliser = best.diagnose().log_evidence
        shown = [*seen[:-1:10], seen[-1]]
        curve = [kl(step.posterior, log_prob, 4000) + normaliser for step in shown]
        baseline = kl(laplace, log_prob, 4000) + normaliser
        print(
            f"logistic, d = {dim}: KL {curve[-1]:.3f} after {steps} steps, Laplace {baseline:.3f}"
        )
        ax.semilogy([step.number for step in shown], curve, color="#c2410c", label="gradient flow")
        ax.axhline(baseline, color="#2563eb", label="Laplace")
        ax.set(title=f"d = {dim}, {rows} rows", xlabel="step")
    axes[0].set_ylabel("KL")
    axes[0].legend()
    return figure


def particles(steps):
    """The last row swaps the paper's four fixed nodes, which let a particle straddle two modes
    and miss the valley between them, for unbiased random ones."""
    figure, axes = plt.subplots(3, 3, figsize=(10, 10), layout="constrained")
    rows = [
        ("4 modes", targets.four_modes(), 7, None),
        ("6 modes", targets.six_modes(), 9, None),
        ("6 modes, random nodes", targets.six_modes(), 9, bw.quadrature.SphericalRadial()),
    ]
    for row, (name, target, radius, rule) in zip(axes, rows, strict=True):
        for ax, count in zip(row, (4, 20, 40), strict=True):
            torch.manual_seed(count)
            began = time.perf_counter()
            result = flow(target.log_prob, targets.particles_in_a_disc(count, radius), steps, rule)
            seconds, error = time.perf_counter() - began, kl(result.posterior, target.log_prob)
            print(f"{name}, {count} particles: KL {error:.3f}, {steps} steps in {seconds:.1f} s")
            bw.plots.flow(result, ax, (-11, 11, -11, 11))
            ax.set(title=f"{count} particles, KL {error:.3f}", xlabel="", ylabel="")
        row[0].set_ylabel(name)
    return figure


def weights(steps):
    figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
    target = targets.four_modes([0.7, 0.1, 0.1, 0.1], variance=0.6)
    start = targets.mixture([1.0] * 4, [[6.0, 5], [5, -6], [-5, 6], [-6, -5]], torch.eye(2))
    for ax, name in zip(axes, ("fixed", "learned"), strict=True):
        result = flow(target.log_prob, start, steps, learn_weights=name == "learned")
        error = abs(kl(result.posterior, target.log_prob))
        print(f"{name} weights: KL {error:.3f}")
        bw.plots.flow(result, ax, (-9, 9, -9, 9)).set_title(
            f"{name.title()} weights, KL {error:.3f}"
        )
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", bw.ConvergenceWarning)  # the step count is the experiment's
    for experiment in (trajectories, against_laplace, particles, weights):
        torch.manual_seed(0)
        experiment(options.steps).savefig(options.out / f"{experiment.__name__}.png", dpi=80)
    print(f"The pictures are in {options.out}/")
