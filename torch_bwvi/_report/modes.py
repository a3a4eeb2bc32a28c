"""A fit's modes in the user's terms; and the memory by which a refit need not search again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._core.numerics import narrow
from .._fit.search.modes import Modes
from .._target.density import Density
from .._target.fingerprint import Fingerprint
from .._target.source import Source
from .._target.target import Target

#: A printed result shows this many modes, and this many of the entries in which they differ most,
_SHOWN_MODES, _SHOWN_ENTRIES = 5, 3
#: by at least this many standard deviations.
_DIFFERENT = 2.0

#: By the guide or the posterior that a fit has left.
_SEARCHED = WeakKeyDictionary[object, tuple[Modes, Fingerprint]]()


@dataclass(frozen=True, eq=False)
class PosteriorMode:
    """An item of :attr:`FitResult.modes`.

    Attributes:
        share: Its part of the posterior's mass, as the search has estimated it. The chains measure
            it anew.
        median: By latent site, the centre of its Gaussian, as a guide's ``median`` gives it.
    """

    share: float
    median: Mapping[str, Tensor]


def listed(modes: Modes, source: Source) -> list[PosteriorMode]:
    (sites,) = source.latents([modes.q.loc])
    return [
        PosteriorMode(share, {name: x[k] for name, x in sites.items()})
        for k, share in enumerate(modes.q.weights.tolist())
    ]


def described(modes: Modes, source: Source, is_covered: bool) -> list[str]:
    """Lines for a printed result. There are none where one mode is all."""
    q, lines = modes.q, []
    if not modes.is_complete:
        lines.append("The posterior has too many modes to cover. The fit is of the best found.")
    elif q.count > 1:
        held = (
            "which the fit covers" if is_covered else "and the fit lacks some. Call result.mcmc()"
        )
        lines.append(f"The posterior has {q.count} modes, {held}.")
        rows = _table(modes, source)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
    if modes.is_relabelled:
        lines.append(
            "Swapping labels gives equal modes. They count as one, and one labelling is kept."
        )
    return lines


def _table(modes: Modes, source: Source) -> list[list[str]]:
    """An entry is shown on its site's scale if that is a map of the entry alone."""
    q, space, marginals = modes.q, source.space, source.marginals()
    q = q.take(torch.arange(min(q.count, _SHOWN_MODES), device=q.loc.device))
    gaps = ((q.loc - q.loc[:1]).abs() / q.scales.minimum(q.scales[:1])).amax(0)
    sizes, entries = gaps.topk(min(_SHOWN_ENTRIES, q.dim))
    columns = [["mode", *map(str, range(q.count))], ["share", *(f"{x:.1%}" for x in q.weights)]]
    for entry in sorted(entries[sizes >= sizes[0].clamp(max=_DIFFERENT)].tolist()):
        span = space.slices[name := space.site_of(entry)]
        label = name + f"[{entry - span.start}]" * (span.stop > span.start + 1)
        values = narrow(space.wrapped(q.loc)[:, span], source.like)
        if name in marginals:
            values = marginals[name].transform(values)
        label += " (unconstrained)" * (name in space.constrained and name not in marginals)
        values = values.reshape(q.count, -1)[:, entry - span.start]
        columns.append([label, *(f"{x:.4g}" for x in values)])
    return [list(row) for row in zip(*columns, strict=True)]


def remember(key: object, modes: Modes | None, source: Source) -> None:
    if modes and source.fingerprint:
        _SEARCHED[key] = modes, source.fingerprint


def recalled(key: object, density: Density, target: Target) -> Modes | None:
    """What the fit that left ``key`` has found, if the density is still the same."""
    modes, fingerprint = _SEARCHED.get(key, (None, None))
    is_same = fingerprint is not None and not fingerprint.change_in(density)
    return None if target.anywhere(not is_same) else modes
