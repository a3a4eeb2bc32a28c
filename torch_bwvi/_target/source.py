"""The model that a result came from, and the guard on every later evaluation of it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._compile import Compiler, Mode
from .._core.errors import Refusal
from .._core.limits import time_limit
from .._core.numerics import narrow, own_autograd
from .._core.packing import pack, unpack
from .._core.randomness import draw_seed, new_generator, private_rng
from .._gaussian import Particles
from .batching import is_numerical
from .checks import open_target
from .density import Density, Marginal, missing_model
from .fingerprint import Fingerprint
from .growth import Places
from .likelihood import SiteValues
from .target import Target

#: Deterministic sites are made for so many draws at once as give this many entries.
_CHUNK_ENTRIES = 2**22


class Source:
    """A density at its fitted parameters, whose model is run only through :meth:`checked`.

    Args:
        q: The fit, near which a target is opened if there is none.
    """

    def __init__(self, density: Density, q: Particles, target: Target | None = None) -> None:
        self._density, self._q, self._target = density.as_fitted(), q, target
        self.space, self.like = density.space, density.like
        self.has_parameters = bool(density.parameters)
        #: Whether it was loaded without the other processes that shared its fit.
        self.lacks_peers = False
        self.trusts_hessians = target is None or target.trusts_hessians
        self.fingerprint: Fingerprint | None = None
        #: Whether repeated Ctrl-C kept the fingerprint from being taken.
        self._is_unknown = False
        #: What it was loaded from, until the model in that has been unpickled.
        self._waiting: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, density: Density, q: Particles, target: Target, deadline: float) -> Source:
        """At the end of a fit, whose result a Ctrl-C here must not lose. The ``deadline`` only
        shortens it."""
        source, lead, batches = cls(density, q, target), q.heaviest(), None
        source._density.use_all_data()
        offset = lead.sample(1, new_generator(q.loc, 0))[0][0] - lead.loc[0]
        for share in (1.0, 0.01):  # the model may fail at a draw
            try:
                with time_limit(deadline, alone=False):
                    point = narrow(lead.loc[0] + share * offset, density.like)
                    source.fingerprint = Fingerprint.at(source._density, point, batches)
                source._is_unknown = False
                break
            except KeyboardInterrupt:
                source._is_unknown, batches = True, 1
            except Exception as error:
                if not is_numerical(error):
                    raise
        return source

    @property
    def derived(self) -> list[str]:
        """As :attr:`Space.derived`, but for those that the model no longer gives."""
        names, known = self.space.derived, self.fingerprint
        names = names if names and self._has_model() else []
        return [name for name in names if known is None or name in known.sums]

    def marginals(self) -> dict[str, Marginal]:
        return self._density.marginals()

    def places(self) -> Places:
        return self._density.places()

    def guide(self, draws: Mapping[str, Tensor]) -> Callable[..., dict[str, Tensor]]:
        return self._density.guide(draws)

    def together(self) -> AbstractContextManager[None]:
        return nullcontext() if self._target is None else self._target.together()

    def checked(self) -> Target:
        """A target for one call, on all the data and at the fitted parameters."""
        density = self._checked_density()
        if self._target is None:
            with own_autograd():
                self._target = open_target(density, self._q)[0]
            self._target.trusts_hessians, self._density = self.trusts_hessians, density
            density = density.as_fitted()
        density.use_all_data()
        return self._target.with_density(density)

    @contextmanager
    def exactly(self, seed: int | None, mode: Mode) -> Iterator[tuple[Target, torch.Generator]]:
        """A block in which all processes evaluate the model on all the data, at the same points."""
        if self.lacks_peers:
            raise Refusal(
                "This needs all the data, and it was saved by one rank of several. Make this call "
                "on every rank before saving, or fit again."
            )
        with self.together(), own_autograd():
            target = self.checked()
            if target.is_noisy:
                raise Refusal(
                    "This needs the exact density, and the model draws random numbers of its own. "
                    "Subsample with a plate's subsample_size, or fit again on all the data."
                )
            seed = target.common(draw_seed() if seed is None else seed)
            with target.compiling(Compiler(mode)):
                yield target, new_generator(self._q.loc, seed)

    def with_model(self, model: Callable[..., Any] | None) -> Source:
        """Itself; or a twin that has the user's ``model``, in the place of one that was lost."""
        if model is None:
            return self
        if not callable(model):
            raise TypeError(f"model must be a function, but got {type(model).__name__}.")
        saved, twin = self._waiting or self.saved(), copy.copy(self)
        twin._density = Density.load(saved["density"], None).with_model(
            model, unpack(saved.get("arguments"))
        )
        twin._waiting, twin._target = None, self._target if self._density.is_shard else None
        return twin

    def latents(self, chunks: Iterable[Tensor]) -> Iterator[dict[str, Tensor]]:
        """The latent sites at unconstrained points. Only moving supports need the model."""
        density = self._checked_density() if self._density.has_moving_supports else self._density
        for chunk in chunks:
            with torch.no_grad():
                sites = density.latents(self.space.wrapped(narrow(chunk, self.like)))
            yield sites

    def sites(self, chunks: Iterable[Tensor], seed: int) -> Iterator[dict[str, Tensor]]:
        """With the deterministic sites, a few points at a time."""
        target, size = self.checked(), 0
        for chunk in chunks:
            points = self.space.wrapped(narrow(chunk, self.like))
            size = size or max(1, _CHUNK_ENTRIES // _size(target.sites(points[:1])))
            for part in points.split(size):
                yield target.sites(part, seed := seed + 1)

    def decoded(self, draws: SiteValues, seed: int) -> Iterator[dict[str, Tensor]]:
        """The sites of :attr:`Space.decoded` at draws of the latents, a few at a time."""
        size, decoder = (
            max(1, _CHUNK_ENTRIES // self.checked().work),
            self._checked_density().decoder(),
        )
        for first in range(0, len(next(iter(draws.values()))), size):
            with private_rng(self.like.device, seed + first):
                found = decoder.draw({name: x[first : first + size] for name, x in draws.items()})
            yield found

    def supports(self) -> dict[str, list[float]]:
        (sites,) = self.latents([self._q.loc[:1]])
        return self._checked_density().decoder().supports(sites)

    def saved(self) -> dict[str, Any]:
        if self._waiting is not None:
            return dict(self._waiting)
        return {
            "density": self._density.saved(),
            "model": None if self._is_unknown else pack(self._density.model()),
            "arguments": pack(self._density.arguments()),
            "fingerprint": self.fingerprint and self.fingerprint._asdict(),
            "has_parameters": self.has_parameters,
            "trusts_hessians": self.trusts_hessians,
        }

    @classmethod
    def load(cls, saved: Mapping[str, Any], q: Particles) -> Source:
        source = cls(Density.load(saved["density"], None), q)
        source._waiting, source.lacks_peers = saved, source._density.is_shard
        source.fingerprint = saved["fingerprint"] and Fingerprint(**saved["fingerprint"])
        source.has_parameters = saved["has_parameters"]
        source.trusts_hessians = saved["trusts_hessians"]
        return source

    def __deepcopy__(self, memo: dict[int, Any]) -> Source:
        return self

    def _has_model(self) -> bool:
        if self._waiting is not None and (model := unpack(self._waiting["model"])) is not None:
            self._density, self._waiting = Density.load(self._waiting["density"], model), None
        return self._waiting is None

    def _checked_density(self) -> Density:
        if self._is_unknown:
            raise Refusal("This needs the model, and Ctrl-C came too soon for it. Call fit again.")
        if not self._has_model():
            missing_model()
        if self.fingerprint and (symptom := self.fingerprint.change_in(self._density)):
            raise Refusal(
                f"The model or its data have changed since the fit: {symptom}. Put the old data "
                "back, or fit again. To keep several results, give each fit its own copy of the "
                "data."
            )
        return self._density.as_fitted()


def _size(sites: Mapping[str, Tensor]) -> int:
    return sum(map(Tensor.numel, sites.values()))
