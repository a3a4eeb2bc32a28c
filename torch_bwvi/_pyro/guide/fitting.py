"""``guide.fit``: make the model a target, run the driver, and keep the guide in a good state."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from pyro import poutine

from ..._core.atomic import all_at_once
from ..._core.errors import Refusal
from ..._core.numerics import narrow, own_autograd, widen
from ..._core.randomness import draw_seed, new_generator
from ..._fit.base import Problem, not_dense
from ..._fit.driver import Driver, Options, Step
from ..._fit.forms.conversion import convert
from ..._fit.model_parameters import assign_parameters, read_parameters
from ..._gaussian import Dense, Particles
from ..._report.modes import recalled, remember
from ..._report.result import FitResult
from ..._target.shards import Ranks, ShardedTarget
from ..._target.target import Target
from ..model.density import ModelDensity
from ..model.execution import Call
from ..model.handlers import OuterHandlers
from ..model.layout import Layout
from ..model.prototype import Prototype
from ..model.shares import find_shares
from ..model.spread import spread_over_prior
from .partitioned import fit_own_groups
from .setup import Setup, density_of


def fit_guide(
    setup: Setup, call: Call, site: str, options: Options, group: Any, guide: object
) -> FitResult:
    """``site`` is the name of the guide's flat latent, by which outer handlers know it."""
    ranks = None if group is None else Ranks(group)
    with ranks.together() if ranks else nullcontext():
        outer = OuterHandlers.active()
        weight = 1 / outer.entropy_weight(site)
        with own_autograd(), poutine.block():
            learn = options.method._learns_weights(
                setup.start.learn_weights, setup.start.components
            )
            prototype = setup.look(call._replace(is_shard=ranks is not None))
            _require_whole(prototype, options, ranks)
            held = setup.parameters.held(prototype.layout.dim)
            q, is_cold = setup.first_state(prototype, held)
            density = density_of(prototype, outer, weight)
            target, q = setup.open(density, q, is_cold, may_calm=True)
            layout = prototype.layout
            if ranks is not None and layout.own_groups is not None:
                problem = Problem(target, new_generator(q.loc, draw_seed()), is_cold=is_cold)
                result = fit_own_groups(ranks, density, problem, q, options)
                setup.keep(prototype, result._q, has_form=True)
                return result
            if ranks is not None:
                target, q, layout = _share(ranks, density, target, q)
            generator = new_generator(q.loc, target.common(draw_seed()))
            problem = Problem(target, generator, learn, partial(spread_over_prior, layout), is_cold)
            problem = replace(problem, known_modes=recalled(guide, density, target))
            result = _run(setup, prototype, density, problem, held, q, options)
            remember(guide, result._fit.record.modes, result._source)
            return result


def _require_whole(prototype: Prototype, options: Options, ranks: Ranks | None) -> None:
    if prototype.hidden:
        raise Refusal(
            f"guide.fit needs the whole model, but poutine.block hides {prototype.hidden} from "
            "this guide. Build the guide on the whole model, or train all the guides together "
            "with SVI and BuresWassersteinOptim."
        )
    groups = prototype.layout.groups
    if ranks is not None and len(set(ranks.gather(prototype.layout.group_plate))) > 1:
        raise Refusal("Some ranks hold a part of a plate of latents, and others hold all of it.")
    if prototype.layout.group_plate is not None and options.method._needs_dense:
        raise not_dense(options.method, "sparse")
    if groups is not None and groups.supplied:
        raise Refusal(
            f"guide.fit needs every group of the plate '{groups.plate}', and was passed "
            f"{groups.batch_size:,} of {groups.size:,}. Pass all the data and use subsample_size, "
            "or feed the batches to SVI."
        )


def _share(
    ranks: Ranks, density: ModelDensity, target: Target, q: Particles
) -> tuple[Target, Particles, Layout]:
    """Give every rank the first one's start, and a target over all the shards."""
    layout = density.layout
    tensors = [q.loc, q.log_weights, widen(layout.start), read_parameters(target)]
    tensors += q.covariance.tensors
    if len({tuple(x) for x in ranks.gather([x.shape for x in tensors])}) > 1:
        raise Refusal("The ranks' guides differ in size. Every rank needs the same latent sites.")
    loc, log_weights, start, parameters, *own = ranks.from_first(tensors)
    assign_parameters(target, parameters)
    shared = iter(own)
    q = Particles(loc, q.covariance.map(lambda _: next(shared)), log_weights)
    density.share = find_shares(density, narrow(loc[0], layout.start), ranks)
    return ShardedTarget(target, ranks), q, replace(layout, start=narrow(start, layout.start))


def _run(
    setup: Setup,
    prototype: Prototype,
    density: ModelDensity,
    problem: Problem,
    before: Particles | None,
    q: Particles,
    options: Options,
) -> FitResult:
    """Fit from ``q``, which is what the guide held ``before``, made ready for the model."""
    parameters, own = setup.parameters, read_parameters(problem.target)
    stays_dense = bool(parameters.leaves()) and prototype.layout.group_plate is None
    stays_dense &= options.request.stays_dense(parameters.kind, q.dim)
    is_changed = False

    def keep() -> None:
        nonlocal is_changed
        is_changed = True
        if before is not None and not run.has_stepped:  # no reason to give up what it held
            setup.keep(prototype, before, has_form=False)
        else:
            setup.keep(prototype, convert(run.q, Dense) if stays_dense else run.q, run.has_form)

    if (callback := options.callback) is not None:

        def show_and_call(step: Step) -> Any:
            keep()
            return callback(step)

        options = replace(options, callback=show_and_call)
    run = Driver(problem, q, options, parameters.is_mixture)
    try:
        result = FitResult._of(run, density)
    except Refusal:
        assign_parameters(problem.target, own)
        if is_changed:
            setup.keep(prototype, before or q, has_form=False)
        raise
    except BaseException:
        if run.has_form:
            keep()
        raise
    all_at_once(keep)
    return result
