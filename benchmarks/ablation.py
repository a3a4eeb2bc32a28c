"""Turn each mechanism of the default fit off in turn, and print what each hard posterior loses.

A mechanism that loses nothing here should go, or bring a case that shows its worth. A change is
printed if it exceeds 0.2 nat of ELBO or 30% of the model's evaluations, or ends the fit otherwise.
A fit without a mechanism gets twice the steps of the one with it, and twenty more.
"""

import math
import statistics
import warnings
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import torch
from common import Scorer, fresh, header, parse, parser, row
from hard_posteriors import CASES, LIMITS

from torch_bwvi._fit.forms import growth
from torch_bwvi._fit.nested import scope, search
from torch_bwvi._fit.search import starts
from torch_bwvi._fit.search.steering import Steering
from torch_bwvi._fit.whitened import (
    averaging,
    controller,
    line_search,
    newton,
    profile,
    relocation,
    sample_average,
    windows,
)
from torch_bwvi._fit.whitened.best import Best
from torch_bwvi._gaussian import dense
from torch_bwvi._target import checks


def replaced(module, name, stand_in):
    """A function, by one that does nothing. It matters only where the two have differed."""
    return module, name, stand_in


def changed(module, name, **fields):
    """A record of settings. Without a sign of where it matters, it is tried on every case."""
    return module, name, getattr(module, name)._replace(**fields)


MECHANISMS = {
    "nested search": changed(scope, "NESTED", locals_each=10**9, latents_each_if_small=10**9),
    "flatter profile": changed(search, "NESTED", doubtful_share=0.0),
    "going back to the best": replaced(Best, "beats", lambda *_: False),
    "weighted cross terms": replaced(dense, "symmetrised", lambda estimate: estimate),
    "calmed start": (checks, "_FAR_WORSE", math.inf),
    "warm-up": replaced(controller, "_is_costly", lambda *_: False),
    "narrowed start": replaced(controller, "narrowed", lambda _, q: (q, q.log_det)),
    "stochastic finish": replaced(growth, "lone_low_rank", lambda _: None),
    "subspace steps": replaced(growth, "with_cheap_steps", lambda q, _: q),
    "early rank growth": changed(newton, "NEWTON", review_steps=10**9),
    "finish out of reach": replaced(growth, "is_out_of_reach", lambda *_: False),
    "end of a crawl": replaced(newton, "_has_crawled", lambda _: False),
    "stretched mean step": changed(line_search, "LINE_SEARCH", max_length=1.0),
    "L-BFGS": replaced(line_search, "_with_history", lambda _, now, taken: now),
    "idle steps": changed(sample_average, "NEWTON", idle_steps=10**9),
    "stalled steps": changed(sample_average, "NEWTON", shortest=0.0),
    "profile of scales": replaced(profile, "pooled_scales", lambda *_: []),
    "profile of a drift": replaced(profile, "leader", lambda *_: []),
    "stop without averaging": replaced(averaging, "_is_confirmed", lambda *_: False),
    "more nodes": replaced(averaging, "_affords_more_nodes", lambda *_: False),
    "momentum": changed(windows, "STOPPING", max_speed_up=1.0),
    "climbing": replaced(windows, "_is_climbing", lambda _: False),
    "plateau": replaced(windows, "_is_flat", lambda *_: False),
    "search for modes": replaced(Steering, "at_rest", lambda *_: None),
    "search on the way": replaced(Steering, "on_the_way", lambda *_: None),
    "screened starts": changed(starts, "STARTS", screened=1),
    "component bounds": changed(averaging, "AVERAGING", component_shift=1e9, component_stretch=1e9),
    "relocation": replaced(relocation, "of_idle", lambda *_: None),
}


class Figures(NamedTuple):
    elbo: float
    evaluations: int
    steps: int
    reason: str


def measure(case, seed: int, steps: int) -> Figures:
    fresh(seed)
    guide, step = case(), controller.step

    def limited(objective, state):
        state, report = step(objective, state)
        is_spent = objective.target.num_evaluations >= LIMITS.get(case, math.inf)
        return state, report._replace(stop="callback") if is_spent else report

    with mock.patch.object(controller, "step", limited):
        result = guide.fit(max_steps=steps, progress=False)
    elbo = Scorer(guide.model, 1000, torch.float32).from_draws(result.posterior)
    return Figures(elbo, result.num_evaluations, result.num_steps, result.reason)


def baseline(case, seed: int, steps: int, names: list[str]) -> tuple[Figures, set[str]]:
    """With everything on; and the mechanisms that may have taken part."""
    used = {name for name in names if not callable(MECHANISMS[name][2])}

    def watched(name, function, stand_in):
        def call(*args):
            found, without = function(*args), stand_in(*args)
            if torch.is_tensor(found) or (found is not without and (found or without)):
                used.add(name)
            return found

        return call

    with ExitStack() as stack:
        for name in set(names) - used:
            module, attribute, stand_in = MECHANISMS[name]
            spy = watched(name, getattr(module, attribute), stand_in)
            stack.enter_context(mock.patch.object(module, attribute, spy))
        return measure(case, seed, steps), used


def loss(on: Figures, off: Figures) -> str:
    lost, ratio = on.elbo - off.elbo, off.evaluations / on.evaluations
    parts = [f"{lost:.3g} nats"] * (not abs(lost) < 0.2)
    parts += [f"{ratio:.1f}x"] * (abs(math.log(ratio)) > math.log(1.3))
    return ", ".join(parts + [off.reason] * (off.reason != on.reason))


def main():
    arguments = parser(__doc__.splitlines()[0])
    arguments.add_argument("--mechanisms", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments.add_argument("--steps", type=int, default=400, help="the limit of one fit")
    options = parse(arguments)
    warnings.simplefilter("ignore")
    pairs = {name: [] for name in options.mechanisms}
    header("case", "seed", "ELBO", "evaluations", "steps", "end")
    for label in options.cases:
        for seed in options.seeds:
            on, used = baseline(CASES[label], seed, options.steps, options.mechanisms)
            row(label, seed, f"{on.elbo:,.2f}", on.evaluations, on.steps, on.reason)
            for name in used:
                with mock.patch.object(*MECHANISMS[name]):
                    off = measure(CASES[label], seed, min(options.steps, 20 + 2 * on.steps))
                if off[:2] != on[:2]:
                    pairs[name].append((label, on, off))
    print()
    header("without", "fits changed", "evaluations", "what is lost")
    for name, found in pairs.items():
        ratios = [off.evaluations / on.evaluations for _, on, off in found] or [1.0]
        losses = (f"{label}: {text}" for label, *runs in found if (text := loss(*runs)))
        row(name, len(found), f"{statistics.geometric_mean(ratios):.2f}x", "; ".join(losses))


if __name__ == "__main__":
    main()
