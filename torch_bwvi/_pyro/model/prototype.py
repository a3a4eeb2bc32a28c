"""Learn a model's structure from its first runs, and refuse what a guide cannot serve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from pyro import poutine
from pyro.infer.autoguide.utils import helpful_support_errors
from torch import Tensor

from ..._core.errors import Refusal
from ..._core.randomness import private_rng, rng_state
from ..._target.batching import LOOP, is_numerical
from ..._target.placement import moved
from .blocks import modules_of, without_blocks
from .data_checks import has_hidden_bound
from .decoding import ModelDecoder
from .density import ModelDensity
from .execution import Call
from .groups import with_all_groups
from .layout import Layout, Site, bijection, map_tensors, tensors_in
from .messages import Message, is_data, is_deterministic, is_enumerated, is_latent, mask_of
from .tracing import FirstRun, InitFn, device_of, first_run

#: Past this many, entries that ``obs_mask`` never reads are left out of the flat vector. Fewer cost
#: little, and stay where Pyro's guides have them.
_MAX_UNUSED = 20_000


class Prototype(NamedTuple):
    call: Call
    layout: Layout
    #: The model's own parameters: those that it declares, and those of its modules.
    parameters: list[Tensor]
    #: What is hidden from the guide, in words. Empty if it sees the whole model.
    hidden: str
    #: The rows that create_plates passed to its plates, and did not draw.
    supplied: dict[str, Tensor]


def make_prototype(call: Call, init_fn: InitFn | None, like: Tensor | None) -> Prototype:
    """Runs on a private copy of the random stream, so that set-up changes no later draw."""
    given = [like] if like is not None else call.tensors()
    device = device_of(given) or torch.device("cpu")
    with private_rng(device):
        run = first_run(call, init_fn, like, exact=False)
        layout = _lay_out(run)
        call, run, hidden = _look_behind_blocks(call, run, layout)
        if run.sites.keys() != layout.plates.keys():
            layout = _lay_out(run)
        layout = replace(layout, parameter_names=tuple(run.parameters))
        layout = replace(layout, moving=_moving_supports(call, layout, run, hidden))
        if layout.enumerated and layout.deterministic and not hidden:
            layout = replace(layout, decoded=_decoded(call, layout, run))
        layout = with_all_groups(call, _with_unused(call, layout, run, hidden), run, hidden)
    unused = sum(int(x.unused.sum()) for x in layout.sites.values() if x.unused is not None)
    was_whole = like is not None and like.shape[-1] == layout.dim
    if unused > _MAX_UNUSED and layout.group_plate is None and not was_whole:
        layout = layout.compact()
    in_modules = (p for module in modules_of(call.model) for p in module.parameters())
    found = dict.fromkeys([*run.parameters.values(), *in_modules])
    drawn = {plate.plate for plate in layout.minibatches}
    supplied = {name: rows for name, rows in run.guide_rows.items() if name not in drawn}
    return Prototype(call, layout, [p for p in found if p.requires_grad], hidden, supplied)


def layout_within(call: Call, layout: Layout, given: Mapping[str, Tensor]) -> Layout:
    """A guide's layout, with the facts of the whole model that a loss was given."""
    values = {site.name: site.transform(free) for site, free in layout.unpack(layout.start)}
    fixed = call._replace(model=poutine.condition(call.model, dict(given)), create_plates=None)

    def known(site: Message) -> Tensor | None:
        # A site that has changed is refused later, with the remedy.
        value, fn = values.get(site["name"]), site["fn"]
        return (
            value if value is not None and value.shape == fn.batch_shape + fn.event_shape else None
        )

    with private_rng(layout.start.device):
        run = first_run(fixed, known, layout.start)
    return replace(_describe(run, layout.sites, layout.start), moving=layout.moving)


