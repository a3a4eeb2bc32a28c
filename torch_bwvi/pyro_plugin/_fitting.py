"""``guide.fit``: make the model a target, run the driver, and keep the guide in a good state."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from pyro import poutine
from torch import Tensor

from .._driver import Options, Run, Step
from .._errors import Refusal
from .._families import Particles
from .._numerics import draw_seed, narrow, new_generator, widen
from .._result import FitResult
from .._targets.shards import Ranks, ShardedTarget
from .._targets.target import Target
from ..methods._base import Problem
from ._execution import Call
from ._initialization import initial_scales, spread_over_prior
from ._layout import Layout

if TYPE_CHECKING:
    from ._guide import ParticleGuide


def fit_guide(guide: ParticleGuide, call: Call, options: Options, group: Any) -> FitResult:
    ranks = None if group is None else Ranks(group)
    with ranks.together() if ranks else nullcontext(), torch.inference_mode(False), poutine.block():
        problem, q = _set_up(guide, call, options, ranks)
        return _run(guide, problem, q, options)


def _set_up(
    guide: ParticleGuide, call: Call, options: Options, ranks: Ranks | None
) -> tuple[Problem, Particles]:
    learn_weights = options.method._learns_weights(guide.learn_weights, guide.num_components)
    prototype = guide._prototype(call)
    if prototype.hidden:
        raise Refusal(
            f"guide.fit needs the whole model, but poutine.block hides {prototype.hidden} from "
            "this guide. Build the guide on the whole model, or train all the guides together "
            "with SVI and BuresWassersteinOptim."
        )
    was_set_up = bool(guide._leaves())
    target, q = guide._open(prototype, guide._starting_point(prototype))
    guide._adopt(prototype, q)
    q = q if was_set_up else guide._read()  # a new guide may have found values in the store
    layout = prototype.layout
    if ranks is not None:
        target, q, layout = _share(ranks, target, q, layout)
    generator = new_generator(q.loc, target.common(draw_seed()))
    draw_starts = partial(spread_over_prior, layout, initial_scales(layout, guide._init_scale))
    return Problem(target, generator, learn_weights, draw_starts), q


def _share(
    ranks: Ranks, target: Target, q: Particles, layout: Layout
) -> tuple[Target, Particles, Layout]:
    """Give every rank the first one's start, and a target over all the shards."""
    own = q.loc.new_tensor([layout.data_share, q.dim, q.count])
    (first,), (total,) = ranks.from_first([own]), ranks.sum([own])
    if ranks.anywhere(not torch.equal(own[1:], first[1:])):
        raise Refusal("The ranks' guides differ in size. Every rank needs the same latent sites.")
    value = target.values(ranks.from_first([q.loc[:1]])[0])
    differ = ranks.anywhere(not torch.allclose(value, ranks.from_first([value])[0]))
    if ranks.anywhere(differ and layout.data_share == 1):
        raise Refusal(
            "process_group needs each shard scaled up to all the data, and this model's is not. "
            'Observe it in pyro.plate("data", total_rows, subsample=shard_indices).'
        )
    parts = [q.loc, q.root, q.log_weights, *map(widen, [layout.start, *target.parameters])]
    loc, tril, log_weights, start, *values = ranks.from_first(parts)
    _restore(target.parameters, values)
    shared = ShardedTarget(target, ranks, layout.data_share / float(total[0]))
    layout = replace(layout, start=narrow(start, layout.start))
    return shared, Particles.from_tril(loc, tril, log_weights), layout


def _run(guide: ParticleGuide, problem: Problem, q: Particles, options: Options) -> FitResult:
    leaves = [*guide._leaves(), *problem.target.parameters]
    before = [leaf.detach().clone() for leaf in leaves]
    if (callback := options.callback) is not None:

        def show_and_call(step: Step) -> Any:
            guide._write(run.q)
            return callback(step)

        options = replace(options, callback=show_and_call)
    run = Run(problem, q, options, guide._is_mixture)
    try:
        result = run.finish()
    except Refusal:
        _restore(leaves, before)
        raise
    except BaseException:
        guide._write(run.q)
        raise
    guide._write(run.q)
    if result.reason == "diverged":
        _restore(leaves, before)
    return result


@torch.no_grad()
def _restore(leaves: list[Tensor], values: list[Tensor]) -> None:
    for leaf, value in zip(leaves, values, strict=True):
        leaf.copy_(narrow(value, leaf))
