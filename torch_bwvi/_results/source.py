"""The model that a result came from, and the guard on every later evaluation of it.

The parameters' values are kept. The data are not: they may be large, and lie anywhere in a closure.
So the model's numbers at one point are kept instead, and it must still give those.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.atomic import interruptible
from .._core.errors import Refusal, first_line
from .._core.limits import seconds_left
from .._core.numerics import narrow, own_autograd, widen
from .._core.randomness import new_generator, randn
from .._targets.batching import attempt, is_numerical
from .._targets.density import Density, MissingModel
from .._targets.target import Target
from ..families import Particles

#: A site's entries are added up in this many sums, so that no one coincidence hides a change.
_SUMS = 4
#: Another machine or number of threads rounds otherwise. What rounding can do is read from this
#: many points that differ in their last digit, and this many times as much is allowed.
_NUDGES, _ALLOWED = 3, 5.0


class Fingerprint(NamedTuple):
    point: Tensor
    #: How many batches of the data it covers.
    batches: int
    #: By site, weighted sums of what the model computed, and last the root of its sum of squares.
    sums: Mapping[str, Tensor]

    @classmethod
    @interruptible
    def at(cls, density: Density, point: Tensor, batches: int | None = None) -> Fingerprint:
        """Of so many batches. Left out, of all, or of as many as the time limit allows."""
        sums: dict[str, Tensor] = {}
        with own_autograd():
            for count, _ in enumerate(density.batches(), 1):
                for name, values in density.readings(point).items():
                    sums[name] = _sums(values, count) + sums.get(name, 0)
                if count == batches or (batches is None and seconds_left() < 0):
                    break
        return cls(point, count, sums)

    def changed(self, density: Density) -> list[str]:
        """The sites at which ``density`` gives other numbers."""
        now = self.at(density, self.point, self.batches).sums
        if now.keys() != self.sums.keys():
            return sorted(now.keys() ^ self.sums.keys())
        gaps = {name: _gap(x, now[name]) for name, x in self.sums.items()}
        if not any(gaps.values()):
            return []
        eps, generator = torch.finfo(self.point.dtype).eps, new_generator(self.point, 0)
        rounding = {name: eps * float(x[-1]) for name, x in now.items()}
        for signs in randn((_NUDGES, len(self.point)), self.point, generator).sign():
            nudged = self.at(density, self.point * (1 + eps * signs), self.batches).sums
            rounding = {k: max(x, _gap(nudged[k], now[k])) for k, x in rounding.items()}
        return [name for name, gap in gaps.items() if gap > _ALLOWED * rounding[name]]


def _sums(values: Tensor, batch: int) -> Tensor:
    """The weights differ from entry to entry, so that another order of the rows shows."""
    flat = widen(values).flatten().nan_to_num(0.5, 1.5, -1.5)
    flat = torch.nn.functional.pad(flat, (0, -len(flat) % _SUMS))
    places = torch.arange(batch, batch + len(flat), dtype=flat.dtype, device=flat.device)
    return torch.cat([(flat * places.cos_()).view(-1, _SUMS).sum(0), flat.norm()[None]])


def _gap(first: Tensor, second: Tensor) -> float:
    return float((first - second.to(first.device)).abs().max())


class Source:
    """``target`` answers what needs no evaluation. For all else, there is :meth:`checked`."""

    #: Whether repeated Ctrl-C kept the fingerprint from being taken.
    _is_unknown = False

    def __init__(self, target: Target, fingerprint: Fingerprint | None = None) -> None:
        density = target.density.as_fitted()
        density.use_all_data()
        self.target, self._fingerprint = target.with_density(density), fingerprint

    @classmethod
    def of(cls, target: Target, q: Particles) -> Source:
        """At the end of a fit, whose result a Ctrl-C here must not lose."""
        source, lead, batches = cls(target), q.heaviest(), None
        density = source.target.density
        offset = lead.sample(1, new_generator(q.loc, 0))[0][0] - lead.loc[0]
        for share in (1.0, 0.01):  # the model may fail at a draw
            try:
                point = narrow(lead.loc[0] + share * offset, density.like)
                return cls(source.target, Fingerprint.at(density, point, batches))
            except KeyboardInterrupt:
                source._is_unknown, batches = True, 1
            except Exception as error:
                if not is_numerical(error):
                    raise
        return source

    @property
    def derived(self) -> list[str]:
        """The deterministic sites, but for those that depend on enumerated latents."""
        names, known = self.target.density.derived, self._fingerprint
        return [name for name in names if known is None or name in known.sums]

    def checked(self) -> Target:
        """A twin of the target for one call, on all the data and at the fitted parameters."""
        if self._is_unknown:
            raise Refusal("This needs the model, and Ctrl-C came too soon for it. Call fit again.")
        density = self.target.density.as_fitted()
        try:
            changed = self._fingerprint.changed(density) if self._fingerprint else []
        except MissingModel:
            raise
        except Exception as error:
            raise _changed(f"it now fails with {first_line(error)}") from error
        if changed:
            raise _changed(f"it now gives other numbers at site {changed[0]!r}")
        return self.target.with_density(density)

    def __getstate__(self) -> dict[str, Any]:
        """Without the model if that cannot be pickled, which would else leave a broken file."""
        self.target.density.release_parameters()

        def can_save() -> bool:
            with open(os.devnull, "wb") as nowhere:
                torch.save(self.target, nowhere)
            return True

        if attempt(can_save):
            return vars(self)
        bare = Target.__new__(Target)  # of one process
        vars(bare).update((k, x) for k, x in vars(self.target).items() if k != "_ranks")
        bare.density, bare.leaves = self.target.density.without_model(), []
        return {**vars(self), "target": bare}

    def __deepcopy__(self, memo: dict[int, Any]) -> Source:
        return self


def _changed(symptom: str) -> Refusal:
    return Refusal(
        f"The model or its data have changed since the fit: {symptom}. Put the old data back, or "
        "fit again. To keep several results, give each fit its own copy of the data."
    )