def _lay_out(run: FirstRun) -> Layout:
    sites, parts, position = {}, [], 0
    for name, site in run.sites.items():
        if not is_latent(site):
            continue
        _require_continuous(site)
        prior = map_tensors(site["fn"], Tensor.detach)
        prior = map_tensors(prior, partial(moved, device=site["value"].device))
        if _bounds(site):  # which may be the user's data, and be overwritten
            prior = map_tensors(prior, Tensor.clone)
        free = bijection(prior.support).inv(site["value"].detach())
        if not (prior.support.check(site["value"]).all() and free.isfinite().all()):
            raise Refusal(
                f"The start of site '{name}' is not strictly inside its support, {prior.support}. "
                "Check the prior's parameters and the value from init_loc_fn."
            )
        frames = tuple(frame for frame in site["cond_indep_stack"] if frame.vectorized)
        sites[name] = Site(
            name, prior, free.shape, slice(position, position + free.numel()), frames
        )
        parts.append(free.flatten())
        position += free.numel()
    if not position:
        raise Refusal(
            "The model has no continuous latent sites, so there is nothing for this guide to fit. "
            "Add a pyro.sample statement without obs, or use an empty guide."
        )
    return _describe(run, sites, torch.cat(parts))


def _describe(run: FirstRun, sites: dict[str, Site], start: Tensor) -> Layout:
    everything = run.sites.values()
    frames = tuple(f for site in everything for f in site["cond_indep_stack"] if f.vectorized)
    drawn = {plate.plate for plate in run.minibatches}
    return Layout(
        sites=sites,
        start=start,
        nesting=max([*(x.dim() for x in run.log_probs.values()), *(-f.dim for f in frames)]),
        enumerated=frozenset(site["name"] for site in everything if is_enumerated(site)),
        deterministic={s["name"]: s["value"].shape for s in everything if is_deterministic(s)},
        plates={site["name"]: _plate_names(site) for site in everything},
        parameter_names=tuple(run.parameters),
        minibatches=tuple(run.minibatches),
        sees_part=not drawn.issuperset(run.rows),
        host_plates=frozenset(run.host_plates if start.device.type != "cpu" else ()),
        passed_rows=tuple(x for x in run.passed_rows.items() if x[0] not in drawn),
    )


def _require_continuous(site: Message) -> None:
    name, support = site["name"], site["fn"].support
    if support.is_discrete:
        raise Refusal(
            f"Continuous inference cannot handle discrete sample site '{name}'. Mark it with "
            "infer={'enumerate': 'parallel'} to have it summed out (see "
            "https://pyro.ai/examples/enumeration.html), or give it to another guide in an "
            "AutoGuideList."
        )
    try:
        with helpful_support_errors(site):
            bijection(support)
    except NotImplementedError as error:
        raise Refusal(
            f"Latent site '{name}' has the support {support}, which no known map takes to the real "
            "line. Sample it from a prior with a plain support, and add its density by pyro.factor."
        ) from error


def _plate_names(site: Message) -> list[str | None]:
    """The plate on each dimension of a site's value."""
    shape = site["value"].shape
    names: list[str | None] = [None] * len(shape)
    # pyro.deterministic calls all dimensions event dimensions, whatever plates it is in.
    event_dim = len(site["fn"].event_shape)
    event_dim = 0 if is_deterministic(site) and event_dim == len(shape) else event_dim
    for frame in site["cond_indep_stack"]:
        dim = frame.dim - event_dim if frame.vectorized else None
        if dim is not None and -dim <= len(shape) and shape[dim] == frame.size:
            names[dim] = frame.name
    return names


