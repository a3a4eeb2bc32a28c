"""Fit generated mixed models with default settings, and see that two seeds end at one ELBO."""

import statistics
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path

from common import fresh, header, parse, parser, row, svi_step_seconds
from pyro.infer.autoguide import AutoNormal

import torch_bwvi as bw

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from mixed_models import LIKELIHOODS, generate

#: Two seeds agree if their ELBOs differ by fewer nats than this.
AGREEMENT = 1.0


def measure(model, seed: int, seconds: float):
    fresh(seed)
    start = time.perf_counter()
    result = bw.BuresWassersteinGuide(model).fit(progress=False, max_seconds=seconds)
    return result, time.perf_counter() - start


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--first", type=int, default=0)
    arguments.add_argument("--count", type=int, default=70)
    arguments.add_argument("--seconds", type=float, default=120, help="the limit of one fit")
    options = parse(arguments)
    warnings.simplefilter("ignore")
    found = defaultdict(list)
    for number in range(options.first, options.first + options.count):
        model = generate(number)
        results, times = zip(*(measure(model, s, options.seconds) for s in range(2)), strict=True)
        apart = abs(results[0].elbo - results[1].elbo)
        holds = all(x.converged for x in results) and apart < AGREEMENT
        steps = max(x.num_steps for x in results)
        cost = max(times) / svi_step_seconds(model, AutoNormal)
        for name in (model.likelihood, "all"):
            found[name].append((holds, apart, steps, cost))
        ends = ", ".join(f"{x.reason} at {x.elbo:.1f}" for x in results)
        print(number, "holds" if holds else "FAILS", f"{max(times):.1f} s", ends, f"({model})")
    print()
    header("data", "hold", "most nats apart", "steps: median, worst", "cost: median, worst")
    for name in filter(found.get, [*LIKELIHOODS, "all"]):
        holds, apart, *spent = zip(*found[name], strict=True)
        both = (f"{statistics.median(x):,.0f}, {max(x):,.0f}" for x in spent)
        row(name, f"{sum(holds)} of {len(holds)}", f"{max(apart):.2f}", *both)


if __name__ == "__main__":
    main()
