"""Draws by site, as ``result.sample`` and ``chains.get_samples`` give them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._core.atomic import interruptible
from .._core.errors import Refusal, warn
from .._core.memory import require_memory
from .._core.moments import nan_remark
from .._core.numerics import narrow
from .._core.randomness import draw_seed
from .._target.source import Source

#: A run of the model makes all of them, so those of up to this many entries are kept unasked.
_SMALL_SITE = 2**24

Sites = dict[str, Tensor]
Shape = tuple[int, ...]


class Samples(dict[str, Tensor]):
    """A dict of the latent sites, which also answers to the names of the deterministic and the
    enumerated ones.

    Those are no items, since ``Predictive`` would take their values at the old inputs for given.
    """

    def __init__(self, latents: Any = (), derived: Mapping[str, Tensor] | None = None) -> None:
        super().__init__(latents)
        self._derived = {} if derived is None else derived

    def __missing__(self, name: str) -> Tensor:
        return self._derived[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self or name in [*self._derived] else default

    def _with(self, names: Iterable[str]) -> Sites:
        """With these other sites, as a plain dict."""
        found = dict(self)
        for name in names:
            with suppress(KeyError):  # it has no one value
                found.setdefault(name, self._derived[name])
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        """With the deterministic sites that can still be made, and without the model."""
        derived = {}
        for name in self._derived:
            with suppress(KeyError, Refusal):
                derived[name] = self._derived[name]
        return Samples, (dict(self), derived)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {list(getattr(x, 'shape', ()))}" for name, x in self.items())
        derived = f"\n  Also by name: {', '.join(self._derived)}" * bool(self._derived)
        return f"Draws of {shapes}{derived}"


torch.serialization.add_safe_globals([Samples])


class Deferred(Mapping[str, Tensor]):
    """Sites that are made when they are first asked for. ``make`` may give others too."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Sites]) -> None:
        self._names, self._make, self._made = names, make, Sites()

    def __getitem__(self, name: str) -> Tensor:
        if name in self._names and name not in self._made:
            self._made = {**self._make(name), **self._made}
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def require_room(count: int, bytes_each: int, device: torch.device, argument: str) -> None:
    require_memory(count * bytes_each, device, f"{count:,} draws", f"Pass a smaller {argument}")


def of_points(source: Source, chunks: Iterable[Tensor], count: int, seed: int) -> Samples:
    """From ``count`` unconstrained points."""
    derived, kept, latents, done = source.derived, [], Sites(), 0

    def keep(chunk: Tensor) -> Tensor:
        kept.append(narrow(chunk, source.like).clone())
        return chunk

    for sites in source.latents(map(keep, chunks) if derived else chunks):
        done = _fill(latents, sites, done, count)

    def make(wanted: str) -> Sites:
        return _collected(source.sites(kept, seed), wanted, derived, count)

    return with_decoded(latents, Deferred(derived, make), source, (count,))


def with_decoded(latents: Sites, derived: Deferred, source: Source | None, shape: Shape) -> Samples:
    """``shape`` is that of the draws, in front of each site's."""
    if source is None or not (names := source.space.decoded):
        return Samples(latents, derived)
    flat, seed = {name: x.flatten(0, len(shape) - 1) for name, x in latents.items()}, draw_seed()

    def make(wanted: str) -> Sites:
        if wanted not in names:
            return {wanted: derived[wanted]}
        found = _collected(source.decoded(flat, seed), wanted, names, math.prod(shape))
        return {name: x.unflatten(0, shape) for name, x in found.items()}

    return Samples(latents, Deferred([*derived, *names], make))


@interruptible
def _collected(chunks: Iterable[Sites], wanted: str, names: Sequence[str], count: int) -> Sites:
    """One site from all chunks, with the small ones among the ``names``."""
    found, done = Sites(), 0
    for sites in chunks:
        if wanted not in sites:
            raise KeyError(f"Site {wanted!r} changes with the minibatch, and lies in no plate.")
        one = sites[wanted][0]
        require_room(count, one.numel() * one.element_size(), one.device, "n")
        small = (x for x in names if x in sites and count * sites[x][0].numel() < _SMALL_SITE)
        done = _fill(found, {name: sites[name] for name in (wanted, *small)}, done, count)
    for name, values in found.items():
        if remark := nan_remark(name, [values]):
            warn(remark)
    return found


def _fill(whole: Sites, part: Sites, done: int, count: int) -> int:
    """Write the next rows, and give how many there then are."""
    for name, values in part.items():
        if name not in whole:
            whole[name] = values.new_empty(count, *values.shape[1:])
        whole[name][done : done + len(values)] = values
    return done + len(values)