def _look_behind_blocks(call: Call, run: FirstRun, layout: Layout) -> tuple[Call, FirstRun, str]:
    """Say what is hidden. A block that only keeps enumerated sites from a guide is removed."""
    if not run.in_block:
        return call, run, ""
    whole = call._replace(model=without_blocks(call.model))
    values = {name: run.sites[name]["value"] for name in layout.sites}
    try:
        full = first_run(whole, lambda site: values.get(site["name"]), layout.start)
    except Refusal:  # the hidden part is nothing that this guide could fit
        return call, run, "some of its sites"
    run.parameters.update(full.parameters)  # expose= hides them too
    hidden = [site for name, site in full.sites.items() if name not in run.sites]
    if any(map(is_enumerated, hidden)) and not any(map(is_latent, hidden)):
        return whole, full, ""
    names = [repr(site["name"]) for site in hidden if not is_deterministic(site)]
    if names:
        return call, run, "the sites " + ", ".join(names)
    if full.in_block:  # a `with` block, which cannot be lifted: do hidden sites draw or observe?
        before = rng_state(layout.start.device)
        _sites_at(call, layout, layout.start, run)
        drew = before != rng_state(layout.start.device)
        if drew or not any(site["is_observed"] for site in run.sites.values()):
            return call, run, "some of its sites"
    return call, run, ""


def _sites_at(call: Call, layout: Layout, point: Tensor, run: FirstRun) -> dict[str, Message]:
    density = ModelDensity(call, layout, run.rows)
    with density.evaluating():
        return density.run(point).sites


def _decoded(call: Call, layout: Layout, run: FirstRun) -> frozenset[str]:
    (density := ModelDensity(call, layout)).draws_randomly = True  # which holds any noise still
    decoder = ModelDecoder(call, layout, density.outer, density.evaluating, None)
    return decoder.dependents({**run.rows, **{x: run.sites[x]["value"] for x in layout.sites}})


def _bounds(site: Message) -> list[Tensor]:
    try:
        return tensors_in(site["fn"].support)
    except NotImplementedError:
        return []


def _moving_supports(call: Call, layout: Layout, run: FirstRun, hidden: str) -> frozenset[str]:
    bounded = [n for n, s in run.sites.items() if (is_latent(s) or is_data(s)) and _bounds(s)]
    veiled = [name for name, s in run.sites.items() if is_data(s) and has_hidden_bound(s["fn"])]
    if not bounded:
        return frozenset(veiled)

    def changed(first: dict[str, Message], second: dict[str, Message]) -> list[str]:
        pairs = {
            name: zip(_bounds(first[name]), _bounds(second[name]), strict=True) for name in bounded
        }
        return [name for name in bounded if not all(torch.equal(a, b) for a, b in pairs[name])]

    try:
        with torch.enable_grad():
            here = _sites_at(call, layout, layout.start.clone().requires_grad_(), run)
        there = _sites_at(call, layout, layout.start + 0.1 * torch.randn_like(layout.start), run)
    except Exception as error:
        if not is_numerical(error):
            raise
        return frozenset(bounded + veiled)
    for name in changed(here, _sites_at(call, layout, layout.start, run)) if hidden else ():
        if name in layout.sites:
            raise Refusal(
                f"The support of site '{name}' depends on a latent that is hidden from this "
                "guide. Give both sites to the same guide."
            )
    differentiable = [name for name in bounded if any(x.requires_grad for x in _bounds(here[name]))]
    return frozenset([*differentiable, *changed(here, there), *veiled])


def _with_unused(call: Call, layout: Layout, run: FirstRun, hidden: str) -> Layout:
    """Mark the masked-out latent entries that nothing reads."""
    sites = dict(layout.sites)
    for name, site in sites.items():
        mask = mask_of(run.sites[name])
        if isinstance(mask, Tensor) and (not hidden or name.endswith("_unobserved")):
            sites[name] = replace(site, unused=~mask.expand(site.prior.batch_shape))
    doubtful = [
        s for s in sites.values() if s.unused is not None and not s.name.endswith("_unobserved")
    ]
    if doubtful:
        # An entry that nothing reads feels the standard normal filler alone.
        point = layout.start + 0.1 * torch.randn_like(layout.start)
        grad = LOOP.values_and_grads(
            ModelDensity(call, replace(layout, sites=sites), run.rows), point[None]
        )[1]
        for site in doubtful:
            alone = (grad[0] == -point)[site.span].reshape(*site.prior.batch_shape, -1).all(-1)
            sites[site.name] = replace(site, unused=site.unused & alone)  # type: ignore[operator]
    return replace(layout, sites=sites)
