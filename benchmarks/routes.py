"""Each route's gap to the best Gaussian, and its cost in Pyro SVI steps, on real posteriors."""

import statistics

import posteriors
import torch
from common import clock, fresh, header, parse, parser, row, svi_step_seconds
from pyro.infer import SVI, Trace_ELBO

import torch_bwvi as bw
from torch_bwvi._pyro.model.density import ModelDensity
from torch_bwvi._pyro.model.tracing import FirstRun
from torch_bwvi._target.batching import Batching
from torch_bwvi._target.evaluator import Evaluator


class ModelClock:
    """Adds up the time inside the model's own evaluations."""

    seconds, depth = 0.0, 0

    def wrap(self, function):
        def timed(*args, **kwargs):
            start, self.depth = clock(), self.depth + 1
            try:
                return function(*args, **kwargs)
            finally:
                self.depth -= 1
                self.seconds += (clock() - start) * (self.depth == 0)

        return timed


def by_svi(model, loss, steps):
    guide = bw.BuresWassersteinGuide(model)
    svi = SVI(model, guide, bw.BuresWassersteinOptim(guide), loss)
    for _ in range(steps):
        svi.step()
    return guide.get_posterior()


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--seeds", type=int, default=5)
    arguments.add_argument("--svi", action="store_true", help="also run the two SVI routes")
    options = parse(arguments)
    inside = ModelClock()
    for kind, name in [
        (Batching, "values"), (Batching, "values_and_grads"), (Evaluator, "by_rows"),
        (Evaluator, "products"),
    ]:  # fmt: skip
        setattr(kind, name, inside.wrap(getattr(kind, name)))
    FirstRun.run, ModelDensity.explain = map(inside.wrap, (FirstRun.run, ModelDensity.explain))
    extra = ["gap, our ELBO, 300 steps", "gap, Trace_ELBO, 3,000 steps"] * options.svi
    header(
        "posterior",
        "latents",
        "worst gap",
        "steps",
        "cost",
        "outside the model",
        *extra,
    )
    costs, shares = [], []
    for case in posteriors.chosen(options.names):
        gap, runs = posteriors.gap_scorer(case, options.data), []
        for dtype in (torch.float64, torch.float32):
            model = case(posteriors.backend(options.data, dtype))
            torch.set_default_dtype(dtype)
            for seed in range(options.seeds):
                unit = svi_step_seconds(model)
                fresh(seed)
                start, inside.seconds = clock(), 0.0
                result = bw.BuresWassersteinGuide(model).fit(progress=False)
                seconds = clock() - start
                outside = 1 - inside.seconds / seconds
                runs.append((gap(result.posterior), result.num_steps, seconds / unit, outside))
        cells = []
        for loss, steps in [(bw.BuresWassersteinELBO(), 300), (Trace_ELBO(), 3000)] * options.svi:
            fresh()
            cells.append(f"{gap(by_svi(model, loss, steps)):.3f}")
        gaps, *rest = zip(*runs, strict=True)
        steps, cost, share = map(statistics.median, rest)
        costs.append(cost)
        shares.append(share)
        dim = len(result.posterior.loc)
        row(
            case.__name__,
            dim,
            f"{max(gaps):.3f}",
            f"{steps:.0f}",
            f"{cost:.0f}",
            f"{share:.0%}",
            *cells,
        )
    medians = f"{statistics.median(costs):.0f}", f"{statistics.median(shares):.0%}"
    row("median", "", "", "", *medians, *[""] * len(extra))


if __name__ == "__main__":
    main()
